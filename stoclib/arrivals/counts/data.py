"""Interval counts, the form in which monitoring systems record arrivals."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ... import _limits
from ..._arrays import Floats, Ints
from ..._model import Model


class Counts(Model):
    """The numbers of arrivals in consecutive intervals.

    Parameters
    ----------
    counts : array_like of int, of shape (n,)
        The arrivals in each interval.
    width : float
        The length of every interval. A model that is fitted to the counts has the same unit of time.

    Raises
    ------
    ValueError
        If a count is negative or not whole, or `width` is not positive.

    Examples
    --------
    >>> import stoclib
    >>> counts = stoclib.Counts([3, 5, 4, 8], width=60)
    >>> round(stoclib.MAP([[-0.1]], [[0.1]]).loglik(counts), 4)
    -8.5267
    """

    _fields = ("counts", "width")
    counts: Ints
    width: float

    def __init__(self, counts: ArrayLike, width: float) -> None:
        numbers = arrays.integers(arrays.floats(counts, "counts", 1), "counts", 0, _limits.COUNT)
        self._set(counts=numbers, width=arrays.positive_number(width, "width"))

    def __len__(self) -> int:
        return self.counts.size

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """The distinct counts in ascending order, and the index of each interval's count among them."""
        return np.unique(self.counts, return_inverse=True)

    def _check_fittable(self) -> None:
        if not self.counts.size:
            raise ValueError("counts is empty")
        if not self.counts.any():
            raise ValueError("every count is zero, so there is no arrival to fit")

    def _dispersion(self, intervals: Ints) -> Floats:
        """Return the index of dispersion of the sums of m consecutive counts, for each m in `intervals`."""
        before = np.append(0, np.cumsum(self.counts))
        windows = [before[length:] - before[:-length] for length in intervals.tolist()]
        variances = np.array([window.var() for window in windows])
        return np.asarray(variances / (intervals * self.counts.mean()))
