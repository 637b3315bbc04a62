"""One run of EM from one start."""

from collections.abc import Generator

import numpy as np

from .._arrays import Floats
from .acceleration import Accelerator
from .problem import Expectation, Point, Problem, Space
from .result import Fit

_WINDOW = 5  # accelerated steps gain unevenly, so convergence is judged over several


class Run:
    """A start and where it has got to on `problem`."""

    def __init__(self, problem: Problem, space: Space, theta: Floats, n_params: int | None = None) -> None:
        self.problem, self.space, self.theta = problem, space, theta
        self.n_params = space.n_params(theta) if n_params is None else n_params
        self.expectation: Expectation | None = None
        self.logliks: list[float] = []  # of the start, and after each iteration
        self.converged, self.stop_reason = False, ""
        self._accelerator: Accelerator | None = None

    @property
    def loglik(self) -> float:
        """The latest log-likelihood, in the problem's unit."""
        return self.logliks[-1] if self.logliks else -np.inf

    @property
    def iterations(self) -> int:
        """The iterations made."""
        return max(len(self.logliks) - 1, 0)

    def moved_to(self, problem: Problem) -> "Run":
        """Return a new run on other data that starts where this one stands."""
        return Run(problem, self.space, self.theta, self.n_params)

    def fit(self, stop_reason: str = "running") -> Fit:
        """Return the run as it stands."""
        logliks = np.array(self.logliks) + self.problem.offset
        model = self.space.model(self.space.canonical(self.theta))
        reason = self.stop_reason or stop_reason
        return Fit(model, float(logliks[-1]), logliks[1:], self.converged, reason, self.n_params, self.problem.size)

    def iterate(self, until: int, tol: float, accelerate: bool) -> Generator[Point, Expectation, None]:
        """Yield points and get their E-steps, until iteration `until`, convergence or a `stop_reason`."""
        if self.expectation is None:
            self._move(self.theta, (yield self.space, self.theta))
            if self.loglik == -np.inf:
                self.stop_reason = "the data have likelihood zero under the start"
        threshold = max(tol, self.problem.eps) * self.problem.size if tol else -np.inf
        while self.iterations < until and not self.stop_reason:
            assert self.expectation is not None
            if accelerate:
                risen = yield from self._accelerated_step(self.expectation)
            else:
                theta = self.space.canonical(self.space.maximise(self.theta, self.expectation))
                expectation = yield self.space, theta
                if risen := expectation.loglik > -np.inf:
                    self._move(theta, expectation)
            if not risen:
                self._move(self.theta, self.expectation)
            window = _WINDOW if accelerate else 1
            if not risen or (self.iterations >= window and abs(self.loglik - self.logliks[-1 - window]) < threshold):
                theta = self.space.canonical(self.theta)
                if theta is self.theta or self._accelerator is None:
                    self.converged, self.stop_reason = True, "converged"
                else:  # the same model in other parameters may have somewhere to go
                    self.theta, self.expectation, self._accelerator = theta, (yield self.space, theta), None

    def _move(self, theta: Floats, expectation: Expectation) -> None:
        self.theta, self.expectation, self.logliks = theta, expectation, [*self.logliks, expectation.loglik]

    def _accelerated_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        """Try the quasi-Newton step, then shorter ones, then plain EM. Returns whether any of them rose."""
        accelerator = self._accelerator or Accelerator(self.space, self.theta, expectation)
        length = 1.0
        for _ in range(2 if self._accelerator and accelerator.slope > 0 else 0):
            theta = accelerator.propose(length)
            trial = yield self.space, theta
            if trial.loglik > self.loglik:
                self._move(theta, trial)
                accelerator.accept(theta, trial, proposed=True)
                return True
            rise = accelerator.slope * length  # shorten to the top of the parabola that fits
            length *= max(0.1, rise / (2 * (rise + (self.loglik - trial.loglik))))
        self._accelerator = accelerator
        trial = yield self.space, accelerator.plain
        if not trial.loglik > self.loglik:
            return False
        self._move(accelerator.plain, trial)
        accelerator.forget()
        accelerator.accept(accelerator.plain, trial, proposed=False)
        return True
