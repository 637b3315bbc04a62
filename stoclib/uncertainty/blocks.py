"""Whether replicates may come from the model, and if not, how long the blocks of the data must be."""

import math

import numpy as np
from scipy import special, stats

from .._arrays import Floats
from .statistics import LAGS, Residuals

FEWEST_BLOCKS = 10

# Limits that a right model seldom passes. It does no harm if it does, as the data's own replicates are right too.
_FAR_DISTRIBUTION = 1.5  # of Anderson and Darling's statistic
_FAR_DRIFT = 1.95
_RARE = 1e-3
_MEMORIES_PER_BLOCK = 10  # the variance of a mean then lacks about 5%
_FEWEST_JUDGED = 20


def is_contradicted(residuals: Residuals) -> bool:
    """Return whether the model plainly misses the distribution of the data."""
    return residuals.scores.size >= _FEWEST_JUDGED and residuals.distribution().statistic > _FAR_DISTRIBUTION


def are_dependent(residuals: Residuals) -> bool:
    """Return whether the data plainly have some dependence that the model lacks."""
    count = residuals.scores.size
    if count < _FEWEST_JUDGED:
        return False
    length = math.isqrt(count)
    degrees = count // length - 1
    is_slow = _memory(residuals.scores, length) * degrees > special.chdtri(degrees, _RARE)
    is_quick = max(residuals.correlation().statistic, residuals.clustering().statistic) > special.chdtri(LAGS, _RARE)
    return bool(is_slow or is_quick or residuals.drift().statistic > _FAR_DRIFT)


def wanted_length(series: Floats) -> int:
    """Return the length of blocks that hold the memory of a series, by doubling. It may be too long to be had."""
    length: int = math.ceil(series.size ** (1 / 3))
    scores = special.ndtri(stats.rankdata(series) / (series.size + 1))
    while FEWEST_BLOCKS * length <= series.size:
        if length >= _MEMORIES_PER_BLOCK * max(_memory(scores, length), _memory(np.abs(scores), length)):
            break
        length *= 2
    return length


def _memory(values: Floats, length: int) -> float:
    """The variance of the mean of so many consecutive values, over what it would be if they were independent."""
    means = values[: values.size - values.size % length].reshape(-1, length).mean(axis=1)
    return float(length * means.var(ddof=1) / max(values.var(), np.finfo(float).tiny))
