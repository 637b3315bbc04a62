"""Kaplan and Meier's estimate of a survival function, from lives that may be right-censored or enter late."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .data import Observations

_LEAST_SHARE_AT_RISK = 0.2  # of the most, where the curve begins: a few early entrants would make all of it unsure


class Curve(NamedTuple):
    """The `shares` of those alive at `origin` that outlast each of `times`, as sure as from samples of `sizes`."""

    origin: float
    times: Floats
    shares: Floats
    sizes: Floats


def kaplan_meier(data: Observations, fewest_at_risk: float) -> Curve:
    """Return the curve, while enough lives are at risk. The values must be distinct and sorted, with weights."""
    assert data.weights is not None
    censored, _, censored_counts = data.intervals.T
    ages, entrants = data.entries.T
    at_risk = _from(data.values, data.weights, data.values) + _from(censored, censored_counts, data.values)
    at_risk -= _from(ages[ages > 0], entrants[ages > 0], data.values)
    counted = np.flatnonzero(at_risk >= max(fewest_at_risk, _LEAST_SHARE_AT_RISK * at_risk.max(initial=0.0)))
    if not counted.size:
        return Curve(0.0, np.empty(0), np.empty(0), np.empty(0))
    first = counted[0]
    last = np.flatnonzero(at_risk >= fewest_at_risk)[-1]
    origin = float(ages.min()) if ages.size else 0.0
    if first:
        origin = float(data.values[first - 1]) + (data.grid.above if data.grid else 0.0)

    span = slice(first, last + 1)
    deaths = data.weights[span]
    at_risk = np.maximum(at_risk[span], deaths)
    shares = np.cumprod(1 - deaths / at_risk, dtype=float)
    # Greenwood's formula for the variance, and the size of the plain sample that would have the same.
    relative_variances = np.cumsum(deaths / (at_risk * np.maximum(at_risk - deaths, 1.0)))
    sizes = np.divide(1 - shares, shares * relative_variances, out=np.zeros(shares.size), where=shares > 0)
    return Curve(origin, data.values[span], shares, sizes)


def _from(values: Floats, weights: Floats, points: Floats) -> Floats:
    """The weight of the values at or beyond each point."""
    order = np.argsort(values)
    below = np.append(0.0, np.cumsum(weights[order]))
    return np.asarray(below[-1] - below[np.searchsorted(values[order], points)])
