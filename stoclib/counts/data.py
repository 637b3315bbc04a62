"""The data that monitoring systems keep."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints
from .._model import Model


class Counts(Model):
    """The numbers of arrivals in consecutive intervals of one `width`."""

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
        """The distinct counts in ascending order, and each interval's place among them."""
        return np.unique(self.counts, return_inverse=True)

    def _check_fittable(self) -> None:
        if not self.counts.size:
            raise ValueError("counts is empty")
        if not self.counts.any():
            raise ValueError("every count is zero, so there is no arrival to fit")

    def _dispersion(self, intervals: Ints) -> Floats:
        """The variance over the mean of the sum of so many consecutive counts."""
        before = np.append(0, np.cumsum(self.counts))
        windows = [before[length:] - before[:-length] for length in intervals.tolist()]
        variances = np.array([window.var() for window in windows])
        return np.asarray(variances / (intervals * self.counts.mean()))
