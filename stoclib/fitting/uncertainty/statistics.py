"""How far residuals are from independent normal scores: a statistic for each check, and its size in words.

Each statistic is large under a misfit, and under the model has a law that hardly depends on the number of residuals.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Floats

LAGS = 10

_TAIL_SHARE = 0.1  # of the residuals
_TAIL_RANKS = 8  # that are compared, from the most extreme one inwards
_BEYOND_CHANCE = 8.0  # the log of a likelihood ratio; the size is the largest among the ranks with so much evidence
_VALUES_PER_LAG = 4  # at the least
_TINY = 1e-300


class Misfit(NamedTuple):
    """A `statistic` to test, the `size` of the misfit whatever the number of values, and that in `words`."""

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
        return Misfit(
            statistic, size, f"{middles[worst]:.1%} of the data lie below the model's {below[worst]:.1%} point"
        )

    def upper_tail(self) -> Misfit:
        """See `_tail`."""
        return _tail(-self.ordered[::-1], "above")

    def lower_tail(self) -> Misfit:
        """See `_tail`."""
        return _tail(self.ordered, "below")

    def correlation(self) -> Misfit:
        """Ljung and Box's statistic. The size is the largest autocorrelation."""
        return _portmanteau(self.scores, "values")

    def clustering(self) -> Misfit:
        """The same of the scores' sizes (McLeod and Li), which shows calm and wild spells."""
        return _portmanteau(np.abs(self.scores), "the sizes of surprises")

    def drift(self) -> Misfit:
        """The largest cumulative sum. The size is the shift of the mean score there, in standard deviations."""
        count = self.scores.size
        sums = np.cumsum(self.scores - self.scores.mean())[:-1]
        before = int(np.abs(sums).argmax()) + 1
        shift = self.scores[before:].mean() - self.scores[:before].mean()
        words = f"after the first {before / count:.0%}, values run {abs(shift):.2g} standard deviations"
        statistic = abs(sums[before - 1]) / math.sqrt(count) / (self.scores.std() + _TINY)
        return Misfit(statistic, abs(shift), f"{words} {'higher' if shift > 0 else 'lower'}")


class Test(NamedTuple):
    """A check, and the sizes from which on its misfit counts as moderate, and as large."""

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
    """Return those at lags 1 to `lags`."""
    centred = values - values.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return np.asarray(products / (centred @ centred + _TINY))


def _portmanteau(values: Floats, subject: str) -> Misfit:
    count = values.size
    correlations = autocorrelations(values, min(LAGS, max(count // _VALUES_PER_LAG, 1)))
    lags = np.arange(1, correlations.size + 1)
    statistic = count * (count + 2) * float((correlations**2 / (count - lags)).sum())
    worst = int(np.abs(correlations).argmax())
    words = f"{subject} {lags[worst]} apart have a correlation of {correlations[worst]:+.2g} beyond the model's"
    return Misfit(statistic, abs(correlations[worst]), words)


def _tail(ordered: Floats, side: str) -> Misfit:
    """Berk and Jones's statistic, at a few of the lowest ranks. The size is a ratio of tail probabilities."""
    count = ordered.size
    ranks = np.unique(np.geomspace(1, max(_TAIL_SHARE * count, 1), _TAIL_RANKS).round().astype(int))
    shares = ranks / (count + 1)
    chances = special.ndtr(ordered[ranks - 1])
    evidence = count * (special.rel_entr(shares, chances) + special.rel_entr(1 - shares, 1 - chances))
    ratios = np.maximum(shares / chances, chances / shares)
    worst = int((ratios * (evidence >= min(_BEYOND_CHANCE, evidence.max()))).argmax())
    lie = "1 value lies" if ranks[worst] == 1 else f"{ranks[worst]} values lie"
    words = f"{lie} {side} a point where the model expects {count * chances[worst]:.3g}"
    return Misfit(float(evidence.max()), ratios[worst], words)
