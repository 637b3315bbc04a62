"""A trace in a Dask array. Its shards stay on the workers' devices; only matrices and sums travel.

Every task is a pure function of a shard and the parameters, so Dask can redo the work of a lost worker.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..runtime import target
from ..runtime.remote import Setting
from .events import Events, merge_scans, scan
from .shard import Batch, Family, FusedShard, Workspace, condensed
from .trace import default_partitions, shard_ends, shard_size


class ClusterEvents(Events):
    """One trace, held in blocks by Dask. Reading fetches only the stretch asked for."""

    def __init__(self, array: Any, name: str = "x") -> None:
        import dask

        if getattr(array, "ndim", 0) != 1 or not hasattr(array, "chunks"):
            raise ValueError(f"{name} must be a one-dimensional Dask array")
        self.array = array.compute_chunk_sizes() if np.isnan(array.size) else array
        self.array, self.labels, self.size = self.array.persist(), None, int(self.array.size)
        self.offsets = np.cumsum([0, *self.array.chunks[0]])
        blocks = zip(self.array.to_delayed(), self.offsets[:-1], strict=True)
        self._summarise(merge_scans(dask.compute(*(dask.delayed(_scan)(b, name, int(at)) for b, at in blocks))))

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        """Return events `start` to `stop`, and where among them the trace begins."""
        return [self.array[start:stop].compute()], np.zeros(int(start == 0), np.int64)


def _scan(block: Any, name: str, offset: int) -> Floats:
    return scan(arrays.numbers(block, name), name, offset)


class _Block:
    """One block of the array, which puts itself on the device of whatever worker holds it."""

    def __init__(self, values: NDArray[Any], begins: bool, unit: float, family: Family, setting: Setting) -> None:
        self._arguments = values, begins, unit, family, setting
        self._shards: list[FusedShard] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Block, self._arguments

    def __sizeof__(self) -> int:
        return 2 * self._arguments[0].nbytes  # Dask moves tasks to large data, and small data to tasks

    def each(self, function: Callable[[int, FusedShard], Floats]) -> list[Floats]:
        """Return `function` of each of the block's shards."""
        values, begins, unit, family, setting = self._arguments
        with self._lock, setting.applied():
            if not self._shards:
                workspace, size = Workspace(target()), shard_size(target(), family)
                for index, part in enumerate(np.array_split(values, -(-values.size // size))):
                    read: Any = partial(tuple, ([part], np.zeros(int(begins and not index), np.int64)))
                    self._shards.append(
                        FusedShard(workspace, read, part.size, default_partitions(target(), family, part.size), unit)
                    )
            return [function(index, shard) for index, shard in enumerate(self._shards)]


def _summarise(block: _Block, batch: Batch) -> Floats:
    product, *others = block.each(lambda _, shard: shard.summarise(batch))
    for matrix in others:
        product = np.logaddexp2.reduce(product[..., None] + matrix[:, None], axis=2)
        product = np.maximum(product - product.max(axis=(1, 2), keepdims=True), -1e30)
    return product


def _sweep(block: _Block, batch: Batch, outer: Floats) -> Floats:
    ends = shard_ends(block.each(lambda _, shard: shard.summarise(batch)), outer)
    return condensed(np.concatenate(block.each(lambda i, shard: shard.sweep(batch, ends[i])[0]), axis=1))


class ClusterTrace:
    """`ClusterEvents` on the workers' devices."""

    def __init__(self, events: ClusterEvents, family: Family) -> None:
        import dask

        self.dtype, setting = target().dtype, Setting.current()
        blocks = zip(events.array.to_delayed(), events.offsets[:-1], events.array.chunks[0], strict=True)
        make = dask.delayed(_Block, pure=False, traverse=False)
        self._blocks = dask.persist(*(make(b, at == 0, events.unit, family, setting) for b, at, n in blocks if n))

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        return 4

    def run(self, batch: Batch) -> tuple[Floats, None]:
        """Return one report per block, as (model, block, entry)."""
        import dask

        whole = dask.delayed(batch, traverse=False, pure=False)
        ends = shard_ends(dask.compute(*(dask.delayed(_summarise)(block, whole) for block in self._blocks)))
        sweeps = (dask.delayed(_sweep)(block, whole, end) for block, end in zip(self._blocks, ends, strict=True))
        return np.concatenate(dask.compute(*sweeps), axis=1), None
