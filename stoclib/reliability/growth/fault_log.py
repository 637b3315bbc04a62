"""A log of faults: failure times, or counts in intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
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
    """`counts[k]` faults were found in (`starts[k]`, `times[k]`], which for a failure time is one instant.

    A period whose count is unknown has no such entry. `unknown` has a row (start, stop) for each run of those periods.
    """

    starts: Floats
    times: Floats
    counts: Floats
    end: float
    unknown: Floats = field(default_factory=lambda: np.empty((0, 2)))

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
            arrays.integers(
                np.where(np.isnan(numbers), 0, numbers), "counts", 0, 1 << 53
            )  # a float holds these exactly
        last = float(ends[-1] if end is None else arrays.floats(end, "end", 0))
        if not ends[-1] <= last < np.inf:
            raise ValueError(f"end must be finite and no earlier than the last of times, {ends[-1]:g}, not {last:g}")
        if not ends[-1]:
            raise ValueError("every one of times is zero")
        if not (numbers > 0).any():
            raise ValueError("counts has no fault")
        known = ~np.isnan(numbers)
        if known.all():
            return cls(starts, ends, numbers, last)
        changes = np.flatnonzero(np.diff(known, prepend=True, append=True))
        unknown = np.append(0.0, ends)[changes].reshape(-1, 2)
        return cls(starts[known], ends[known], numbers[known], last, unknown)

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

    @cached_property
    def window(self) -> Floats:
        """The stretches of time in which faults were counted, as rows (start, stop)."""
        rows = np.concatenate([[0.0], self.unknown.ravel(), [self.end]]).reshape(-1, 2)
        return np.asarray(rows[rows[:, 0] < rows[:, 1]])

    def expected_found(self, model: Any, times: Floats) -> Floats:
        """Return how many faults a model expects by each of the `times`, outside the unknown periods."""
        if not self.unknown.size:
            return np.asarray(model.mean_value(times))
        starts = np.append(0.0, self.unknown[:, 1])
        stops = np.append(self.unknown[:, 0], np.inf)
        earlier = np.append(0.0, np.cumsum(model._expected(starts[:-1], stops[:-1])))
        stretches = np.searchsorted(starts, times, side="right") - 1
        return np.asarray(earlier[stretches] + model._expected(starts[stretches], np.minimum(times, stops[stretches])))

    def observations(self) -> Observations:
        """Return the detection times as a sample that is truncated to the `window`.

        That sample's likelihood is conditional on the number of faults. Its `constant` adds the Poisson term for it.
        """
        from scipy.special import gammaln

        total = self.counts.sum()
        unseen = np.concatenate([[0.0], self.window.ravel(), [np.inf]]).reshape(-1, 2)
        unseen = unseen[unseen[:, 0] < unseen[:, 1]]
        constant = float(total * np.log(total) - total - gammaln(self.counts + 1).sum())
        if self.has_failure_times:
            return Observations(self.times, missing=unseen, constant=constant)
        rows = np.column_stack([self.starts, self.times, self.counts])[self.counts > 0]
        return Observations(intervals=rows, missing=unseen, constant=constant)

    def in_parts(self, max_parts: int) -> tuple[Floats, Floats]:
        """Cut the log into at most `max_parts` parts of similar known length. Return their edges and fault counts."""
        joined = self._joined()
        edges = np.linspace(0, joined.end, max_parts + 1)
        if not self.has_failure_times:  # an edge must be the end of an interval
            rows = np.searchsorted(joined.times, edges[1:])
            edges = np.append(0.0, np.unique(np.append(self.times, self.window[-1, 1])[rows]))
        parts = np.maximum(np.searchsorted(edges, self.times) - 1, 0)
        return edges, np.bincount(parts, self.counts, edges.size - 1).astype(float)

    def expected_in_parts(self, edges: Floats, expected: Callable[[Floats, Floats], Floats]) -> Floats:
        """Return the expected faults between the `edges`, outside the unknown periods.

        The function `expected` gives them for intervals, from their starts and their stops.
        """
        cuts = np.union1d(edges, self.window)
        is_known = np.searchsorted(self.window.ravel(), cuts[:-1], side="right") % 2 == 1
        starts = cuts[:-1][is_known]
        stops = cuts[1:][is_known]
        return np.asarray(np.bincount(np.searchsorted(edges, stops) - 1, expected(starts, stops), edges.size - 1))

    def has_falling_rate(self) -> bool:
        """Return whether Laplace's trend test finds the rate falling, over the whole log or its last quarters."""
        if self.unknown.size:
            return self._joined().has_falling_rate()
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

    def _joined(self) -> "FaultLog":
        """Return the log on a clock that stands still in the unknown periods."""
        if not self.unknown.size:
            return self
        times = np.cumsum(self.times - self.starts)
        after_the_rows = self.end - max(self.times[-1], self.unknown[-1, 1])
        return FaultLog(np.append(0.0, times[:-1]), times, self.counts, times[-1] + after_the_rows)


def dispersion(seen: Floats, expected: Floats, degrees: float) -> float:
    """Return the overdispersion of counts: Pearson's statistic over its degrees of freedom."""
    return float(((seen - expected) ** 2 / (expected + LEAST_EXPECTED)).sum() / degrees)
