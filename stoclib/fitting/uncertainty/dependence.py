"""Decide whether replicates may be simulated from the model, and if not, choose the length of resampled blocks.

A correct model seldom exceeds the thresholds here. If it does, no harm is done, since resampling is valid too.
"""

import math

import numpy as np
from scipy import special, stats

from ..._arrays import Floats
from ...numerics import TINY
from .statistics import LAGS, Residuals

FEWEST_BLOCKS = 10

_SIGNIFICANCE = 1e-3  # the level of the tests for dependence
_CORRELATION_TIMES = 10  # in a block; the variance of a mean is then only about 5% too small
_FEWEST_RESIDUALS = 20  # fewer are not tested


def is_contradicted(residuals: Residuals) -> bool:
    """Return whether the Anderson-Darling statistic clearly rejects the model's distribution."""
    return residuals.scores.size >= _FEWEST_RESIDUALS and residuals.distribution().statistic > 1.5


def are_dependent(residuals: Residuals) -> bool:
    """Return whether the data clearly have a serial dependence that the model lacks."""
    count = residuals.scores.size
    if count < _FEWEST_RESIDUALS:
        return False
    length = math.isqrt(count)
    degrees = count // length - 1
    is_long_range = _variance_inflation(residuals.scores, length) * degrees > special.chdtri(degrees, _SIGNIFICANCE)
    portmanteau = max(residuals.correlation().statistic, residuals.clustering().statistic)
    is_short_range = portmanteau > special.chdtri(LAGS, _SIGNIFICANCE)
    return bool(is_long_range or is_short_range or residuals.drift().statistic > 1.95)  # Kolmogorov's 0.1% point


def wanted_length(series: Floats) -> int:
    """Return a block length that covers the correlations of a series. It may be more than the series allows."""
    scores = special.ndtri(stats.rankdata(series) / (series.size + 1))
    return max(_wanted_length(values) for values in (scores, np.abs(scores), series / max(np.abs(series).max(), TINY)))


def _wanted_length(values: Floats) -> int:
    """Double the length until it covers the short-range correlation, and then look for slower components."""
    length: int = math.ceil(values.size ** (1 / 3))
    longest = values.size // FEWEST_BLOCKS
    while length <= longest and length < _CORRELATION_TIMES * _variance_inflation(values, length):
        length *= 2
    wanted = known = length
    while (length := 2 * length) <= longest:
        degrees = values.size // length - 1
        lower_bound = _variance_inflation(values, length) * degrees / special.chdtri(degrees, 0.01)
        if lower_bound > 1.2 * _variance_inflation(values, known):  # it still grows: a slower component
            known = length
            wanted = 4 * length
    return wanted


def _variance_inflation(values: Floats, length: int) -> float:
    """Return the variance of the mean of `length` consecutive values, relative to that of independent values."""
    means = values[: values.size - values.size % length].reshape(-1, length).mean(axis=1)
    return float(length * means.var(ddof=1) / max(values.var(), TINY))
