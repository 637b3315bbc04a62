"""Matrix exponentials by repeated squaring, without subtraction, in plain numbers or in logarithms."""

import math
from collections.abc import Iterator

import numpy as np

from ._arrays import Floats

NO_LOG = -1e30  # stands for log 0, as in the kernels


class Plain:
    """Arithmetic on non-negative arrays. `Logarithmic` has the same operations on their log2."""

    zero = 0.0

    def of(self, values: Floats) -> Floats:
        """Return numbers in this representation."""
        return values

    def numbers(self, values: Floats) -> Floats:
        """Undo `of`."""
        return values

    def plus(self, a: Floats, b: Floats) -> Floats:
        """Add."""
        return a + b

    def times(self, a: Floats, b: Floats) -> Floats:
        """Multiply entry by entry."""
        return a * b

    def over(self, a: Floats, b: Floats) -> Floats:
        """Divide entry by entry."""
        return a / b

    def total(self, values: Floats, axis: int) -> Floats:
        """Sum along an axis, which stays."""
        return np.add.reduce(values, axis, keepdims=True)

    def product(self, a: Floats, b: Floats) -> Floats:
        """Multiply stacks of matrices."""
        return a @ b


class Logarithmic(Plain):
    """Many times slower, but with no range to leave."""

    zero = NO_LOG

    def of(self, values: Floats) -> Floats:
        return np.log2(values, out=np.full(np.shape(values), NO_LOG), where=values > 0)

    def numbers(self, values: Floats) -> Floats:
        return np.exp2(values)

    def plus(self, a: Floats, b: Floats) -> Floats:
        return np.logaddexp2(a, b)

    def times(self, a: Floats, b: Floats) -> Floats:
        return np.maximum(a + b, NO_LOG)

    def over(self, a: Floats, b: Floats) -> Floats:
        return np.where((a > NO_LOG / 2) & (b > NO_LOG / 2), a - b, NO_LOG)

    def total(self, values: Floats, axis: int) -> Floats:
        peak = values.max(axis, keepdims=True)
        return peak + np.log2(np.exp2(np.maximum(values - peak, -100)).sum(axis, keepdims=True))  # type: ignore[no-any-return]

    def product(self, a: Floats, b: Floats) -> Floats:
        if a.ndim > 2 or b.ndim > 2 or a.size * b.shape[-1] < 1 << 15:
            return self.total(self.times(a[..., None], b[..., None, :, :]), -2)[..., 0, :]
        # A large product: let BLAS do the entries that scaling rows and columns keeps in range.
        left, right = a.max(1, keepdims=True), b.max(0, keepdims=True)
        scaled = _flushed(a - left) @ _flushed(b - right)
        result = self.times(self.of(scaled), left + right)
        possible = (a > NO_LOG / 2).astype(np.float32) @ (b > NO_LOG / 2).astype(np.float32) > 0
        rows, columns = np.nonzero(possible & (scaled < 2.0**-400))
        step = max(1, (1 << 18) // len(b))
        for first in range(0, rows.size, step):
            i, j = rows[first : first + step], columns[first : first + step]
            result[i, j] = self.total(self.times(a[i], b.T[j]), 1)[:, 0]
        return np.where(possible, result, NO_LOG)


def _flushed(logs: Floats) -> Floats:
    return np.exp2(logs, out=np.zeros(logs.shape), where=logs > -500)


def arithmetic(logarithmic: bool) -> Plain:
    """Return one of the two representations."""
    return Logarithmic() if logarithmic else Plain()


def uniformised(rates: Floats) -> tuple[Floats, float]:
    """Return the stochastic matrix I + Q / q of off-diagonal `rates`, and q, which is a power of two."""
    leaving = rates.sum(axis=-1)
    q = math.ldexp(1.0, min(math.frexp(1.125 * float(leaving.max()))[1], 1023))
    return rates / q + np.eye(rates.shape[-1]) * (1 - leaving / q)[..., None], q


def rungs(stochastic: Floats, numbers: Plain) -> Iterator[Floats]:
    """Yield exp(P - I), its square, and so on without end.

    Rows are kept at a sum of 1: otherwise each squaring would double the rounding error of a slow state.
    """
    size = len(stochastic)
    # Start from a step so short that even a path through every state makes few jumps in it.
    hidden, identity = size.bit_length() + 1, numbers.of(np.eye(size))
    rung = identity
    for term in range(min(size + 11, 16), 0, -1):
        rung = numbers.plus(identity, numbers.product(numbers.of(stochastic / (term << hidden)), rung))
    while True:
        rung = numbers.over(rung, numbers.total(rung, -1))
        if hidden <= 0:
            yield rung
        rung, hidden = numbers.product(rung, rung), hidden - 1
