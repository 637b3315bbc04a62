"""Choose among starts by successive halving: run all briefly, drop the worse half, and run the rest twice as long."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .em.host import Run, Runs, by_structure
from .em.space import EStep

RACE_TOLERANCE = 3e-8  # per observation: a race needs the order of the runs, and not their last digits
_SAME_OPTIMUM = 1e-8  # per observation
IMPROVEMENT = 1e-6  # per observation, for a variation to count as better
_SHORTEST_RACE = 4  # first rounds
_WORST_LOGLIK = -1e300  # stands for -inf in differences


@dataclass(frozen=True)
class Variation:
    """After a race, each structure's best meets `candidates` variations of itself in another, for at most `rounds`.

    It ends once `patience` rounds in a row have found nothing better.
    """

    vary: Callable[[Any, Floats], Floats]  # from a space and its theta
    candidates: int
    patience: int
    rounds: int


@dataclass(frozen=True)
class Race:
    """How starts are thinned out before the real runs."""

    problem: EStep | None = None  # cheaper data to race on
    first_round: int = 10  # iterations
    finalists: int = 1  # of each structure
    abandon: bool = False  # in the real runs, also stop a whole structure that cannot catch up
    variations: tuple[Variation, ...] = ()  # one kind after another
    is_brief: bool = False  # whether the finalists may stop short of a round among themselves, as they will be varied
    is_over: bool = False  # the starts are the finalists of a race that was run elsewhere

    def is_needed(self, runs: list[Run]) -> bool:
        """Return whether some structure has rival starts, or there are several and cheaper data to begin on."""
        if self.is_over:
            return False
        return len(runs) > len(by_structure(runs)) or (len(runs) > 1 and self.problem is not None)

    def run(self, runs: Runs) -> None:
        """Leave only the finalists among `runs`, ready to begin on the real problem."""
        problem = self.problem or runs.problem
        runs.move_to(problem)
        self._halve(runs, problem)
        for variation in self.variations:
            replace(self, is_brief=True)._vary(runs, problem, variation)
        runs.move_to(runs.problem)

    def _halve(self, runs: Runs, problem: EStep) -> None:
        max_iter = runs.options.max_iter
        until = 0
        while True:
            until = min(max(self.first_round, 2 * until), max_iter)
            runs.advance(problem, until, max(runs.options.tol, RACE_TOLERANCE), "comparing starts")
            groups = [_distinct(group) for group in by_structure(runs.live)]
            runs.live = [run for group in groups for run in group[: max(self.finalists, len(group) // 2)]]
            largest = max(map(len, groups))
            left = largest // 2 if self.is_brief else largest
            if left <= self.finalists and until >= min(_SHORTEST_RACE * self.first_round, max_iter):
                return

    def _vary(self, runs: Runs, problem: EStep, variation: Variation) -> None:
        best_logliks: dict[Any, float] = {}
        last_gains: dict[Any, int] = {}  # the round in which each structure last improved
        for round_number in range(variation.rounds):
            hopeful = []
            for best, *_ in by_structure(runs.live):
                structure = best.space.structure
                if best.loglik > best_logliks.get(structure, -np.inf) + IMPROVEMENT * problem.size:
                    best_logliks[structure] = best.loglik
                    last_gains[structure] = round_number
                if best.loglik > -np.inf and round_number < last_gains[structure] + variation.patience:
                    hopeful.append(best)
            if not hopeful:
                return
            for best in hopeful:
                for _ in range(variation.candidates):
                    theta = variation.vary(best.space, best.theta)
                    runs.live.append(Run(problem, copy(best.space), theta, best.n_params))
            self._halve(runs, problem)


def _distinct(group: list[Run]) -> list[Run]:
    """Drop runs that have reached the same optimum as a better one. `group` is sorted, best first."""
    logliks = [max(run.loglik, _WORST_LOGLIK) for run in group]
    gaps = -np.diff(logliks, prepend=np.inf)
    return [run for run, gap in zip(group, gaps, strict=True) if gap > _SAME_OPTIMUM * run.problem.size]
