"""Matrix exponentials by repeated squaring, without subtraction, in plain numbers or in logarithms."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Floats

NO_LOG = -1e30  # stands for log 0, as in the kernels

_RATE_MARGIN = 1.125  # keeps P's diagonal away from zero, where it would have no relative accuracy
_NEGLIGIBLE_LOG = -100  # a term this far below the largest changes no sum
_SMALL_PRODUCT = 1 << 15  # terms; a larger product of logarithms is worth handing to BLAS
_TERMS_AT_ONCE = 1 << 18  # bounds the memory
_FLUSHED_LOG = -500  # of an entry: the product of two larger ones is a normal number
TERMS_OF_A_FRACTION = 20  # of the Taylor series for a fraction of one step
_FOREVER = 1e40  # steps of the uniformised chain; a longer time is cut to this
_TRUSTED = 2.0**-400  # a scaled sum above it is not visibly changed by entries that were flushed to zero


class Plain:
    """Arithmetic on non-negative arrays. `Logarithmic` has the same operations on their log2."""

    zero = 0.0
    plus: Any = staticmethod(np.add)
    times: Any = staticmethod(np.multiply)  # entry by entry
    over: Any = staticmethod(np.divide)
    product: Any = staticmethod(np.matmul)  # of stacks of matrices
    scaled: Any = staticmethod(np.multiply)  # by a plain positive number

    def of(self, values: Floats) -> Floats:
        """Return plain numbers converted to this representation."""
        return values

    def numbers(self, values: Floats) -> Floats:
        """Return plain numbers, given `values` in this representation."""
        return values

    def total(self, values: Floats, axis: int) -> Floats:
        """Return the sum along an axis, which is kept with length 1."""
        return np.add.reduce(values, axis, keepdims=True)


class Logarithmic(Plain):
    """The same arithmetic on base-2 logarithms. It is many times slower, but cannot overflow or underflow."""

    zero = NO_LOG
    plus: Any = staticmethod(np.logaddexp2)

    def of(self, values: Floats) -> Floats:
        return np.log2(values, out=np.full(np.shape(values), NO_LOG), where=values > 0)

    def numbers(self, values: Floats) -> Floats:
        return np.exp2(values)

    def times(self, a: Floats, b: Floats) -> Floats:
        return np.maximum(a + b, NO_LOG)

    def scaled(self, values: Floats, factor: float) -> Floats:
        return values + math.log2(factor)

    def over(self, a: Floats, b: Floats) -> Floats:
        return np.where(_is_positive(a) & _is_positive(b), a - b, NO_LOG)

    def total(self, values: Floats, axis: int) -> Floats:
        peak = values.max(axis, keepdims=True)
        terms = np.exp2(np.maximum(values - peak, _NEGLIGIBLE_LOG))
        total: Floats = peak + np.log2(terms.sum(axis, keepdims=True))
        return total

    def product(self, a: Floats, b: Floats) -> Floats:
        if a.ndim == b.ndim == 2 and a.size * b.shape[-1] >= _SMALL_PRODUCT:
            return self._large_product(a, b)
        terms = self.times(a[..., None], b[..., None, :, :])
        return self.total(terms, -2)[..., 0, :]

    def _large_product(self, a: Floats, b: Floats) -> Floats:
        """Let BLAS do the entries that scaling rows and columns keeps in range, and redo the others term by term."""
        row_peaks = a.max(1, keepdims=True)
        column_peaks = b.max(0, keepdims=True)
        scaled = _flushed(a - row_peaks) @ _flushed(b - column_peaks)
        result = self.times(self.of(scaled), row_peaks + column_peaks)

        has_terms = _is_positive(a).astype(np.float32) @ _is_positive(b).astype(np.float32) > 0
        rows, columns = np.nonzero(has_terms & (scaled < _TRUSTED))
        step = max(1, _TERMS_AT_ONCE // len(b))
        for first in range(0, rows.size, step):
            i = rows[first : first + step]
            j = columns[first : first + step]
            result[i, j] = self.total(self.times(a[i], b.T[j]), 1)[:, 0]
        return np.where(has_terms, result, NO_LOG)


def arithmetic(logarithmic: bool) -> Plain:
    """Return the `Logarithmic` or the `Plain` arithmetic."""
    return Logarithmic() if logarithmic else Plain()


def uniformised(rates: Floats, exits: Any = 0.0) -> tuple[Floats, float]:
    """Return P = I + Q / q, and q, a power of two. Q has the off-diagonal `rates`, and its rows sum to -`exits`."""
    leaving = rates.sum(axis=-1) + exits
    _, exponent = math.frexp(_RATE_MARGIN * float(leaving.max()))
    q = math.ldexp(1.0, min(exponent, 1023))  # a larger exponent overflows
    staying = np.eye(rates.shape[-1]) * (1 - leaving / q)[..., None]
    return rates / q + staying, q


def powers(stochastic: Floats, numbers: Plain) -> Iterator[Floats]:
    """Yield exp(P - I), its square, and so on without end.

    Rows are kept at a sum of 1: otherwise each squaring would double the rounding error of a slow state.
    """
    size = len(stochastic)
    # Start from a step so short that even a path through every state makes few jumps in it.
    halvings = size.bit_length() + 1
    identity = numbers.of(np.eye(size))
    power = identity
    for term in range(min(size + 11, 16), 0, -1):  # Horner's rule: a term for each state and 11 more, up to 16
        power = numbers.plus(identity, numbers.product(numbers.of(stochastic / (term << halvings)), power))
    while True:
        power = numbers.over(power, numbers.total(power, -1))
        if halvings <= 0:
            yield power
        power = numbers.product(power, power)
        halvings -= 1


def without_tiny(values: Floats) -> Floats:
    """Set the entries whose squares would be subnormal, and so slow, to 0, in place. No value may be negative."""
    values[values < 1e-150] = 0.0
    return values


def distributions(start: Floats, rates: Floats, times: Floats) -> Floats:
    """Return the state distribution at each of `times`, (time, state), of a chain with these off-diagonal `rates`."""
    stochastic, rate = uniformised(rates)
    return _distributions(start, stochastic, rate, powers(stochastic, Plain()), times)


class Evolution:
    """Computes `distributions` for a chain that is evaluated many times, and caches the powers of its matrix."""

    def __init__(self, rates: Floats) -> None:
        self._stochastic, self._rate = uniformised(rates)
        self._known = [next(powers(self._stochastic, Plain()))]

    def distributions(self, start: Floats, times: Floats) -> Floats:
        """Return the state distribution at each of `times`, (time, state), given the one at time 0."""
        return _distributions(start, self._stochastic, self._rate, self._powers(), times)

    def _powers(self) -> Iterator[Floats]:
        known = list(self._known)  # another thread may be at work too
        yield from known
        while True:
            square = known[-1] @ known[-1]
            square /= square.sum(axis=1, keepdims=True)
            if not np.array_equal(square, known[-1]):  # else the chain has settled
                known.append(square)
                self._known = list(known)
            yield square


def _distributions(start: Floats, stochastic: Floats, rate: float, squares: Iterator[Floats], times: Floats) -> Floats:
    """Return the state distributions, (time, state).

    A Taylor series covers the fraction of a step in each time. One of the `squares` covers each bit of the whole steps.
    """
    steps, fractions = np.divmod(np.minimum(times, _FOREVER / rate) * rate, 1.0)
    terms = [start]
    for k in range(1, TERMS_OF_A_FRACTION):
        terms.append(terms[-1] @ stochastic / k)
    weights = np.exp(-fractions)[:, None] * fractions[:, None] ** np.arange(TERMS_OF_A_FRACTION)
    rows: Floats = np.asarray(weights @ np.array(terms), float)
    while steps.any():
        power = without_tiny(next(squares))
        steps, digits = np.divmod(steps, 2)
        rows[digits > 0] = rows[digits > 0] @ power
    return rows


def _is_positive(logs: Floats) -> Any:
    return logs > NO_LOG / 2


def _flushed(logs: Floats) -> Floats:
    return np.exp2(logs, out=np.zeros(logs.shape), where=logs > _FLUSHED_LOG)
