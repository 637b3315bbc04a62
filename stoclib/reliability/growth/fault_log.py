"""A log of faults: failure times, or counts in intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ..._arrays import Floats
from ...phase_type.data import Observations

LEAST_EXPECTED = 0.5  # added to a part's expected count, so that a nearly empty part does not dominate

_SIGNIFICANT = 2.3  # standard errors: a one-sided test at the 1% level


@dataclass(frozen=True)
class FaultLog:
    """`counts[k]` faults were found in (`starts[k]`, `times[k]`], which for a failure time is one instant."""

    starts: Floats
    times: Floats
    counts: Floats
    end: float

    @classmethod
    def of(cls, times: ArrayLike, counts: ArrayLike | None = None, end: float | None = None) -> "FaultLog":
        """Check the arguments of a fitter, and return them as a fault log."""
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
            arrays.integers(numbers, "counts", 0, 1 << 53)  # a float holds these exactly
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
        """Check the `data` of `plot`: failure times, or (times, counts), or (times, counts, end).

        If the data give no end, the log lasts at least until `usual_end`.
        """
        has_counts = isinstance(data, tuple | list) and len(data) in (2, 3) and np.ndim(data[0]) == 1
        log = cls.of(*data) if has_counts else cls.of(data)
        has_end = has_counts and len(data) == 3 and data[2] is not None
        return log if has_end or usual_end is None else replace(log, end=max(usual_end, log.end))

    @property
    def has_failure_times(self) -> bool:
        """Whether the log holds the exact time of each failure, and not counts in intervals."""
        return self.starts is self.times

    def observations(self) -> Observations:
        """Return the detection times as a sample that is truncated at the end of the log.

        That sample's likelihood is conditional on the number of faults. Its `constant` adds the Poisson term for it.
        """
        from scipy.special import gammaln

        total = self.counts.sum()
        unseen = np.array([[self.end, np.inf]])
        constant = float(total * np.log(total) - total - gammaln(self.counts + 1).sum())
        if self.has_failure_times:
            return Observations(self.times, missing=unseen, constant=constant)
        rows = np.column_stack([self.starts, self.times, self.counts])[self.counts > 0]
        return Observations(intervals=rows, missing=unseen, constant=constant)

    def in_parts(self, max_parts: int) -> tuple[Floats, Floats]:
        """Cut the log into at most `max_parts` parts of similar length. Return their edges and their fault counts."""
        edges = np.linspace(0, self.end, max_parts + 1)
        if not self.has_failure_times:  # an edge must be the end of an interval
            ends = np.append(self.times, self.end)
            edges = np.append(0.0, np.unique(ends[np.searchsorted(ends, edges[1:])]))
        parts = np.maximum(np.searchsorted(edges, self.times) - 1, 0)
        return edges, np.bincount(parts, self.counts, edges.size - 1).astype(float)

    def has_falling_rate(self) -> bool:
        """Return whether Laplace's trend test finds the rate falling, over the whole log or its last quarters."""
        for share in (0.0, 0.25, 0.5, 0.75):  # the fraction of the log that the test skips
            late = self.starts >= share * self.end
            total = self.counts[late].sum()
            if not total:
                continue
            begin = share * self.end if self.has_failure_times else self.starts[late][0]
            positions = ((self.starts + self.times)[late] / 2 - begin) / (self.end - begin)  # uniform without a trend
            if (positions - 0.5) @ self.counts[late] < -_SIGNIFICANT * np.sqrt(total / 12):  # a uniform variance
                return True
        return False


def dispersion(seen: Floats, expected: Floats, degrees: float) -> float:
    """Return the overdispersion of counts: Pearson's statistic over its degrees of freedom."""
    return float(((seen - expected) ** 2 / (expected + LEAST_EXPECTED)).sum() / degrees)
