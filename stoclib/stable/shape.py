"""Host formulas for zeta = -beta tan(pi alpha / 2), the offset between the S0 and S1 parameterisations."""

import math
from decimal import Decimal, localcontext
from functools import lru_cache
from typing import Any

import numpy as np

from .._arrays import Floats
from . import pairs

MIN_ALPHA = 0.1  # the smallest alpha in a fit, in float32, and with shared nodes or a table
TINIEST_ALPHA = 1e-6
SMALL_ALPHA = 0.75  # below it the density has structure at every scale around zeta, so z is the coordinate

_PI = Decimal("3.141592653589793238462643383279502884197169399375")
_HALF_PI = (math.pi / 2, 6.123233995736766e-17)  # in double-double arithmetic
# Lambert's continued fraction is tan x = x / (1 - x^2 / (3 - x^2 / (5 - ...))). Up to pi/4, it is exact to 1e-21 if it
# goes down to _DEEPEST_ODD. Only the levels up to _DEEPEST_PAIRED_ODD need double-double arithmetic.
_DEEPEST_ODD = 23
_DEEPEST_PAIRED_ODD = 7
_DEEPEST_DECIMAL_ODD = 81  # for any angle up to pi, and 50 digits


def tangent(alpha: Any) -> Floats:
    """Return tan(pi alpha / 2); 0 at alpha = 1, where S1 has no such offset."""
    high, _ = _paired_tangent(alpha)
    return np.asarray(high)


def s0_minus_s1(alpha: Any, beta: Any, scale: Any) -> Floats:
    """Return a stable law's location in S0 minus its location in S1."""
    # Rounded once, so that the end of a support is where the kernels have it.
    mantissa, exponent = np.frexp(scale)
    offset, _ = pairs.product(pairs.product(_paired_tangent(alpha), (beta, 0.0)), (mantissa, 0.0))
    at_one = 2 / np.pi * np.log(scale) * beta * scale
    return np.asarray(np.where(alpha == 1, at_one, np.ldexp(offset, exponent)))


def has_z(alpha: Any, dtype: np.dtype[Any]) -> Any:
    """Return, for each alpha, whether the kernels take S1 values unconverted, as `has_z` in `law.cl` does."""
    return np.not_equal(alpha, 1) if dtype == np.float64 else np.asarray(alpha, dtype) < SMALL_ALPHA


@lru_cache(maxsize=64)
def zeta_parts(alpha: float, beta: float, dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return two reals whose sum is zeta to twice their precision."""
    with localcontext(prec=80):
        angle = _PI * Decimal(alpha) / 2
        fraction = Decimal(_DEEPEST_DECIMAL_ODD)
        for odd in range(_DEEPEST_DECIMAL_ODD - 2, 0, -2):
            fraction = odd - angle * angle / fraction
        zeta = -Decimal(beta) * (1 if alpha == 0.5 else angle / fraction)
        high = float(dtype.type(zeta))
        return high, float(zeta - Decimal(high))


def _paired_tangent(alpha: Any) -> pairs.Pair:
    """Return tan(pi alpha / 2) as a pair of floats. The angle is first reduced, exactly, to at most pi/4."""
    if np.ndim(alpha) == 0:
        return _paired_tangent_of_one(float(alpha))
    alpha = np.asarray(alpha, float)
    is_near_one = np.abs(alpha - 1) < 0.5  # there it is one over the tangent of the distance from 1
    reduced = np.where(is_near_one, np.abs(alpha - 1), np.minimum(alpha, 2 - alpha))
    angle, fraction = _lambert(reduced)
    numerator = np.where(is_near_one, fraction, angle)
    denominator = np.where(is_near_one & (alpha != 1), angle, fraction)
    high, low = pairs.quotient((numerator[0], numerator[1]), (denominator[0], denominator[1]))
    sign = np.sign(1 - alpha)
    return sign * high, sign * np.where(reduced == 0.5, 0.0, low)


@lru_cache(maxsize=64)
def _paired_tangent_of_one(alpha: float) -> pairs.Pair:
    """Return `_paired_tangent` of one alpha, in Python's floats, which are many times faster than NumPy's arrays."""
    if alpha == 1:
        return 0.0, 0.0
    sign = math.copysign(1.0, 1 - alpha)
    if abs(alpha - 1) == 0.5:
        return sign, 0.0
    if abs(alpha - 1) < 0.5:
        angle, fraction = _lambert(abs(alpha - 1))
        high, low = pairs.quotient(fraction, angle)
    else:
        high, low = pairs.quotient(*_lambert(min(alpha, 2 - alpha)))
    return sign * high, sign * low


def _lambert(quarter_turns: Any) -> tuple[pairs.Pair, pairs.Pair]:
    """Return the angle x, and the fraction x / tan x."""
    angle = pairs.product(_HALF_PI, (quarter_turns, 0.0))
    square = pairs.product(angle, angle)
    inner = float(_DEEPEST_ODD)
    for odd in range(_DEEPEST_ODD - 2, _DEEPEST_PAIRED_ODD, -2):
        inner = odd - square[0] / inner
    fraction = (inner, 0.0)
    for odd in range(_DEEPEST_PAIRED_ODD, 0, -2):
        fraction = pairs.difference((float(odd), 0.0), pairs.quotient(square, fraction))
    return angle, fraction
