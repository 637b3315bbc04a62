"""A sample of many rows, on which starts can be compared quickly."""

import numpy as np

from .._arrays import Floats
from .likelihood import LogRows

_SAMPLED = 4000  # failures, and as many survivors
_EXTREMES = 20  # of the shortest times, and of the longest


def sample_of(rows: LogRows) -> LogRows:
    """Return weighted rows whose log-likelihood is near that of all rows. Few rows are returned as they are.

    Failures and survivors are sampled apart, because failures may be rare. The shortest and the longest times are all
    kept, because a model that fits the others can be impossible for them.
    """
    size = rows.lows.size
    if size <= 4 * _SAMPLED:
        return rows
    weights = np.ones(size) if rows.weights is None else rows.weights.copy()
    shortest = np.flatnonzero(rows.highs <= np.partition(rows.highs, _EXTREMES)[_EXTREMES])[:_EXTREMES]
    longest = np.flatnonzero(rows.lows >= np.partition(rows.lows, -_EXTREMES)[-_EXTREMES])
    sampled_weights = np.zeros(size)
    for extremes in (shortest, longest[np.argsort(rows.lows[longest])[-_EXTREMES:]]):
        sampled_weights[extremes] += weights[extremes]
        weights[extremes] = 0.0
    has_failed = rows.highs < np.inf
    rng = np.random.default_rng(0)
    for stratum in (has_failed, ~has_failed):
        _add_draws(weights * stratum, sampled_weights, rng)

    kept = np.flatnonzero(sampled_weights)
    entries = None if rows.entries is None else rows.entries[kept]
    mean = float(sampled_weights[kept].mean())
    return rows._replace(
        lows=rows.lows[kept],
        highs=rows.highs[kept],
        entries=entries,
        weights=sampled_weights[kept] / mean,
        covariates=rows.covariates[:, kept],
        mean_weight=rows.mean_weight * mean,
    )


def _add_draws(weights: Floats, sampled_weights: Floats, rng: np.random.Generator) -> None:
    """Draw one row from each equal share of the total weight, and give it that share."""
    if np.count_nonzero(weights) <= _SAMPLED:
        sampled_weights += weights
        return
    totals = np.cumsum(weights)
    share = totals[-1] / _SAMPLED
    drawn = np.searchsorted(totals, share * (np.arange(_SAMPLED) + rng.random(_SAMPLED)))
    np.add.at(sampled_weights, np.minimum(drawn, weights.size - 1), share)
