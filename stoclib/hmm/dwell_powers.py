"""The matrices of 1, 2, 4, ... steps of a dwell, and the way back from derivatives by them.

    A[0] = exp((P - I) STEP),        A[j + 1] = A[j] A[j]

Arrays begin with the axes (model, observable state). `by_x` is the log-likelihood's derivative by x. For a product
C = A B, the chain rule gives by_A = by_C B' and by_B = A' by_C.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats
from ..numerics.exponentials import Logarithmic, Plain

STEP = 2.0**-8  # times the rate of uniformisation
_EXTRA_TERMS = 6  # of the series of one step, beyond those that reach every state
_LOST = 1e-150  # a square this much smaller than its root has lost entries


class FirstPower:
    """One step, by Horner's rule: exp(STEP P) = I + STEP P (I + STEP P / 2 (I + ...)).

    `matrix` is A[0], and `gone` the chance of a jump within the step, as (model, state, size, 1).
    """

    def __init__(self, stochastic: Floats, exits: Floats, numbers: Plain) -> None:
        self._numbers = numbers
        self._size = size = stochastic.shape[-1]
        # With one more state, in which a jump ends, nothing need be subtracted to find `gone`.
        extended = np.zeros((*stochastic.shape[:2], size + 1, size + 1))
        extended[..., :size, :size] = stochastic
        extended[..., :size, size] = exits
        extended[..., size, size] = 1.0

        identity = numbers.of(np.eye(size + 1))
        series = identity
        self._inner_series = []  # what each term multiplied, from the last term down
        for term in range(size + _EXTRA_TERMS, 0, -1):
            self._inner_series.append(series)
            series = numbers.plus(identity, numbers.product(numbers.of(extended * (STEP / term)), series))
        series = numbers.scaled(series, math.exp(-STEP))
        self.matrix = series[..., :size, :size]
        self.gone = series[..., :size, size:]

    def by_stochastic(self, by_matrix: Floats, stochastic: Floats, by_stochastic: Floats) -> Floats:
        """Return the derivative by P, given that by `matrix` and what is known of it already."""
        numbers = self._numbers
        size = self._size
        transposed = stochastic.mT
        by_series = numbers.scaled(by_matrix, math.exp(-STEP))
        for term, inner in enumerate(reversed(self._inner_series), 1):
            by_product = numbers.scaled(by_series, STEP / term)
            by_stochastic = numbers.plus(by_stochastic, numbers.product(by_product, inner[..., :size, :size].mT))
            by_series = numbers.product(transposed, by_product)
        return by_stochastic


class Power(NamedTuple):
    """A[j] is `matrix` times 2^`exponent`. The square that it came from was divided by `divisor` for that."""

    matrix: Floats
    exponent: Floats
    divisor: Floats


def squares(matrix: Floats, gone: Floats, count: int, numbers: Plain) -> tuple[list[Power], NDArray[np.bool_]]:
    """Return A[0] to A[count - 1], and for each model whether plain numbers have lost entries of them.

    A row and its share of `gone` are kept at a sum of 1, or a slow state's rounding error would double each time.
    """
    if isinstance(numbers, Logarithmic):
        return _squares_in_logarithms(matrix, gone, count, numbers), np.zeros(len(matrix), bool)
    powers = []
    exponent = np.zeros((*matrix.shape[:2], 1, 1))
    scale = exponent + 1
    for _ in range(count):
        row_sums = np.add.reduce(matrix, -1, keepdims=True)
        whole = row_sums * scale + gone
        divisor = np.maximum.reduce(row_sums, -2, keepdims=True, initial=_LOST)
        matrix = matrix / (whole * divisor)
        gone = gone / whole
        exponent = exponent + np.log2(divisor)
        powers.append(Power(matrix, exponent, divisor))

        scale = np.exp2(exponent)
        gone = gone + (matrix @ gone) * scale
        matrix = matrix @ matrix
        exponent = exponent + exponent
        scale = scale * scale
    divisors = np.concatenate([power.divisor for power in powers], axis=-1)
    return powers, np.asarray((divisors <= _LOST).any(axis=(1, 2, 3)))


def by_root(by_square: Floats, root: Floats, numbers: Plain) -> Floats:
    """Return the derivative by a matrix, given that by its square."""
    transposed = root.mT
    derivative: Floats = numbers.plus(numbers.product(by_square, transposed), numbers.product(transposed, by_square))
    return derivative


def _squares_in_logarithms(matrix: Floats, gone: Floats, count: int, numbers: Plain) -> list[Power]:
    powers = []
    zeros = np.zeros((*matrix.shape[:2], 1, 1))  # no exponent, and the logarithm of a divisor of 1
    for _ in range(count):
        whole = numbers.plus(numbers.total(matrix, -1), gone)
        matrix = numbers.over(matrix, whole)
        gone = numbers.over(gone, whole)
        powers.append(Power(matrix, zeros, zeros))
        gone = numbers.plus(gone, numbers.product(matrix, gone))
        matrix = numbers.product(matrix, matrix)
    return powers
