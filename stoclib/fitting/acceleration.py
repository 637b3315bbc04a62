"""Quasi-Newton steps on top of EM.

The EM step is the gradient times a diagonal matrix, which makes a good first guess at the inverse
Hessian; limited-memory BFGS corrects it from the last steps taken. The coordinates are the square roots
of the parameters: there they cannot turn negative, and a parameter bound for zero gets there.
"""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from .._arrays import Floats
from .problem import Expectation, Space

_MEMORY = 30


class Accelerator:
    """Proposes the next parameters. The caller keeps a proposal only if the likelihood rises."""

    def __init__(self, space: Space, theta: Floats, expectation: Expectation) -> None:
        self._space, self._root = space, np.sqrt(theta)
        self._moves = self._changes = np.empty((0, theta.size))
        self._observe(theta, expectation)

    def propose(self, length: float) -> Floats:
        """Return the parameters `length` of the way along the quasi-Newton step."""
        root = self._root + length * self._direction
        self._signs = np.where(root < 0, -1.0, 1.0)
        theta = root * root
        theta[self._space.dependent] = self.plain[self._space.dependent]
        return self._space.project(theta)

    def accept(self, theta: Floats, expectation: Expectation, proposed: bool) -> None:
        """Move on to `theta`: the last proposal, or else the plain EM step."""
        root = np.sqrt(theta) * (self._signs if proposed else np.where(self._root < 0, -1.0, 1.0))
        move, gradient, self._root = root - self._root, self._gradient, root
        move[self._space.dependent] = 0.0
        self._observe(theta, expectation, move, gradient)

    def forget(self) -> None:
        """Drop the steps remembered, which have misled."""
        self._moves = self._changes = self._moves[:0]

    @np.errstate(over="ignore", invalid="ignore")  # a step that is not finite is dropped below
    def _observe(
        self, theta: Floats, expectation: Expectation, move: Floats | None = None, previous: Floats | None = None
    ) -> None:
        self.plain = self._space.maximise(theta, expectation)
        # The gradient, as the plain step implies it: it vanishes where a bound holds a parameter.
        size, exposure = np.abs(self._root), expectation.exposure
        live = (size > 0) & (exposure > 0)
        live[self._space.dependent] = False
        step = np.where(live, np.sqrt(self.plain) - size, 0.0) * np.sign(self._root)
        diagonal = np.divide(size, 2 * exposure * (np.sqrt(self.plain) + size), out=np.zeros(size.size), where=live)
        self._gradient = gradient = np.divide(step, diagonal, out=np.zeros(size.size), where=diagonal > 0)

        if move is not None and previous is not None:
            change = previous - gradient
            rise, curvature = previous @ move, change @ move
            if (
                rise > 0 and curvature < 0.1 * rise
            ):  # flat or convex along the move: pretend to a little curvature (Powell)
                change = change + (0.1 * rise - curvature) / rise * previous
            if change @ move > 0:
                self._moves = np.concatenate([self._moves[1 - _MEMORY :], move[None]])
                self._changes = np.concatenate([self._changes[1 - _MEMORY :], change[None]])
        if len(self._moves):
            moves, changes = self._moves, self._changes
            products = moves @ changes.T
            diagonal = diagonal * min(max(products[-1, -1] / (changes[-1] ** 2 @ diagonal + 1e-300), 1.0), 30.0)
            first = dtrtrs(products, moves @ gradient)[0]
            step = diagonal * (gradient - first @ changes)
            step = step + dtrtrs(products, products.diagonal() * first - changes @ step, trans=1)[0] @ moves
        step = np.where(live, step, 0.0)
        # Far from the optimum the model is poor: no root moves by much more than its own size.
        reach = float(np.max(np.abs(step) / (size + 0.3)))
        self._direction = step / max(1.0, 1.5 * reach) if np.isfinite(reach) else np.zeros(size.size)
        self.slope = float(gradient @ self._direction)
