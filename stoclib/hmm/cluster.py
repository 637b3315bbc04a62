"""A trace held in a Dask array.

The blocks of the array stay on the workers' devices, and only matrices and sums are sent between processes. Every task
is a pure function of a block and the parameters, so Dask can repeat the work of a lost worker. The client computes
nothing, and therefore needs no OpenCL.
"""

import threading
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..fitting.rounding.detection import SAMPLE, ValueCounts
from ..runtime import target, using
from ..runtime.remote import Setting
from . import linking
from .events import Events, Summary, summarise
from .family import Batch, Family
from .trace import DeviceTrace, Trace

Result = TypeVar("Result")

_MODELS_AT_ONCE = 4  # few enough for any device, and enough for the last round of successive halving


class ClusterEvents(Events):
    """One trace, held in blocks by Dask. `read` fetches only the events that are asked for."""

    def __init__(self, array: Any, name: str = "x") -> None:
        import dask

        if getattr(array, "ndim", 0) != 1 or not hasattr(array, "chunks"):
            raise ValueError(f"{name} must be a one-dimensional Dask array")
        if np.isnan(array.size):
            array = array.compute_chunk_sizes()
        self.array = array.persist()
        self.labels = None
        self.size = int(self.array.size)
        self.offsets = np.cumsum([0, *self.array.chunks[0]])
        blocks = zip(self.array.to_delayed(), self.offsets[:-1], strict=True)
        summaries = dask.compute(*(dask.delayed(_summary)(block, name, int(offset)) for block, offset in blocks))
        self._take_summary(Summary.merged(summaries))

    @cached_property
    def value_counts(self) -> ValueCounts:
        """A sample of the durations."""
        stride = max(self.size // SAMPLE, 1) | 1  # odd, because the periods of a trace are mostly even
        return ValueCounts.of([self.array[::stride].compute()])

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        """Return events `start` to `stop`, and the indices among them at which the trace begins."""
        return [self.array[start:stop].compute()], _starts(start == 0)


class _Stretch(Events):
    """The events of one block, in the time unit of the whole trace."""

    def __init__(self, values: NDArray[Any], begins: bool, unit: float) -> None:
        self._values = values
        self._begins = begins
        self.size = values.size
        self.unit = unit

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        """Return events `start` to `stop`, and the indices among them at which the whole trace begins."""
        return [self._values[start:stop]], _starts(self._begins and start == 0)


class _TraceBlock:
    """One block of the array. It is uploaded on first use to the device of the worker that holds it."""

    def __init__(self, values: NDArray[Any], begins: bool, unit: float, family: Family, setting: Setting) -> None:
        self._arguments = values, begins, unit, family, setting
        self._trace: DeviceTrace | None = None
        self._latest: tuple[str, Batch] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _TraceBlock, self._arguments

    def __sizeof__(self) -> int:
        return 2 * self._arguments[0].nbytes  # Dask moves tasks to large data, and small data to tasks

    def run(self, method: Callable[..., Result], token: str, batch: Batch, *arguments: Any) -> Result:
        """Call `method` on the block's trace.

        Copies of one batch have the same `token`, which lets the second round reuse the work of the first.
        """
        values, begins, unit, family, setting = self._arguments
        with self._lock, setting.applied():
            if self._trace is None:
                with using((target(),)):
                    (self._trace,) = Trace(_Stretch(values, begins, unit), family).parts
            if self._latest is None or self._latest[0] != token:
                self._latest = token, batch
            return method(self._trace, self._latest[1], *arguments)


class ClusterTrace:
    """`ClusterEvents` on the workers' devices."""

    def __init__(self, events: ClusterEvents, family: Family) -> None:
        import dask

        chunks = zip(events.array.to_delayed(), events.offsets[:-1], events.array.chunks[0], strict=True)
        blocks = [(block, offset == 0) for block, offset, size in chunks if size]
        self.setting = _common_setting([block for block, _ in blocks])
        self.dtype: np.dtype[Any] = np.dtype(self.setting.dtype)
        make = dask.delayed(_TraceBlock, pure=False, traverse=False)
        self._blocks = dask.persist(*(make(*block, events.unit, family, self.setting) for block in blocks))

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        return _MODELS_AT_ONCE

    def run(self, batch: Batch) -> tuple[Floats, None]:
        """Return the reports, as (model, report_size). One round finds each block's matrix, and another its sums."""
        import dask

        token = uuid.uuid4().hex
        shared = dask.delayed(batch, traverse=False, pure=False)
        products = dask.compute(*(dask.delayed(_product)(block, token, shared) for block in self._blocks))
        outers = zip(self._blocks, linking.outer_vectors(products), strict=True)
        reports = dask.compute(*(dask.delayed(_report)(block, token, shared, outer) for block, outer in outers))
        return batch.merged(list(reports)), None

    def on_a_worker(self, function: Callable[[], Result]) -> Result:
        """Call a function that needs a device on one of the workers, and return its result."""
        import dask

        result: Result = dask.delayed(self.setting.call, pure=False, traverse=False)(function).compute()
        return result


def _common_setting(blocks: list[Any]) -> Setting:
    """Return the caller's setting with its dtype filled in: by default, the widest that all the workers have."""
    import dask

    setting = Setting.current()
    if setting.dtype is not None:
        return setting
    dtypes = dask.compute(*(dask.delayed(_worker_dtype, traverse=False)(block, setting) for block in blocks))
    return replace(setting, dtype="float32" if "float32" in dtypes else "float64")


def _worker_dtype(block: Any, setting: Setting) -> str:
    with setting.applied():
        return target().dtype.name


def _summary(block: Any, name: str, offset: int) -> Summary:
    return summarise(arrays.numbers(block, name), name, offset)


def _product(block: _TraceBlock, token: str, batch: Batch) -> Floats:
    return block.run(DeviceTrace.product, token, batch)


def _report(block: _TraceBlock, token: str, batch: Batch, outer: Floats) -> Floats:
    return block.run(DeviceTrace.sweep, token, batch, outer)[0]


def _starts(begins: bool) -> Ints:
    return np.zeros(int(begins), np.int64)
