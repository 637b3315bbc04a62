"""The search of `fitting/em.py`, for one small data set or many: race the starts, vary the best, and finish it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Floats, Ints
from ...runtime import plan, target
from ..checks import INTERRUPTED, OUT_OF_ITERATIONS
from ..options import Options
from ..progress import Progress
from ..race import IMPROVEMENT, RACE_TOLERANCE, Variation
from ..result import Fit
from .kernel import Runs
from .lanes import LaneBatch, LaneData, LaneLayout, Number
from .space import Space

_FIRST_ROUND = 8  # iterations
_LAST_ROUND = 100
_CONVERGED = "converged"
_MOST_REORDERINGS = 4
_FEWEST_ITERATIONS = 100  # whoever allows fewer wants the steps of the fitter itself

Vary: TypeAlias = Callable[[Floats], Floats]


class Effort(NamedTuple):
    """The best meets so many `variations` of itself in each of at most `rounds`, until `patience` bring nothing."""

    variations: int = 6
    rounds: int = 8
    patience: int = 2
    finalists: int = 1  # at which the halving of a race ends


class Entrant(NamedTuple):
    """One structure on one data set. `offset` takes a log-likelihood to the user's unit."""

    layout: LaneLayout
    sample: LaneData
    space: Space
    starts: list[Floats]
    vary: Vary | None
    offset: float
    rough: LaneData | None = None  # cheaper data to race on
    exact: LaneData | None = None  # dearer data, for the log-likelihood that is reported


def is_usual(options: Options) -> bool:
    """Return whether a fit's options leave it free to iterate in the kernel."""
    return bool(options.accelerate and options.tol and options.max_iter >= _FEWEST_ITERATIONS and not options.callback)


def suits_one_data_set(options: Options) -> bool:
    """Return whether a lone search should go this way."""
    device = target()
    is_left_to_us = options.start is None and options.n_starts is None
    return is_left_to_us and is_usual(options) and plan.fills_with_few_lanes(device) and device.dtype == np.float64


def in_turn(variations: Sequence[Variation], space: Space) -> Vary | None:
    """Return a function that varies theta in each of these ways in turn, or None if there are none."""
    turns = cycle(variations)
    return (lambda theta: next(turns).vary(space, theta)) if variations else None


def search(entrants: Sequence[Entrant], options: Options, effort: Effort) -> list[Fit | None]:
    """Return each one's fit, or None where the kernels' range may not have sufficed. All have one layout.

    After Ctrl-C, a lone entrant gets its best model so far.
    """
    layout = entrants[0].layout
    spaces = [entrant.space for entrant in entrants]
    rough = cohort = LaneBatch(layout, [entrant.sample for entrant in entrants], spaces)
    if any(entrant.rough for entrant in entrants):
        rough = LaneBatch(layout, [entrant.rough or entrant.sample for entrant in entrants], spaces)
    everyone = np.arange(len(entrants))
    best = Runs.start(rough, everyone, np.transpose([entrant.starts[0] for entrant in entrants]))
    try:
        with Progress(options.progress if len(entrants) == 1 else False, " rounds") as progress:
            progress.update(0, "comparing starts")
            best = _race(entrants, rough, everyone, [entrant.starts for entrant in entrants], options, effort)
            for _ in _vary(entrants, rough, best, options, effort):
                progress.update(1, "comparing starts")
            progress.update(1, "fitting")
            best.move_to(cohort)
            numbers, logliks = _settle(entrants, cohort, best, options.max_iter, options.tol)
        out_of_iterations = f"{OUT_OF_ITERATIONS} ({options.max_iter})"
        reasons = [_CONVERGED if has_converged else out_of_iterations for has_converged in best.has_converged]
    except KeyboardInterrupt:
        if len(entrants) > 1:
            raise
        best.move_to(cohort)
        numbers, logliks = best.advance(cohort, 0, options.tol)
        reasons = [INTERRUPTED]

    order = np.argsort(numbers, kind="stable")
    paths = np.split(logliks[order], np.searchsorted(numbers[order], everyone[1:]))
    shortfalls = [
        np.append(np.maximum(last - path[:-1], 0.0), 0.0) for path, last in zip(paths, best.loglik, strict=True)
    ]
    if any(entrant.exact for entrant in entrants):
        exact = LaneBatch(layout, [entrant.exact or entrant.sample for entrant in entrants], spaces)
        best.move_to(exact)
        best.advance(exact, 0, options.tol)
    ends = zip(entrants, best.theta.T, best.loglik.tolist(), shortfalls, reasons, strict=True)
    return [None if is_doubtful else _fit(*end) for end, is_doubtful in zip(ends, best.is_doubtful, strict=True)]


