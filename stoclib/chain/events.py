"""Independent traces seen as one sequence of events, without copying them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .._arrays import Floats, Ints

_CHUNK = 1 << 17  # stays in cache, and a memory-mapped trace is never held whole


def is_dask(x: Any) -> bool:
    """Return whether `x` is a Dask collection, without importing Dask."""
    return hasattr(x, "__dask_graph__")


def _several(x: Any) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and np.ndim(x[0]) > 0


def per_record(x: Any, rows: Floats) -> Any:
    """Return `rows`, one per event, as one array or as a list of them, like `x`."""
    return np.split(rows, np.cumsum([len(record) for record in x])[:-1]) if _several(x) else rows


def split_records(x: Any, name: str) -> list[tuple[NDArray[Any], str]]:
    """Return the one-dimensional arrays in `x`, one or a list of them, each with its name for messages."""
    named = [(part, f"{name}[{i}]") for i, part in enumerate(x)] if _several(x) else [(x, name)]
    records = [(arrays.numbers(part, label), label) for part, label in named]
    for record, label in records:
        if record.ndim != 1:
            raise ValueError(f"{label} must be one-dimensional (or a list of traces), but has shape {record.shape}")
    return records


def scan(times: NDArray[Any], name: str, offset: int = 0, allow_nan: bool = False) -> Floats:
    """Check durations, and return their sum, the number of zeros, the least positive one and the largest."""
    found = np.array([0.0, 0.0, np.inf, 0.0])
    for start in range(0, times.size, _CHUNK):
        part = times[start : start + _CHUNK].astype(np.float64, copy=False)
        least, largest = part.min(), part.max()
        if allow_nan and np.isnan(least):
            return np.array([np.nan, 0.0, 1.0, 1.0])
        if not (least >= 0 and largest < np.inf):
            arrays.non_negative(part, name, offset + start)
        zeros = 0 if least else np.count_nonzero(part == 0)
        least = least or np.min(part, initial=np.inf, where=part > 0)
        found = merge_scans([found, np.array([part.sum(), zeros, least, largest])])
    return found


def merge_scans(scans: Sequence[Floats]) -> Floats:
    """Combine the results of `scan`."""
    sums, zeros, least, largest = np.array(scans).T
    return np.array([sums.sum(), zeros.sum(), least.min(), largest.max()])


class Events:
    """Traces of durations, with an integer label for each event where a model needs one."""

    def __init__(
        self, times: Sequence[NDArray[Any]], labels: Sequence[Ints] | None = None, summary: Floats | None = None
    ) -> None:
        kept = [i for i, trace in enumerate(times) if trace.size]
        self.times = [times[i] for i in kept]
        self.labels = None if labels is None else [labels[i] for i in kept]
        self._edges = np.cumsum([0] + [trace.size for trace in self.times])
        self.size = int(self._edges[-1])
        self._summarise(merge_scans([scan(t, "x") for t in times]) if summary is None else summary)

    def _summarise(self, summary: Floats) -> None:
        total, zeros, self.least, self.largest = map(float, summary)
        self.zeros = int(zeros)
        # Kernels see durations in this unit, so their range does not depend on the user's.
        self.unit = total / self.size if total else 1.0

    @classmethod
    def checked(
        cls, x: Any, name: str = "x", labels: Sequence[Ints] | None = None, allow_nan: bool = False
    ) -> "Events":
        """Return the traces in `x`, refusing what is negative or not finite. An allowed NaN makes `unit` NaN."""
        records = split_records(x, name)
        return cls(
            [times for times, _ in records],
            labels,
            merge_scans([scan(*record, allow_nan=allow_nan) for record in records]),
        )

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        """Return the columns of events `start` to `stop`, and where among them traces begin."""
        first, last = np.searchsorted(self._edges, [start, stop - 1], side="right") - 1
        columns = []
        for column in [self.times] if self.labels is None else [self.times, self.labels]:
            parts = [column[i][max(start - self._edges[i], 0) : stop - self._edges[i]] for i in range(first, last + 1)]
            columns.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return columns, self._edges[(self._edges >= start) & (self._edges < stop)] - start

    def excerpt(self, size: int) -> "Events":
        """Return about `size` events, in stretches from all over, in the same unit; or self, if it is short."""
        if self.size < 2 * size:
            return self
        length, times, labels = size // 32, [], []
        for start in np.linspace(0, self.size - length, 32).astype(int):
            columns, begins = self.read(start, start + length)
            times += np.split(columns[0], begins)
            labels += np.split(columns[-1], begins)
        excerpt = Events(times, None if self.labels is None else labels)
        excerpt.unit = self.unit
        return excerpt


def matching_records(labels: Any, name: str, times: Any, times_name: str) -> list[tuple[NDArray[Any], str]]:
    """Return `split_records` of `labels`, which must have one entry for each of `times`."""
    records, others = split_records(labels, name), split_records(times, times_name)
    if len(records) != len(others):
        raise ValueError(f"{name} has {len(records)} records, but {times_name} has {len(others)}")
    for (record, label), (other, other_label) in zip(records, others, strict=True):
        if record.size != other.size:
            raise ValueError(
                f"{label} and {other_label} must have the same length, but have {record.size} and {other.size}: "
                f"row {min(record.size, other.size)} is in only one"
            )
    return records
