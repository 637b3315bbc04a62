"""The probability of an interval, from whichever tail is smaller, so that the subtraction keeps its digits."""

from collections.abc import Iterable

import numpy as np

from .._arrays import Floats


@np.errstate(divide="ignore", invalid="ignore")
def tail_and_fraction(logcdfs: Iterable[Floats], logsfs: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Return the log-probability of the smaller tail that contains each interval, and the interval's fraction of it.

    Each argument is a pair of arrays: the values at the low ends of the intervals, and those at the high ends.
    """
    below_low, below_high = logcdfs
    above_low, above_high = logsfs
    is_left = below_high < above_low
    outer = np.where(is_left, below_high, above_low)
    inner = np.where(is_left, below_low, above_high)
    return outer, np.where(outer == -np.inf, 1.0, -np.expm1(np.minimum(inner - outer, 0.0)))
