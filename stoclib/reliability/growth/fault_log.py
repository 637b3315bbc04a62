"""A log of faults: failure times, or counts in intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ..._arrays import Floats
from ...phase_type.data import Observations

LEAST_EXPECTED = 0.5  # added to a part's expected count, so that a nearly empty part does not dominate

_LARGEST_COUNT = 1 << 53  # that a float holds exactly
_TESTED_FROM = (0.0, 0.25, 0.5, 0.75)  # shares of the log that a trend test leaves out
_SIGNIFICANT = 2.3  # standard errors, which is 1% on one side
_UNIFORM_VARIANCE = 1 / 12


@dataclass(frozen=True)
class FaultLog:
    """`counts[k]` faults were found in (`starts[k]`, `times[k]`], which for a failure time is one instant."""

    starts: Floats
    times: Floats
    counts: Floats
    end: float

    @classmethod
    def of(cls, times: ArrayLike, counts: ArrayLike | None = None, end: float | None = None) -> "FaultLog":
        """Check what a user gives."""
        ends = arrays.floats(times, "times", 1)
        if not ends.size:
            raise ValueError("times is empty")
        arrays.non_negative(ends, "times")
        steps = np.diff(ends, prepend=0.0)
        if counts is None:
            arrays.require(steps >= 0, ends, "times", "in order (the time of each failure, not the time between)")
            starts = ends
            numbers = np.ones(ends.size)
        else:
            arrays.require(steps > 0, ends, "times", "positive and increasing (the end of each interval)")
            starts = np.append(0.0, ends[:-1])
            numbers = arrays.floats(counts, "counts", 1)
            if numbers.size != ends.size:
                raise ValueError(f"counts must have one entry per time, {ends.size}, but has {numbers.size}")
            arrays.integers(numbers, "counts", 0, _LARGEST_COUNT)
        last = float(ends[-1] if end is None else arrays.floats(end, "end", 0))
        if not ends[-1] <= last < np.inf:
            raise ValueError(f"end must be finite and no earlier than the last of times, {ends[-1]:g}, not {last:g}")
        if not ends[-1]:
            raise ValueError("every one of times is zero")
        if not numbers.any():
            raise ValueError("counts has no fault")
        return cls(starts, ends, numbers, last)

    @classmethod
    def of_data(cls, data: Any, usual_end: float | None = None) -> "FaultLog":
        """Check the `data` of `plot`: failure times, or (times, counts), or (times, counts, end)."""
        has_counts = isinstance(data, tuple | list) and len(data) in (2, 3) and np.ndim(data[0]) == 1
        log = cls.of(*data) if has_counts else cls.of(data)
        has_end = has_counts and len(data) == 3 and data[2] is not None
        return log if has_end or usual_end is None else replace(log, end=max(usual_end, log.end))

    @property
    def has_failure_times(self) -> bool:
        """Whether each fault has its own time."""
        return self.starts is self.times

    def observations(self) -> Observations:
        """Given their number, detection times are a sample truncated at the end; the constant restores that number."""
        from scipy.special import gammaln

        total = self.counts.sum()
        unseen = np.array([[self.end, np.inf]])
        constant = float(total * np.log(total) - total - gammaln(self.counts + 1).sum())
        if self.has_failure_times:
            return Observations(self.times, missing=unseen, constant=constant)
        rows = np.column_stack([self.starts, self.times, self.counts])[self.counts > 0]
        return Observations(intervals=rows, missing=unseen, constant=constant)

    def in_parts(self, most: int) -> tuple[Floats, Floats]:
        """Return the edges of at most so many parts of about one length, and the faults in each."""
        edges = np.linspace(0, self.end, most + 1)
        if not self.has_failure_times:  # an edge must be the end of an interval
            ends = np.append(self.times, self.end)
            edges = np.append(0.0, np.unique(ends[np.searchsorted(ends, edges[1:])]))
        parts = np.maximum(np.searchsorted(edges, self.times) - 1, 0)
        return edges, np.bincount(parts, self.counts, edges.size - 1).astype(float)

    def slows(self) -> bool:
        """Return whether Laplace's trend test finds the rate falling, over all the log or a last part of it."""
        for share in _TESTED_FROM:
            late = self.starts >= share * self.end
            total = self.counts[late].sum()
            if not total:
                continue
            begin = share * self.end if self.has_failure_times else self.starts[late][0]
            places = ((self.starts + self.times)[late] / 2 - begin) / (self.end - begin)  # uniform without a trend
            if (places - 0.5) @ self.counts[late] < -_SIGNIFICANT * np.sqrt(total * _UNIFORM_VARIANCE):
                return True
        return False


def dispersion(seen: Floats, expected: Floats, degrees: float) -> float:
    """Return how much more than Poisson some counts vary: Pearson's statistic over its degrees of freedom."""
    return float(((seen - expected) ** 2 / (expected + LEAST_EXPECTED)).sum() / degrees)
