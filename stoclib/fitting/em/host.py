"""The engine that iterates on the host. Only the E-steps run on the device, those of all runs in one launch."""

from collections.abc import Callable, Generator, Iterable, Sequence

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ..lockstep import lockstep
from .acceleration import LONG_MEMORY, MEMORY, PROPOSALS, SHORTEST_BACKTRACK, WINDOW, Accelerator
from .engine import Candidate
from .space import EStep, Expectation, Point, Space, gain_by_gradients
from .stages import Stage


class Run:
    """One run of EM on the data of `e_step`. `owner` is the index of its candidate.

    A run that `is_staged` goes through the stages of a long trace, and takes what it knows of the curvature along.
    """

    def __init__(self, e_step: EStep, owner: int, space: Space, theta: Floats, is_staged: bool = False) -> None:
        self.e_step = e_step
        self._is_staged = is_staged
        self.owner = owner
        self.space = space
        self.logliks = [-np.inf]  # of the start, and after each iteration
        self.restart(theta)

    @property
    def loglik(self) -> float:
        """The latest log-likelihood."""
        return self.logliks[-1]

    def restart(self, theta: Floats) -> None:
        """Go on from these parameters, with no memory of the curvature."""
        self.theta = theta
        self.is_over = False
        self._has_settled = False
        self._was_settled = False  # on the same data in float32, so that one small gain confirms it
        self._expectation: Expectation | None = None
        self._accelerator: Accelerator | None = None

    def moved_to(self, e_step: EStep, is_stage: bool) -> "Run":
        """Return a run on other data that begins here."""
        is_staged = self._is_staged or is_stage
        theta = self.theta
        if is_staged and self._expectation and e_step.size > self.e_step.size:
            theta = self.space.revived(theta, self._expectation)
        run = Run(e_step, self.owner, self.space, theta, is_staged)
        if self._is_staged:
            run._accelerator = self._accelerator
            run._was_settled = self._has_settled and self.e_step.noise > 0
        return run

    def iterate(self, until: int, tol: float, accelerate: bool) -> Generator[Point, Expectation, None]:
        """Yield points and receive their E-steps, until iteration `until` or until the run is over."""
        if self._expectation is None:
            self._expectation = yield self.space, self.theta
            self.logliks[-1] = self._expectation.loglik
            self.is_over = self.loglik == -np.inf
            if self._accelerator and not self.is_over:
                self._accelerator.change_data(self.theta, self._expectation)
        resolution = 0.0 if self.e_step.noise else self.e_step.eps  # gradients resolve what the noise hides
        least_gain = max(tol, resolution) * self.e_step.size if tol else -np.inf
        step = self._accelerated_step if accelerate else self._plain_step
        window = WINDOW if accelerate else 1

        while len(self.logliks) <= until and not self.is_over:
            has_moved = yield from step(self._expectation)
            if not has_moved:
                self._move(self.theta, self._expectation, self.loglik)
            if len(self.logliks) > window:
                self._has_settled = abs(self.loglik - self.logliks[-1 - window]) < least_gain
            elif self._was_settled:
                self._has_settled = self.loglik - self.logliks[0] < least_gain * (len(self.logliks) - 1) / window
            self.is_over = self._has_settled or not has_moved

    def _loglik_at(self, theta: Floats, trial: Expectation) -> float:
        """Return the log-likelihood of a trial point. A gain that the noise hides is found from the gradients."""
        noise = self.e_step.noise
        if not noise:
            return trial.loglik
        assert self._expectation is not None
        gain = trial.loglik - self._expectation.loglik
        if abs(gain) < noise:
            estimate = gain_by_gradients(self.theta, self._expectation, theta, trial)
            gain = min(max(estimate, gain - noise), gain + noise)
        return self.loglik + gain

    def _move(self, theta: Floats, expectation: Expectation, loglik: float) -> None:
        # One statement, so that Ctrl-C never finds a model with another's log-likelihood.
        vars(self).update(theta=theta, _expectation=expectation, logliks=[*self.logliks, loglik])

    def _plain_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        theta = self.space.canonical(self.space.maximise(self.theta, expectation))
        trial = yield self.space, theta
        if not trial.loglik > -np.inf:
            return False
        self._move(theta, trial, trial.loglik)
        return True

    def _accelerated_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        """Try the quasi-Newton step, then a shorter one, then plain EM. Return whether any of them gained."""
        if self._accelerator is None:
            memory = LONG_MEMORY if self._is_staged else MEMORY
            self._accelerator = Accelerator(self.space, self.theta, expectation, memory)
        elif self._accelerator.slope > 0 and (yield from self._line_search(self._accelerator)):
            return True
        accelerator = self._accelerator
        trial = yield self.space, accelerator.plain
        loglik = self._loglik_at(accelerator.plain, trial)
        if not loglik > self.loglik:
            return False
        self._move(accelerator.plain, trial, loglik)
        accelerator.forget()
        accelerator.accept(accelerator.plain, trial, proposed=False)
        return True

    def _line_search(self, accelerator: Accelerator) -> Generator[Point, Expectation, bool]:
        length = 1.0
        for _ in range(PROPOSALS):
            theta = accelerator.propose(length)
            trial = yield self.space, theta
            loglik = self._loglik_at(theta, trial)
            if loglik > self.loglik:
                self._move(theta, trial, loglik)
                accelerator.accept(theta, trial, proposed=True)
                return True
            # Shorten to the top of the parabola with this slope at 0, and this fall at `length`.
            promised = accelerator.slope * length
            fall = self.loglik - loglik
            length *= max(SHORTEST_BACKTRACK, promised / (2 * (promised + fall)))
        return False


