"""A whole trace, cut into shards over this thread's devices, and one E-step across them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from .._arrays import Floats
from ..runtime import Target, targets
from .events import Events
from .shard import Batch, Family, FusedShard, Shard, Workspace

Result = TypeVar("Result")

LAUNCH_NANOSECONDS = 1e8
_LARGEST_SHARD = 1 << 22


class Trace:
    """`events` on the devices. `reals_per_event` is the most that a method keeps in one buffer."""

    def __init__(
        self,
        events: Events,
        family: Family,
        partitions: int | None = None,
        kind: Callable[..., Shard] = FusedShard,
        reals_per_event: int = 2,
    ) -> None:
        chosen = targets()
        self.dtype = chosen[0].dtype
        self.shards: list[Shard] = []
        shares = np.array([t.speed for t in chosen] if len(chosen) > 1 else [1.0])
        edges = np.rint(np.append(0, np.cumsum(shares)) / shares.sum() * events.size).astype(int)
        for target, start, stop in zip(chosen, edges[:-1], edges[1:], strict=True):
            largest = shard_size(target, family, reals_per_event, partitions is None)
            cuts = np.linspace(start, stop, -(-(stop - start) // largest) + 1).astype(int).tolist()
            resident = (stop - start) * 2 * self.dtype.itemsize < 0.75 * target.memory
            workspace = Workspace(target)
            for low, high in zip(cuts[:-1], cuts[1:], strict=True):
                wanted = round(partitions * (high - low) / events.size) if partitions else None
                count = default_partitions(target, family, high - low) if wanted is None else wanted
                read = partial(events.read, low, high)
                self.shards.append(kind(workspace, read, high - low, count, events.unit, resident))

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        return min(capacity(shard, family, sums) for shard in self.shards)

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports of all tiles, as (model, tile, entry), and the record."""
        ends = np.zeros((1, len(batch.parameters), 2, batch.family.states))
        if len(self.shards) == 1:
            return self.shards[0].sweep(batch, ends[0])
        ends = shard_ends(self._each(lambda _, shard: shard.summarise(batch)))
        reports, records = zip(*self._each(lambda i, shard: shard.sweep(batch, ends[i])), strict=True)
        return np.concatenate(reports, axis=1), np.concatenate(records) if batch.record else None

    def _each(self, function: Callable[[int, Shard], Result]) -> list[Result]:
        """Return `function` of every shard, with a thread for each device."""
        groups: dict[Target, list[int]] = {}
        for index, shard in enumerate(self.shards):
            groups.setdefault(shard.target, []).append(index)
        results: dict[int, Result] = {}

        def serve(indices: Sequence[int]) -> None:
            results.update((index, function(index, self.shards[index])) for index in indices)

        if len(groups) == 1:
            serve(range(len(self.shards)))
        else:
            with ThreadPoolExecutor(len(groups)) as pool:
                list(pool.map(serve, groups.values()))
        return [results[index] for index in range(len(self.shards))]


def shard_size(target: Target, family: Family, reals_per_event: int = 2, default: bool = True) -> int:
    """Return the most events that one launch and one buffer should hold, with `default` partitions or any."""
    states = family.states
    by_loops = _most_steps(target, family) * (
        target.repeats(3 * states**2 * (states + 3), "so many states") if default else 1
    )
    by_time = LAUNCH_NANOSECONDS * target.units / family.cost
    return max(1, int(min(by_time, by_loops, _LARGEST_SHARD, target.buffer_limit // (16 * reals_per_event))))


def _most_steps(target: Target, family: Family) -> int:
    return target.repeats(1.3 * family.loops, "so many states")


def default_partitions(target: Target, family: Family, count: int) -> int:
    """Return as few partitions as keep the device busy, since each has ends that cost extra."""
    shortest = 256 if target.profile == "cpu" else 64
    items = min(target.tuning.chain_items, count // (shortest * target.width), target.buffer_limit >> 15)
    if (most := _most_steps(target, family)) < _LARGEST_SHARD:
        return -(-count // most)
    if target.dtype == np.float32:  # a lane's running sums must stay short
        items *= 1 + count // (max(items, 1) * target.width * 8192)
    return max(items, 1) * target.width


def capacity(shard: Shard, family: Family, sums: int) -> int:
    """Return how many models a shard can take in one launch."""
    by_time = LAUNCH_NANOSECONDS * shard.target.units / (family.cost * shard.count)
    if _most_steps(shard.target, family) < _LARGEST_SHARD:  # each job needs a work-item of its own
        by_time = min(by_time, shard.target.tuning.chain_items // shard.tiles)
    segments = shard.partitions + shard.count // 16
    reals = max(
        2 * segments * family.states**2, shard.tiles * (sums + 3), min(shard.count // 6, 1 << 15) * (family.kept + 17)
    )
    return max(1, int(min(by_time, min(shard.target.buffer_limit, 1 << 28) // (8 * reals))))


def shard_ends(matrices: Sequence[Floats], outer: Floats | None = None) -> Floats:
    """Return the log2 vectors entering and leaving each shard, as (shard, model, 2, state).

    `outer` has those of the whole sequence, if it is part of a longer one.
    """
    ends = np.zeros((len(matrices), len(matrices[0]), 2, matrices[0].shape[-1]))
    if outer is not None:
        ends[0, :, 0], ends[-1, :, 1] = outer[:, 0], outer[:, 1]
    with np.errstate(invalid="ignore"):
        for k in range(1, len(matrices)):
            entering = np.logaddexp2.reduce(ends[k - 1, :, 0, :, None] + matrices[k - 1], axis=1)
            leaving = np.logaddexp2.reduce(matrices[-k] + ends[-k, :, 1, None, :], axis=2)
            ends[k, :, 0] = entering - entering.max(axis=1, keepdims=True)
            ends[-k - 1, :, 1] = leaving - leaving.max(axis=1, keepdims=True)
    return np.maximum(ends, -1e30)
