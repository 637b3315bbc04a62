"""The one EM loop: race the starts, continue the best, and rank the structures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import INTERRUPTED, OUT_OF_ITERATIONS
from ..options import Options
from ..race import Race
from ..result import Fit
from .host import Run, Runs, Start, by_structure
from .space import EStep

# A run is abandoned if it would not catch up with the best in so many windows, at the pace of its last.
_PACE_WINDOW = 8  # iterations
_WINDOWS_TO_CATCH_UP = 10


def fit_em(problem: EStep, starts: Sequence[Start], options: Options, race: Race | None = None) -> list[Fit]:
    """Return the best fit of each structure among `starts`. Ctrl-C returns them as they stand."""
    race = race or Race()
    runs = Runs(problem, starts, options)
    try:
        if race.is_needed(runs.live):
            race.run(runs)
        _run_to_the_end(runs, race.abandon)
    except KeyboardInterrupt:
        _salvage(runs)
    finally:
        runs.progress.close()
    winners = [best for best, *_ in by_structure(runs.live) if best.loglik > -np.inf]
    return [run.fit(f"{OUT_OF_ITERATIONS} ({options.max_iter})") for run in winners]


def finalists(problem: EStep, starts: Sequence[Start], options: Options, race: Race) -> list[Start]:
    """Run only the race, and return where the real runs should start."""
    runs = Runs(problem, starts, replace(options, progress=False))
    if len(starts) > 1:
        race.run(runs)
    return [(run.space, run.theta, run.n_params) for run in runs.live]


def ranked(fits: Iterable[Fit], searched: bool, key: Callable[[Fit], Any] = lambda fit: -fit.loglik) -> Fit:
    """Return the best of `fits`; after a search, with all of them as its candidates."""
    ordered = sorted(fits, key=key)
    if not ordered:
        raise ValueError(
            "the data have likelihood zero under the start, or some have a density that underflows: try another"
        )
    best = ordered[0]
    if any(fit.stop_reason == INTERRUPTED for fit in ordered):
        best = replace(best, converged=False, stop_reason=INTERRUPTED)
    return replace(best, candidates=ordered) if searched else best


def completed(fit: Fit) -> Fit:
    """Pass Ctrl-C on, for a fit that is only a step of something larger."""
    if fit.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return fit


def _run_to_the_end(runs: Runs, structures_compete: bool) -> None:
    """Iterate one step at a time, so that the callback sees each, and hopeless runs stop early."""
    options = runs.options
    runs.advance(runs.problem, 0, options.tol, "fitting")
    for iteration in range(1, options.max_iter + 1):
        if all(run.stop_reason for run in runs.live):
            return
        runs.advance(runs.problem, iteration, options.tol, "fitting")
        has_news = runs.best.iterations == iteration or len(runs.live) > 1
        if options.callback and has_news and options.callback(runs.best.fit()):
            _stop(runs.live, "stopped by the callback")
        for rivals in [runs.live] if structures_compete else by_structure(runs.live):
            _stop(_hopeless(rivals), "abandoned: too far behind the best to catch up")


def _hopeless(rivals: list[Run]) -> list[Run]:
    best = max(run.loglik for run in rivals)
    judged = [run for run in rivals if run.iterations >= _PACE_WINDOW]
    return [run for run in judged if best - run.loglik > _WINDOWS_TO_CATCH_UP * run.gain(_PACE_WINDOW)]


def _stop(stopped: Iterable[Run], reason: str) -> None:
    for run in stopped:
        run.stop_reason = run.stop_reason or reason


def _salvage(runs: Runs) -> None:
    """After Ctrl-C: keep what has a log-likelihood on all the data, or else get one for the best of the race."""
    ready = [run for run in runs.live if run.problem is runs.problem and run.logliks]
    runs.live = ready or [runs.best.moved_to(runs.problem)]
    runs.advance(runs.problem, 0, 0.0, "stopping")
    for run in runs.live:
        run.converged = False
        run.stop_reason = INTERRUPTED
