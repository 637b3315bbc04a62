"""The search for the best point of each structure, for one data set or for many in shared launches.

1. Each transform is fitted with one phase.
2. For each larger number of phases, random starts compete by successive halving: after a few iterations, the worse
   half is dropped. The starts lie around the results with fewer phases.
3. On large data, those steps use a sample of the rows. The best point of each structure is then refined on all rows.
4. The information at each best point gives the standard errors.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.bfgs import BFGS, Objective
from ..fitting.covariance import is_nearly_quadratic, observed_information
from ..fitting.options import Options
from ..fitting.progress import Progress
from ..fitting.result import INTERRUPTED, OUT_OF_ITERATIONS
from ..runtime import target
from . import starts as starting
from .coordinates import Coordinates, Structure
from .likelihood import Likelihood, LogRows

_STARTS_PER_PHASE = 16  # for each phase after the first
_ITERATIONS_PER_ROUND = 12
_FINALISTS = 3  # runs of a structure that go on until they converge
_ROUGH_GAIN = 1e-4  # in log-likelihood; a run that gains less is ranked well enough
_LARGEST_LAST_GAIN = 1e-5  # whatever the number of rows; the estimates are then within 0.005 standard errors
_DIFFERENCE_STEP = {"float64": 1e-4, "float32": 1e-2}


class Start(NamedTuple):
    """A given point, perhaps with an estimate of its information, (parameter, parameter)."""

    point: Floats
    information: Floats | None = None


class Task(NamedTuple):
    """One data set, with its `sample` for the early steps, and what to fit. `failures` is their total weight."""

    coordinates: Coordinates
    rows: LogRows
    sample: LogRows
    failures: float
    structures: Sequence[Structure]
    starts: Mapping[Structure, Start]


class Optimum(NamedTuple):
    """Where the search of one structure ended."""

    point: Floats
    loglik: float
    history: Floats
    has_converged: bool
    stop_reason: str
    information: Floats
    is_quadratic: bool = True


Contest = tuple[int, Structure]  # the index of a task, and one of its structures


class LifetimeSearch:
    """A search of tasks with equal numbers of terms. `report` gets the leader of each step; true stops the search."""

    def __init__(
        self, tasks: Sequence[Task], options: Options, report: Callable[[Structure, Optimum], object] | None = None
    ) -> None:
        self._tasks = tasks
        self._options = options
        self._report = report
        self._bar = Progress(options.progress)
        self._stop_reason = ""
        self._optima: dict[Contest, Optimum] = {}
        self._most_phases = max(structure.phases for task in tasks for structure in task.structures)
        self._on_all_rows = Likelihood([task.rows for task in tasks], self._most_phases)
        self._is_sampled = any(task.sample is not task.rows for task in tasks)

    def optima(self, with_information: bool) -> list[dict[Structure, Optimum]]:
        """Return the optima of each task. A structure is left out if none of its starts has a finite likelihood."""
        found: list[dict[Structure, Optimum]] = [{} for _ in self._tasks]
        with self._bar:
            for phases in range(1, self._most_phases + 1):
                if contests := self._contests(phases):
                    self._compete(contests)
            wanted = defaultdict(list)
            for index, structure in self._optima:
                if structure in self._tasks[index].structures or self._stop_reason:
                    wanted[structure.phases].append((index, structure))
            for contests in wanted.values():
                if self._is_sampled or self._least_gains(contests).min() < _ROUGH_GAIN:
                    self._refine(contests)
                for index, structure in contests:
                    optimum = self._optima[index, structure]
                    if with_information and optimum.loglik > -np.inf:
                        optimum = self._with_information(index, structure, optimum)
                    if optimum.loglik > -np.inf:
                        found[index][structure] = optimum
        return found

    def information(self, index: int, structure: Structure, point: Floats) -> Floats:
        """Return the observed information of a task's rows at a point."""
        # A steep Gompertz clock changes much faster with its log shape than with the other parameters.
        steps = np.full(point.size, _DIFFERENCE_STEP[target().dtype.name])
        steps[0] /= max(math.exp(point[0]), 1.0) if structure.transform == "gompertz" else 1.0
        return observed_information(lambda points: self._at(index, structure, points)[1], point, steps)

    def _with_information(self, index: int, structure: Structure, optimum: Optimum) -> Optimum:
        """The shape of the maximum is not tested with many rows, or with several phases, whose rates seldom pass."""
        information = self.information(index, structure, optimum.point)
        task = self._tasks[index]
        is_quadratic = True
        if structure.phases == 1 and task.sample is task.rows:
            is_quadratic = is_nearly_quadratic(
                lambda points: self._at(index, structure, points)[0], optimum.point, information
            )
        return optimum._replace(information=information, is_quadratic=is_quadratic)

    def _at(self, index: int, structure: Structure, points: Floats) -> tuple[Floats, Floats]:
        return self._on_all_rows(np.full(len(points), index), np.full(len(points), structure.code), points)

    @cached_property
    def _on_samples(self) -> Likelihood:
        if not self._is_sampled:
            return self._on_all_rows
        return Likelihood([task.sample for task in self._tasks], self._most_phases)

    def _contests(self, phases: int) -> list[Contest]:
        """Return what to search with this many phases: what was asked for, and what later starts are built on."""
        contests: dict[Contest, None] = {}
        for index, task in enumerate(self._tasks):
            for structure in task.structures:
                needs_starts = not task.starts or self._options.starts(1) > 0
                if structure.phases == phases or (needs_starts and phases < structure.phases):
                    contests[index, structure._replace(phases=phases)] = None
        return [] if self._stop_reason else list(contests)

    def _starts(self, index: int, structure: Structure) -> list[Start]:
        task = self._tasks[index]
        given = [task.starts[structure]] if structure in task.starts else []
        count = self._options.starts(_STARTS_PER_PHASE * max(structure.phases - 1, 1))
        if given and (self._options.start is None or not count):
            return given
        if structure.phases == 1:
            return given + list(
                map(Start, starting.with_one_phase(structure.transform, task.sample, task.coordinates.spread))
            )
        one_phase = self._optima.get((index, structure._replace(phases=1)))
        one_fewer = self._optima.get((index, structure._replace(phases=structure.phases - 1)))
        if one_phase is None or one_fewer is None:
            return given
        rng = self._options.generator(structure.code, structure.phases)
        grown = starting.with_a_phase_added(structure, one_fewer.point, -(-count // 4), rng)
        fresh = starting.with_more_phases(structure, one_phase.point, count - len(grown), rng)
        return given + list(map(Start, [*grown, *fresh]))

    def _compete(self, contests: list[Contest]) -> None:
        """Find the best run of each contest on the samples."""
        starts = [self._starts(*contest) for contest in contests]
        owners = np.repeat(np.arange(len(contests)), list(map(len, starts)))  # the contest of each run
        if not owners.size:
            return
        least_gains = np.maximum(self._least_gains(contests), _ROUGH_GAIN * bool(self._options.tol))
        runs = self._runs(self._on_samples, contests, starts, least_gains[owners])
        survivors = max(map(len, starts))
        iterations = 0
        while survivors > _FINALISTS and not self._stop_reason:
            iterations = min(iterations + _ITERATIONS_PER_ROUND, self._options.max_iter)
            self._advance(runs, contests, owners, iterations)
            survivors = max(survivors // 2, _FINALISTS)
            runs.is_going &= _ranks(owners, runs.values) < survivors
        self._advance(runs, contests, owners, self._options.max_iter)
        for run in np.flatnonzero((_ranks(owners, runs.values) == 0) & (runs.values > -np.inf)).tolist():
            self._optima[contests[owners[run]]] = self._optimum(runs, run)

    def _refine(self, contests: list[Contest]) -> None:
        """Let the best run of each contest converge on all rows."""
        before = [self._optima[contest] for contest in contests]
        starts = [[Start(optimum.point, optimum.information)] for optimum in before]
        runs = self._runs(self._on_all_rows, contests, starts, self._least_gains(contests))
        runs.iterations[:] = [optimum.history.size for optimum in before]
        shifts = runs.values - [optimum.loglik for optimum in before]  # from the sample to all rows
        self._advance(runs, contests, np.arange(len(contests)), self._options.max_iter)
        for run, contest in enumerate(contests):
            optimum = self._optimum(runs, run)
            self._optima[contest] = optimum._replace(
                history=np.append(before[run].history + shifts[run], optimum.history)
            )

    def _runs(
        self, likelihood: Likelihood, contests: list[Contest], starts: list[list[Start]], least_gains: Floats
    ) -> BFGS:
        """Return a run for each start of each contest."""
        points, lows, highs, curvatures, indices, codes = [], [], [], [], [], []
        for (index, structure), its_starts in zip(contests, starts, strict=True):
            if not its_starts:
                continue
            task = self._tasks[index]
            points.append(np.array([start.point for start in its_starts]))
            low, high = task.coordinates.bounds(structure, points[-1])
            lows.append(low)
            highs.append(high)
            guess = task.failures * np.eye(low.shape[1])
            curvatures += [guess if start.information is None else start.information for start in its_starts]
            indices += [index] * len(its_starts)
            codes += [structure.code] * len(its_starts)
        return BFGS(
            _objective(likelihood, np.array(indices), np.array(codes)),
            np.concatenate(points),
            least_gains,
            low=np.concatenate(lows),
            high=np.concatenate(highs),
            curvatures=np.array(curvatures),
        )

    def _least_gains(self, contests: list[Contest]) -> Floats:
        """Return the gain below which a run has converged: `tol` for each failure, but not much in all."""
        tol = self._options.tol
        failures = np.array([self._tasks[index].failures for index, _ in contests])
        gains = np.minimum(tol * failures, _LARGEST_LAST_GAIN * max(tol / 1e-10, 1.0))
        return np.asarray(np.maximum(gains, bool(tol) * target().eps * np.sqrt(failures)))

    def _advance(self, runs: BFGS, contests: list[Contest], owners: Ints, iterations: int) -> None:
        """Iterate, unless the user stops the search."""

        def after_step() -> bool:
            leader = int(np.argmax(runs.values))
            structure = contests[owners[leader]][1]
            self._bar.update(1, f"{structure.phases} phases", runs.values[leader])
            if self._report and self._report(structure, self._optimum(runs, leader)):
                self._stop_reason = "stopped by the callback"
            return bool(self._stop_reason)

        try:
            if not self._stop_reason:
                runs.run(iterations, after_step)
        except KeyboardInterrupt:
            self._stop_reason = INTERRUPTED

    def _optimum(self, runs: BFGS, run: int) -> Optimum:
        has_converged = bool(runs.has_converged[run])
        reason = self._stop_reason or f"{OUT_OF_ITERATIONS} = {self._options.max_iter}"
        if has_converged:
            reason = "the gain fell below tol"
        point = runs.points[run].copy()
        return Optimum(point, float(runs.values[run]), runs.history(run), has_converged, reason, runs.curvatures[run])


def _objective(likelihood: Likelihood, indices: Ints, codes: Ints) -> Objective:
    return lambda runs, points: likelihood(indices[runs], codes[runs], points)


def _ranks(owners: Ints, values: Floats) -> Ints:
    """Return the place of each run among those of its owner, from 0 for the highest value. `owners` is sorted."""
    order = np.lexsort((-values, owners))
    ranks = np.empty(owners.size, np.int64)
    ranks[order] = np.arange(owners.size) - np.searchsorted(owners, owners)
    return ranks
