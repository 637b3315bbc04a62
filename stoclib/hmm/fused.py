"""The fused pass over a shard: the host side of `cl/hmm/sweep.cl`."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer, Kernel, Scan, Sums, plan
from . import ties
from .family import Batch, Family
from .shard import Reader, Shard, link_operator

_PASS_THAT_SEEKS_TIES = 3  # finding ties costs about two passes, which a single likelihood would not repay


class _Launches(NamedTuple):
    """The layout and the kernels for batches of one shape."""

    layout: plan.PartitionLayout
    sweep: plan.Sweep
    multiplier: Kernel  # `edges` if the sweep guesses, and else `transfer`
    sweeper: Kernel


class FusedShard(Shard):
    """A shard that runs the fused pass, for models of the family `widest` or of a smaller one of the same kind."""

    def __init__(self, cut: plan.Partitioning, read: Reader, unit: float, is_resident: bool, widest: Family) -> None:
        super().__init__(cut, read, unit, is_resident)
        is_alone = plan.PartitionLayout.of(self.target, widest).team.members == 1
        self._may_use_ties = is_resident and is_alone and widest.size_with_ties(1, cut.width) > 0
        self._distinct: Buffer | None = None  # the distinct samples, once the trace holds indices into them
        self._passes = 0
        self._launch_cache: dict[tuple[object, ...], _Launches] = {}

    def multiply(self, batch: Batch, models: Buffer) -> Scan:
        """Queue each partition's matrix from guessed vectors, or each block's exact matrix if guessing is off."""
        self._passes += 1
        if self._passes == _PASS_THAT_SEEKS_TIES and self._may_use_ties:
            self._distinct = ties.number_samples(self.cut, self._read()[0][0], self._unit, self.packed())
            self._launch_cache.clear()
        self._launches = layout, sweep, multiplier, _ = self._launches_of(batch)
        self._models = self._with_ties(batch, layout, models) if self._distinct else models
        lookaheads = batch.lookaheads if sweep.guesses else [0] * batch.models
        self._lookaheads = self.target.upload(lookaheads, np.int32, "lookaheads")

        cut = self.cut
        family = batch.family
        tiles = cut.tiles(layout)
        scan = Scan(self.target, link_operator(family.states), batch.models, cut.partitions * sweep.spans)
        if sweep.guesses:
            grid = cut.grid(layout, batch.models * tiles, 0.0)
            extra_arguments = {"lookaheads": self._lookaheads}
        else:
            jobs = batch.models * tiles * sweep.spans * family.states // layout.rows_at_once
            grid = cut.grid(layout, jobs, batch.models * family.nanoseconds / 2)
            extra_arguments = {"span": sweep.block}  # type: ignore[dict-item]
        multiplier.launch(
            grid,
            count=cut.events,
            partitions=cut.partitions,
            tiles=tiles,
            model_count=batch.models,
            model_size=self._models.size // batch.models,
            trace=self.packed(),
            models=self._models,
            matrices=scan.maps,
            **extra_arguments,
        )
        return scan

    def add_counts(self, batch: Batch, boundaries: Buffer, sums: Sums) -> Floats | None:
        """Queue the sweep, for as many tiles at a time as the buffer of reports can hold."""
        cut = self.cut
        target = self.target
        family = batch.family
        layout, sweep, _, sweeper = self._launches
        lanes = sweep.workers * layout.team.members * layout.width
        rings = target.empty(lanes * sweep.slots * family.slot_size(layout.owned))
        history_size = family.history_size(layout.owned)
        histories = target.empty(lanes * history_size) if history_size else None
        reports = target.empty(batch.models * sweep.tiles_at_once * batch.report_size)
        recorded = target.empty(cut.events * family.states) if batch.record else None
        trace = self.packed()

        all_tiles = cut.tiles(layout)
        for first_tile in range(0, all_tiles, sweep.tiles_at_once):
            tiles = min(sweep.tiles_at_once, all_tiles - first_tile)
            sweeper.launch(
                cut.grid(layout, sweep.workers, batch.models * family.nanoseconds / 2 * tiles / all_tiles),
                count=cut.events,
                partitions=cut.partitions,
                first_tile=first_tile,
                tiles=tiles,
                model_count=batch.models,
                model_size=self._models.size // batch.models,
                block=sweep.block,
                workers=sweep.workers,
                slots=sweep.slots,
                sums=batch.sums,
                report_size=batch.report_size,
                lookaheads=self._lookaheads,
                trace=trace,
                models=self._models,
                boundaries=boundaries,
                rings=rings,
                histories=histories,
                reports=reports,
                recorded=recorded,
            )
            sums.add(reports, tiles)
        return target.download(recorded, (cut.events, family.states), batch.record) if recorded else None

    def _launches_of(self, batch: Batch) -> _Launches:
        """Return the launch plan for the batch's shape, which is cached."""
        lookahead = max(batch.lookaheads)
        shape = batch.family, batch.models, batch.sums, lookahead, batch.logarithmic, batch.record
        if shape not in self._launch_cache:
            layout = plan.PartitionLayout.of(self.target, batch.family)
            sweep = self.cut.sweep(batch.family, layout, batch.models, batch.report_size, lookahead)
            multiplier = self._kernel(batch, layout, "edges" if sweep.guesses else "transfer")
            self._launch_cache[shape] = _Launches(layout, sweep, multiplier, self._kernel(batch, layout, "sweep"))
        return self._launch_cache[shape]

    def _kernel(self, batch: Batch, layout: plan.PartitionLayout, name: str) -> Kernel:
        family = batch.family
        options = {**family.options, **layout.options, "logarithmic": batch.logarithmic, "record": batch.record}
        if self._distinct:
            options["stored"] = "by value"
        return self.target.kernel("hmm/sweep", name, family=family.template, states=family.states, **options)

    def _with_ties(self, batch: Batch, layout: plan.PartitionLayout, given: Buffer) -> Buffer:
        """Return a buffer of the models, each followed by its table of densities for the distinct samples."""
        assert self._distinct is not None
        count = self._distinct.size
        model_size = batch.family.size_with_ties(count, layout.width)
        models = self.target.empty(batch.models * model_size)
        self._kernel(batch, layout, "tabulate").launch(
            plan.elements(self.target, count, batch.models, layout.width),
            count=count,
            model_count=batch.models,
            model_size=model_size,
            values=self._distinct,
            given=given,
            models=models,
        )
        return models
