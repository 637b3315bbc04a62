"""Values with optional weights. A weight says how many times its value counts, and need not be whole."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..fitting.rounding.detection import SAMPLE, ValueCounts
from ..fitting.rounding.grid import Grid
from ..numerics import TINY

_LARGEST_COUNT = 2.0**53  # beyond it every float is whole, so wholeness says nothing
_LARGEST_TOTAL = 1e300  # of the weights, and 1 over the smallest; the log-likelihood then stays within a float's range
_LARGEST_SIZE = 1e9  # of a search; the tolerance of a larger one would be below the rounding of the log-likelihood
_MOST_SPREAD_VALUES = 100_000  # that stand for the counts in rounding cells


class Weighted(NamedTuple):
    """The `values` of a sample in the order given, and their positive `weights`; None if each counts once."""

    values: Floats
    weights: Floats | None = None

    @classmethod
    def of(cls, values: Floats, weights: ArrayLike | None, name: str) -> "Weighted":
        """Check a user's weights for the values called `name`. Values of weight 0 are left out."""
        if weights is None:
            return cls(values)
        weights = arrays.floats(np.atleast_1d(arrays.floats(weights, "weights")), "weights", 1)
        if weights.size != values.size:
            raise ValueError(f"weights must have one entry per value of {name}, {values.size}, but has {weights.size}")
        arrays.non_negative(weights, "weights")
        with np.errstate(over="ignore"):
            total = weights.sum()
        if total and not 1 / _LARGEST_TOTAL <= total <= _LARGEST_TOTAL:
            raise ValueError(f"weights add up to {total:g}, which is out of range: scale them")
        return cls(values[weights > 0], weights[weights > 0])

    @property
    def total(self) -> float:
        """The number of observations, counted by weight."""
        if self.weights is None:
            return self.values.size
        total = float(self.weights.sum())
        return int(total) if total.is_integer() and total <= _LARGEST_COUNT else total

    @property
    def are_counts(self) -> bool:
        """Whether all weights are whole numbers."""
        return self.weights is None or (self.total <= _LARGEST_COUNT and not (self.weights % 1).any())

    def merged(self) -> ValueCounts:
        """Return the distinct values, and the total weight of each."""
        if self.weights is None:
            distinct, counts = np.unique(self.values, return_counts=True)
            return ValueCounts(distinct, counts.astype(float))
        distinct, positions = np.unique(self.values, return_inverse=True)
        return ValueCounts(distinct, np.bincount(positions, self.weights, distinct.size).astype(float))

    def counts_for_a_grid(self, ordered: "SortedSample | None" = None) -> ValueCounts:
        """Return a sample in which to look for a grid. Its evidence is ties, and only a whole weight counts those.

        `ordered` is the result of `sorted`, if that is at hand.
        """
        if self.weights is None or not self.are_counts or not self.values.size:
            return ValueCounts.of([self.values])
        count = int(self.total) // max(int(self.total) // SAMPLE, 1)  # as many as of repeated values
        return ValueCounts.of([(ordered or self.sorted()).evenly_spaced(count)])

    def sorted(self) -> "SortedSample":
        """Return the sample as a search takes it.

        The estimate does not depend on the unit of the weights, but the tolerances of a search do. So weights whose
        mean is below 1 are scaled up to that, and enormous ones are scaled down.
        """
        if self.weights is None:
            return SortedSample(np.sort(self.values), None, self.values.size)
        total = self.total
        size = max(self.values.size, min(total, _LARGEST_SIZE))
        distinct, weights = self.merged()
        if size != total:
            weights = np.maximum(weights / total * size, TINY)
        return SortedSample(distinct, weights, size)


