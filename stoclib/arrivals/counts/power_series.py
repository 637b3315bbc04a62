"""The matrices of small counts, as the coefficients of a power series.

    exp(D0 + z D1) = P[0] + P[1] z + P[2] z^2 + ...

P[n][i, j] is the probability of n arrivals in a unit of time and of ending in state j, from state i. The series is
truncated after the largest count. Its coefficients are stacked, in the shape (model, coefficient * state, state).
"""

from functools import lru_cache

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics.frechet import exponential

_LONGEST = 200  # the maximum number of rows in a series; the cost grows with its square
_SMALLEST_ACCURATE = 1e-80  # the exponential drops entries far below this


def is_suitable(counts: Ints, states: int) -> bool:
    """Return whether the series is the quicker way to these ascending counts."""
    return bool((counts[-1] + 1) * states <= _LONGEST)


class PowerSeries:
    """`matrices` has the shape (model, count, state, state). A model `is_accurate` if no matrix has underflowed."""

    def __init__(self, d0: Floats, d1: Floats, counts: Ints) -> None:
        models, states, _ = d0.shape
        self._counts = counts
        self._shape = (models, max(int(counts[-1]), 1) + 1, states, states)
        generator = np.zeros(self._shape)
        generator[:, 0] = d0
        generator[:, 1] = d1
        self._generator = generator.reshape(models, -1, states)
        # The scaling step of the exponential must be short both for the rates and for the largest count.
        self._norm = max(-2 * float(d0.min()), float(counts[-1]))

        value, _ = exponential(self._generator, product=_product, norm=self._norm)
        self.matrices: Floats = np.maximum(value.reshape(self._shape)[:, counts], 0.0)
        self.is_accurate = self.matrices.max(axis=(2, 3)).min(axis=1) > _SMALLEST_ACCURATE

    def gradients(self, matrices_gradient: Floats) -> tuple[Floats, Floats]:
        """Return the gradients with respect to D0 and D1, given the gradient with respect to `matrices`.

        The directions are stored in reverse order, so that the terms of all counts add up in the last two coefficients.
        """
        directions = np.zeros(self._shape)
        directions[:, -1 - self._counts] = matrices_gradient.mT
        _, derivative = exponential(self._generator, directions.reshape(self._generator.shape), _product, self._norm)
        coefficients = derivative.reshape(self._shape).mT
        return coefficients[:, -1], coefficients[:, -2]


def _product(first: Floats, second: Floats) -> Floats:
    """Multiply two truncated series, as a block Toeplitz matrix times a block column."""
    models, rows, states = first.shape
    padded = np.concatenate([first.reshape(models, -1), np.zeros((models, 1))], axis=1)
    return np.asarray(padded.take(_toeplitz_places(rows, states), axis=1) @ second)


@lru_cache(maxsize=8)
def _toeplitz_places(rows: int, states: int) -> Ints:
    """Return each Toeplitz entry's index in a flat series. Blocks above the diagonal index the appended zero."""
    power, state = np.divmod(np.arange(rows), states)
    lag = power[:, None] - power
    return np.where(lag >= 0, (lag * states + state[:, None]) * states + state, rows * states)
