"""Newton's method within bounds, for many functions of a few parameters at once. Derivatives come from differences."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .._arrays import Floats, Ints

_SHRINKING = 0.25  # of a move that failed
_SHORTEST_MOVE = 1e-6  # in large moves
_FLATTEST = 1e-9  # the least curvature that a move counts on, for each large move squared


@dataclass(frozen=True)
class Box:
    """For each parameter: its bounds, the `steps` of its differences, and what a large move is.

    The last move of a climb is at most `longest_last_move` large ones.
    """

    low: Floats
    high: Floats
    steps: Floats
    large_moves: Floats
    longest_last_move: float = np.inf


class Ascent:
    """Each of the `rows` climbs the function of its number. `evaluate(numbers, rows)` gives many values at once.

    A row has converged once its next move promises less than `least_gain`. That move is left in `moves`, and
    what it promises in `promised_gains`.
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
        """Try the move of every row that is still going."""
        live = np.flatnonzero(self.is_going)
        trials = self.rows[live] + self.moves[live]
        values, gradients, hessians = self._quadratics(live, trials)
        has_risen = (values > self.values[live]) & np.isfinite(hessians).all(axis=(1, 2))

        failed = live[~has_risen]
        self.moves[failed] *= _SHRINKING
        self.is_going[failed] = np.abs(self.moves[failed] / self._box.large_moves).max(axis=1) > _SHORTEST_MOVE
        self.has_converged[failed] = ~self.is_going[failed] & (self.values[failed] > -np.inf)

        risen = live[has_risen]
        self.rows[risen] = trials[has_risen]
        self.values[risen] = values[has_risen]
        self.hessians[risen] = hessians[has_risen]
        self.moves[risen], promised = self._moves(trials[has_risen], gradients[has_risen], hessians[has_risen])
        self.promised_gains[risen] = promised
        is_short = np.abs(self.moves[risen] / self._box.large_moves).max(axis=1) <= self._box.longest_last_move
        self.has_converged[risen] = is_short & (promised < self._least_gains[risen])
        self.is_going[risen] = ~self.has_converged[risen]

    @np.errstate(invalid="ignore", over="ignore")
    def _quadratics(self, numbers: Ints, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Evaluate a centre, two neighbours along each axis, and a corner for each pair of axes.

        Beside a bound the centre lies a step inside it, and the quadratic is carried on to the row.
        """
        box = self._box
        count, size = rows.shape
        pairs = list(combinations(range(size), 2))
        along = np.diag(box.steps)
        offsets = np.array([np.zeros(size), *along, *-along, *(along[i] + along[j] for i, j in pairs)])
        centres = np.clip(rows, box.low + box.steps, box.high - box.steps)
        points = np.clip(centres[:, None] + offsets, box.low, box.high).reshape(-1, size)
        values = self._evaluate(numbers.repeat(len(offsets)), points).reshape(count, -1)

        ahead, behind, corners = np.split(values[:, 1:] - values[:, :1], [size, 2 * size], axis=1)
        gradients = (ahead - behind) / (2 * box.steps)
        hessians = (ahead + behind)[..., None] * np.eye(size)
        for (i, j), corner in zip(pairs, corners.T, strict=True):
            hessians[:, i, j] = hessians[:, j, i] = corner - ahead[:, i] - ahead[:, j]
        hessians /= np.outer(box.steps, box.steps)

        shifts = rows - centres
        changes = np.einsum("rij,rj->ri", hessians, shifts)
        return values[:, 0] + ((gradients + changes / 2) * shifts).sum(axis=1), gradients + changes, hessians

    def _moves(self, rows: Floats, gradients: Floats, hessians: Floats) -> tuple[Floats, Floats]:
        """Return the moves to the tops of the quadratics, and the gains that they promise."""
        box = self._box
        is_held = np.zeros(rows.shape, bool)
        wanted = gradients
        for _ in range(2):  # hold what the gradient presses against a bound, and then what the move does
            is_held |= ((rows <= box.low) & (wanted <= 0)) | ((rows >= box.high) & (wanted >= 0))
            units = box.large_moves * ~is_held
            curvatures, axes = np.linalg.eigh(-hessians * units[:, None] * units[..., None])
            # With absolute curvatures, the move is uphill at a saddle too.
            lengths = np.einsum("rij,ri->rj", axes, gradients * units) / np.maximum(np.abs(curvatures), _FLATTEST)
            wanted = units * np.einsum("rij,rj->ri", axes, np.clip(lengths, -1.0, 1.0))

        with np.errstate(divide="ignore", invalid="ignore"):
            rooms = np.where(wanted > 0, box.high - rows, box.low - rows) / wanted
        shares = np.where(rooms > 0, rooms, 1.0).min(axis=1, keepdims=True, initial=1.0)  # until the first bound
        moves = np.clip(rows + (shares + _SHORTEST_MOVE) * wanted, box.low, box.high) - rows
        return moves, (gradients * wanted).sum(axis=1) / 2
