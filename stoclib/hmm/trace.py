"""A whole trace on this thread's devices, and one pass over it.

    Trace          a part for each device, linked on the host
    DeviceTrace    a part's shards, linked by a scan on its device
    Shard          a shard's segments, linked by another scan

So with one device the host queues the whole pass, waits once, and reads one report for each model.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

from .._arrays import Floats
from ..runtime import Place, Scan, Sums, Target, plan, targets
from ..runtime.ranking import speed
from . import linking, ties
from .events import Events
from .family import Batch, Family
from .fused import FusedShard
from .shard import Reader, Shard, link_operator

# Makes a shard from its cut, its reader, the unit, and whether it stays on the device.
ShardMaker = Callable[[plan.Partitioning, Reader, float, bool], Shard]


class DeviceTrace:
    """Consecutive shards on one device.

    Each method queues any earlier phase that is missing, so that the part of a lost worker can be rebuilt.
    """

    def __init__(self, shards: Sequence[Shard]) -> None:
        self.shards = shards
        self._target = shards[0].target
        self._batch: Batch | None = None  # the batch whose first phase has been queued
        self._scans: list[Scan] = []
        self._scan_of_shards: Scan | None = None

    def product(self, batch: Batch) -> Floats:
        """Return the log2 of each model's matrix over all shards, up to a factor, as (model, state, state)."""
        self._multiply(batch)
        states = batch.family.states
        rows = self._target.empty(batch.models * states * (states + 1))
        (self._scan_of_shards or self._scans[0]).product(Place(rows))
        return linking.as_matrices(self._target.download(rows, (batch.models, states, states + 1), "product"))

    def sweep(self, batch: Batch, outer: Floats | None = None) -> tuple[Floats, Floats | None]:
        """Return the reports, (model, report_size), and the recorded vectors.

        If these shards are only a part of the trace, `outer` holds the vectors at the ends of that part.
        """
        self._multiply(batch)
        ends = None if outer is None else self._target.upload(linking.as_boundaries(outer), name="vectors")
        if self._scan_of_shards:
            ends = self._scan_of_shards.vectors(Place(ends))
        sums = Sums(self._target, batch.models, batch.report_size, batch.column_of("mismatch"))
        records = []
        for index, (shard, scan) in enumerate(zip(self.shards, self._scans, strict=True)):
            boundaries = scan.vectors(Place(ends, index, len(self.shards)))
            records.append(shard.add_counts(batch, boundaries, sums))
        self._forget()
        return sums.result(), _joined(records)

    def _multiply(self, batch: Batch) -> None:
        if batch is self._batch:
            return
        self._forget()
        models = self._target.upload(batch.parameters, name="models")
        self._scans = [shard.multiply(batch, models) for shard in self.shards]
        if len(self.shards) > 1:
            operator = link_operator(batch.family.states)
            self._scan_of_shards = Scan(self._target, operator, batch.models, len(self.shards))
            for index, scan in enumerate(self._scans):
                scan.product(Place(self._scan_of_shards.maps, index, len(self.shards)))
        self._batch = batch

    def _forget(self) -> None:
        """Give the scans' buffers back to the pool."""
        self._batch = None
        self._scans = []
        self._scan_of_shards = None


class Trace:
    """`events` on the devices, each of which gets a share in proportion to its speed.

    `reals_per_event` is the largest number of reals per event that a method keeps in one buffer. The shards run the
    fused pass, unless `make_shard` is given.
    """

    def __init__(
        self,
        events: Events,
        family: Family,
        partitions: int | None = None,
        reals_per_event: int = 2,
        make_shard: ShardMaker | None = None,
    ) -> None:
        chosen = targets()
        self.dtype = chosen[0].dtype
        self._events = events
        self._family = family
        self._partitions = partitions
        self._reals_per_event = reals_per_event
        self._make_shard = make_shard or partial(FusedShard, widest=family)
        self._capacities: dict[tuple[Family, int], int] = {}
        shares = pairwise(_shares(chosen, events.size))
        self.parts = [
            DeviceTrace(self._shards_on(target, start, stop))
            for target, (start, stop) in zip(chosen, shares, strict=True)
            if start < stop
        ]
        self.shards = [shard for part in self.parts for shard in part.shards]

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        if (family, sums) not in self._capacities:
            cuts = [shard.cut for shard in self.shards]
            tables = [family.size_with_ties(ties.most_distinct(cut) + cut.width, cut.width) for cut in cuts]
            self._capacities[family, sums] = min(
                cut.models_at_once(family, sums, table) for cut, table in zip(cuts, tables, strict=True)
            )
        return self._capacities[family, sums]

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports, as (model, report_size), and the record."""
        if len(self.parts) == 1:
            return self.parts[0].sweep(batch)
        with ThreadPoolExecutor(len(self.parts)) as pool:
            products = list(pool.map(lambda part: part.product(batch), self.parts))
            outers = linking.outer_vectors(products)
            results = list(pool.map(lambda part, outer: part.sweep(batch, outer), self.parts, outers))
        reports, records = zip(*results, strict=True)
        return batch.merged(list(reports)), _joined(records)

    def _shards_on(self, target: Target, start: int, stop: int) -> list[Shard]:
        """Cut events `start` to `stop` into shards of equal lengths."""
        events = self._events
        longest = plan.recurrence.shard_length(target, self._family, self._reals_per_event, self._partitions)
        edges = np.linspace(start, stop, -(-(stop - start) // longest) + 1).astype(int).tolist()
        is_resident = plan.recurrence.stays_on_device(target, (stop - start) * self._reals_per_event)
        shards = []
        for low, high in pairwise(edges):
            if self._partitions is None:
                cut = plan.Partitioning.default(target, self._family, high - low)
            else:
                share = round(self._partitions * (high - low) / events.size)
                cut = plan.Partitioning.given(target, self._family, high - low, share)
            shards.append(self._make_shard(cut, partial(events.read, low, high), events.unit, is_resident))
        return shards


def _shares(chosen: Sequence[Target], count: int) -> list[int]:
    """Return where each device's share of `count` events begins, and where the last ends."""
    if len(chosen) == 1:
        return [0, count]
    speeds = np.array([speed(target.device, target.dtype.name) or 1.0 for target in chosen])
    edges = np.append(0, np.cumsum(speeds)) / speeds.sum() * count
    return [round(edge) for edge in edges.tolist()]


def _joined(records: Sequence[Floats | None]) -> Floats | None:
    found = [record for record in records if record is not None]
    if len(found) > 1:
        return np.concatenate(found)
    return found[0] if found else None
