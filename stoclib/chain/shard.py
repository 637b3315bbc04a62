"""A stretch of events on one device, and the passes over it that every method shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints
from ..runtime import Buffer, Program, Target

LOGLIK, MISMATCH, FLOOR_SHARE, REPORT = range(4)  # the head of a report, as in cl/chain/steps.cl
_RUN = 256  # of cl/chain/pack.cl
_LONGEST_BLOCK = 1024


@dataclass(frozen=True)
class Family:
    """The template that gives a model's matrices, with its options, and what the host must know of it."""

    options: tuple[tuple[str, Any], ...]
    states: int
    kept: int
    cost: float  # nanoseconds of one core per event, at worst
    loops: int  # iterations per event in one work-item, if nothing is unrolled
    block: int = 2  # in lookaheads: longer blocks repeat less work, but need more cache
    tabulates: bool = False  # whether the template can look tied samples up "by value"


@dataclass(frozen=True)
class Batch:
    """Models to run together: a row of parameters and a lookahead each. The lookaheads are all 0, or none is."""

    family: Family
    parameters: Floats
    sums: int
    lookaheads: tuple[int, ...]
    logarithmic: bool = False
    record: str = ""  # "posterior" or "forward": also return that vector for every event

    @property
    def key(self) -> tuple[Any, ...]:
        """What tells this batch from any other."""
        return self.family, self.parameters.tobytes(), self.lookaheads, self.logarithmic


def condensed(reports: Floats) -> Floats:
    """Merge the tiles of (model, tile, entry) reports into one."""
    with np.errstate(invalid="ignore", over="ignore"):
        merged: Floats = reports.sum(axis=1, keepdims=True)
    merged[:, 0, MISMATCH] = reports[:, :, MISMATCH].max(axis=1)
    return merged


