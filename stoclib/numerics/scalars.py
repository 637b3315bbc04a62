"""Tools for calls with a single number, as `quad` and optimisers make them.

A kernel launch takes far longer than such a call should. So once a distribution has been evaluated a few times, the
device builds its table of polynomials. The host reads that table in plain Python, which for one number is far faster
than NumPy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats

CALLS_BEFORE_A_TABLE = 8  # that many launches take about as long as building the table

_MOST_STEPS = 60  # bisection alone would need no more
_SHORT_STEP = 1e-9  # Newton's method doubles the correct digits, so the step after this one would change nothing


def number_in(value: Any) -> float | None:
    """Return the real number that `value` is, or that it holds as its only entry; else None."""
    if isinstance(value, float | int | np.floating | np.integer) and not isinstance(value, np.timedelta64):
        return float(value)
    if type(value) is np.ndarray and value.size == 1 and value.dtype.kind in "fiu":
        return float(value.item())
    return None


def shaped_like(given: Any, result: float) -> Any:
    """Return a result as a NumPy scalar, or as an array if the argument was one."""
    if isinstance(given, np.ndarray) and given.ndim:
        return np.full(given.shape, result)
    return np.float64(result)


def chebyshev_to_powers(terms: int) -> Floats:
    """Return the matrix whose row k has the coefficients of 1, t, t^2, ... in Chebyshev's polynomial of degree k."""
    return np.array([np.pad(chebyshev.cheb2poly(row), (0, terms - 1 - k)) for k, row in enumerate(np.eye(terms))])


def polynomial(coefficients: Sequence[float], t: float) -> float:
    """Return a polynomial at `t`, by Horner's rule. Its `coefficients` begin with the highest power's."""
    value = 0.0
    for coefficient in coefficients:
        value = value * t + coefficient
    return value


def root(coefficients: Sequence[float], target: float) -> float:
    """Return the t in [-1, 1] at which a monotone polynomial comes nearest to `target`, by safeguarded Newton steps."""
    low = -1.0
    high = 1.0
    t = 0.0
    for _ in range(_MOST_STEPS):
        value = slope = 0.0
        for coefficient in coefficients:
            slope = slope * t + value
            value = value * t + coefficient
        if not slope:
            break
        step = (target - value) / slope
        if abs(step) < _SHORT_STEP:
            return t + step
        if step > 0:
            low = t
        else:
            high = t
        t = t + step if low < t + step < high else (low + high) / 2
    return t
