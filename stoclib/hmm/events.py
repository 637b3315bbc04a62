"""Independent traces seen as one sequence of events, without copying them."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..fitting.rounding import detection
from ..fitting.rounding.grid import Grid

_CHUNK = 1 << 17  # values checked at once: they fit in cache, and a memory-mapped trace is never loaded whole
_STRETCHES = 32  # in an excerpt: enough to show the slow variations of a long trace
_LONG_EXCERPT = 40_000  # events; from here on the stretches grow in number as in length, to meet rarer regimes


class Summary(NamedTuple):
    """The sum of some durations, the number of zeros, the smallest positive duration and the largest."""

    total: float = 0.0
    zeros: int = 0
    least: float = math.inf
    largest: float = 0.0

    @classmethod
    def merged(cls, parts: Iterable["Summary"]) -> "Summary":
        """Return the summary of all the parts together."""
        totals, zeros, leasts, largests = zip(cls(), *parts, strict=True)
        return cls(sum(totals), sum(zeros), min(leasts), max(largests))


def summarise(times: NDArray[Any], name: str, offset: int = 0, allow_nan: bool = False) -> Summary:
    """Check and summarise durations that begin at index `offset` of the argument `name`.

    With `allow_nan`, a NaN makes the total NaN instead of raising an error.
    """
    parts = []
    for start in range(0, times.size, _CHUNK):
        chunk = times[start : start + _CHUNK].astype(np.float64, copy=False)
        least = float(chunk.min())
        largest = float(chunk.max())
        if allow_nan and math.isnan(least):
            return Summary(total=math.nan, least=1.0, largest=1.0)
        if not (least >= 0 and largest < math.inf):
            arrays.non_negative(chunk, name, offset + start)
        zeros = 0
        if least == 0:
            zeros = int(np.count_nonzero(chunk == 0))
            least = float(np.min(chunk, initial=np.inf, where=chunk > 0))
        parts.append(Summary(float(chunk.sum()), zeros, least, largest))
    return Summary.merged(parts)


class Events:
    """Traces of durations, with an integer label for each event where a model needs one."""

    unit: float
    grid: Grid | None = None  # set if the durations are treated as rounded

    def __init__(
        self, times: Sequence[NDArray[Any]], labels: Sequence[Ints] | None = None, summary: Summary | None = None
    ) -> None:
        kept = [index for index, trace in enumerate(times) if trace.size]
        self.times = [times[index] for index in kept]
        self.labels = None if labels is None else [labels[index] for index in kept]
        self._edges = np.cumsum([0] + [trace.size for trace in self.times])
        self.size = int(self._edges[-1])
        self._take_summary(summary or Summary.merged(summarise(trace, "x") for trace in times))

    @classmethod
    def checked(cls, x: Any, name: str = "x", allow_nan: bool = False) -> "Events":
        """Return the traces in `x`, refusing what is negative or not finite. An allowed NaN makes `unit` NaN."""
        records = split_records(x, name)
        summaries = [summarise(times, record_name, allow_nan=allow_nan) for times, record_name in records]
        return cls([times for times, _ in records], summary=Summary.merged(summaries))

    @cached_property
    def value_counts(self) -> detection.ValueCounts:
        """A sample of the durations."""
        return detection.ValueCounts.of(self.times)

    def on_grid(self, request: detection.Request, name: str = "x") -> Self:
        """Set the grid that `request` asks for, if any."""
        if request.step != 0 and self.size and not math.isnan(self.unit):
            self.grid = detection.grid_of_times(request, self.value_counts, self.zeros > 0, name)
        if self.grid and not self.mean:
            self.unit = self.grid.step
        return self

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        """Return the columns of events `start` to `stop`, and the indices among them at which traces begin."""
        columns = [self._stretch(self.times, start, stop)]
        if self.labels is not None:
            columns.append(self._stretch(self.labels, start, stop))
        edges = self._edges
        return columns, edges[(edges >= start) & (edges < stop)] - start

    def excerpt(self, size: int) -> "Events":
        """Return about `size` events in evenly spaced stretches, with the same unit. A short trace is kept whole."""
        if self.size < 2 * size:
            return self
        count = _STRETCHES if size < _LONG_EXCERPT else math.isqrt(size)
        length = size // count
        excerpt = self.stretches(np.linspace(0, self.size - length, count).astype(int), length)
        excerpt.unit = self.unit
        return excerpt

    def stretches(self, starts: Iterable[int], length: int) -> "Events":
        """Return the `length` events from each of `starts` on, as independent traces."""
        times: list[NDArray[Any]] = []
        labels: list[Ints] = []
        for start in starts:
            columns, begins = self.read(start, start + length)
            times += np.split(columns[0], begins)
            labels += np.split(columns[-1], begins)
        stretches = Events(times, None if self.labels is None else labels)
        stretches.grid = self.grid
        return stretches

    def _take_summary(self, summary: Summary) -> None:
        self.zeros = summary.zeros
        self.least = summary.least
        self.largest = summary.largest
        self.mean = summary.total / max(self.size, 1)
        # Kernels get durations in this unit, so that their range does not depend on the user's unit.
        self.unit = self.mean or 1.0

    def _stretch(self, traces: Sequence[NDArray[Any]], start: int, stop: int) -> NDArray[Any]:
        first, last = np.searchsorted(self._edges, [start, stop - 1], side="right") - 1
        parts = []
        for index in range(first, last + 1):
            edge = self._edges[index]
            parts.append(traces[index][max(start - edge, 0) : stop - edge])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def is_dask(x: Any) -> bool:
    """Return whether `x` is a Dask collection, without importing Dask."""
    return hasattr(x, "__dask_graph__")


def split_records(x: Any, name: str) -> list[tuple[NDArray[Any], str]]:
    """Return the traces in `x`, which is one array or a list of arrays, each with its name for error messages."""
    named = [(part, f"{name}[{index}]") for index, part in enumerate(x)] if _is_several(x) else [(x, name)]
    records = [(arrays.one_column(arrays.numbers(part, label)), label) for part, label in named]
    for record, label in records:
        if record.ndim != 1:
            raise ValueError(f"{label} must be one-dimensional (or a list of traces), but has shape {record.shape}")
    return records


def matching_records(labels: Any, name: str, times: Any, times_name: str) -> list[tuple[NDArray[Any], str]]:
    """Return `split_records` of `labels`, which must have one entry for each of `times`."""
    records = split_records(labels, name)
    others = split_records(times, times_name)
    if len(records) != len(others):
        raise ValueError(f"{name} has {len(records)} records, but {times_name} has {len(others)}")
    for (record, label), (other, other_label) in zip(records, others, strict=True):
        if record.size != other.size:
            raise ValueError(
                f"{label} and {other_label} must have the same length, but have {record.size} and {other.size}: "
                f"row {min(record.size, other.size)} is in only one"
            )
    return records


def per_record(x: Any, rows: Floats) -> Any:
    """Return `rows`, one per event, split into a list if `x` is a list of traces."""
    if not _is_several(x):
        return rows
    ends = np.cumsum([len(record) for record in x])
    return np.split(rows, ends[:-1])


def _is_several(x: Any) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and np.ndim(x[0]) > 0
