"""The E-steps of Brazenas, Horvath and Telek (serial, and P-1 to P-3-D): the host side of `cl/arrivals/variants.cl`."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..hmm import linking
from ..hmm.events import Events
from ..hmm.family import Batch, Family
from ..hmm.shard import Shard, link_operator
from ..hmm.trace import Trace
from ..runtime import Buffer, Scan, Sums, plan, target, using
from . import erlang_pass
from .erlang_pass import ErlangFamily

EXTRA_VECTORS = 2  # that P-3 stores beside one for each step: the vector after the last, and the log-likelihood
# Scaled vectors can go out of range only if the model has a probability below this.
_VANISHING = {"float64": 1e-30, "float32": 1e-5}


class Method(NamedTuple):
    """One of the paper's algorithms."""

    passes: int  # the number in its name
    stores_densities: bool = False
    is_serial: bool = False

    def rows(self, branches: int) -> int:
        """Return the number of forward vectors that are each accompanied by one vector per sum."""
        return {1: branches, 2: 1}.get(self.passes, 0)


METHODS = {
    "serial": Method(3, stores_densities=True, is_serial=True),
    "P-1": Method(1),
    "P-2": Method(2),
    "P-2-D": Method(2, stores_densities=True),
    "P-3": Method(3),
    "P-3-D": Method(3, stores_densities=True),
}


def state_vectors(branches: int, rows: int) -> int:
    """Return the number of vectors that P-1 or P-2 stores for a partition.

    Each row has its sums, its forward vector and its exponent. One more vector holds the common log factor.
    """
    return rows * (erlang_pass.counts_record(branches).size + 2) + 1


@dataclass(frozen=True)
class _VariantFamily(ErlangFamily):
    """The ER-CHMM family, with the extra costs of one method."""

    extra_nanoseconds: float
    extra_loops: float

    @property
    def nanoseconds(self) -> float:
        return super().nanoseconds + self.extra_nanoseconds

    @property
    def loops(self) -> float:
        return super().loops + self.extra_loops


class _VariantShard(Shard):
    def __init__(self, cut: plan.Partitioning, *arguments: Any, method: Method, family: Family) -> None:
        self._layout = plan.PartitionLayout.of(cut.target, family)
        if method.is_serial:
            cut = plan.Partitioning(cut.target, cut.events, 1, width=1)
            self._layout = self._layout._replace(width=1)
        super().__init__(cut, *arguments)
        self._method = method
        self._family = family
        self._tiles = cut.tiles(self._layout)
        self._kept: dict[str, Buffer] = {}
        self._inputs: dict[str, Any] = {}  # the arguments that all kernels of a pass take

    def multiply(self, batch: Batch, models: Buffer) -> Scan:
        self.observe(models)
        scan = Scan(self.target, link_operator(self._family.states), 1, self.cut.partitions)
        if self._method.passes == 1:
            self._launch("cumulate", **self._inputs, boundaries=None, states=self._states, matrices=scan.maps)
        else:
            self._launch(
                "transfer",
                jobs_per_tile=self._family.states // self._layout.rows_at_once,
                span=self.cut.steps,
                model_count=1,
                model_size=models.size,
                trace=self._inputs["trace"],
                models=models,
                matrices=scan.maps,
            )
        return scan

    def add_counts(self, batch: Batch, boundaries: Buffer, sums: Sums) -> None:
        if self._method.passes == 3:
            self.recur("forward", boundaries)
            self.recur("backward", boundaries)
            self.add_stored_vectors(batch, sums)
            return
        if self._method.passes == 2:
            self._launch("cumulate", **self._inputs, boundaries=boundaries, states=self._states, matrices=None)
        self._report("contract", batch, sums, boundaries=boundaries, states=self._states)

    def observe(self, model: Buffer) -> None:
        """Begin a pass: put the trace on the device, and for a -D method store its densities."""
        self._inputs = {"trace": self.packed(), "model": model}
        if self._method.stores_densities:
            lanes = self.cut.stored_tiles * self.cut.width
            stored = self._keep("densities", lanes * self.cut.steps * erlang_pass.stored_reals(self._family.states))
            self._launch("store_densities", **self._inputs, stored=stored)
            self._inputs["trace"] = stored

    def recur(self, direction: str, boundaries: Any) -> Buffer:
        """Store the "forward" or "backward" vectors, and return the log2 of the first partition's last one."""
        last = self.target.empty(self._family.states)
        vectors = self._stored_vectors(direction)
        self._launch(f"{direction}_vectors", **self._inputs, boundaries=boundaries, vectors=vectors, last=last)
        return last

    def add_stored_vectors(self, batch: Batch, sums: Sums) -> None:
        """Add up the counts, once both recursions have run."""
        forwards = self._stored_vectors("forward")
        backwards = self._stored_vectors("backward")
        self._report("vector_sums", batch, sums, **self._inputs, all_forwards=forwards, all_backwards=backwards)

    @property
    def _states(self) -> Buffer:
        branches = self._family.states
        return self._keep_vectors("states", state_vectors(branches, self._method.rows(branches)))

    def _stored_vectors(self, direction: str) -> Buffer:
        return self._keep_vectors(direction, self.cut.steps + EXTRA_VECTORS)

    def _keep_vectors(self, name: str, count: int) -> Buffer:
        return self._keep(name, self._tiles * self.cut.width * count * self._family.states)

    def _keep(self, name: str, reals: int) -> Buffer:
        if name not in self._kept:
            self._kept[name] = self.target.empty(reals, pooled=False)
        return self._kept[name]

    def _report(self, name: str, batch: Batch, sums: Sums, **arguments: Any) -> None:
        reports = self.target.empty(self._tiles * batch.report_size)
        self._launch(name, **arguments, report_size=batch.report_size, reports=reports)
        sums.add(reports, self._tiles)

    def _launch(self, name: str, *, jobs_per_tile: int = 1, **arguments: Any) -> None:
        method = self._method
        kernel = self.target.kernel(
            "arrivals/variants",
            name,
            states=self._family.states,
            logarithmic=False,
            rows=method.passes < 3,
            one_pass=method.passes == 1,
            rounded=False,
            stored=method.stores_densities,
            **self._layout.options,
        )
        grid = self.cut.grid(self._layout, self._tiles * jobs_per_tile, self._family.nanoseconds / 2)
        kernel.launch(grid, count=self.cut.events, partitions=self.cut.partitions, tiles=self._tiles, **arguments)


