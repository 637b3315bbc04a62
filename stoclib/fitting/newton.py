"""Newton's method within bounds, to maximise many functions of a few parameters at once.

One iteration has two parts. A `Stencil` of function values around a point gives the gradient and the Hessian by finite
differences, and `bounded_moves` then finds the move to the maximum of that quadratic model. `Ascent` repeats the two
with a fixed stencil. `stable/newton.py` repeats them with a stencil that adapts to the curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .._arrays import Floats, Ints

_SHORTEST_MOVE = 1e-6  # as a fraction of a large move
_LEAST_CURVATURE = 1e-9  # in scaled parameters; it keeps a move finite where the function is flat


@dataclass(frozen=True)
class Box:
    """The region and the scales of a search. Each array has one entry for each parameter.

    `low` and `high` are the bounds, and `steps` are the steps of the finite differences. `large_moves` say how far one
    iteration may go. A search has not converged while its next move exceeds `longest_last_move` times `large_moves`.
    """

    low: Floats
    high: Floats
    steps: Floats
    large_moves: Floats
    longest_last_move: float = np.inf


class Stencil:
    """The points around each of `rows`, (row, parameter), whose function values determine a quadratic.

    `points` is (row, point, parameter). It holds the row itself, two neighbours along each axis, and one corner for
    each pair of axes. Next to a bound, both neighbours lie on the inner side.
    """

    def __init__(self, rows: Floats, box: Box) -> None:
        near = np.where(rows + box.steps > box.high, -box.steps, box.steps)
        is_one_sided = (rows - near < box.low) | (rows - near > box.high)
        far = np.where(is_one_sided, 2 * near, -near)
        self._near = (rows + near) - rows  # the steps as they are after rounding
        self._far = (rows + far) - rows

        axes = np.eye(rows.shape[1])
        self._pairs = list(combinations(range(len(axes)), 2))
        directions = np.array([np.zeros(len(axes)), *axes, *axes, *(axes[i] + axes[j] for i, j in self._pairs)])
        offsets = directions * self._near[:, None]
        offsets[:, 1 + len(axes) : 1 + 2 * len(axes)] = axes * self._far[:, None]
        self.points = np.clip(rows[:, None] + offsets, box.low, box.high)

    @np.errstate(all="ignore")
    def quadratics(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the value, the gradient and the Hessian at each row, given the function's `values` at `points`."""
        near = self._near
        count, size = near.shape
        values = values.reshape(count, -1)
        near_rises, far_rises, corner_rises = np.split(values[:, 1:] - values[:, :1], [size, 2 * size], axis=1)
        near_slopes = near_rises / near
        second_derivatives = 2 * (near_slopes - far_rises / self._far) / (near - self._far)
        hessians = second_derivatives[..., None] * np.eye(size)
        for (i, j), rises in zip(self._pairs, corner_rises.T, strict=True):
            mixed_difference = rises - near_rises[:, i] - near_rises[:, j]
            hessians[:, i, j] = hessians[:, j, i] = mixed_difference / (near[:, i] * near[:, j])
        return values[:, 0], near_slopes - second_derivatives * near / 2, hessians


def bounded_moves(rows: Floats, gradients: Floats, hessians: Floats, box: Box, units: Floats) -> tuple[Floats, Floats]:
    """Return the Newton move of each row within the bounds, (row, parameter), and the gain that it promises, (row,).

    A parameter that meets its bound stays there, and the move of the others is solved again (an active-set method).
    The parameters are divided by `units`, which should give them curvatures of similar size. A unit of 0 holds one.
    """
    lowest = box.low - rows
    highest = box.high - rows
    is_pressed = ((lowest >= 0) & (gradients <= 0)) | ((highest <= 0) & (gradients >= 0))
    is_moving = ~is_pressed & (units > 0)
    moves = np.zeros(rows.shape)
    while is_moving.any():
        scales = units * is_moving
        moves[is_moving] = 0.0
        slopes = scales * (gradients + np.einsum("rij,rj->ri", hessians, moves))
        curvatures, axes = np.linalg.eigh(-hessians * scales[:, None] * scales[..., None])
        # With absolute curvatures, the move is uphill at a saddle too.
        lengths = np.einsum("rij,ri->rj", axes, slopes) / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        moves += scales * np.einsum("rij,rj->ri", axes, lengths)
        moves /= np.abs(moves / box.large_moves).max(axis=1, keepdims=True, initial=1.0)
        is_blocked = (moves < lowest) | (moves > highest)
        moves = np.clip(moves, lowest, highest)
        is_moving &= ~is_blocked & is_blocked.any(axis=1, keepdims=True)

    # Where clipping has spoiled the move, follow the gradient instead.
    is_uphill = (gradients * moves).sum(axis=1, keepdims=True) > 0
    along_gradients = np.clip(gradients * units**2, -box.large_moves, box.large_moves)
    moves = np.where(is_uphill, moves, np.clip(along_gradients, lowest, highest))
    return moves, (gradients * moves).sum(axis=1) / 2


class Ascent:
    """Newton iterations that maximise function k from row k of `rows`, (function, parameter), for every k at once.

    `evaluate(indices, points)` returns the value of each indexed function at its point. A row has converged once its
    next move promises a gain below `least_gain`. That move is left in `moves`, and its gain in `promised_gains`.
    """

    def __init__(self, evaluate: Callable[[Ints, Floats], Floats], rows: Floats, box: Box, least_gain: Any) -> None:
        self._evaluate = evaluate
        self._box = box
        self._least_gains = np.broadcast_to(least_gain, len(rows))
        self.rows = np.clip(rows, box.low, box.high)
        self.values = np.full(len(rows), -np.inf)
        self.hessians = np.zeros((*rows.shape, rows.shape[1]))
        self.moves = np.zeros(rows.shape)
        self.promised_gains = np.zeros(len(rows))
        self.has_converged = np.zeros(len(rows), bool)
        self.is_going = np.ones(len(rows), bool)

    def step(self) -> None:
        """Try the move of every unfinished row. A move that gains nothing is shortened for the next step."""
        box = self._box
        active = np.flatnonzero(self.is_going)
        trials = np.clip(self.rows[active] + self.moves[active], box.low, box.high)
        stencil = Stencil(trials, box)
        indices = active.repeat(stencil.points.shape[1])
        with np.errstate(invalid="ignore", over="ignore"):
            at_points = self._evaluate(indices, stencil.points.reshape(indices.size, -1))
        values, gradients, hessians = stencil.quadratics(at_points)
        has_risen = (values > self.values[active]) & np.isfinite(hessians).all(axis=(1, 2))

        failed = active[~has_risen]
        self.moves[failed] /= 4
        self.is_going[failed] = np.abs(self.moves[failed] / box.large_moves).max(axis=1) > _SHORTEST_MOVE
        self.has_converged[failed] = ~self.is_going[failed] & (self.values[failed] > -np.inf)

        risen = active[has_risen]
        self.rows[risen] = trials[has_risen]
        self.values[risen] = values[has_risen]
        self.hessians[risen] = hessians[has_risen]
        moves, gains = bounded_moves(trials[has_risen], gradients[has_risen], hessians[has_risen], box, box.large_moves)
        self.moves[risen] = moves
        self.promised_gains[risen] = gains
        is_short = np.abs(moves / box.large_moves).max(axis=1) <= box.longest_last_move
        self.has_converged[risen] = is_short & (gains < self._least_gains[risen])
        self.is_going[risen] = ~self.has_converged[risen]
