"""Runs of EM: one from one start, and many in step."""

from collections.abc import Generator, Iterable, Sequence

import numpy as np

from ..._arrays import Floats
from ..lockstep import lockstep
from ..options import Options
from ..progress import Progress
from ..result import Fit
from .acceleration import Accelerator
from .space import EStep, Expectation, Point, Space

Start = Point | tuple[Space, Floats, int]  # with the free parameters, if theta no longer shows them

WINDOW = 5  # accelerated steps gain unevenly, so convergence is judged over several
PROPOSALS = 2  # quasi-Newton steps that are tried before a plain one
SHORTEST_BACKTRACK = 0.1  # of a step that failed


class Run:
    """A start and where it has got to on `problem`."""

    def __init__(self, problem: EStep, space: Space, theta: Floats, n_params: int | None = None) -> None:
        self.problem = problem
        self.space = space
        self.theta = theta
        self.n_params = space.n_params(theta) if n_params is None else n_params
        self.expectation: Expectation | None = None
        self.logliks: list[float] = []  # of the start, and after each iteration
        self.converged = False
        self.stop_reason = ""
        self._accelerator: Accelerator | None = None

    @property
    def loglik(self) -> float:
        """The latest log-likelihood, in the problem's unit."""
        return self.logliks[-1] if self.logliks else -np.inf

    @property
    def iterations(self) -> int:
        """The iterations made."""
        return max(len(self.logliks) - 1, 0)

    def gain(self, iterations: int) -> float:
        """Return what the log-likelihood has gained in the last so many iterations."""
        return self.loglik - self.logliks[-1 - iterations]

    def moved_to(self, problem: EStep) -> "Run":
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
        least_gain = max(tol, self.problem.eps) * self.problem.size if tol else -np.inf
        step = self._accelerated_step if accelerate else self._plain_step
        window = WINDOW if accelerate else 1

        while self.iterations < until and not self.stop_reason:
            assert self.expectation is not None
            has_moved = yield from step(self.expectation)
            if not has_moved:
                self._move(self.theta, self.expectation)
            if not has_moved or (self.iterations >= window and abs(self.gain(window)) < least_gain):
                yield from self._settle()

    def _move(self, theta: Floats, expectation: Expectation) -> None:
        # One statement, so that Ctrl-C never finds a model with another's log-likelihood.
        vars(self).update(theta=theta, expectation=expectation, logliks=[*self.logliks, expectation.loglik])

    def _plain_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        theta = self.space.canonical(self.space.maximise(self.theta, expectation))
        trial = yield self.space, theta
        if not trial.loglik > -np.inf:
            return False
        self._move(theta, trial)
        return True

    def _accelerated_step(self, expectation: Expectation) -> Generator[Point, Expectation, bool]:
        """Try the quasi-Newton step, then a shorter one, then plain EM. Returns whether any of them rose."""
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

    def _settle(self) -> Generator[Point, Expectation, None]:
        """Converge, unless the same model in its canonical parameters may have somewhere to go."""
        theta = self.space.canonical(self.theta)
        if theta is self.theta or self._accelerator is None:
            self.converged = True
            self.stop_reason = "converged"
            return
        self.expectation = yield self.space, theta
        self.theta = theta
        self._accelerator = None


class Runs:
    """The `live` runs of one fit of `problem`. They advance in step, so that one launch serves them all."""

    def __init__(self, problem: EStep, starts: Sequence[Start], options: Options) -> None:
        self.problem = problem
        self.options = options
        self.progress = Progress(options.progress)
        self.live = [Run(problem, *start) for start in starts]

    @property
    def best(self) -> Run:
        """The run with the highest log-likelihood."""
        return max(self.live, key=lambda run: run.loglik)

    def move_to(self, problem: EStep) -> None:
        """Begin again on other data, each run from where it stands."""
        self.live = [run.moved_to(problem) for run in self.live]

    def advance(self, problem: EStep, until: int, tol: float, stage: str) -> None:
        """Take every run, which is on `problem`, to iteration `until` or its end."""

        def answer(_: list[int], points: list[Point]) -> list[Expectation]:
            loglik = self.best.loglik + problem.offset
            is_shown = problem is self.problem and loglik > -np.inf
            self.progress.update(len(points), stage, loglik if is_shown else None)
            return problem.expect(points)

        lockstep([run.iterate(until, tol, self.options.accelerate) for run in self.live], answer)


def by_structure(runs: Iterable[Run]) -> list[list[Run]]:
    """Group the runs, best first within each group."""
    groups: dict[object, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.space.structure, []).append(run)
    return [sorted(group, key=lambda run: -run.loglik) for group in groups.values()]
