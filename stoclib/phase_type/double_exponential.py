"""A density as weighted values, by double-exponential quadrature (Okamura and Dohi, section 5.2)."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats
from ..numerics import TINY

_STEPS = 2.0 ** -np.arange(6, 16)  # of the trapezoidal rule in u, which are tried until the mass converges
_REACH = 7.0  # the range of u towards a finite end; beyond it the nodes underflow
_REACH_TO_INFINITY = 60.0  # towards infinity the nodes grow only exponentially, which suits a light tail
_NEGLIGIBLE_WEIGHT = 6.4e-15  # per unit of u


def weighted_values(dist: Any) -> tuple[Floats, Floats, Floats]:
    """Return values, their weights and the density there, for a frozen SciPy distribution or a function."""
    function = getattr(dist, "pdf", dist)
    if not callable(function):
        raise ValueError(f"dist must be a frozen SciPy distribution or a density function, not {dist!r}")
    low, high = support_of(dist)
    density = guarded(function)
    scale = float(dist.ppf(0.5)) - low if hasattr(dist, "ppf") else _median(density)

    mass = np.nan
    for step in _STEPS:
        with np.errstate(over="ignore", invalid="ignore"):
            offsets, slopes = _half_line(scale, step) if high == np.inf else _interval(high - low, step)
        inside = (offsets > TINY) & (slopes > 0) & (slopes < 1 / TINY)
        values = low + offsets[inside]
        densities = density(values)
        weights = densities * slopes[inside] * step
        previous_mass = mass
        mass = weights.sum()
        if abs(mass - previous_mass) < 1e-10 and mass > 0.5:
            break
    if not abs(mass - 1) < 1e-3:
        raise ValueError(f"dist must be a density on the positive numbers, but it integrates to {mass:.6g} there")
    kept = weights > _NEGLIGIBLE_WEIGHT * step
    return values[kept], weights[kept] / weights[kept].sum(), densities[kept]


def support_of(dist: Any) -> tuple[float, float]:
    """Return the ends of the support, after checking that `dist` is a distribution of non-negative times."""
    if not hasattr(dist, "support"):
        return 0.0, np.inf
    try:
        low, high = map(float, dist.support())
    except TypeError:
        raise ValueError("dist must be one frozen distribution, with its parameters given") from None
    if low >= 0:
        return low, high
    if not (hasattr(dist, "cdf") and dist.cdf(0.0) < 1e-6):  # tolerate a negligible mass below zero
        raise ValueError(f"dist must be a distribution of non-negative times, but its support starts at {low}")
    return 0.0, high


def _half_line(scale: float, step: float) -> tuple[Floats, Floats]:
    """Return the nodes' distances from the lower end of an unbounded support, and their derivatives in u."""
    u = np.arange(-_REACH, _REACH_TO_INFINITY, step)
    offsets = scale * np.exp(np.pi / 2 * (u + 1 - np.exp(-u)))
    return offsets, offsets * np.pi / 2 * (1 + np.exp(-u))


def _interval(length: float, step: float) -> tuple[Floats, Floats]:
    """Return the nodes' distances from the lower end of a finite support, and their derivatives in u (tanh-sinh)."""
    u = np.arange(-_REACH, _REACH, step)
    offsets = length / (1 + np.exp(-np.pi * np.sinh(u)))
    offsets_from_end = length / (1 + np.exp(np.pi * np.sinh(u)))
    return offsets, offsets * (offsets_from_end / length) * np.pi * np.cosh(u)


def guarded(function: Callable[[Any], Any]) -> Callable[[Floats], Floats]:
    """Wrap a user's density so that it survives extreme arguments, and accepts arrays even if it takes only scalars."""

    def scalar_density(x: float) -> float:
        try:
            return float(function(x))
        except ArithmeticError:
            return 0.0

    def density(x: Floats) -> Floats:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                densities = np.broadcast_to(np.asarray(function(x), float), x.shape)
            except (TypeError, ValueError):
                densities = np.array([scalar_density(value) for value in x.tolist()])
        if (densities < 0).any():
            raise ValueError(f"dist must be a density, but it is {densities.min():.6g} at {x[densities.argmin()]:.6g}")
        return np.where(np.isfinite(densities), densities, 0.0)  # a loss that matters shows in the total mass

    return density


def _median(density: Callable[[Floats], Floats]) -> float:
    grid = np.exp2(np.arange(-6400, 6400) / 64)
    mass = np.cumsum(density(grid) * grid)
    return float(grid[np.searchsorted(mass, mass[-1] / 2)])
