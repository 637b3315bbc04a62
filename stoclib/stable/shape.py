"""Host formulas for zeta, the offset between the S0 and S1 parameterisations."""

from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats

MIN_ALPHA = 0.1
SMALL_ALPHA = 0.75  # below it the density has structure at every scale around zeta, so z is the coordinate
_PI = Decimal("3.141592653589793238462643383279502884197169399375")
_HALF_PI = np.longdouble(str(_PI)) / 2


def tangent(alpha: Any) -> Floats:
    """Return tan(pi alpha / 2), from a reduced angle; 0 at alpha = 1, where S1 has no such offset."""
    return _long_tangent(alpha).astype(float)


def _long_tangent(alpha: Any) -> NDArray[np.longdouble]:
    alpha = np.asarray(alpha, np.longdouble)
    e = alpha - 1.0
    near_one = np.abs(e) < 0.5
    reduced = np.where(near_one, np.abs(e), np.minimum(alpha, 2.0 - alpha))
    size = np.where(reduced == 0.5, 1.0, np.tan(_HALF_PI * reduced))
    result: NDArray[np.longdouble] = -np.sign(e) * np.where(near_one, 1.0 / np.where(size > 0, size, 1.0), size)
    return result


def s0_minus_s1(alpha: Any, beta: Any, scale: Any) -> Floats:
    """Return a law's location in S0 less its location in S1."""
    # Rounded once, so that the end of a support is where the kernels have it.
    return np.asarray(np.where(alpha == 1, 2 / np.pi * np.log(scale), _long_tangent(alpha)) * beta * scale, float)


def has_z(alpha: Any, dtype: np.dtype[Any]) -> Any:
    """Return where kernels take S1 values as they are: HAS_Z of `cl/stable/law.cl`."""
    return np.not_equal(alpha, 1) if dtype == np.float64 else np.asarray(alpha, dtype) < SMALL_ALPHA


def zeta_parts(alpha: float, beta: float, dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return two reals whose sum is zeta to twice their precision, by Lambert's continued fraction."""
    with localcontext(prec=80):
        angle, fraction = _PI * Decimal(alpha) / 2, Decimal(81)
        for odd in range(79, 0, -2):
            fraction = odd - angle * angle / fraction
        zeta = -Decimal(beta) * (1 if alpha == 0.5 else angle / fraction)
        high = float(dtype.type(zeta))
        return high, float(zeta - Decimal(high))
