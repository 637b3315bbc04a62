"""McCulloch's estimator ("Simple Consistent Estimators of Stable Distribution Parameters").

Its tables are computed from our own quantiles, so they reach down to alpha = 0.1.
"""

from functools import cache

import numpy as np

from .._arrays import Floats
from ..runtime import Target, target
from . import tiers

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
LOWER_QUARTILE, MEDIAN, UPPER_QUARTILE = 1, 2, 3  # their indices in LEVELS

_ALPHAS = np.concatenate([np.arange(0.1, 0.5, 0.025), np.linspace(0.5, 2.0, 31)])  # the rows of the tables
_BETAS = np.linspace(0.0, 1.0, 9)  # the columns of the tables


def standard_quantiles(alpha: Floats, beta: Floats) -> Floats:
    """Return the S0 quantiles at LEVELS, along a last axis."""
    levels = np.broadcast_to(LEVELS, (*np.broadcast(alpha, beta).shape, LEVELS.size))
    return np.asarray(tiers.quantiles(levels, alpha[..., None], beta[..., None], False, False, "quadrature"))


def shapes(quantiles: Floats, held_alphas: Floats, held_betas: Floats) -> tuple[Floats, Floats]:
    """Return the alphas and betas that match `quantiles`, (sample, level). A held value of NaN means "free"."""
    spreads, skews = _tables(target())
    spread, skew = _indices(quantiles)
    is_alpha_free = np.isnan(held_alphas)
    is_beta_free = np.isnan(held_betas)
    alphas = np.where(is_alpha_free, 1.5, held_alphas)  # a first guess
    betas = np.where(is_beta_free, 0.0, np.abs(held_betas))
    for _ in range(8):  # read alpha given beta, and beta given alpha, in turn
        rising_spreads = -_rows(spreads.T, _BETAS, betas)
        np.copyto(alphas, _inverse(rising_spreads, _ALPHAS, -spread), where=is_alpha_free)
        rising_skews = np.maximum.accumulate(_rows(skews, _ALPHAS, alphas), axis=1)
        np.copyto(betas, (alphas < 2) * _inverse(rising_skews, _BETAS, np.abs(skew)), where=is_beta_free)
    return alphas, np.where(is_beta_free, np.copysign(betas, skew), held_betas)


def _indices(quantiles: Floats) -> tuple[Floats, Floats]:
    """Return McCulloch's nu_alpha, as a double logarithm that is nearly linear in alpha, and his nu_beta."""
    q05, q25, q50, q75, q95 = np.moveaxis(quantiles, -1, 0)
    spread = np.maximum((q95 - q05) / (q75 - q25), 2.0)  # a little below the normal value; log(log(spread)) must exist
    skew = (q95 + q05 - 2 * q50) / (q95 - q05)
    return np.log(np.log(spread)), skew


@cache
def _tables(target: Target) -> tuple[Floats, Floats]:
    return _indices(standard_quantiles(_ALPHAS[:, None], _BETAS[None, :]))


def _rows(table: Floats, grid: Floats, at: Floats) -> Floats:
    """Interpolate between the rows of a table, which belong to the points of `grid`."""
    positions = np.interp(at, grid, np.arange(grid.size))
    below = np.minimum(positions.astype(int), grid.size - 2)
    rows: Floats = table[below] + (positions - below)[:, None] * (table[below + 1] - table[below])
    return rows


def _inverse(rising: Floats, grid: Floats, targets: Floats) -> Floats:
    """Return where on the `grid` each row of `rising` reaches its target, or an end of the grid if it never does."""
    return np.array([np.interp(value, row, grid) for value, row in zip(targets, rising, strict=True)])
