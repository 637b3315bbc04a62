"""Derivatives of the standard log-density, by differences whose steps adapt to each point."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import target
from . import tiers
from .kernels import Points, Quantity
from .shape import MIN_ALPHA, SMALL_ALPHA, tangent


def standard_gradient(value: Floats, alpha: Floats, beta: Floats, is_z: Any) -> Floats:
    """Return d log pdf / d(value, alpha, beta) along a last axis. All arguments are flat and alike."""
    gradient = np.empty((value.size, 3))
    for natural_z in (False, True):
        part = (alpha < SMALL_ALPHA) == natural_z
        if not part.any():
            continue
        a, b, t = alpha[part], beta[part], tangent(alpha[part])
        # Differentiate in the coordinate in which the density is smooth, w = value + sign * zeta.
        sign = is_z[part].astype(int) - natural_z
        own = _in_own_coordinate(value[part] - sign * b * t, a, b, natural_z)
        own[:, 1] -= own[:, 0] * sign * b * (np.pi / 2) * (1 + t * t)
        own[:, 2] -= own[:, 0] * sign * t
        gradient[part] = own
    return gradient


def _in_own_coordinate(w: Floats, alpha: Floats, beta: Floats, is_z: bool) -> Floats:
    def logpdf(w: Floats, alpha: Floats, beta: Floats) -> Floats:
        one_law = alpha.min() == alpha.max() and beta.min() == beta.max()
        shape: tuple[Any, Any] = (alpha[0], beta[0]) if one_law else (alpha, beta)
        return np.asarray(tiers.evaluate(Points(w, is_z), *shape, (Quantity.LOGPDF,))[0])

    centre = logpdf(w, alpha, beta)
    gradient = np.where(np.isnan(centre), np.nan, 0.0)[:, None].repeat(3, axis=1)  # 0 where the density is
    live = np.isfinite(centre)
    if not live.any():
        return gradient
    point, centre = [w[live], alpha[live], beta[live]], centre[live]
    flat_zone = 10.0 ** (1 - 2 / point[1]) if is_z else 1.0
    scales = [np.abs(point[0]) + flat_zone, np.minimum(point[1], 1.0), np.ones_like(centre)]
    for axis, bounds in enumerate([(-np.inf, np.inf), (MIN_ALPHA, 2.0), (-1.0, 1.0)]):

        def moved(index: Any, values: Floats, axis: int = axis) -> Floats:
            return logpdf(*(values if k == axis else point[k][index] for k in range(3)))

        gradient[live, axis] = _derivative(moved, point[axis], centre, scales[axis], bounds)
    return gradient


@cache
def _stencil(side: int) -> tuple[Floats, Floats]:
    """Six offsets (central, or all to one `side`), with the weights of a 6th- and a 4th-order rule."""
    offsets = side * np.arange(1.0, 7.0) if side else np.array([-1.0, 1.0, -2.0, 2.0, -3.0, 3.0])
    weights = np.zeros((2, 6))
    for row, n in enumerate((6, 4)):
        weights[row, :n] = np.linalg.solve(offsets[:n] ** np.arange(1, n + 1)[:, None], np.eye(n)[0])
    return offsets, weights


def _derivative(
    moved: Callable[[Any, Floats], Floats], at: Floats, centre: Floats, scale: Floats, bounds: tuple[float, float]
) -> Floats:
    """Shrink each point's step until two rules agree, and keep its best estimate.

    Where a power tail is just emerging from a light one (alpha near 2, |beta| near 1), the density is
    smooth and its logarithm is not; deep in a light tail it is the other way round. Both are tried.
    """
    eps = target().eps
    best, best_error = np.zeros(at.size), np.full(at.size, np.inf)
    step, pending = eps ** (1 / 6) * scale, np.arange(at.size)
    for _ in range(8):
        reach = 3 * step[pending]
        sides = (at[pending] - reach < bounds[0]).astype(int) - (at[pending] + reach > bounds[1])
        for side in np.unique(sides):
            index = pending[sides == side]
            offsets, weights = _stencil(int(side))
            changes = np.stack([moved(index, at[index] + k * step[index]) for k in offsets]) - centre[index]
            noise = 10 * eps * np.maximum(1.0, np.abs(centre[index]))
            with np.errstate(over="ignore", invalid="ignore"):
                for differences in (changes, np.expm1(changes)):
                    fine, coarse = weights @ differences / step[index]
                    error = (np.abs(fine - coarse) + noise / step[index]) / (np.abs(fine) + 1 / scale[index])
                    better = error < best_error[index]
                    best[index[better]], best_error[index[better]] = fine[better], error[better]
                # The density grows faster than any difference can follow: the derivative is out of range.
                lost = np.isinf(best_error[index]) & (changes[0] > 0)
                best[index[lost]] = np.sign(offsets[0]) * np.inf
        pending = pending[best_error[pending] > np.sqrt(eps)]
        step = step / 6
        if not pending.size:
            break
    return best
