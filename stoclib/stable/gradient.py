"""Derivatives of the standard log-density, by differences whose steps adapt to each point."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import target
from . import tiers
from .kernels import Points, Quantity
from .shape import SMALL_ALPHA, tangent

_VALUE, _ALPHA, _BETA = _AXES = range(3)
_BOUNDS = [(-np.inf, np.inf), (0.0, 2.0), (-1.0, 1.0)]
_FINE_ORDER = 6  # of the rule that gives the derivative, and the points that it takes
_COARSE_ORDER = 4  # of the rule that checks it
_CENTRAL_OFFSETS = np.array([-1.0, 1.0, -2.0, 2.0, -3.0, 3.0])
_NARROWEST_PEAK = 1e-290
_ATTEMPTS = 8
_SHRINKING = 6  # of the step, between attempts
_ROUNDINGS = 10  # the error of one log-density


def standard_gradient(value: Floats, alpha: Floats, beta: Floats, is_z: Any) -> Floats:
    """Return d log pdf / d(value, alpha, beta) along a last axis. All arguments are flat and alike."""
    gradient = np.empty((value.size, len(_AXES)))
    for is_smooth_in_z in (False, True):
        part = (alpha < SMALL_ALPHA) == is_smooth_in_z
        if not part.any():
            continue
        # Differentiate in the coordinate in which the density is smooth, w = value + sign * zeta.
        sign = is_z[part].astype(int) - is_smooth_in_z
        tan = tangent(alpha[part])
        w = value[part] - sign * beta[part] * tan
        own = _in_own_coordinate([w, alpha[part], beta[part]], is_smooth_in_z)
        own[:, _ALPHA] -= own[:, _VALUE] * sign * beta[part] * (np.pi / 2) * (1 + tan * tan)
        own[:, _BETA] -= own[:, _VALUE] * sign * tan
        gradient[part] = own
    return gradient


def _logpdf(w: Any, alpha: Any, beta: Any, is_z: bool) -> Floats:
    if alpha.min() == alpha.max() and beta.min() == beta.max():  # one law gets the faster tiers
        alpha = alpha[0]
        beta = beta[0]
    return np.asarray(tiers.evaluate(Points(w, is_z), alpha, beta, (Quantity.LOGPDF,))[0])


def _in_own_coordinate(points: list[Floats], is_z: bool) -> Floats:
    """`points` has an array for each axis. Where the density is 0, so is the gradient."""
    centre = _logpdf(points[_VALUE], points[_ALPHA], points[_BETA], is_z)
    gradient = np.zeros((centre.size, len(_AXES)))
    gradient[np.isnan(centre)] = np.nan
    live = np.isfinite(centre)
    if not live.any():
        return gradient
    points = [values[live] for values in points]

    def moved(axis: int, index: Ints, values: Floats) -> Floats:
        chosen = [along[index] for along in points]
        chosen[axis] = values
        return _logpdf(chosen[_VALUE], chosen[_ALPHA], chosen[_BETA], is_z)

    # The distances over which the density changes much. Around zeta it is flat for a short way only.
    flat_zone = np.maximum(10.0 ** (1 - 2 / points[_ALPHA]), _NARROWEST_PEAK) if is_z else 1.0
    scales = [np.abs(points[_VALUE]) + flat_zone, np.minimum(points[_ALPHA], 1.0), np.ones_like(points[_BETA])]
    for axis in _AXES:
        gradient[live, axis] = _derivative(
            partial(moved, axis), points[axis], centre[live], scales[axis], _BOUNDS[axis]
        )
    return gradient


@cache
def _stencil(side: int) -> tuple[Floats, Floats]:
    """The offsets (central, or all to one `side`), with the weights of the fine and the coarse rule."""
    offsets = side * np.arange(1.0, _FINE_ORDER + 1) if side else _CENTRAL_OFFSETS
    weights = np.zeros((2, _FINE_ORDER))
    for row, order in enumerate((_FINE_ORDER, _COARSE_ORDER)):
        powers = offsets[:order] ** np.arange(1, order + 1)[:, None]
        weights[row, :order] = np.linalg.solve(powers, np.eye(order)[0])
    return offsets, weights


def _derivative(
    moved: Callable[[Any, Floats], Floats], at: Floats, centre: Floats, scale: Floats, bounds: tuple[float, float]
) -> Floats:
    """Shrink each point's step until two rules agree, and keep its best estimate.

    Where a power tail is just emerging from a light one (alpha near 2, |beta| near 1), the density is
    smooth and its logarithm is not; deep in a light tail it is the other way round. Both are tried.
    """
    eps = target().eps
    best = np.zeros(at.size)
    best_error = np.full(at.size, np.inf)
    step = eps ** (1 / _FINE_ORDER) * scale
    pending = np.arange(at.size)
    for _ in range(_ATTEMPTS):
        reach = _CENTRAL_OFFSETS.max() * step[pending]
        sides = (at[pending] - reach < bounds[0]).astype(int) - (at[pending] + reach > bounds[1])
        for side in np.unique(sides):
            index = pending[sides == side]
            offsets, weights = _stencil(int(side))
            changes = np.stack([moved(index, at[index] + k * step[index]) for k in offsets]) - centre[index]
            noise = _ROUNDINGS * eps * np.maximum(1.0, np.abs(centre[index]))
            with np.errstate(over="ignore", invalid="ignore"):
                for differences in (changes, np.expm1(changes)):
                    fine, coarse = weights @ differences / step[index]
                    error = (np.abs(fine - coarse) + noise / step[index]) / (np.abs(fine) + 1 / scale[index])
                    better = error < best_error[index]
                    best[index[better]] = fine[better]
                    best_error[index[better]] = error[better]
                # The density grows faster than any difference can follow: the derivative is out of range.
                lost = np.isinf(best_error[index]) & (changes[0] > 0)
                best[index[lost]] = np.sign(offsets[0]) * np.inf
        pending = pending[best_error[pending] > np.sqrt(eps)]
        step = step / _SHRINKING
        if not pending.size:
            break
    return best
