"""The engine that iterates on the host. Only the E-steps run on the device, those of all runs in one launch."""

from collections.abc import Callable, Generator, Sequence

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ..lockstep import lockstep
from .acceleration import PROPOSALS, SHORTEST_BACKTRACK, WINDOW, Accelerator
from .engine import Candidate
from .space import EStep, Expectation, Point, Space


class Run:
    """One run of EM on the data of `e_step`. `owner` is the index of its candidate."""

    def __init__(self, e_step: EStep, owner: int, space: Space, theta: Floats) -> None:
        self.e_step = e_step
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
        self._expectation: Expectation | None = None
        self._accelerator: Accelerator | None = None

    def iterate(self, until: int, tol: float, accelerate: bool) -> Generator[Point, Expectation, None]:
        """Yield points and receive their E-steps, until iteration `until` or until the run is over."""
        if self._expectation is None:
            self._expectation = yield self.space, self.theta
            self.logliks[-1] = self._expectation.loglik
            self.is_over = self.loglik == -np.inf
        least_gain = max(tol, self.e_step.eps) * self.e_step.size if tol else -np.inf
        step = self._accelerated_step if accelerate else self._plain_step
        window = WINDOW if accelerate else 1

        while len(self.logliks) <= until and not self.is_over:
            has_moved = yield from step(self._expectation)
            if not has_moved:
                self._move(self.theta, self._expectation)
            has_settled = len(self.logliks) > window and abs(self.loglik - self.logliks[-1 - window]) < least_gain
            self.is_over = has_settled or not has_moved

    def _move(self, theta: Floats, expectation: Expectation) -> None:
        # One statement, so that Ctrl-C never finds a model with another's log-likelihood.
        vars(self).update(theta=theta, _expectation=expectation, logliks=[*self.logliks, expectation.loglik])

    def _plain_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        theta = self.space.canonical(self.space.maximise(self.theta, expectation))
        trial = yield self.space, theta
        if not trial.loglik > -np.inf:
            return False
        self._move(theta, trial)
        return True

    def _accelerated_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        """Try the quasi-Newton step, then a shorter one, then plain EM. Return whether any of them gained."""
        if self._accelerator is None:
            self._accelerator = Accelerator(self.space, self.theta, expectation)
        elif self._accelerator.slope > 0 and (yield from self._line_search(self._accelerator)):
            return True
        accelerator = self._accelerator
        trial = yield self.space, accelerator.plain
        if not trial.loglik > self.loglik:
            return False
        self._move(accelerator.plain, trial)
        accelerator.forget()
        accelerator.accept(accelerator.plain, trial, proposed=False)
        return True

    def _line_search(self, accelerator: Accelerator) -> Generator[Point, Expectation, bool]:
        length = 1.0
        for _ in range(PROPOSALS):
            theta = accelerator.propose(length)
            trial = yield self.space, theta
            if trial.loglik > self.loglik:
                self._move(theta, trial)
                accelerator.accept(theta, trial, proposed=True)
                return True
            # Shorten to the top of the parabola with this slope at 0, and this fall at `length`.
            promised = accelerator.slope * length
            fall = self.loglik - trial.loglik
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

    def __init__(self, candidates: Sequence[Candidate], whole: EStep, rough: EStep | None, accelerate: bool) -> None:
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

    def on_all_data(self, runs: HostRuns) -> HostRuns:
        return HostRuns([Run(self._whole, run.owner, run.space, run.theta) for run in runs.each])

    def advance(self, runs: HostRuns, until: int, tol: float, report: Callable[[int], None]) -> None:
        def answer(_: list[int], points: list[Point]) -> list[Expectation]:
            report(len(points))
            return runs.each[0].e_step.expect(points)

        lockstep([run.iterate(until, tol, self._accelerate) for run in runs.each if not run.is_over], answer)

    def final_loglik(self, runs: HostRuns) -> Floats:
        return runs.loglik
