"""The one EM loop: race the starts, continue the best, and rank the structures."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .lockstep import lockstep
from .options import Options
from .problem import Expectation, Point, Problem
from .progress import Progress
from .result import Fit
from .run import Run

INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Race:
    """How starts are thinned out before the real runs: by halves, after `heat` iterations and more each time."""

    problem: Problem | None = None  # cheaper data to race on
    heat: int = 10
    finalists: int = 1  # of each structure
    abandon: bool = False  # also stop a whole structure that cannot catch up
    # Each structure's leader then meets `brood` variations of itself, until `patience` broods in a row lose.
    vary: Callable[[Any, Floats], Floats] | None = None
    brood: int = 8
    patience: int = 3
    generations: int = 20


def fit_em(problem: Problem, starts: Sequence[Point], options: Options, race: Race | None = None) -> list[Fit]:
    """Return the best fit of each structure among `starts`. Ctrl-C returns them as they stand."""
    loop = _Loop(problem, options, race or Race())
    loop.runs = [Run(problem, *start) for start in starts]
    try:
        if len(starts) > len(_by_structure(loop.runs)) or (len(starts) > 1 and loop.race.problem):
            loop.run_race()
        loop.run_final()
    except KeyboardInterrupt:
        loop.salvage()
        warnings.warn("the fit was interrupted: returning the best model so far", stacklevel=4)
    finally:
        loop.progress.close()
    best = [runs[0] for runs in _by_structure(loop.runs) if runs[0].loglik > -np.inf]
    return [run.fit(f"reached max_iter ({options.max_iter})") for run in best]


def ranked(fits: Iterable[Fit], searched: bool, key: Callable[[Fit], Any] = lambda fit: -fit.loglik) -> Fit:
    """Return the best of `fits`; after a search, with all of them as its candidates."""
    ordered = sorted(fits, key=key)
    if not ordered:
        raise ValueError(
            "the data have likelihood zero under the start, or some have a density that underflows: try another"
        )
    stopped = next((fit.stop_reason for fit in ordered if fit.stop_reason == INTERRUPTED), None)
    best = replace(ordered[0], converged=False, stop_reason=stopped) if stopped else ordered[0]
    return replace(best, candidates=ordered) if searched else best


def completed(fit: Fit) -> Fit:
    """Pass Ctrl-C on, for a fit that is only a step of something larger."""
    if fit.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return fit


def _by_structure(runs: Iterable[Run]) -> list[list[Run]]:
    """Group the runs, best first within each group."""
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.space.structure, []).append(run)
    return [sorted(group, key=lambda run: -run.loglik) for group in groups.values()]


class _Loop:
    def __init__(self, problem: Problem, options: Options, race: Race) -> None:
        self.problem, self.options, self.race = problem, options, race
        self.progress = Progress(options.progress)
        self.runs: list[Run] = []

    def run_race(self) -> None:
        problem, race = self.race.problem or self.problem, self.race
        self.runs = [run.moved_to(problem) for run in self.runs]
        self._thin(problem)
        records: dict[Any, tuple[float, int]] = {}
        for generation in range(race.generations):
            leaders = [group[0] for group in _by_structure(self.runs) if group[0].loglik > -np.inf]
            for run in leaders:
                if run.loglik > records.get(run.space.structure, (-np.inf,))[0] + 1e-6 * problem.size:
                    records[run.space.structure] = run.loglik, generation
            leaders = [run for run in leaders if generation < records[run.space.structure][1] + race.patience]
            if not (leaders and race.vary):
                break
            for run in leaders:
                self.runs += [
                    Run(problem, copy(run.space), race.vary(run.space, run.theta), run.n_params)
                    for _ in range(race.brood)
                ]
            self._thin(problem)
        self.runs = [run.moved_to(self.problem) for run in self.runs]

    def _thin(self, problem: Problem) -> None:
        options, until = self.options, 0
        while True:
            until = min(max(self.race.heat, 2 * until), options.max_iter)
            self._advance(problem, until, max(options.tol, 3e-8), "comparing starts")
            groups = [self._distinct(group) for group in _by_structure(self.runs)]
            done = all(len(group) <= self.race.finalists for group in groups)
            self.runs = [run for group in groups for run in group[: max(self.race.finalists, len(group) // 2)]]
            if self.race.vary:  # a leader needs no long run before it is varied
                done = all(len(group) // 2 <= self.race.finalists for group in groups)
            if done and until >= min(4 * self.race.heat, options.max_iter):
                break

    def run_final(self) -> None:
        options = self.options
        self._advance(self.problem, 0, options.tol, "fitting")
        for until in range(1, options.max_iter + 1):
            if all(run.stop_reason for run in self.runs):
                break
            self._advance(self.problem, until, options.tol, "fitting")
            leader = max(self.runs, key=lambda run: run.loglik)
            if (
                options.callback
                and (leader.iterations == until or len(self.runs) > 1)
                and options.callback(leader.fit())
            ):
                self._stop(self.runs, "stopped by the callback")
            for group in [self.runs] if self.race.abandon else _by_structure(self.runs):
                best = max(run.loglik for run in group)
                behind = [r for r in group if r.iterations >= 8 and best - r.loglik > 10 * (r.loglik - r.logliks[-9])]
                self._stop(behind, "abandoned: too far behind the best to catch up")

    def salvage(self) -> None:
        """After Ctrl-C: keep what has a log-likelihood on all the data, or else get one for the leader."""
        ready = [run for run in self.runs if run.problem is self.problem and run.logliks]
        self.runs = ready or [max(self.runs, key=lambda run: run.loglik).moved_to(self.problem)]
        self._advance(self.problem, 0, 0.0, "stopping")
        for run in self.runs:
            run.converged, run.stop_reason = False, INTERRUPTED

    def _advance(self, problem: Problem, until: int, tol: float, stage: str) -> None:
        def answer(_: list[int], points: list[Point]) -> list[Expectation]:
            best = max(run.loglik for run in self.runs) + problem.offset
            self.progress.update(len(points), stage, best if problem is self.problem and best > -np.inf else None)
            return problem.expect(points)

        lockstep([run.iterate(until, tol, self.options.accelerate) for run in self.runs], answer)

    @staticmethod
    def _distinct(group: list[Run]) -> list[Run]:
        """Drop runs that have reached the same optimum as a better one."""
        gaps = -np.diff([max(run.loglik, -1e300) for run in group], prepend=np.inf)
        return [run for run, gap in zip(group, gaps, strict=True) if gap > 1e-8 * run.problem.size]

    @staticmethod
    def _stop(runs: Iterable[Run], reason: str) -> None:
        for run in runs:
            run.stop_reason = run.stop_reason or reason
