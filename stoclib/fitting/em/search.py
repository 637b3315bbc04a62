"""The one search for a maximum of the likelihood, over either engine.

1. Successive halving: run all starts briefly on the rough data, drop the worse half, and run the rest twice as long.
2. Perturbed restarts: repeat that among random perturbations of the best model, for as long as it gains.
3. Iterate the best on all the data, until it converges. A long trace first goes through the stages of `stages.py`.

Many candidates take these steps together, so that one launch serves them all.
"""

from collections import deque
from collections.abc import Sequence
from typing import Generic

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ..options import Options
from ..progress import Progress
from ..result import INTERRUPTED, OUT_OF_ITERATIONS, Fit
from .effort import LONGEST_ROUND, NO_SELECTION, Effort
from .engine import Candidate, Engine, EngineRuns

# Differences of log-likelihood, for each observation.
_RANKING_TOLERANCE = 3e-8  # halving needs the order of the runs, and not their last digits
_SAME_OPTIMUM = 1e-8
_WORTHWHILE_GAIN = 1e-6
_WORST_LOGLIK = -1e300  # stands for -inf in differences
# A run is abandoned if it would not catch up with the best in so many windows, at the pace of its last window.
_PACE_WINDOW = 8  # iterations
_WINDOWS_TO_CATCH_UP = 10
# Differences of log-likelihood on an excerpt, whose optimum is off by chance.
_EXCERPT_GAIN = 0.5  # a smaller gain only fits that chance
_CLEAR_GAP = 50.0  # a run that ends further below the best is clearly behind
_MOST_REORDERINGS = 4  # nearly equal rates could change places for ever