class VariantTrace:
    """A trace that runs one of METHODS, a model at a time."""

    def __init__(self, events: Events, family: ErlangFamily, name: str, partitions: int | None) -> None:
        self._events = events
        self._family = family
        self._method = method = METHODS[name]
        self._target = target()
        self.dtype = self._target.dtype

        branches = family.states
        stored_per_event = erlang_pass.stored_reals(branches) * method.stores_densities
        per_event = 1 + stored_per_event + 2 * branches * (method.passes == 3)
        per_partition = branches * max(state_vectors(branches, method.rows(branches)), branches + 1)
        if method.is_serial:
            partitions = 1
        elif partitions is None:  # about 4,096 steps each, which keeps every running sum short
            partitions = plan.recurrence.partitions_with_state(self._target, events.size, per_partition, 4096)
        needed = per_event * events.size + per_partition * min(partitions, events.size)
        advice = "use method='auto' or fewer partitions"
        plan.recurrence.require_memory(self._target, needed, f"method {name!r}", advice)

        multiplications = per_partition * branches  # in a step, as every vector of a partition meets the matrix
        costed = _VariantFamily(branches, multiplications / 4, 2 * multiplications)
        make_shard = partial(_VariantShard, method=method, family=costed)
        with using((self._target,)) if method.is_serial else nullcontext():
            self._trace = Trace(events, costed, partitions, erlang_pass.stored_reals(branches) + 1, make_shard)

    def capacity(self, family: Family, sums: int) -> int:
        """Return how many models may share a launch."""
        return 1

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """Return the report. A model that is out of range for scaled vectors runs in logarithms, by the fused pass."""
        batch = replace(batch, lookaheads=(0,))
        if batch.logarithmic:
            return self._fused.run(batch)
        reports = self._run_serially(batch) if self._method.is_serial else self._trace.run(batch)[0]
        probabilities = batch.parameters[0, : erlang_pass.model_record(self._family.states).column("log_constant")]
        if probabilities.min() < _VANISHING[self.dtype.name]:  # only the fused pass can bound the error
            column = batch.column_of("floor_share")
            reports[:, column] = self._fused.run(batch)[0][:, column]
        return reports, None

    @cached_property
    def _fused(self) -> Trace:
        return Trace(self._events, self._family)

    def _run_serially(self, batch: Batch) -> Floats:
        """Carry the forward vector through all shards in turn, and then the backward vector in reverse."""
        shards = [shard for shard in self._trace.shards if isinstance(shard, _VariantShard)]
        model = self._target.upload(batch.parameters, name="models")
        for shard in shards:
            shard.observe(model)
        for direction, ordered in (("forward", shards), ("backward", shards[::-1])):
            vector = np.zeros(self._family.states)
            for shard in ordered:
                last = shard.recur(direction, linking.as_boundaries(np.array([[vector, vector]])))
                vector = self._target.download(last, vector.shape, "vector")
        sums = Sums(self._target, 1, batch.report_size)
        for shard in shards:
            shard.add_stored_vectors(batch, sums)
        return sums.result()
