"""McCulloch's estimator ("Simple Consistent Estimators of Stable Distribution Parameters").

Its tables are computed from our own quantiles, so they reach down to alpha = 0.1.
"""

from functools import cache

import numpy as np

from .._arrays import Floats
from ..runtime import Target, target
from . import tiers

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_ALPHAS = np.concatenate([np.arange(0.1, 0.5, 0.025), np.linspace(0.5, 2.0, 31)])
_BETAS = np.linspace(0.0, 1.0, 9)


def standard_quantiles(alpha: Floats, beta: Floats) -> Floats:
    """Return the S0 quantiles at LEVELS, along a last axis."""
    levels = np.broadcast_to(LEVELS, (*np.broadcast(alpha, beta).shape, LEVELS.size))
    return tiers.quantiles(levels, alpha[..., None], beta[..., None], False, False, "quadrature")


def shape(quantiles: Floats, alpha: float | None, beta: float | None) -> tuple[float, float]:
    """Return the alpha and beta that match a sample's quantiles; one that is given is kept."""
    spreads, skews = _tables(target())
    spread, skew = _indices(quantiles)
    a, b = alpha or 1.5, abs(beta or 0.0)
    for _ in range(8):
        if alpha is None:
            a = float(np.interp(-spread, -_row(spreads.T, _BETAS, b), _ALPHAS))
        if beta is None:
            b = float(np.interp(abs(skew), np.maximum.accumulate(_row(skews, _ALPHAS, a)), _BETAS)) if a < 2 else 0.0
    return a, float(np.copysign(b, skew)) if beta is None else beta


def location_and_scale(quantiles: Floats, standard: Floats, scale: float | None) -> tuple[Floats, Floats]:
    """Return the S0 location and the scale that map standard quantiles onto a sample's."""
    ratio = (quantiles[3] - quantiles[1]) / (standard[..., 3] - standard[..., 1])
    found = ratio if scale is None else np.full_like(ratio, scale)
    return quantiles[2] - found * standard[..., 2], found


def _indices(quantiles: Floats) -> tuple[Floats, Floats]:
    """McCulloch's nu_alpha, as a double logarithm in which it is nearly linear, and nu_beta."""
    q05, q25, q50, q75, q95 = np.moveaxis(quantiles, -1, 0)
    return np.log(np.log(np.maximum((q95 - q05) / (q75 - q25), 2.0))), (q95 + q05 - 2 * q50) / (q95 - q05)


@cache
def _tables(target: Target) -> tuple[Floats, Floats]:
    return _indices(standard_quantiles(_ALPHAS[:, None], _BETAS[None, :]))


def _row(table: Floats, grid: Floats, at: float) -> Floats:
    position = np.interp(at, grid, np.arange(grid.size))
    below = min(int(position), grid.size - 2)
    row: Floats = table[below] + (position - below) * (table[below + 1] - table[below])
    return row
