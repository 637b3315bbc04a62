"""Whether replicates may come from the model, and if not, how long the blocks of the data must be."""

import math

import numpy as np
from scipy import special, stats

from ..._arrays import Floats
from .statistics import LAGS, Residuals

FEWEST_BLOCKS = 10

# Limits that a right model seldom passes. It does no harm if it does, as the data's own replicates are right too.
_FAR_DISTRIBUTION = 1.5  # of Anderson and Darling's statistic
_FAR_DRIFT = 1.95
_RARE = 1e-3
_MEMORIES_PER_BLOCK = 10  # the variance of a mean then lacks about 5%
_SLOWER_SWING = 1.2  # the growth of the memory with the length that shows one
_SELDOM = 0.01
_SWINGS_PER_BLOCK = 4
_FEWEST_JUDGED = 20
_TINY = 1e-300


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
    """Return the length of blocks that hold the memory of a series. It may be too long to be had."""
    scores = special.ndtri(stats.rankdata(series) / (series.size + 1))
    return max(_wanted_length(values) for values in (scores, np.abs(scores), series / max(np.abs(series).max(), _TINY)))


def _wanted_length(values: Floats) -> int:
    """Double the length until it holds the quick memory, and then look for slower swings beyond it."""
    length: int = math.ceil(values.size ** (1 / 3))
    longest = values.size // FEWEST_BLOCKS
    while length <= longest and length < _MEMORIES_PER_BLOCK * _memory(values, length):
        length *= 2
    wanted = known = length
    while (length := 2 * length) <= longest:
        degrees = values.size // length - 1
        surely = _memory(values, length) * degrees / special.chdtri(degrees, _SELDOM)
        if surely > _SLOWER_SWING * _memory(values, known):
            known = length
            wanted = _SWINGS_PER_BLOCK * length
    return wanted


def _memory(values: Floats, length: int) -> float:
    """The variance of the mean of so many consecutive values, over what it would be if they were independent."""
    means = values[: values.size - values.size % length].reshape(-1, length).mean(axis=1)
    return float(length * means.var(ddof=1) / max(values.var(), _TINY))
