"""Second derivatives of the standard log-density, by differences of its gradient. They serve where no patch does."""

import numpy as np

from .._arrays import Floats
from ..runtime import target
from . import differences
from .shape import SMALL_ALPHA

_AXES = 3  # w, alpha and beta
_REACH = 3  # of the central stencil, in steps
_ROUNDS = 4
_SHRINKING = 6  # of the step, in each round


def hessian(w: Floats, alpha: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """Return the gradients, (point, 3), and the Hessians, (point, 3, 3). The arguments are flat arrays of one size."""
    gradients = differences.derivatives(w, alpha, beta)
    hessians = np.zeros((w.size, _AXES, _AXES))  # as they stay where the density is 0
    hessians[np.isnan(w)] = np.nan
    for is_z in (False, True):
        part = np.flatnonzero(((alpha < SMALL_ALPHA) == is_z) & np.isfinite(w))
        points = np.array([w[part], alpha[part], beta[part]])
        logs = differences.standard_logpdf(list(points), is_z) if part.size else np.empty(0)
        live = np.isfinite(logs)
        if live.any():
            hessians[part[live]] = _by_adaptive_steps(points[:, live], logs[live], gradients[part[live]], is_z)
    return gradients, hessians


def _by_adaptive_steps(points: Floats, logs: Floats, gradients: Floats, is_z: bool) -> Floats:
    """Return the Hessians at `points`, (axis, point). Each step shrinks until two difference formulas agree."""
    noise = target().eps ** 0.75  # of a gradient
    scales = np.array(differences.scales_at(list(points), is_z)).T
    # The stencil must not cross SMALL_ALPHA, where w changes its meaning.
    alpha_bounds = (0.0, np.nextafter(SMALL_ALPHA, 0)) if is_z else (SMALL_ALPHA, 2.0)
    with np.errstate(over="ignore", invalid="ignore"):
        best = np.nan_to_num(-gradients[:, :, None] * gradients[:, None], posinf=np.inf, neginf=-np.inf)
    best_error = np.where(np.isinf(best), 0.0, np.inf)  # where that product overflows, it outweighs all else

    for axis, (low, high) in enumerate([(-np.inf, np.inf), alpha_bounds, (-1.0, 1.0)]):
        steps = min(noise ** (1 / 6), 0.04) * scales[:, axis]
        pending = np.arange(logs.size)
        for _ in range(_ROUNDS):
            reach = _REACH * steps[pending]
            sides = (points[axis, pending] - reach < low).astype(int) - (points[axis, pending] + reach > high)
            for side in np.unique(sides).tolist():
                index = pending[sides == side]
                centre = points[:, index], logs[index], gradients[index]
                for row, error in _estimates(*centre, axis, steps[index], side, noise, is_z):
                    with np.errstate(over="ignore", invalid="ignore"):
                        error /= np.abs(row) + 1 / scales[index] / scales[index, axis, None]
                    is_better = error < best_error[index, axis]
                    best[index, axis] = np.where(is_better, row, best[index, axis])
                    best_error[index, axis] = np.where(is_better, error, best_error[index, axis])
            pending = pending[np.any(best_error[pending, axis] > np.sqrt(noise), axis=1)]
            steps = steps / _SHRINKING

    # A mixed derivative has been found along both of its axes.
    upper = np.triu(np.where(best_error <= best_error.mT, best, best.mT))
    return np.asarray(upper + np.triu(upper, 1).mT)


def _estimates(
    points: Floats, logs: Floats, gradients: Floats, axis: int, steps: Floats, side: int, noise: float, is_z: bool
) -> list[tuple[Floats, Floats]]:
    """Return two estimates of the Hessians' rows along `axis`, (point, 3), each with its errors.

    The first differences the gradient g of log f. The second differences the gradient of f itself, which is smooth
    where a power tail is just emerging from a light one, and uses (log f)'' = f'' / f - g g.
    """
    offsets, weights = differences.stencil_to(side)
    moved_gradients = np.empty((offsets.size, *gradients.shape))
    moved_logs = np.empty((offsets.size, logs.size))
    for k, offset in enumerate(offsets):
        moved = points.copy()
        moved[axis] += offset * steps
        moved_gradients[k] = differences.derivatives(*moved)
        moved_logs[k] = differences.standard_logpdf(list(moved), is_z)

    estimates = []
    with np.errstate(over="ignore", invalid="ignore"):
        moved_gradients[~np.isfinite(moved_logs)] = np.nan  # the stencil has left the support
        of_density = moved_gradients * np.exp(moved_logs - logs)[..., None]
        for values, product in (moved_gradients, 0.0), (of_density, gradients * gradients[:, axis, None]):
            row, low_order = np.tensordot(weights, values - gradients, axes=1) / steps[:, None]
            error = np.abs(row - low_order) + noise * (np.abs(gradients) / steps[:, None] + np.abs(product))
            estimates.append((row - product, error))
    return estimates
