"""Match three moments with the fewest phases (the structures of Bobbio, Horvath and Telek).

A distribution is scaled to mean 1, and described by the first Taylor coefficients of its moment generating function:
coefficient k is moment k divided by k!.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from .canonical import sorted_series
from .distribution import PhaseType

_TERMS = range(4)
_TOLERANCE = 1e-9  # relative, of a matched moment
_IMAGINARY_TOLERANCE = 1e-7  # the imaginary part that rounding gives a double root


def matched(first: float, second: float, third: float, max_phases: int) -> PhaseType:
    """Return a CF1 of at most `max_phases` phases with these raw moments."""
    moments = 1.0, first, second, third
    series = [moments[k] / first**k / math.factorial(k) for k in _TERMS]
    for phases in range(1, max_phases + 1):
        erlang_series = [math.comb(phases + k - 1, k) / phases**k for k in _TERMS]
        if np.allclose(series, erlang_series, rtol=_TOLERANCE, atol=0):
            return PhaseType.cf1(np.eye(phases)[0], np.full(phases, phases / first))
        if phases == 1:
            continue
        for always in 1, phases - 1:
            optional = phases - always
            found = _solve(series, always, optional)
            if found:
                probability, optional_mean, always_mean = found
                initial = np.zeros(phases)
                initial[0] = probability
                initial[optional] = 1 - probability
                means = np.repeat([optional_mean, always_mean], [optional, always]) * first
                return PhaseType.cf1(*sorted_series(initial, 1 / means))

    message = f"matching three moments of dist takes more than {max_phases} phases"
    squared_cv = second / first**2 - 1
    if 0 < squared_cv < 1 / max_phases:
        needed = math.ceil(1 / squared_cv - _TOLERANCE)
        message += f": its squared coefficient of variation, {squared_cv:.4g}, alone needs {needed}"
    raise ValueError(message)


def _solve(series: list[float], always: int, optional: int) -> tuple[float, float, float] | None:
    """Find Erlang times of these orders whose moment generating function has the coefficients `series`.

    One Erlang time is always taken, and the optional one precedes it with some probability. The result is that
    probability, the mean per phase of the optional time, and the mean per phase of the other; or None.

    Dividing the generating function by that of the Erlang that is always taken must leave the optional one's:

        rest[k] = probability binomial(optional + k - 1, k) optional_mean^k

    Each rest[k] is a polynomial in the unknown mean of the first Erlang. Eliminating the others gives a quartic.
    """
    reciprocal = [math.comb(always, j) * (-1 / always) ** j for j in _TERMS]
    _, *rest = [Polynomial([series[k - j] * reciprocal[j] for j in range(k + 1)]) for k in _TERMS]
    quartic = 3 * (optional + 1) * rest[0] * rest[2] - 2 * (optional + 2) * rest[1] ** 2
    for root in quartic.roots().astype(complex):
        mean = float(root.real)
        first, second, third = (float(polynomial(mean)) for polynomial in rest)
        if abs(root.imag) >= _IMAGINARY_TOLERANCE or min(mean, first, second) <= 0:
            continue
        optional_mean = 2 * second / (first * (optional + 1))
        probability = first / (optional * optional_mean)
        implied_third = second * optional_mean * (optional + 2) / 3  # rejects a root at which all of `rest` vanishes
        if probability <= 1 + 1e-10 and abs(third - implied_third) < _TOLERANCE * series[-1]:
            return min(probability, 1.0), optional_mean, mean / always
    return None
