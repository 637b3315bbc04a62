"""Quasi-Newton steps on top of EM.

The EM step is the gradient times a diagonal matrix, which makes a good first guess at the inverse Hessian.
Limited-memory BFGS corrects it from the last steps taken (Byrd, Nocedal and Schnabel, "Representations of Quasi-Newton
Matrices and Their Use in Limited Memory Methods"). The coordinates are the square roots of the parameters: then no
parameter can turn negative, and one whose optimum is zero can reach it.
"""

from typing import Any

import numpy as np

from ..._arrays import Floats
from ...numerics import TINY
from .space import Expectation, Space

WINDOW = 5  # accelerated steps gain unevenly, so convergence is judged over several
PROPOSALS = 2  # quasi-Newton steps that are tried before a plain one
SHORTEST_BACKTRACK = 0.1  # a failed step is shortened to no less than this fraction
MEMORY = 30  # the steps that L-BFGS keeps
LONG_MEMORY = 120  # saves iterations on a flat likelihood, which repays the host's work if an E-step is costly
LEAST_CURVATURE = 0.1  # along a move, as a fraction of the gain that the gradient predicts (Powell's damping)
LARGEST_STRETCH = 30.0  # the largest factor on the EM step in the first guess at the inverse Hessian
# Far from the optimum the quadratic model is poor, so no root moves by more than (its size + SLACK) / CAUTION.
SLACK = 0.3
CAUTION = 1.5


class Accelerator:
    """Proposes the next parameters. The caller keeps a proposal only if the likelihood rises.

    `plain` is the plain EM step from the current point, and `slope` the derivative along the proposed direction.
    """

    plain: Floats
    slope: float

    def __init__(self, space: Space, theta: Floats, expectation: Expectation, memory: int = MEMORY) -> None:
        self._space = space
        self._memory = memory
        self._root = np.sqrt(theta)
        self._moves = np.empty((0, theta.size))  # s in the literature, a row for each step remembered
        self._changes = np.empty((0, theta.size))  # y: the decrease of the gradient over each step
        # The inverse of R, the upper triangle of the products of the moves with the changes.
        self._inverse: Floats = np.empty((0, 0))
        self._set_direction(theta, expectation, None)

    def propose(self, length: float) -> Floats:
        """Return the parameters `length` of the way along the quasi-Newton step."""
        self._proposed_root = self._root + length * self._direction
        theta = self._proposed_root * self._proposed_root
        theta[self._space.dependent] = self.plain[self._space.dependent]
        return self._space.project(theta)

    def accept(self, theta: Floats, expectation: Expectation, proposed: bool) -> None:
        """Move on to `theta`: the last proposal, or else the plain EM step."""
        root = np.copysign(np.sqrt(theta), self._proposed_root if proposed else self._root)
        move = root - self._root
        move[self._space.dependent] = 0.0
        self._root = root
        self._set_direction(theta, expectation, move)

    def change_data(self, theta: Floats, expectation: Expectation) -> None:
        """Keep the curvature for other data of the same kind, given their E-step at or near the current point.

        A parameter's curvature grows with its exposure, so each column of the changes is scaled by that.
        """
        growth = np.divide(expectation.exposure, self._exposure, out=np.ones(theta.size), where=self._exposure > 1)
        steps = zip(self._moves, self._changes * growth, strict=True)
        self._root = np.copysign(np.sqrt(theta), self._root)
        self.forget()
        for move, change in steps:
            self._remember(move, change)
        self._set_direction(theta, expectation, None)

    def forget(self) -> None:
        """Discard the stored steps, after the directions that they gave have failed."""
        self._moves = self._moves[:0]
        self._changes = self._changes[:0]
        self._inverse = self._inverse[:0, :0]

    @np.errstate(over="ignore", invalid="ignore")  # a step that is not finite is dropped below
    def _set_direction(self, theta: Floats, expectation: Expectation, move: Floats | None) -> None:
        """Find the gradient at a new point, learn from the `move` that led there, and set the next direction."""
        self.plain = self._space.maximise(theta, expectation)
        self._exposure: Floats = expectation.exposure
        size = np.abs(self._root)
        is_free = (size > 0) & (expectation.exposure > 0)
        is_free[self._space.dependent] = False
        em_step, diagonal, gradient = self._implied_gradient(size, expectation.exposure, is_free)
        if move is not None:
            self._update_bfgs(move, self._gradient, gradient)
        self._gradient: Floats = gradient

        step = self._quasi_newton_step(diagonal, gradient) if len(self._moves) else em_step
        step = np.where(is_free, step, 0.0)
        length = float((np.abs(step) / (size + SLACK)).max())
        self._direction = step / max(1.0, CAUTION * length) if length < np.inf else np.zeros(size.size)
        self.slope = float(gradient @ self._direction)

    def _implied_gradient(self, size: Floats, exposure: Floats, is_free: Any) -> tuple[Floats, Floats, Floats]:
        """Return the EM step of the roots, and the diagonal and the gradient whose product it is.

        The gradient is derived from the projected step, so it vanishes where a bound is active.
        """
        plain_size = np.sqrt(self.plain)
        step = np.where(is_free, plain_size - size, 0.0) * np.sign(self._root)
        diagonal = np.divide(size, 2 * exposure * (plain_size + size), out=np.zeros(size.size), where=is_free)
        gradient = np.divide(step, diagonal, out=np.zeros(size.size), where=diagonal > 0)
        return step, diagonal, gradient

    def _update_bfgs(self, move: Floats, gradient_before: Floats, gradient_after: Floats) -> None:
        change = gradient_before - gradient_after
        predicted = gradient_before @ move
        curvature = change @ move
        if predicted > 0 and curvature < LEAST_CURVATURE * predicted:  # flat or convex: damp the update
            change = change + (LEAST_CURVATURE * predicted - curvature) / predicted * gradient_before
        self._remember(move, change)

    def _remember(self, move: Floats, change: Floats) -> None:
        curvature = change @ move
        if not curvature > TINY:
            return
        kept = slice(1 - self._memory, None)
        earlier = self._inverse[kept, kept]
        self._inverse = np.zeros(np.add(earlier.shape, 1))
        self._inverse[:-1, :-1] = earlier
        self._inverse[:-1, -1] = earlier @ (self._moves[kept] @ change) / -curvature
        self._inverse[-1, -1] = 1 / curvature
        self._moves = np.concatenate([self._moves[kept], move[None]])
        self._changes = np.concatenate([self._changes[kept], change[None]])

    def _quasi_newton_step(self, diagonal: Floats, gradient: Floats) -> Floats:
        """The two-loop recursion, with each loop as one product with the inverse of R."""
        moves = self._moves
        changes = self._changes
        curvatures = 1 / self._inverse.diagonal()
        stretch = curvatures[-1] / (changes[-1] ** 2 @ diagonal + TINY)
        first_guess = diagonal * min(max(stretch, 1.0), LARGEST_STRETCH)

        first_loop = self._inverse @ (moves @ gradient)
        step = first_guess * (gradient - first_loop @ changes)
        second_loop = (curvatures * first_loop - changes @ step) @ self._inverse
        return step + second_loop @ moves
