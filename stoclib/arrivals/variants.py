"""The paper's algorithms, serial and P-1 to P-3-D: launches of `cl/arrivals/variants.cl`."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arrays import Floats
from ..chain.events import Events
from ..chain.shard import FLOOR_SHARE, REPORT, Batch, Family, Shard
from ..chain.trace import Trace
from ..runtime import Buffer, DeviceError, Program, target, using

METHODS = ("serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D")


class _VariantShard(Shard):
    def __init__(self, *arguments: Any, method: str) -> None:
        self._method, self._stores = method, method.endswith("D") or method == "serial"
        super().__init__(*arguments)

    @property
    def width(self) -> int:
        return 1 if self._method == "serial" else self.target.width

    def _program(self, batch: Batch) -> Program:
        states = batch.family.states
        rows = {"P-1": states, "P-2": 1}.get(self._method[:3], 0)
        options = {"rows": rows, "one_pass": self._method == "P-1", "stored": self._stores, "width": self.width}
        return self.target.program("arrivals/variants", states=states, logarithmic=False, **options)

    def _vectors(self, name: str, count: int) -> Buffer:
        return self.own.get(name, count * self.tiles * self.width)

    def _launch(self, batch: Batch, name: str, *buffers: Buffer) -> None:
        self.launch(self._program(batch), name, self.tiles, self._trace, self._models, *buffers)

    def _state(self, batch: Batch) -> Buffer:
        states = batch.family.states
        return self._vectors("state", (states if self._method == "P-1" else 1) * ((batch.sums + 1) * states + 1) + 1)

    def _multiply(self, batch: Batch) -> None:
        self._trace = self.packed()
        if self._stores:
            stored = self._vectors("densities", self.steps * (batch.family.kept + 1))
            self._launch(batch, "store_densities", stored)
            self._trace = stored
        if self._method == "P-1":
            self._launch(batch, "cumulate", None, self._state(batch), self._matrices(batch))
        elif self._method != "serial":
            arguments = self.steps, *batch.parameters.shape, self._trace, self._models, self._matrices(batch)
            self.launch(self._program(batch), "transfer", self.tiles, *arguments)

    def _second_phase(self, batch: Batch, boundaries: Buffer, reports: Buffer) -> None:
        if self._method.startswith("P-3"):
            self._recur(batch, "forward", boundaries)
            self._recur(batch, "backward", boundaries)
            self._add_up(batch, reports)
            return
        if self._method != "P-1":
            self._launch(batch, "cumulate", boundaries, self._state(batch), None)
        self._launch(batch, "contract", boundaries, self._state(batch), reports)

    def _stored_vectors(self, batch: Batch, direction: str) -> Buffer:
        return self._vectors(direction, (self.steps + 1) * batch.family.states + 1)

    def _recur(self, batch: Batch, direction: str, boundaries: Buffer) -> Buffer:
        last = self.own.get("last", batch.family.states)
        self._launch(batch, f"{direction}_vectors", boundaries, self._stored_vectors(batch, direction), last)
        return last

    def _add_up(self, batch: Batch, reports: Buffer) -> None:
        vectors = (self._stored_vectors(batch, direction) for direction in ("forward", "backward"))
        self._launch(batch, "vector_sums", *vectors, reports)

    def carry(self, batch: Batch, direction: str, vector: Floats) -> Floats:
        """Run one serial recursion from a log2 `vector`, and return the vector at the other end."""
        self._first_phase(batch)
        last = self._recur(batch, direction, self.target.upload(np.tile(vector, 4)))
        return self.target.download(last, vector.size)

    def reports(self, batch: Batch) -> Floats:
        """Return the report, once both serial recursions have run."""
        reports = self.own.get("reports", REPORT + batch.sums)
        self._add_up(batch, reports)
        return self.target.download(reports, 1, 1, REPORT + batch.sums)


class VariantTrace:
    """A trace that runs one of METHODS, a model at a time."""

    def __init__(self, events: Events, family: Family, method: str, partitions: int | None) -> None:
        self._events, self._family, self._serial = events, family, method == "serial"
        first, states = target(), family.states
        self.dtype = first.dtype
        rows = states if method == "P-1" else 1
        per_event = (
            1 + (method.endswith("D") or self._serial) * (states + 2) + (method[:3] in ("P-3", "ser")) * 2 * states
        )
        per_partition = rows * (states + 1) ** 2 * states if method[:3] in ("P-1", "P-2") else states**2
        if partitions is None:  # enough to keep every running sum short
            wanted = max(first.tuning.chain_items * first.width, events.size // 4096)
            partitions = max(1, min(wanted, events.size // 16, first.buffer_limit // (16 * per_partition)))
        needed = (per_event * events.size + per_partition * min(partitions, events.size)) * self.dtype.itemsize
        if needed > first.memory:
            raise DeviceError(
                f"method {method!r} needs {needed / 2**30:.1f} GiB, and {first.device} has "
                f"{first.memory / 2**30:.1f}; use method='auto' or fewer partitions"
            )
        cost = family.cost * (4 * first.units if self._serial else 1) + per_partition * states / 4
        loops = family.loops + 2 * per_partition * states
        arguments = events, replace(family, cost=cost, loops=loops), 1 if self._serial else partitions
        with using((first,)) if self._serial else nullcontext():
            self._trace = Trace(*arguments, partial(_VariantShard, method=method), states + 3)

    @cached_property
    def _fused(self) -> Trace:
        return Trace(self._events, self._family)

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        return 1

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the reports of all tiles. A model that scaled vectors cannot hold runs in logarithms."""
        batch = replace(batch, lookaheads=(0,))
        if batch.logarithmic:
            return self._fused.run(batch)
        reports = self._run_serial(batch) if self._serial else self._trace.run(batch)[0]
        states = batch.family.states
        # Vectors can leave their range only through a vanishing probability; the fused pass can tell.
        if batch.parameters[0, : states * (states + 1)].min() < (1e-30 if self.dtype == np.float64 else 1e-5):
            reports[0, 0, FLOOR_SHARE] = self._fused.run(batch)[0][..., FLOOR_SHARE].sum()
        return reports, None

    def _run_serial(self, batch: Batch) -> Floats:
        shards = [shard for shard in self._trace.shards if isinstance(shard, _VariantShard)]
        for direction, ordered in (("forward", shards), ("backward", shards[::-1])):
            vector = np.zeros(batch.family.states)
            for shard in ordered:
                vector = shard.carry(batch, direction, vector)
        return np.concatenate([shard.reports(batch) for shard in shards], axis=1)
