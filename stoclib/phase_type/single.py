"""Evaluate a distribution at single values on the host, from the tables of `cl/phase_type/table.cl`.

This serves a distribution that is called many times. The device tabulates an octave when it is first needed. A method
returns None where there is no table, and the caller then runs the kernels.
"""

import math
from bisect import bisect_right
from functools import cached_property

import numpy as np

from ..numerics import scalars
from . import table
from .evaluation import DENSITY, LOG_ODDS, Evaluator

_REACH = 64  # octaves of steps, on each side of 1
_Octave = tuple[list[list[float]], list[float]]


class OctaveReader:
    """The tables of one distribution, for one target."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._octaves: dict[tuple[int, int], _Octave] = {}
        self._calls = 0

    def logarithm(self, x: float, sign: int) -> float | None:
        """Return the log of the density (`sign` 0), the cdf (1) or the sf (-1)."""
        rate = self._evaluator.rate
        steps = x * rate
        if not (self._is_in_use() and 2.0**-_REACH < steps < 2.0**_REACH):
            return None
        mantissa, exponent = math.frexp(steps)  # the mantissa is from 1/2 to 1
        pieces, _ = self._octave(LOG_ODDS if sign else DENSITY, exponent - 1)
        if not pieces:
            return None
        piece, place = divmod((2 * mantissa - 1) * len(pieces), 1)
        value = scalars.polynomial(pieces[int(piece)], 2 * place - 1)
        if not sign:
            return value + math.log(rate)  # from the density per step
        log_odds = sign * value
        return min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))

    def quantile(self, p: float, sign: int) -> float | None:
        """Return the quantile of a lower (`sign` 1) or an upper (-1) tail probability."""
        if not (self._is_in_use() and 0 < p < 1):
            return None
        log_odds = sign * (math.log(p) - math.log1p(-p))
        powers_below = bisect_right(self._at_powers_of_two, log_odds)
        if powers_below in (0, len(self._at_powers_of_two)):
            return None
        exponent = powers_below - 1 - _REACH
        pieces, left_ends = self._octave(LOG_ODDS, exponent)
        if not pieces:
            return None
        piece = max(bisect_right(left_ends, log_odds) - 1, 0)
        place = (scalars.root(pieces[piece], log_odds) + 1) / 2
        return math.ldexp(1 + (piece + place) / len(pieces), exponent) / self._evaluator.rate

    def _is_in_use(self) -> bool:
        self._calls += 1
        return self._calls > scalars.CALLS_BEFORE_A_TABLE

    @cached_property
    def _at_powers_of_two(self) -> list[float]:
        steps = np.ldexp(1.0, np.arange(-_REACH, _REACH + 1))
        return list(self._evaluator.exact(steps)[LOG_ODDS].tolist())

    def _octave(self, row: int, exponent: int) -> _Octave:
        """Return the polynomials of an octave's equal pieces, and the value of each at its left end.

        The coefficients run from the highest power down.
        """
        if (row, exponent) not in self._octaves:
            pieces = table.OctaveTable(self._evaluator, row, exponent, exponent).powers()[:, ::-1].tolist()
            self._octaves[row, exponent] = pieces, [scalars.polynomial(piece, -1.0) for piece in pieces]
        return self._octaves[row, exponent]
