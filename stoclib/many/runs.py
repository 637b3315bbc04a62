"""Thousands of runs of accelerated EM, in arrays whose last axis is the run.

The method is that of `fitting/acceleration.py`, with a matrix in place of the list of steps. After any number of BFGS
updates of a first guess D, the inverse Hessian is A D A' + C. So D can follow the EM step, while A and C remember.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.acceleration import CAUTION, LARGEST_STRETCH, LEAST_CURVATURE, SLACK
from ..fitting.runs import PROPOSALS, SHORTEST_BACKTRACK, WINDOW
from .cohort import Cohort, Expectations

_TINY = 1e-300
_MOST_IDLE_SHARE = 0.1  # of the runs in the arrays, before the stopped ones are taken out


@dataclass
class Runs:
    """Where each run stands. Vectors are (size, run), and matrices (size, size, run)."""

    sets: Ints
    root: Floats  # the square roots of the parameters, with signs
    loglik: Floats
    is_doubtful: Any
    plain: Floats  # the plain EM step from here
    gradient: Floats
    direction: Floats
    length: Floats  # of the next proposal, along the direction
    failures: Ints  # proposals in a row; after PROPOSALS comes the plain step
    carried: Floats  # A
    learned: Floats  # C
    stretch: Floats  # of the EM step, in D
    iterations: Ints
    earlier: Floats  # the log-likelihoods of the last WINDOW iterations, oldest first
    is_stuck: Any  # not even the plain step rises

    @classmethod
    def start(cls, cohort: Cohort, sets: Ints, theta: Floats) -> "Runs":
        """Return runs that begin at the columns of `theta`."""
        size, count = theta.shape
        runs = cls(
            sets=sets,
            root=np.sqrt(theta),
            loglik=np.empty(count),
            is_doubtful=np.empty(count, bool),
            plain=theta,
            gradient=np.zeros(theta.shape),
            direction=np.zeros(theta.shape),
            length=np.ones(count),
            failures=np.zeros(count, int),
            carried=np.eye(size)[..., None].repeat(count, axis=-1),
            learned=np.zeros((size, size, count)),
            stretch=np.ones(count),
            iterations=np.zeros(count, int),
            earlier=np.empty((WINDOW, count)),
            is_stuck=np.empty(count, bool),
        )
        runs.move_to(cohort)
        return runs

    @property
    def theta(self) -> Floats:
        """The parameters."""
        return self.root * self.root

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(getattr(self, entry.name)[..., chosen] for entry in fields(self)))

    def __setitem__(self, chosen: Any, others: "Runs") -> None:
        for entry in fields(self):
            getattr(self, entry.name)[..., chosen] = getattr(others, entry.name)

    def move_to(self, cohort: Cohort) -> None:
        """Begin again where they stand, on other data of the same sets. What they know of the curvature stays."""
        found = cohort.expect(self.sets, self.theta)
        self.iterations = np.zeros(self.sets.size, int)
        self.earlier = np.full(self.earlier.shape, -np.inf)
        self.is_stuck = found.loglik == -np.inf
        self._arrive(cohort, np.ones(self.sets.size, bool), self.root, found)

    @np.errstate(invalid="ignore")
    def has_converged(self, cohort: Cohort, tol: float) -> Any:
        """Return which runs have gained less than `tol` for each observation, over their last iterations."""
        least_gain = max(tol, cohort.eps) * cohort.sizes[self.sets]
        return self.is_stuck | (self.loglik - self.earlier[0] < least_gain)

    def advance(self, cohort: Cohort, until: int, tol: float) -> tuple[Ints, Floats]:
        """Take every run to iteration `until` or to convergence. Returns each step's run and log-likelihood."""
        risers = [np.empty(0, int)]
        logliks = [np.empty(0)]
        numbers = np.arange(self.sets.size)
        live = self
        while True:
            is_going = ~live.has_converged(cohort, tol) & (live.iterations < until)
            if is_going.mean() < 1 - _MOST_IDLE_SHARE:
                if live is not self:
                    self[numbers] = live
                if not is_going.any():
                    return np.concatenate(risers), np.concatenate(logliks)
                numbers = numbers[is_going]
                live = live[is_going]
                continue
            has_risen = live._try_a_step(cohort, is_going)
            risers.append(numbers[has_risen])
            logliks.append(live.loglik[has_risen])

    @np.errstate(all="ignore")  # a step that is not finite fails
    def _try_a_step(self, cohort: Cohort, is_going: Any) -> Any:
        """Try each run's quasi-Newton step, a shorter one, or plain EM. Returns which have risen."""
        is_plain = self.failures >= PROPOSALS
        proposed = self.root + self.length * self.direction
        theta = np.where(is_plain, self.plain, cohort.project(self.sets, proposed * proposed))
        found = cohort.expect(self.sets, theta)
        has_risen = is_going & (found.loglik > self.loglik)
        has_failed = is_going & ~has_risen

        # Shorten to the top of the parabola with this slope at 0, and this fall at `length`.
        promised = _dot(self.gradient, self.direction) * self.length
        shortening = np.fmax(SHORTEST_BACKTRACK, promised / (2 * (promised + self.loglik - found.loglik)))
        self.length = np.where(has_failed, self.length * shortening, self.length)
        self.failures = self.failures + has_failed
        self.is_stuck = self.is_stuck | (has_failed & is_plain)

        self._forget(has_risen & is_plain)
        self.iterations = self.iterations + has_risen
        self.earlier = np.where(has_risen, np.vstack([self.earlier[1:], self.loglik]), self.earlier)
        root = np.copysign(np.sqrt(theta), np.where(is_plain, self.root, proposed))
        self._arrive(cohort, has_risen, root, found)
        return has_risen

    @np.errstate(all="ignore")
    def _arrive(self, cohort: Cohort, is_moving: Any, root: Floats, found: Expectations) -> None:
        """Move some runs to `root`, learn from that move, and set their next direction."""
        size = np.abs(root)
        is_free = (size > 0) & (found.exposure > 0)
        plain = cohort.project(self.sets, np.where(is_free, found.counts / found.exposure, root * root))
        plain_size = np.sqrt(plain)
        diagonal = np.where(is_free, size / (2 * found.exposure * (plain_size + size)), 0.0)
        gradient = np.where(diagonal > 0, (plain_size - size) * np.sign(root) / diagonal, 0.0)
        self._remember(is_moving, root - self.root, gradient, diagonal)

        guessed = self.stretch * diagonal * np.einsum("ijr,ir->jr", self.carried, gradient)
        step = np.einsum("ijr,jr->ir", self.carried, guessed) + np.einsum("ijr,jr->ir", self.learned, gradient)
        step = np.where(is_free, step, 0.0)
        reach = (np.abs(step) / (size + SLACK)).max(axis=0)
        direction = step / np.maximum(1.0, CAUTION * reach)
        is_uphill = _dot(gradient, direction) > 0

        self.root = np.where(is_moving, root, self.root)
        self.loglik = np.where(is_moving, found.loglik, self.loglik)
        self.is_doubtful = np.where(is_moving, found.is_doubtful, self.is_doubtful)
        self.plain = np.where(is_moving, plain, self.plain)
        self.gradient = np.where(is_moving, gradient, self.gradient)
        self.direction = np.where(is_moving, direction, self.direction)
        self.length = np.where(is_moving, 1.0, self.length)
        self.failures = np.where(is_moving, np.where(is_uphill, 0, PROPOSALS), self.failures)

    def _remember(self, is_moving: Any, move: Floats, gradient: Floats, diagonal: Floats) -> None:
        """The BFGS update, with Powell's damping."""
        change = self.gradient - gradient
        promised = _dot(self.gradient, move)
        lacking = np.maximum(LEAST_CURVATURE * promised - _dot(change, move), 0.0)
        change = change + np.where(promised > 0, lacking / promised, 0.0) * self.gradient
        curvature = _dot(change, move)
        learns = is_moving & (curvature > 0) & (curvature < np.inf)
        change = np.where(learns, change, 0.0)
        scaled_move = np.where(learns, move / curvature, 0.0)

        self.carried -= scaled_move[:, None] * np.einsum("ijr,ir->jr", self.carried, change)
        expected_move = np.einsum("ijr,jr->ir", self.learned, change)
        weight = np.where(learns, _dot(change, expected_move) + curvature, 0.0)
        correction = scaled_move[:, None] * (weight / 2 * scaled_move - expected_move)
        self.learned += correction
        self.learned += correction.transpose(1, 0, 2)
        stretch = np.clip(curvature / (_dot(change * change, diagonal) + _TINY), 1.0, LARGEST_STRETCH)
        self.stretch = np.where(learns, stretch, self.stretch)

    def _forget(self, chosen: Any) -> None:
        """Drop what some runs have learned, which has misled them."""
        self.carried[..., chosen] = np.eye(len(self.root))[..., None]
        self.learned[..., chosen] = 0.0


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ir,ir->r", first, second))
