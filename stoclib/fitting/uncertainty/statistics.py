"""Test statistics for whether residuals are independent normal scores, each with an effect size and a description.

Each statistic is large under a misfit. Under the model, its distribution hardly depends on the number of residuals.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Floats
from ...numerics import TINY

LAGS = 10

_SIGNIFICANT = 8.0  # a log-likelihood ratio; a tail's effect size is the largest among the ranks that reach it


class Misfit(NamedTuple):
    """A test `statistic`, an effect `size` that does not depend on the sample size, and a description in `words`."""

    statistic: float
    size: float
    words: str


class Residuals:
    """Normal `scores`, in the order of the data."""

    def __init__(self, scores: Floats) -> None:
        self.scores = scores

    @cached_property
    def ordered(self) -> Floats:
        """The scores, ascending."""
        return np.sort(self.scores)

    def distribution(self) -> Misfit:
        """Anderson and Darling's statistic. The size is Kolmogorov's distance."""
        count = self.scores.size
        middles = (np.arange(count) + 0.5) / count
        below = special.ndtr(self.ordered)
        above = special.ndtr(-self.ordered)
        statistic = -count - 2 * (middles @ np.log(below) + (1 - middles) @ np.log(above))
        worst = int(np.abs(middles - below).argmax())
        size = abs(middles[worst] - below[worst])
        words = f"{middles[worst]:.1%} of the data lie below the model's {below[worst]:.1%} point"
        return Misfit(statistic, size, words)

    def upper_tail(self) -> Misfit:
        """The Berk-Jones statistic of the largest scores: see `_tail`."""
        return _tail(-self.ordered[::-1], "above")

    def lower_tail(self) -> Misfit:
        """The Berk-Jones statistic of the smallest scores: see `_tail`."""
        return _tail(self.ordered, "below")

    def correlation(self) -> Misfit:
        """Ljung and Box's statistic. The size is the largest autocorrelation."""
        return _portmanteau(self.scores, "values")

    def clustering(self) -> Misfit:
        """The Ljung-Box statistic of the absolute scores (McLeod and Li), which detects volatility clustering."""
        return _portmanteau(np.abs(self.scores), "the sizes of surprises")

    def drift(self) -> Misfit:
        """The CUSUM statistic. The size is the shift of the mean score at the change point, in standard deviations."""
        count = self.scores.size
        sums = np.cumsum(self.scores - self.scores.mean())[:-1]
        before = int(np.abs(sums).argmax()) + 1
        shift = self.scores[before:].mean() - self.scores[:before].mean()
        words = f"after the first {before / count:.0%}, values run {abs(shift):.2g} standard deviations"
        statistic = abs(sums[before - 1]) / math.sqrt(count) / (self.scores.std() + TINY)
        return Misfit(statistic, abs(shift), f"{words} {'higher' if shift > 0 else 'lower'}")


class Test(NamedTuple):
    """A test, with the effect sizes at which its misfit counts as moderate and as large."""

    measure: Callable[[Residuals], Misfit]
    moderate: float
    large: float
    needs_an_order: bool = False


TESTS = {
    "distribution": Test(Residuals.distribution, 0.02, 0.05),
    "upper tail": Test(Residuals.upper_tail, 1.5, 3.0),
    "lower tail": Test(Residuals.lower_tail, 1.5, 3.0),
    "correlation": Test(Residuals.correlation, 0.05, 0.15, needs_an_order=True),
    "clustering": Test(Residuals.clustering, 0.05, 0.15, needs_an_order=True),
    "drift": Test(Residuals.drift, 0.1, 0.3, needs_an_order=True),
}


def autocorrelations(values: Floats, lags: int) -> Floats:
    """Return the sample autocorrelations at lags 1 to `lags`."""
    centred = values - values.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return np.asarray(products / (centred @ centred + TINY))


def _portmanteau(values: Floats, subject: str) -> Misfit:
    count = values.size
    correlations = autocorrelations(values, min(LAGS, max(count // 4, 1)))  # at least 4 values for each lag
    lags = np.arange(1, correlations.size + 1)
    statistic = count * (count + 2) * float((correlations**2 / (count - lags)).sum())
    worst = int(np.abs(correlations).argmax())
    words = f"{subject} {lags[worst]} apart have a correlation of {correlations[worst]:+.2g} beyond the model's"
    return Misfit(statistic, abs(correlations[worst]), words)


def _tail(ordered: Floats, side: str) -> Misfit:
    """Return the Berk-Jones statistic at 8 ranks in the lowest tenth. The size is a ratio of tail probabilities."""
    count = ordered.size
    ranks = np.unique(np.geomspace(1, max(0.1 * count, 1), 8).round().astype(int))
    shares = ranks / (count + 1)
    probabilities = special.ndtr(ordered[ranks - 1])
    evidence = count * (special.rel_entr(shares, probabilities) + special.rel_entr(1 - shares, 1 - probabilities))
    ratios = np.maximum(shares / probabilities, probabilities / shares)
    worst = int((ratios * (evidence >= min(_SIGNIFICANT, evidence.max()))).argmax())
    lie = "1 value lies" if ranks[worst] == 1 else f"{ranks[worst]} values lie"
    words = f"{lie} {side} a point where the model expects {count * probabilities[worst]:.3g}"
    return Misfit(float(evidence.max()), ratios[worst], words)
