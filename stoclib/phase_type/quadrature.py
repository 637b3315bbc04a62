"""A density as weighted values, by double-exponential quadrature (Okamura and Dohi, section 5.2)."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats

_NEGLIGIBLE = 1e-16


def weighted_values(dist: Any) -> tuple[Floats, Floats, Floats]:
    """Return values, their weights and the density there, for a frozen SciPy distribution or a function."""
    function = getattr(dist, "pdf", dist)
    if not callable(function):
        raise ValueError(f"dist must be a frozen SciPy distribution or a density function, not {dist!r}")
    try:
        low, high = map(float, dist.support()) if hasattr(dist, "support") else (0.0, np.inf)
    except TypeError:
        raise ValueError("dist must be one frozen distribution, with its parameters given") from None
    if not low >= 0:
        if not (hasattr(dist, "cdf") and dist.cdf(0.0) < 1e-6):
            raise ValueError(f"dist must be a distribution of non-negative times, but its support starts at {low}")
        low = 0.0
    density = _guarded(function)
    scale = float(dist.ppf(0.5)) - low if hasattr(dist, "ppf") else _median(density)
    masses = [np.nan, np.nan]
    for halvings in range(6, 16):
        u = np.arange(-7 << halvings, (60 if high == np.inf else 7) << halvings) / (1 << halvings)
        with np.errstate(over="ignore", invalid="ignore"):
            if high == np.inf:
                rise = scale * np.exp(np.pi / 2 * (u + 1 - np.exp(-u)))
                slope = rise * np.pi / 2 * (1 + np.exp(-u))
            else:
                rise, fall = (high - low) / (1 + np.exp(np.pi * np.outer([-1, 1], np.sinh(u))))
                slope = rise * (fall / (high - low)) * np.pi * np.cosh(u)
        inside = (rise > 1e-300) & (slope > 0) & (slope < 1e300)
        values = low + rise[inside]
        heights = density(values)
        weights = heights * slope[inside] / (1 << halvings)
        masses.append(weights.sum())
        if abs(masses[-1] - masses[-2]) < 1e-10 and masses[-1] > 0.5:
            break
    if not abs(masses[-1] - 1) < 1e-3:
        raise ValueError(f"dist must be a density on the positive numbers, but it integrates to {masses[-1]:.6g} there")
    kept = weights > _NEGLIGIBLE * 64 / (1 << halvings)
    return values[kept], weights[kept] / weights[kept].sum(), heights[kept]


def _guarded(function: Callable[[Any], Any]) -> Callable[[Floats], Floats]:
    """A user's formula meets extreme arguments here, and may take only one at a time."""

    def one(x: float) -> float:
        try:
            return float(function(x))
        except ArithmeticError:
            return 0.0

    def density(x: Floats) -> Floats:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                heights = np.broadcast_to(np.asarray(function(x), float), x.shape)
            except (TypeError, ValueError):
                heights = np.array([one(value) for value in x.tolist()])
        if (heights < 0).any():
            raise ValueError(f"dist must be a density, but it is {heights.min():.6g} at {x[heights.argmin()]:.6g}")
        return np.where(np.isfinite(heights), heights, 0.0)  # a gap that matters shows in the integral

    return density


def _median(density: Callable[[Floats], Floats]) -> float:
    x = np.exp2(np.arange(-6400, 6400) / 64)
    mass = np.cumsum(density(x) * x)
    return float(x[np.searchsorted(mass, mass[-1] / 2)])
