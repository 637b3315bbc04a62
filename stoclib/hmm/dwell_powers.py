"""The transition matrices over 1, 2, 4, ... steps of a dwell, and their adjoints.

    A[0] = exp((P - I) STEP),        A[j + 1] = A[j] A[j]

Arrays begin with the axes (model, observable state). `x_gradient` is the gradient of the log-likelihood with respect to
x. For a product C = A B, the chain rule gives A_gradient = C_gradient B' and B_gradient = A' C_gradient.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats
from ..numerics.exponentials import Logarithmic, Plain

STEP = 2.0**-8  # the length of a step, times the uniformisation rate
_EXTRA_TERMS = 6  # Taylor terms of one step, beyond the number needed to reach every state
_UNDERFLOW = 1e-150  # entries have underflowed in a square that is this much smaller than its root


class FirstPower:
    """The matrix of one step, by Horner's rule: exp(STEP P) = I + STEP P (I + STEP P / 2 (I + ...)).

    `matrix` is A[0], and `absorbed` is the probability of a jump within the step, as (model, state, size, 1).
    """

    def __init__(self, stochastic: Floats, exits: Floats, numbers: Plain) -> None:
        self._numbers = numbers
        self._size = size = stochastic.shape[-1]
        # Jumps lead to an extra absorbing state, so that `absorbed` is found without subtraction.
        extended = np.zeros((*stochastic.shape[:2], size + 1, size + 1))
        extended[..., :size, :size] = stochastic
        extended[..., :size, size] = exits
        extended[..., size, size] = 1.0

        identity = numbers.of(np.eye(size + 1))
        series = identity
        self._inner_series = []  # the inner sums of Horner's rule, from the last term down
        for term in range(size + _EXTRA_TERMS, 0, -1):
            self._inner_series.append(series)
            series = numbers.plus(identity, numbers.product(numbers.of(extended * (STEP / term)), series))
        series = numbers.scaled(series, math.exp(-STEP))
        self.matrix = series[..., :size, :size]
        self.absorbed = series[..., :size, size:]

    def adjoint(self, matrix_gradient: Floats, stochastic: Floats, stochastic_gradient: Floats) -> Floats:
        """Propagate the gradient with respect to `matrix` back to P, and return it added to `stochastic_gradient`."""
        numbers = self._numbers
        size = self._size
        transposed = stochastic.mT
        series_gradient = numbers.scaled(matrix_gradient, math.exp(-STEP))
        for term, inner in enumerate(reversed(self._inner_series), 1):
            product_gradient = numbers.scaled(series_gradient, STEP / term)
            from_term = numbers.product(product_gradient, inner[..., :size, :size].mT)
            stochastic_gradient = numbers.plus(stochastic_gradient, from_term)
            series_gradient = numbers.product(transposed, product_gradient)
        return stochastic_gradient


class Power(NamedTuple):
    """A[j], stored as `matrix` times 2^`exponent`. Normalising divided the square of A[j - 1] by `divisor`."""

    matrix: Floats
    exponent: Floats
    divisor: Floats


def squares(matrix: Floats, absorbed: Floats, count: int, numbers: Plain) -> tuple[list[Power], NDArray[np.bool_]]:
    """Return A[0] to A[count - 1], and for each model whether some of their entries have underflowed.

    Each row and its entry of `absorbed` are renormalised to sum to 1. Otherwise every squaring would double the
    rounding error of a slow state.
    """
    if isinstance(numbers, Logarithmic):
        return _squares_in_logarithms(matrix, absorbed, count, numbers), np.zeros(len(matrix), bool)
    powers = []
    exponent = np.zeros((*matrix.shape[:2], 1, 1))
    scale = exponent + 1
    for _ in range(count):
        row_sums = np.add.reduce(matrix, -1, keepdims=True)
        totals = row_sums * scale + absorbed
        divisor = np.maximum.reduce(row_sums, -2, keepdims=True, initial=_UNDERFLOW)
        matrix = matrix / (totals * divisor)
        absorbed = absorbed / totals
        exponent = exponent + np.log2(divisor)
        powers.append(Power(matrix, exponent, divisor))

        scale = np.exp2(exponent)
        absorbed = absorbed + (matrix @ absorbed) * scale
        matrix = matrix @ matrix
        exponent = exponent + exponent
        scale = scale * scale
    divisors = np.concatenate([power.divisor for power in powers], axis=-1)
    return powers, np.asarray((divisors <= _UNDERFLOW).any(axis=(1, 2, 3)))


def square_adjoint(square_gradient: Floats, root: Floats, numbers: Plain) -> Floats:
    """Return the gradient with respect to the matrix `root`, given the gradient with respect to its square."""
    from_left = numbers.product(square_gradient, root.mT)
    from_right = numbers.product(root.mT, square_gradient)
    gradient: Floats = numbers.plus(from_left, from_right)
    return gradient


def _squares_in_logarithms(matrix: Floats, absorbed: Floats, count: int, numbers: Plain) -> list[Power]:
    powers = []
    zeros = np.zeros((*matrix.shape[:2], 1, 1))  # no exponent, and the logarithm of a divisor of 1
    for _ in range(count):
        totals = numbers.plus(numbers.total(matrix, -1), absorbed)
        matrix = numbers.over(matrix, totals)
        absorbed = numbers.over(absorbed, totals)
        powers.append(Power(matrix, zeros, zeros))
        absorbed = numbers.plus(absorbed, numbers.product(matrix, absorbed))
        matrix = numbers.product(matrix, matrix)
    return powers