def _fit(entrant: Entrant, theta: Floats, loglik: float, shortfalls: Floats, stop_reason: str) -> Fit:
    """`shortfalls` says how far below the last each iteration was."""
    space = entrant.space
    size = float(entrant.sample.size)
    return Fit(
        model=space.model(space.canonical(space.project(theta))),
        loglik=loglik + entrant.offset,
        history=loglik + entrant.offset - shortfalls,
        converged=stop_reason == _CONVERGED,
        stop_reason=stop_reason,
        n_params=space.n_params(entrant.starts[0]),
        n_samples=int(size) if size.is_integer() else size,
    )


def _race(
    entrants: Sequence[Entrant],
    cohort: LaneBatch,
    sets: Ints,
    starts: list[list[Floats]],
    options: Options,
    effort: Effort,
) -> Runs:
    """Return the best run of each of `sets`, by successive halving. All have equally many starts."""
    rivals = len(starts[0])
    owners = sets.repeat(rivals)
    runs = Runs.start(cohort, owners, np.concatenate(starts).T)
    tol = max(options.tol, RACE_TOLERANCE)
    until = _FIRST_ROUND
    while rivals > effort.finalists:
        runs.advance(cohort, min(until, options.max_iter), tol)
        rivals = max((rivals + 1) // 2, effort.finalists)
        runs = _leaders(runs, sets.size, rivals)
        until = min(2 * until, _LAST_ROUND)
    _settle(entrants, cohort, runs, min(_LAST_ROUND, options.max_iter), tol)
    return _leaders(runs, sets.size, 1)


def _leaders(runs: Runs, sets: int, count: int) -> Runs:
    """Return the best so many of each set's runs, which lie side by side."""
    logliks = runs.loglik.reshape(sets, -1)
    ranking = np.argsort(-logliks, axis=1, kind="stable")
    firsts = logliks.shape[1] * np.arange(sets)[:, None]
    return runs[(firsts + ranking[:, :count]).ravel()]


def _vary(
    entrants: Sequence[Entrant], cohort: LaneBatch, best: Runs, options: Options, effort: Effort
) -> Iterator[None]:
    """Race variations of each set's best, and keep a better one, until that stops helping. Yields after each round."""
    patience = np.array([effort.patience if entrant.vary else 0 for entrant in entrants]) * (best.loglik > -np.inf)
    for _ in range(effort.rounds):
        sets = np.flatnonzero(patience > 0)
        if not sets.size:
            return
        thetas = best.theta.T
        starts = [_variations(entrants[number], thetas[number], effort.variations) for number in sets.tolist()]
        winners = _race(entrants, cohort, sets, starts, options, effort)
        gains = winners.loglik - best.loglik[sets]
        best[sets[gains > 0]] = winners[gains > 0]
        patience[sets] = np.where(gains > IMPROVEMENT * cohort.sizes[sets], effort.patience, patience[sets] - 1)
        yield


def _variations(entrant: Entrant, theta: Floats, count: int) -> list[Floats]:
    assert entrant.vary is not None
    return [entrant.vary(theta) for _ in range(count)]


def _settle(entrants: Sequence[Entrant], cohort: LaneBatch, runs: Runs, until: int, tol: float) -> tuple[Ints, Floats]:
    """Advance the runs. One that ends out of its canonical parameters may have somewhere to go from those."""
    steps = [runs.advance(cohort, until, tol)]
    for _ in range(_MOST_REORDERINGS):
        thetas = list(runs.theta.T)
        canonical = [entrants[number].space.canonical(theta) for number, theta in zip(runs.sets, thetas, strict=True)]
        changed = np.flatnonzero([new is not old for new, old in zip(canonical, thetas, strict=True)])
        if not changed.size:
            break
        again = Runs.start(cohort, runs.sets[changed], np.transpose(canonical)[:, changed])
        again.states[Number.ITERATIONS] = runs.states[Number.ITERATIONS, changed]
        numbers, logliks = again.advance(cohort, until, tol)
        steps.append((changed[numbers], logliks))
        runs[changed] = again
    all_numbers, all_logliks = zip(*steps, strict=True)
    return np.concatenate(all_numbers), np.concatenate(all_logliks)
