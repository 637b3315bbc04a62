"""Match three moments with the fewest phases (the structures of Bobbio, Horvath and Telek)."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from .canonical import sorted_series
from .distribution import PhaseType


def matched(first: float, second: float, third: float, most: int) -> PhaseType:
    """Return a CF1 of at most `most` phases with these raw moments."""
    series = [1.0, 1.0, second / first**2 / 2, third / first**3 / 6]  # of the generating function, at mean 1
    for phases in range(1, most + 1):
        if np.allclose(series, [math.comb(phases + k - 1, k) / phases**k for k in range(4)], rtol=1e-9, atol=0):
            return PhaseType.cf1(np.eye(phases)[0], np.full(phases, phases / first))
        for always in (1, phases - 1) if phases > 1 else ():
            if found := _solve(series, always, phases - always):
                chance, optional_mean, always_mean = found
                initial = np.zeros(phases)
                initial[0], initial[phases - always] = chance, 1 - chance
                means = np.repeat([optional_mean, always_mean], [phases - always, always])
                return PhaseType.cf1(*sorted_series(initial, 1 / (means * first)))
    variation = second / first**2 - 1
    least = (
        f": its squared coefficient of variation, {variation:.4g}, alone needs {math.ceil(1 / variation - 1e-9)}"
        if 0 < variation < 1 / most
        else ""
    )
    raise ValueError(f"matching three moments of dist takes more than {most} phases{least}")


def _solve(series: list[float], a: int, b: int) -> tuple[float, float, float] | None:
    """Find Erlang(a), preceded with some chance by Erlang(b): that chance, and the two means per phase.

    Dividing the generating function by that of Erlang(a) must leave the other's, which is a quartic equation.
    """
    rest = [Polynomial([series[k - j] * math.comb(a, j) * (-1 / a) ** j for j in range(k + 1)]) for k in range(4)]
    for root in (3 * (b + 1) * rest[1] * rest[3] - 2 * (b + 2) * rest[2] ** 2).roots().astype(complex):
        mean = float(root.real)
        _, w1, w2, w3 = (float(np.polyval(part.coef[::-1].astype(float), mean)) for part in rest)
        if abs(root.imag) < 1e-7 and min(mean, w1, w2) > 0:
            optional = 2 * w2 / (w1 * (b + 1))
            third = w2 * optional * (b + 2) / 3  # a root where all the rest vanishes is no solution
            if (chance := w1 / (b * optional)) <= 1 + 1e-10 and abs(w3 - third) < 1e-9 * series[3]:
                return min(chance, 1.0), optional, mean / a
    return None
