"""The Kaplan-Meier estimate of a survival function, from right-censored and left-truncated lifetimes."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .data import Observations


class SurvivalCurve(NamedTuple):
    """A survival curve, conditional on survival to `origin`.

    `shares` holds the estimated probability of outlasting each of `times`. `sizes` holds the effective sample size of
    each estimate: the size of an uncensored sample with the same variance.
    """

    origin: float
    times: Floats
    shares: Floats
    sizes: Floats


def kaplan_meier(data: Observations, fewest_at_risk: float) -> SurvivalCurve:
    """Return the curve over the times with enough lifetimes at risk.

    The values of `data` must be distinct and sorted, and have weights. The curve begins when the risk set reaches a
    fifth of its largest size, since a few early entries would otherwise make the whole curve uncertain.
    """
    assert data.weights is not None
    censored, _, censored_counts = data.intervals.T
    ages, entry_weights = data.entries.T
    at_risk = _weight_at_or_beyond(data.values, data.weights, data.values)
    at_risk += _weight_at_or_beyond(censored, censored_counts, data.values)
    at_risk -= _weight_at_or_beyond(ages[ages > 0], entry_weights[ages > 0], data.values)
    counted = np.flatnonzero(at_risk >= max(fewest_at_risk, 0.2 * at_risk.max(initial=0.0)))
    if not counted.size:
        return SurvivalCurve(0.0, np.empty(0), np.empty(0), np.empty(0))
    first = counted[0]
    last = np.flatnonzero(at_risk >= fewest_at_risk)[-1]
    origin = float(ages.min()) if ages.size else 0.0
    if first:
        origin = float(data.values[first - 1]) + (data.grid.above if data.grid else 0.0)

    span = slice(first, last + 1)
    deaths = data.weights[span]
    at_risk = np.maximum(at_risk[span], deaths)
    shares = np.cumprod(1 - deaths / at_risk, dtype=float)
    relative_variances = np.cumsum(deaths / (at_risk * np.maximum(at_risk - deaths, 1.0)))  # Greenwood's formula
    sizes = np.divide(1 - shares, shares * relative_variances, out=np.zeros(shares.size), where=shares > 0)
    return SurvivalCurve(origin, data.values[span], shares, sizes)


def _weight_at_or_beyond(values: Floats, weights: Floats, points: Floats) -> Floats:
    """Return the total weight of the values at or beyond each point."""
    order = np.argsort(values)
    below = np.append(0.0, np.cumsum(weights[order]))
    return np.asarray(below[-1] - below[np.searchsorted(values[order], points)])