class SortedSample(NamedTuple):
    """Ascending `values`, whose `weights` add up to `size`; None if each value counts once.

    With whole weights, the statistics are those of the repeated values. A *rank* counts the weight below a point.
    """

    values: Floats
    weights: Floats | None
    size: float

    def standardised(self, centre: float, unit: float) -> "SortedSample":
        """Return the sample of (value - centre) / unit."""
        return self._replace(values=(self.values - centre) / unit)

    def at_ranks(self, ranks: Floats) -> Floats:
        """Return the order statistics of these `ranks`, from 0 to size - 1, interpolated between whole ranks."""
        x = self.values
        if self.weights is None:
            below = ranks.astype(int)
            above = np.minimum(below + 1, x.size - 1)
            return np.asarray(x[below] + (ranks - below) * (x[above] - x[below]))
        # That interpolation is the mean of the values from a rank to the next, which has a meaning for any weights.
        ends = np.cumsum(self.weights)
        means = []
        for rank, first, last in zip(ranks, _holding(ends, ranks), _holding(ends, ranks + 1), strict=True):
            shares = np.diff(np.minimum(ends[first : last + 1], rank + 1), prepend=rank)
            means.append(x[first] + shares @ (x[first : last + 1] - x[first]))
        return np.array(means)

    def evenly_spaced(self, count: int) -> Floats:
        """Return `count` values at evenly spaced ranks, each of which stands for an equal share of the weight."""
        assert self.weights is not None
        ranks = (np.arange(count) + 0.5) * (self.size / count)
        return self.values[_holding(np.cumsum(self.weights), ranks)]

    def thinned(self, count: int) -> "SortedSample":
        """Return about `count` evenly spaced order statistics, without weights."""
        stride = self.values.size // count
        values = self.values[stride // 2 :: stride] if self.weights is None else self.evenly_spaced(count)
        return SortedSample(values, None, values.size)

    def most_frequent(self) -> tuple[float, float]:
        """Return the largest weight at one value, and that value. Weighted values must be distinct."""
        x = self.values
        if self.weights is not None:
            return float(self.weights.max()), float(x[self.weights.argmax()])
        repeats = x[1:][x[1:] == x[:-1]]
        if not repeats.size:
            return 1, float(x[0])
        values, counts = np.unique(repeats, return_counts=True)
        return int(counts.max()) + 1, float(values[counts.argmax()])

    def densest(self) -> float:
        """Return the middle value of the shortest interval that holds about sqrt(n) / 2 of the n values."""
        x = self.values if self.weights is None else self.evenly_spaced(self._most_values)
        span = max(2, int(np.sqrt(x.size) / 2))
        if x.size <= span:
            return float(x[0])
        return float(x[np.argmin(x[span:] - x[:-span]) + span // 2])

    def spread_over_cells(self, grid: Grid) -> "SortedSample":
        """Return the sample with the weight at each value spread evenly over its rounding cell."""
        x = self.values
        weights = None
        if self.weights is not None:
            # The allowance keeps a weight of 1 in one piece after it has been scaled, and so rounded.
            pieces = np.ceil(self.weights * (self._most_values / self.size) * (1 - 1e-12)).astype(int)
            pieces = np.maximum(pieces, 1)
            x = x.repeat(pieces)
            weights = (self.weights / pieces).repeat(pieces)
        firsts = np.searchsorted(x, x)
        counts = np.searchsorted(x, x, side="right") - firsts
        places = (np.arange(x.size) - firsts + 0.5) / counts
        spread = x + (grid.above - grid.below) / 2 + (places - 0.5) * grid.step
        if weights is None:
            return self._replace(values=np.sort(spread))
        order = np.argsort(spread)
        return SortedSample(spread[order], weights[order], self.size)

    @property
    def _most_values(self) -> int:
        """How many values of equal weight may stand for the sample: its size, unless they would fill the memory."""
        return math.ceil(min(self.size, max(self.values.size, _MOST_SPREAD_VALUES)))


def _holding(ends: Floats, ranks: Floats) -> Ints:
    """Return the index of the value that holds each rank, given the cumulative weights `ends`."""
    return np.minimum(np.searchsorted(ends, ranks, side="right"), ends.size - 1)