class HostRuns:
    """The `Runs` of `engine.py`, as a list."""

    def __init__(self, each: list[Run]) -> None:
        self.each = each
        self.owners = np.array([run.owner for run in each])

    @property
    def loglik(self) -> Floats:
        return np.array([run.loglik for run in self.each])

    @property
    def is_over(self) -> Bools:
        return np.array([run.is_over for run in self.each])

    def __getitem__(self, indices: Ints) -> "HostRuns":
        return HostRuns([self.each[index] for index in indices])

    def __add__(self, others: "HostRuns") -> "HostRuns":
        return HostRuns(self.each + others.each)

    def theta(self, index: int) -> Floats:
        return self.each[index].theta

    def histories(self) -> list[Floats]:
        return [np.array(run.logliks[1:]) for run in self.each]

    def stop(self, is_stopped: Bools) -> None:
        for index in np.flatnonzero(is_stopped):
            self.each[index].is_over = True

    def restart(self, indices: Ints, thetas: Sequence[Floats]) -> None:
        for index, theta in zip(indices, thetas, strict=True):
            self.each[index].restart(theta)


class HostEngine:
    """The `Engine` of `engine.py`, for candidates on one data set. `whole` is the E-step on all of it."""

    def __init__(
        self,
        candidates: Sequence[Candidate],
        whole: EStep,
        rough: EStep | None,
        accelerate: bool,
        stages: Iterable[Stage] = (),
    ) -> None:
        self.stages = stages
        self._candidates = candidates
        self._whole = whole
        self._rough = rough or whole
        self._accelerate = accelerate
        self.has_rough_data = rough is not None
        self.rough_sizes = np.full(len(candidates), float(self._rough.size))
        self.sizes = np.full(len(candidates), float(whole.size))
        self.offsets = np.full(len(candidates), whole.offset)

    def start(self, owners: Ints, thetas: Sequence[Floats]) -> HostRuns:
        starts = zip(owners.tolist(), thetas, strict=True)
        return HostRuns([Run(self._rough, k, self._candidates[k].space.for_a_run(), theta) for k, theta in starts])

    def on_stage(self, runs: HostRuns, stage: Stage) -> HostRuns:
        return HostRuns([run.moved_to(stage.e_step, is_stage=True) for run in runs.each])

    def on_all_data(self, runs: HostRuns) -> HostRuns:
        return HostRuns([run.moved_to(self._whole, is_stage=False) for run in runs.each])

    def advance(self, runs: HostRuns, until: int, tol: float, report: Callable[[int], None]) -> None:
        def answer(_: list[int], points: list[Point]) -> list[Expectation]:
            report(len(points))
            return runs.each[0].e_step.expect(points)

        lockstep([run.iterate(until, tol, self._accelerate) for run in runs.each if not run.is_over], answer)

    def final_loglik(self, runs: HostRuns) -> Floats:
        return runs.loglik
