"""The E-step of any phase-type structure on any data: the host side of `cl/phase_type/expect.cl`."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..fitting.em.space import Expectation
from ..runtime import Buffer, Sums, plan, target
from . import general_layout as layout
from .chunks import ChunkRows, Chunks
from .data import Observations
from .spaces import PhaseSpace

_SPARE_POWERS = 2  # the uniformisation rate is a little above the fastest rate, and the host rounds
_HORNER_PRODUCTS = 3 * max(layout.HORNER_TERMS.values())  # for each term, one forward and two in the adjoint
_PRODUCTS_PER_POWER = 3  # one forward and two in the adjoint
_MULTIPLICATIONS_PER_NANOSECOND = 16  # high, because most matrices are banded and a point needs few powers
_LOOPS_PER_BLOCK = 5  # for each term of a block of a product: its rows, and the loop itself


class PathSums(NamedTuple):
    """The log-likelihood, the expected starts and time in each phase, and the expected jumps along each edge."""

    loglik: float
    starts: Floats
    times: Floats
    jumps: Floats

    @classmethod
    def zeros(cls, space: PhaseSpace) -> "PathSums":
        """Return the sums of an empty data set."""
        return cls(0.0, np.zeros(space.phases), np.zeros(space.phases), np.zeros(space.edges.size // 2))

    def plus(self, other: "PathSums") -> "PathSums":
        """Return the sums of both data sets together."""
        return PathSums(*map(operator.add, self, other))


class _Models(NamedTuple):
    """The structures of the models of one launch, on the device."""

    shapes: Buffer
    all_edges: Buffer
    report_size: int


class _Launch(NamedTuple):
    """Some chunks of one upload, with the scratch memory that each of their jobs needs."""

    chunks: Chunks
    first_chunk: int
    chunk_count: int
    offsets: Buffer  # of the arrays within a job's scratch buffer
    scratch_size: int
    list_size: int


_Plan = tuple[plan.Parts, list[_Launch]]


class GeneralStep:
    """Observations on the device. Calling it with (`PhaseSpace`, theta) pairs returns their E-steps.

    Only the parameters change from one iteration to the next, so everything else is cached.
    """

    def __init__(self, data: Observations, unit: float) -> None:
        self._target = target()
        self._rows = ChunkRows(data, unit)
        self.offset = self._rows.offset
        self._plans: dict[tuple[int, int, int], _Plan] = {}
        self._uploads: dict[int, list[tuple[Chunks, int, int]]] = {}
        self._tables: dict[tuple[PhaseSpace, ...], _Models] = {}

    def __call__(self, points: Sequence[Any]) -> list[Expectation]:
        all_sums = self.sums([space for space, _ in points], [space.encode(theta) for space, theta in points])
        return [
            space.expectation(*sums) if sums else Expectation.impossible(theta)
            for (space, theta), sums in zip(points, all_sums, strict=True)
        ]

    def sums(self, spaces: Sequence[PhaseSpace], parameters: Sequence[Floats]) -> list[PathSums | None]:
        """Return the sums of each encoded model, or None for a model under which the data are impossible."""
        phases = max(space.phases for space in spaces)
        powers = self._max_powers(float(np.concatenate(parameters).max()) * phases)
        launch_plan = self._plan(len(spaces), phases, powers)
        at_once = launch_plan[0].batch_at_once

        all_sums = []
        for first in range(0, len(spaces), at_once):
            group = slice(first, first + at_once)
            reports = self._run(tuple(spaces[group]), np.concatenate(parameters[group]), powers, launch_plan)
            all_sums += _read(spaces[group], reports)
        return all_sums

    def _run(self, spaces: tuple[PhaseSpace, ...], parameters: Floats, powers: int, launch_plan: _Plan) -> Floats:
        """Return each model's report, summed over all chunks."""
        device = self._target
        parts, launches = launch_plan
        kernel = device.kernel("phase_type/expect", "expect", **parts.team.options)
        structures = self._structures(spaces)
        models = device.upload(parameters, name="models")
        sums = Sums(device, len(spaces), structures.report_size)
        for launch in launches:
            jobs = len(spaces) * launch.chunk_count
            reports = device.empty(jobs * structures.report_size)
            kernel.launch(
                parts.grid(device, jobs),
                model_count=len(spaces),
                first_chunk=launch.first_chunk,
                chunk_count=launch.chunk_count,
                max_powers=powers,
                scratch_size=launch.scratch_size,
                list_size=launch.list_size,
                report_size=structures.report_size,
                shapes=structures.shapes,
                all_edges=structures.all_edges,
                models=models,
                **launch.chunks._asdict(),
                offsets=launch.offsets,
                scratch=device.empty(jobs * launch.scratch_size),
                all_lists=device.empty(jobs * launch.list_size, np.int32),
                reports=reports,
            )
            sums.add(reports, launch.chunk_count)
        return sums.result() * self._rows.mean_weight

    def _max_powers(self, fastest: float) -> int:
        """Return the number of powers needed to reach the largest point, if no total rate exceeds `fastest`."""
        _, bits = math.frexp(fastest * self._rows.largest)
        return layout.FIRST_USED_POWER + _SPARE_POWERS + max(bits, 0)

    def _plan(self, models: int, phases: int, powers: int) -> _Plan:
        if (models, phases, powers) not in self._plans:
            parts = plan.parts(self._target, self._work(phases, powers), len(self._rows.seen), models)
            launches = []
            for chunks, count, points in self._upload(parts.count):
                starts, scratch_size = layout.scratch_layout(phases, points, powers)
                offsets = self._target.upload(starts, np.int32, "scratch layout")
                for first in range(0, count, parts.count_at_once):
                    at_once = min(parts.count_at_once, count - first)
                    launches.append(_Launch(chunks, first, at_once, offsets, scratch_size, powers * (1 + points)))
            self._plans[models, phases, powers] = parts, launches
        return self._plans[models, phases, powers]

    def _work(self, phases: int, powers: int) -> plan.Work:
        """Return the cost of a job: building the powers once, and multiplying by them for each observation."""
        size = phases + 4  # with the absorbing state, and about the usual padding
        team = plan.team(self._target, size * size)
        points = self._rows.points_per_row
        loops_per_row = _LOOPS_PER_BLOCK * size * size / (4 * team.members)

        products = _HORNER_PRODUCTS + _PRODUCTS_PER_POWER * powers
        _, scratch_size = layout.scratch_layout(phases, 2 * len(self._rows.unseen), powers)
        once = plan.Cost(
            nanoseconds=products * size**3 / _MULTIPLICATIONS_PER_NANOSECOND,
            reals=scratch_size,
            loops=2 * products * size * max(loops_per_row, _LOOPS_PER_BLOCK) + len(self._rows.unseen) * size * powers,
        )
        multiplications = points * size * (2 * layout.MAX_TERMS + size * powers / 2)
        each = plan.Cost(
            nanoseconds=30.0 + multiplications / _MULTIPLICATIONS_PER_NANOSECOND,
            reals=points * layout.reals_per_point(phases, powers),
            loops=points * (layout.MAX_TERMS + powers * (_LOOPS_PER_BLOCK + _PRODUCTS_PER_POWER * loops_per_row)),
        )
        return plan.Work(each, once, team, what="so many phases")

    def _upload(self, count: int) -> list[tuple[Chunks, int, int]]:
        """Upload the observations in `count` chunks.

        Returns, for each upload, its buffers, its number of chunks, and the largest number of points in a chunk.
        """
        if count not in self._uploads:
            rows_each = len(self._rows.seen) // count + 1 + len(self._rows.unseen)
            together = plan.fitting_in_a_buffer(self._target, layout.CHUNK.size * rows_each)
            self._uploads[count] = []
            for first in range(0, count, together):
                numbers = range(first, min(first + together, count))
                chunks, points = self._rows.upload(self._target, numbers, count)
                self._uploads[count].append((chunks, len(numbers), points))
        return self._uploads[count]

    def _structures(self, spaces: tuple[PhaseSpace, ...]) -> _Models:
        if spaces not in self._tables:
            if len(self._tables) == 64:  # bounds the device memory of this cache
                self._tables.clear()
            phases, below, above, edges = np.array([space.shape for space in spaces]).T
            shapes = layout.SHAPE.rows(
                len(spaces),
                phases=phases,
                below=below,
                above=above,
                edges=edges,
                first_edge=np.cumsum(edges) - edges,
                first_parameter=np.cumsum(phases + edges) - (phases + edges),
            )
            self._tables[spaces] = _Models(
                self._target.upload(shapes, np.int32, "shapes"),
                self._target.upload(np.concatenate([space.edges for space in spaces]), np.int32, "edges"),
                report_size=int((1 + 2 * phases + edges).max()),
            )
        return self._tables[spaces]


def _read(spaces: Sequence[PhaseSpace], reports: Floats) -> list[PathSums | None]:
    """Split each model's report into its sums. A report that is not finite gives None."""
    are_finite: Any = np.isfinite(reports).all(axis=1).tolist()
    logliks = reports[:, 0].tolist()
    all_counts = np.maximum(reports[:, 1:], 0.0)  # the terms of an interval's ends may cancel to below 0
    all_sums = []
    for space, loglik, counts, is_finite in zip(spaces, logliks, all_counts, are_finite, strict=True):
        phases, _, _, edges = space.shape
        sums = PathSums(loglik, counts[:phases], counts[phases : 2 * phases], counts[2 * phases :][:edges])
        all_sums.append(sums if is_finite else None)
    return all_sums
