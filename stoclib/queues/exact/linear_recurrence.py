"""The solution of x[n] = x[n - 1] R[1] + ... + x[n - L] R[L], for rows x and non-negative matrices R, at any n."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from ..._arrays import Floats, Ints
from ...numerics import markov
from . import qbd
from .costs import WorkBudget, cost

_TERMS = 13  # of the polynomial in n that stands for a window of L rows
_SLOW = 5.0  # a mode is slow if its logarithm changes by less over a window; the polynomial resolves such modes
_SETTLED = 1e-10  # the relative size of the other modes, when they are dropped
_FEW_ROWS = 256  # are computed between two looks at the last window
_UNDERFLOW = 1e-290


class _SlowModes(NamedTuple):
    """Coordinates for the windows that hold only slow modes. A window is flat, as (row, state)."""

    of_window: Floats  # (entry of the window, coordinate)
    to_window: Floats  # (coordinate, entry of the window)
    advance: Floats  # moves the coordinates on by one row


class LinearRecurrence:
    """A decaying solution. `ratios` is R[1] to R[L], and `first` is x[1 - L] to x[0].

    Rows are computed one by one until only slow modes are left. These may last for millions of rows, and are followed
    by the powers of a small matrix.
    """

    def __init__(self, ratios: Floats, first: Floats, budget: WorkBudget) -> None:
        self._order, self._states = first.shape
        self._ratios = ratios[::-1].copy()
        self._budget = budget
        self._rows = first
        self._modes: _SlowModes | None = None
        points = np.linspace(-1, 1, self._order)
        self._polynomials = np.linalg.qr(legendre.legvander(points, min(_TERMS, self._order) - 1))[0]  # orthonormal

    def at(self, indices: Ints) -> Floats:
        """Return x at the `indices`, which are at least 1 - L, as (index, state)."""
        rows = self._rows_until(int(indices.max(initial=0)))
        places = indices + self._order - 1
        values = rows[np.minimum(places, len(rows) - 1)]
        is_far = places >= len(rows)
        if is_far.any():
            values[is_far] = self._far(rows[-self._order :], places[is_far] - len(rows))
        return np.asarray(values)

    def _rows_until(self, index: int) -> Floats:
        """Return the rows up to `index`, or as many as `_far` needs."""
        rows = self._rows
        order = self._order
        stacked = self._ratios.reshape(-1, self._states)
        while len(rows) < index + order and (len(rows) == order or not self._has_settled(rows[-order:])):
            count = max(_FEW_ROWS, order, len(rows) // 4)
            self._budget.spend(count * cost(flops=12 * stacked.size, calls=2))
            rows = np.concatenate([rows, np.empty((count, self._states))])
            for place in range(len(rows) - count, len(rows)):
                rows[place] = rows[place - order : place].ravel() @ stacked
            self._rows = rows
        return rows

    def _has_settled(self, window: Floats) -> bool:
        if window.max() < _UNDERFLOW:
            return True
        scales = window.max(axis=0) + _UNDERFLOW
        if self._modes is None:
            smooth = self._polynomials @ (self._polynomials.T @ window)
            if (np.abs(smooth - window) > _SETTLED * scales).any():
                return False
            self._modes = self._slow_modes(scales / scales.max())
        slow = window.ravel() @ self._modes.of_window @ self._modes.to_window
        return bool((np.abs(slow.reshape(window.shape) - window) <= _SETTLED * scales).all())

    def _slow_modes(self, scales: Floats) -> _SlowModes:
        """Project the recurrence on the polynomials, and keep its slow modes: the others may grow, as an artefact.

        Each state is divided by its entry of `scales`, so that improbable states keep their digits.
        """
        polynomials = self._polynomials
        states = self._states
        size = polynomials.shape[1] * states
        self._budget.spend(cost(flops=45 * size**3 + 10_000 * size**2))
        shifting = markov.kron(polynomials[1:].T @ polynomials[:-1], np.eye(states))
        newest = np.tensordot(polynomials.T, self._ratios * scales[:, None] / scales, 1).reshape(size, states)
        advance = shifting + markov.kron(polynomials[-1:], newest)

        def is_slow(real: float, imaginary: float) -> bool:
            return bool(abs(np.log(complex(real + _UNDERFLOW, imaginary))) * self._order < _SLOW)

        _, vectors, count = linalg.schur(advance.T, sort=is_slow)
        vectors = vectors[:, :count]
        windows = polynomials @ vectors.T.reshape(count, polynomials.shape[1], states)
        flat = (count, self._order * states)
        of_window = (windows / scales).reshape(flat).T
        return _SlowModes(of_window, (windows * scales).reshape(flat), vectors.T @ advance @ vectors)

    def _far(self, window: Floats, skipped: Ints) -> Floats:
        """Return the rows that follow `window` after so many `skipped` rows."""
        modes = self._modes
        if modes is None or window.max() < _UNDERFLOW:
            return np.zeros((skipped.size, self._states))
        windows, places = np.divmod(skipped, self._order)
        distinct, which = np.unique(windows, return_inverse=True)
        coordinates = np.tile(window.ravel() @ modes.of_window, (distinct.size, 1))
        later = qbd.times_powers(coordinates, np.linalg.matrix_power(modes.advance, self._order), distinct + 1)
        rows = (later @ modes.to_window).reshape(distinct.size, *window.shape)
        return np.asarray(np.maximum(rows[which, places], 0.0))
