"""The search of `fitting/em.py` for many data sets at once: race the starts, vary the best, and finish it."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.checks import OUT_OF_ITERATIONS
from ..fitting.options import Options
from ..fitting.problem import Space
from ..fitting.race import IMPROVEMENT, RACE_TOLERANCE, Variation
from ..fitting.result import Fit
from .cohort import Cohort, Layout, Sample
from .runs import Runs

_FIRST_ROUND = 8  # iterations
_LAST_ROUND = 100
_VARIATIONS = 6
_PATIENCE = 2  # rounds in a row that may find nothing better
_MOST_ROUNDS = 8
_MOST_REORDERINGS = 4


Vary: TypeAlias = Callable[[Floats], Floats]


class Entrant(NamedTuple):
    """One structure on one data set. `offset` takes a log-likelihood to the user's unit."""

    layout: Layout
    sample: Sample
    space: Space
    starts: list[Floats]
    vary: Vary | None
    offset: float
    rough: Sample | None = None  # cheaper data to race on


def in_turn(variations: Sequence[Variation], space: Space) -> Vary | None:
    """Return a function that varies theta in each of these ways in turn, or None if there are none."""
    turns = cycle(variations)
    return (lambda theta: next(turns).vary(space, theta)) if variations else None


def search(entrants: Sequence[Entrant], options: Options) -> list[Fit | None]:
    """Return each one's fit, or None where the kernels' range may not have sufficed. All have one layout."""
    layout = entrants[0].layout
    spaces = [entrant.space for entrant in entrants]
    rough = cohort = Cohort(layout, [entrant.sample for entrant in entrants], spaces)
    if any(entrant.rough for entrant in entrants):
        rough = Cohort(layout, [entrant.rough or entrant.sample for entrant in entrants], spaces)
    everyone = np.arange(len(entrants))
    best = _race(entrants, rough, everyone, [entrant.starts for entrant in entrants], options)
    _vary(entrants, rough, best, options)
    best.move_to(cohort)
    numbers, logliks = _settle(entrants, cohort, best, options.max_iter, options.tol)

    order = np.argsort(numbers, kind="stable")
    histories = np.split(logliks[order], np.searchsorted(numbers[order], everyone[1:]))
    has_converged = best.has_converged(cohort, options.tol).tolist()
    fits: list[Fit | None] = [None] * len(entrants)
    for k, (entrant, theta) in enumerate(zip(entrants, best.theta.T, strict=True)):
        if not best.is_doubtful[k]:
            space = entrant.space
            size = float(cohort.sizes[k])
            history = np.append(histories[k][:-1], best.loglik[k])  # the race may have left nothing to do
            fits[k] = Fit(
                model=space.model(space.canonical(theta)),
                loglik=float(best.loglik[k] + entrant.offset),
                history=np.minimum(history, best.loglik[k]) + entrant.offset,
                converged=has_converged[k],
                stop_reason="converged" if has_converged[k] else f"{OUT_OF_ITERATIONS} ({options.max_iter})",
                n_params=space.n_params(entrant.starts[0]),
                n_samples=int(size) if size.is_integer() else size,
            )
    return fits


def _race(
    entrants: Sequence[Entrant], cohort: Cohort, sets: Ints, starts: list[list[Floats]], options: Options
) -> Runs:
    """Return the best run of each of `sets`, by successive halving. All have equally many starts."""
    rivals = len(starts[0])
    owners = sets.repeat(rivals)
    runs = Runs.start(cohort, owners, cohort.project(owners, np.concatenate(starts).T.copy()))
    tol = max(options.tol, RACE_TOLERANCE)
    until = _FIRST_ROUND
    while rivals > 1:
        runs.advance(cohort, min(until, options.max_iter), tol)
        ranking = np.argsort(-runs.loglik.reshape(sets.size, rivals), axis=1, kind="stable")
        firsts = rivals * np.arange(sets.size)[:, None]
        rivals = (rivals + 1) // 2
        runs = runs[(firsts + ranking[:, :rivals]).ravel()]
        until = min(2 * until, _LAST_ROUND)
    _settle(entrants, cohort, runs, min(_LAST_ROUND, options.max_iter), tol)
    return runs


def _vary(entrants: Sequence[Entrant], cohort: Cohort, best: Runs, options: Options) -> None:
    """Race variations of each set's best, and keep a better one, until that stops helping."""
    patience = np.array([_PATIENCE if entrant.vary else 0 for entrant in entrants]) * (best.loglik > -np.inf)
    for _ in range(_MOST_ROUNDS):
        sets = np.flatnonzero(patience > 0)
        if not sets.size:
            return
        thetas = best.theta.T
        starts = [_variations(entrants[number], thetas[number]) for number in sets.tolist()]
        winners = _race(entrants, cohort, sets, starts, options)
        gains = winners.loglik - best.loglik[sets]
        best[sets[gains > 0]] = winners[gains > 0]
        patience[sets] = np.where(gains > IMPROVEMENT * cohort.sizes[sets], _PATIENCE, patience[sets] - 1)


def _variations(entrant: Entrant, theta: Floats) -> list[Floats]:
    assert entrant.vary is not None
    return [entrant.vary(theta) for _ in range(_VARIATIONS)]


def _settle(entrants: Sequence[Entrant], cohort: Cohort, runs: Runs, until: int, tol: float) -> tuple[Ints, Floats]:
    """Advance the runs. One that ends out of its canonical parameters may have somewhere to go from those."""
    steps = [runs.advance(cohort, until, tol)]
    for _ in range(_MOST_REORDERINGS):
        thetas = list(runs.theta.T)
        canonical = [entrants[number].space.canonical(theta) for number, theta in zip(runs.sets, thetas, strict=True)]
        changed = np.flatnonzero([new is not old for new, old in zip(canonical, thetas, strict=True)])
        if not changed.size:
            break
        again = Runs.start(cohort, runs.sets[changed], np.transpose(canonical)[:, changed])
        again.iterations = runs.iterations[changed]
        numbers, logliks = again.advance(cohort, until, tol)
        steps.append((changed[numbers], logliks))
        runs[changed] = again
    all_numbers, all_logliks = zip(*steps, strict=True)
    return np.concatenate(all_numbers), np.concatenate(all_logliks)