class Search(Generic[EngineRuns]):
    """Finds the best fit of each candidate. If the candidates `compete`, one that is far behind is stopped early."""

    def __init__(
        self,
        engine: Engine[EngineRuns],
        candidates: Sequence[Candidate],
        effort: Effort,
        options: Options,
        compete: bool = False,
    ) -> None:
        self._engine = engine
        self._candidates = candidates
        self._effort = effort
        self._options = options
        self._compete = compete
        self._progress = Progress(options.progress)
        owners = np.arange(len(candidates)).repeat([len(candidate.starts) for candidate in candidates])
        self._runs = engine.start(owners, [theta for candidate in candidates for theta in candidate.starts])
        self._is_on_all_data = False
        self._activity = "comparing starts"

    def fits(self) -> list[Fit | None]:
        """Return each candidate's fit; None if the data are impossible under it, or the engine's range did not do.

        After Ctrl-C, the fits are the best so far. If it came while starts were compared, only one candidate has a fit.
        """
        with self._progress:
            try:
                self._select_finalists()
                is_behind = self._refine_on_stages()
                self._move_to_all_data()
                stop_reasons = self._converge(self._options.tol, is_behind)
            except KeyboardInterrupt:
                self._salvage()
                stop_reasons = [INTERRUPTED] * self._runs.owners.size

        runs = self._runs
        logliks = self._engine.final_loglik(runs)
        histories = runs.histories()
        fits: list[Fit | None] = [None] * len(self._candidates)
        for index in self._leaders(runs, 1).tolist():
            if logliks[index] > -np.inf:
                fits[runs.owners[index]] = self._fit(index, logliks[index], histories[index], stop_reasons[index])
        return fits

    def finalists(self) -> list[Candidate]:
        """Only compare the starts, and return the candidates with their finalists as starts."""
        self._select_finalists()
        runs = self._runs
        return [
            Candidate(space, [runs.theta(index) for index in np.flatnonzero(runs.owners == owner).tolist()], n_params)
            for owner, (space, _, n_params, _) in enumerate(self._candidates)
        ]

    # ---- Steps 1 and 2

    def _select_finalists(self) -> None:
        is_alone = len(self._candidates) == 1
        has_several_starts = self._runs.owners.size > len(self._candidates)
        gains_from_rough_data = self._engine.has_rough_data and not is_alone
        if self._effort == NO_SELECTION or not (has_several_starts or gains_from_rough_data):
            return
        self._halve(self._runs)
        self._restart_from_perturbations()
        if self._engine.has_rough_data and is_alone:  # each iteration made here saves a costlier one
            self._advance_to_compare(self._runs, LONGEST_ROUND)

    def _halve(self, runs: EngineRuns) -> None:
        """Keep the finalists among these runs."""
        effort = self._effort
        until = effort.first_round
        while np.bincount(runs.owners).max() > effort.survivors:
            self._advance_to_compare(runs, until)
            runs = runs[self._leaders(runs, effort.survivors, or_half=True)]
            until = min(2 * until, LONGEST_ROUND)
        self._advance_to_compare(runs, effort.last_round, reorders=True)
        self._runs = runs[self._leaders(runs, effort.finalists)]

    def _restart_from_perturbations(self) -> None:
        effort = self._effort
        best = self._runs[self._leaders(self._runs, 1)]
        can_be_perturbed = np.array([candidate.perturb is not None for candidate in self._candidates])
        patience = effort.patience * (can_be_perturbed & (best.loglik > -np.inf))
        for _ in range(effort.rounds):
            owners = np.flatnonzero(patience > 0)
            if not owners.size:
                return
            thetas = [theta for owner in owners.tolist() for theta in self._perturbations(owner, best.theta(owner))]
            before = best.loglik[owners]
            self._halve(self._runs + self._engine.start(owners.repeat(effort.restarts), thetas))
            best = self._runs[self._leaders(self._runs, 1)]
            has_gained = best.loglik[owners] - before > _WORTHWHILE_GAIN * self._engine.rough_sizes[owners]
            patience[owners] = np.where(has_gained, effort.patience, patience[owners] - 1)

    def _perturbations(self, owner: int, theta: Floats) -> list[Floats]:
        perturb = self._candidates[owner].perturb
        assert perturb is not None
        return [perturb(theta) for _ in range(self._effort.restarts)]

    def _advance_to_compare(self, runs: EngineRuns, until: int, reorders: bool = False) -> None:
        until = min(until, self._options.max_iter)
        tol = max(self._options.tol, _RANKING_TOLERANCE)
        self._advance(runs, until, tol, np.full(runs.owners.size, _MOST_REORDERINGS * reorders))

    def _leaders(self, runs: EngineRuns, count: int, or_half: bool = False) -> Ints:
        """Return the indices of each candidate's best `count` runs, `or_half` of them if that is more.

        They are sorted by candidate, best first. A run that has reached the optimum of a better one is left out.
        """
        loglik = np.maximum(runs.loglik, _WORST_LOGLIK)
        order = np.lexsort((-loglik, runs.owners))
        owners = runs.owners[order]
        is_best = np.diff(owners, prepend=-1) != 0
        is_distinct = -np.diff(loglik[order], prepend=0.0) > _SAME_OPTIMUM * self._engine.rough_sizes[owners]
        order = order[is_best | is_distinct]
        owners = owners[is_best | is_distinct]

        ranks = np.arange(owners.size) - np.searchsorted(owners, owners)
        counts = np.maximum(count, np.bincount(owners) // 2 if or_half else np.zeros(len(self._candidates)))
        return np.asarray(order[ranks < counts[owners]])

    # ---- Step 3

    def _refine_on_stages(self) -> Bools:
        """Take the finalists through the stages, and return which ended clearly behind.

        None is dropped, since an excerpt may misjudge it. But one that is behind must show at once that it gains.
        """
        is_behind = np.zeros(self._runs.owners.size, bool)
        for stage in self._engine.stages:
            self._activity = "refining"
            self._runs = self._engine.on_stage(self._runs, stage)
            if stage.is_excerpt:
                self._converge(max(self._options.tol, _EXCERPT_GAIN / stage.e_step.size), is_behind)
            else:  # float32 repays only many iterations
                self._runs.stop(is_behind)
                self._converge(self._options.tol, is_behind)
            self._runs = self._runs[np.argsort(-self._runs.loglik, kind="stable")]  # Ctrl-C may keep only the first
            is_behind = self._gaps() > (_CLEAR_GAP if stage.is_excerpt else 0.0)
        return is_behind

    def _move_to_all_data(self) -> None:
        self._runs, self._is_on_all_data = self._engine.on_all_data(self._runs), True

    def _converge(self, tol: float, is_behind: Bools) -> list[str]:
        """Iterate the finalists to their ends on their present data, and return why each ended."""
        runs = self._runs
        options = self._options
        has_callback = options.callback is not None and self._is_on_all_data
        may_abandon = runs.owners.size > (1 if self._compete else len(self._candidates))
        stop_reasons = np.full(runs.owners.size, "converged", object)
        reorderings = np.full(runs.owners.size, _MOST_REORDERINGS)
        recent = deque[Floats](maxlen=_PACE_WINDOW + 1)

        def stop(is_stopped: Bools, reason: str) -> None:
            stop_reasons[is_stopped & ~runs.is_over] = reason
            runs.stop(is_stopped)

        # Nothing needs to see the single iterations, unless there is a callback or a run may be abandoned.
        first = 0 if has_callback or may_abandon else options.max_iter
        for iteration in range(first, options.max_iter + 1):
            if runs.is_over.all():
                break
            self._advance(runs, iteration, tol, reorderings)
            if iteration and has_callback and self._callback_stops(iteration):
                stop(np.ones(runs.owners.size, bool), "stopped by the callback")
            recent.append(runs.loglik)
            if may_abandon and iteration:
                may_be_judged = is_behind | (iteration >= _PACE_WINDOW)
                stop(may_be_judged & self._is_hopeless(recent[0]), "abandoned: too far behind the best to catch up")
        stop(~runs.is_over, f"{OUT_OF_ITERATIONS} ({options.max_iter})")
        return list(stop_reasons)

    def _callback_stops(self, iteration: int) -> bool:
        assert self._options.callback is not None
        runs = self._runs
        best = int(runs.loglik.argmax())
        history = runs.histories()[best]
        if history.size < iteration and runs.owners.size == 1:  # nothing is new
            return False
        loglik = self._engine.final_loglik(runs)[best]
        fit = self._fit(best, runs.loglik[best] if np.isnan(loglik) else loglik, history, "running")
        return bool(self._options.callback(fit))

    def _is_hopeless(self, earlier: Floats) -> Bools:
        """Return which runs cannot catch up, given their log-likelihoods at the start of the window."""
        gains = np.maximum(self._runs.loglik, _WORST_LOGLIK) - np.maximum(earlier, _WORST_LOGLIK)
        return np.asarray(self._gaps() > _WINDOWS_TO_CATCH_UP * np.maximum(gains, 0.0))

    def _gaps(self) -> Floats:
        """Return how far each run's log-likelihood is below the best of those that it competes with."""
        now = np.maximum(self._runs.loglik, _WORST_LOGLIK)
        groups = np.zeros_like(self._runs.owners) if self._compete else self._runs.owners
        best = np.full(len(self._candidates), _WORST_LOGLIK)
        np.maximum.at(best, groups, now)
        return np.asarray(best[groups] - now)

    def _salvage(self) -> None:
        """After Ctrl-C: keep the runs on all the data, or else move the best run so far there."""
        if not self._is_on_all_data:
            self._runs = self._runs[np.array([self._runs.loglik.argmax()])]
            self._move_to_all_data()
        if not (self._runs.loglik > -np.inf).any():  # no pass over all the data has ended yet
            self._runs = self._runs[np.zeros(1, int)]
            self._advance(self._runs, 0, self._options.tol)

    # ---- Shared by all steps

    def _advance(self, runs: EngineRuns, until: int, tol: float, reorderings: Ints | None = None) -> None:
        """Advance the runs. `reorderings` counts down how often each may still go on from its canonical parameters.

        A run that has converged in other parameters of the same model may still gain in the canonical ones.
        """
        while True:
            was_over = runs.is_over
            self._engine.advance(runs, until, tol, self._report)
            if reorderings is None:
                return
            canonical = {}
            for index in np.flatnonzero(runs.is_over & ~was_over & (reorderings > 0)).tolist():
                theta = runs.theta(index)
                if (preferred := self._candidates[runs.owners[index]].space.canonical(theta)) is not theta:
                    canonical[index] = preferred
            if not canonical:
                return
            indices = np.array(list(canonical))
            reorderings[indices] -= 1
            runs.restart(indices, list(canonical.values()))

    def _report(self, steps: int) -> None:
        if not self._is_on_all_data:
            self._progress.update(steps, self._activity)
            return
        best = self._runs.loglik.max() + self._engine.offsets[0]
        self._progress.update(steps, "fitting", best if best > -np.inf else None)

    def _fit(self, index: int, loglik: float, history: Floats, stop_reason: str) -> Fit:
        """Return one run as a fit. Its history is shifted to end at `loglik`, which may come from exacter data."""
        owner = self._runs.owners[index]
        space, _, n_params, _ = self._candidates[owner]
        loglik += self._engine.offsets[owner]
        size = float(self._engine.sizes[owner])
        return Fit(
            model=space.model(space.canonical(self._runs.theta(index))),
            loglik=float(loglik),
            history=loglik - (history[-1:] - history),
            converged=stop_reason == "converged",
            stop_reason=stop_reason,
            n_params=n_params,
            n_samples=int(size) if size.is_integer() else size,
        )