class Workspace:
    """Buffers that are reused from launch to launch, by name."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._buffers: dict[str, tuple[int, Buffer]] = {}

    def get(self, name: str, count: int) -> Buffer:
        """Return a buffer of at least `count` reals."""
        if self._buffers.get(name, (-1,))[0] < count:
            self._buffers[name] = count, self._target.empty(count)
        return self._buffers[name][1]


class Shard:
    """`count` events in `partitions`. A pass has two phases, between which shards exchange small matrices.

    `summarise` returns the shard's matrix for each model; `sweep` takes the vectors that enter and leave
    it and returns the reports. Neither relies on the other having run here, so a shard can be rebuilt.
    """

    def __init__(
        self,
        workspace: Workspace,
        read: Callable[[], tuple[list[NDArray[Any]], Ints]],
        count: int,
        partitions: int,
        unit: float,
        resident: bool = True,
    ) -> None:
        self.target, self.shared, self.own = workspace._target, workspace, Workspace(workspace._target)
        self.count, self.partitions = count, max(1, min(partitions, count))
        self.steps = -(-count // self.partitions)
        self.tiles = -(-self.partitions // self.width)
        self._read, self._unit, self._resident = read, unit, resident
        self._packed: Buffer = None
        self._prepared: tuple[Any, ...] | None = None
        self.segments = self.partitions

    @property
    def width(self) -> int:
        """The partitions in a tile."""
        return self.target.width

    def summarise(self, batch: Batch) -> Floats:
        """Return the log2 of each model's matrix over the shard, up to a factor."""
        self._first_phase(batch)
        models, states = len(batch.parameters), batch.family.states
        products = self.own.get("products", models * states * states)
        self._linker.launch("collapse", models, models, states, self.segments, self._matrices(batch), products, team=1)
        return self.target.download(products, models, states, states)

    def sweep(self, batch: Batch, ends: Floats) -> tuple[Floats, Floats | None]:
        """Return each tile's report, as (model, tile, entry), and the record if one was asked for."""
        self._first_phase(batch)
        models, states = len(batch.parameters), batch.family.states
        boundaries = self.own.get("boundaries", 2 * models * (self.segments + 1) * states)
        arguments = models, states, self.segments, self._matrices(batch), self.target.upload(ends), boundaries
        self._linker.launch("link", 2 * models, *arguments, team=1)
        reports = self.own.get("reports", models * self.tiles * (REPORT + batch.sums))
        record = self._second_phase(batch, boundaries, reports)
        return self.target.download(reports, models, self.tiles, REPORT + batch.sums), record

    def packed(self) -> Buffer:
        """Return the events in tiles, moving them to the device if they are not there."""
        if self._packed is not None:
            return self._packed
        target, (columns, begins) = self.target, self._read()
        program = target.program("chain/pack", width=self.width)
        packed = target.empty(self.tiles * self.steps * self.width * len(columns))
        shape = self.count, self.partitions
        for index, column in enumerate(columns):
            unit = 1.0 if index else self._unit
            if target.dtype == np.float32:  # the user's unit may be outside its range
                column, unit = column / np.float64(unit), 1.0
            values, items = target.convert(column), self.tiles * -(-self.steps // _RUN)
            try:
                program.launch("pack", items, *shape, index, len(columns), unit, target.attach(values), packed)
            finally:
                target.finish()  # `values` must outlive the kernel
        if begins.size:
            program.launch(
                "mark", begins.size, *shape, len(columns), begins.size, target.upload(begins, np.int32), packed
            )
        self._packed = packed if self._resident else None
        return packed

    def launch(self, program: Program, name: str, items: int, *arguments: Any) -> None:
        """Queue a kernel whose work-items are whole partitions: on a CPU, each goes to a core of its own."""
        team = int(self.target.profile == "cpu")
        program.launch(name, items, self.count, self.partitions, *arguments, team=team)

    @property
    def _linker(self) -> Program:
        return self.target.program("chain/link", width=1)

    def _matrices(self, batch: Batch) -> Buffer:
        return self.own.get("matrices", len(batch.parameters) * self.segments * batch.family.states**2)

    def _first_phase(self, batch: Batch) -> None:
        if self._prepared != batch.key:
            self._prepared = None
            self._models = self.target.upload(batch.parameters)
            self._multiply(batch)
            self._prepared = batch.key

    def _multiply(self, batch: Batch) -> None:
        """Set `segments`, and queue what fills their matrices."""
        raise NotImplementedError

    def _second_phase(self, batch: Batch, boundaries: Buffer, reports: Buffer) -> Floats | None:
        """Queue what fills the reports, and return the record."""
        raise NotImplementedError


class FusedShard(Shard):
    """The passes of `cl/chain/sweep.cl`."""

    _passes = 0
    _values: tuple[int, Buffer] | None = None  # the distinct samples, once the trace holds their numbers

    def _merge_ties(self) -> None:
        """If samples repeat often, number them. That costs about two passes, so it waits for the third."""
        target, times = self.target, self._read()[0][0]
        if np.unique(times[:: 1 + self.count // 4096]).size > 0.9 * min(self.count, 4096):
            return
        values = target.convert(np.unique(times) / np.float64(self._unit))
        if values.size <= min(self.count // 6, 1 << 15, target.buffer_limit >> 16):
            size, vectors = 1 << values.size.bit_length(), self.tiles * self.steps
            bounds = target.upload(np.append(values[:-1], np.full(size - values.size + 1, np.inf)))
            target.program("chain/pack").launch("number", -(-vectors // _RUN), vectors, size, bounds, self.packed())
            values = np.pad(values, (0, -values.size % self.width), "edge")
            self._values = values.size, target.upload(values)

    def _tabulate(self, batch: Batch, count: int, values: Buffer) -> None:
        models, size = batch.parameters.shape
        self._model_size = -(-size // 16) * 16 + count * (batch.family.kept // self.width + 1) * self.width
        given, self._models = self._models, self.own.get("tables", models * self._model_size)
        items = models * -(-count // self.target.span)
        self._program(batch).launch("tabulate", items, count, models, self._model_size, values, given, self._models)

    def _program(self, batch: Batch) -> Program:
        options = dict(batch.family.options, logarithmic=batch.logarithmic, record=batch.record)
        if self._values:
            options["stored"] = "by value"
        return self.target.program("chain/sweep", states=batch.family.states, **options)

    def _multiply(self, batch: Batch) -> None:
        target, (models, self._model_size) = self.target, batch.parameters.shape
        self._passes += 1
        if self._passes == 3 and batch.family.tabulates and self._resident:
            self._merge_ties()
        if self._values:
            self._tabulate(batch, *self._values)
        # Share the largest buffer among the workers' rings; a short ring costs speed, never accuracy.
        slot, reals = (
            batch.family.kept + batch.family.states + 1,
            min(target.buffer_limit, 1 << 28) // 8 // self.width,
        )
        self._workers = max(1, min(models * self.tiles, target.tuning.chain_items, reals // (batch.sums + 64 * slot)))
        room = max((reals // self._workers - batch.sums) // slot, 8)
        furthest = max(batch.lookaheads)
        speculative = furthest > 0 and 3 * furthest < min(self.steps, room)
        self._lookaheads = target.upload(batch.lookaheads if speculative else [0] * models, np.int32)
        self._block = batch.family.block if speculative else min(self.steps, _LONGEST_BLOCK, room - 1)
        self._slots = min(max(self._block * furthest, 64) + furthest + 1, room) if speculative else self._block + 1
        self._ring = self._slots * slot
        spans = 1 if speculative else -(-self.steps // self._block)
        self.segments = self.partitions * spans
        common = models, self._model_size, self.packed(), self._models, self._matrices(batch)
        if speculative:
            self.launch(self._program(batch), "edges", models * self.tiles, self._lookaheads, *common)
        else:
            self.launch(self._program(batch), "transfer", models * self.tiles * spans, self._block, *common)

    def _second_phase(self, batch: Batch, boundaries: Buffer, reports: Buffer) -> Floats | None:
        scratch = self.shared.get("rings", self._workers * (self._ring + batch.sums) * self.width)
        record = [self.shared.get("record", self.count * batch.family.states)] if batch.record else []
        sizes = len(batch.parameters), self._model_size, self._workers, self._slots, batch.sums
        buffers = self.packed(), self._models, boundaries, scratch, reports, *record
        self.launch(self._program(batch), "sweep", self._workers, self._block, self._lookaheads, *sizes, *buffers)
        return self.target.download(record[0], self.count, batch.family.states) if record else None
