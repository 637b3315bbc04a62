"""Derivatives of the standard log-density by finite differences: a fixed stencil first, and then adaptive steps.

They are taken in the coordinate w in which the density is smooth. That is z (S1) for alpha below `SMALL_ALPHA`, and
else x (S0).
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import target
from . import tiers
from .launches import Quantity, StandardPoints
from .samples import Samples
from .shape import MIN_ALPHA, SMALL_ALPHA

_VALUE, _ALPHA, _BETA = _AXES = range(3)
_BOUNDS = [(-np.inf, np.inf), (0.0, 2.0), (-1.0, 1.0)]
_HIGH_ORDER = 6  # of the difference formula that gives the derivative; also its number of points
_LOW_ORDER = 4  # of the formula that estimates its error
_CENTRAL_OFFSETS = np.array([-1.0, 1.0, -2.0, 2.0, -3.0, 3.0])
_USELESS = 0.01  # a relative error that shows a jump, and not a slope
_NARROWEST_PEAK = 1e-290  # keeps the steps normal numbers

_FIXED_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])  # of the fixed stencil, in steps
_FIRST_DERIVATIVE = np.array([1.0, -8.0, 8.0, -1.0]) / 12
_HIGHER_DIFFERENCES = np.array([[-0.5, 1.0, -1.0, 0.5], [1.0, -4.0, -4.0, 1.0]])  # the third and the fourth
_TOLERANCE_POWER = 0.28  # they must be below eps to this power; the derivative's error is about their square
_SHARED_FROM = 16  # the number of points with one alpha and beta from which shared nodes are faster


def derivatives(w: Floats, alpha: Floats, beta: Floats) -> Floats:
    """Return d log pdf / d(w, alpha, beta), (point, 3). The three arguments are flat arrays of one size."""
    gradient = np.empty((w.size, len(_AXES)))
    for is_z in (False, True):
        part = np.flatnonzero((alpha < SMALL_ALPHA) == is_z)
        if not part.size:
            continue
        gradient[part], is_reliable = _by_fixed_stencil(np.array([w[part], alpha[part], beta[part]]), is_z)
        doubtful = part[~is_reliable]
        if doubtful.size:
            gradient[doubtful] = _by_adaptive_steps([w[doubtful], alpha[doubtful], beta[doubtful]], is_z)
    return gradient


def _by_fixed_stencil(points: Floats, is_z: bool) -> tuple[Floats, Any]:
    """Return the gradients at `points`, (axis, point), from one launch, and a mask of the reliable ones."""
    eps = target().eps
    scales = np.array(scales_at(list(points), is_z))
    steps = eps**0.23 * scales
    reach = _FIXED_OFFSETS.max() * steps
    low, high = np.transpose(_BOUNDS)[..., None]
    with np.errstate(invalid="ignore", over="ignore"):
        is_inside = np.all((points - reach > low) & (points + reach < high), axis=0)
    is_reliable = is_inside & (points[_ALPHA] > 2 * MIN_ALPHA)
    gradients = np.zeros(points.T.shape)
    if not is_reliable.any():
        return gradients, is_reliable
    centres = points[:, is_reliable]
    steps = steps[:, is_reliable]

    # The stencil is (coordinate, row, point): the centre, and then the offsets along each axis in turn.
    moves = np.kron(np.eye(len(_AXES)), _FIXED_OFFSETS)
    stencil = centres[:, None] + np.pad(moves, ((0, 0), (1, 0)))[..., None] * steps[:, None]
    values = _on_stencil(stencil, is_z)
    with np.errstate(invalid="ignore", over="ignore"):
        changes = (values[1:] - values[0]).reshape(len(_AXES), _FIXED_OFFSETS.size, -1)
        slopes = _FIRST_DERIVATIVE @ changes / steps
        roughness = np.abs(_HIGHER_DIFFERENCES @ changes).max(axis=1) / steps
        is_smooth = roughness < eps**_TOLERANCE_POWER * (np.abs(slopes) + 1 / scales[:, is_reliable])
    gradients[is_reliable] = slopes.T
    is_reliable[is_reliable] = is_smooth.all(axis=0)
    return gradients, is_reliable


def _on_stencil(stencil: Floats, is_z: bool) -> Floats:
    w, alpha, beta = stencil
    if w.shape[1] < _SHARED_FROM or np.ptp(alpha[0]) or np.ptp(beta[0]):
        return np.asarray(tiers.evaluate(StandardPoints(w, is_z), alpha, beta, (Quantity.LOGPDF,))[0])
    return on_shared_nodes(w, alpha, beta, is_z)


def on_shared_nodes(w: Floats, alpha: Floats, beta: Floats, is_z: bool) -> Floats:
    """Return the standard log-density, for arguments that broadcast and have many points for each stable law."""
    w, alpha, beta = np.broadcast_arrays(w, alpha, beta)
    # The density at w is the likelihood of the one value 0, at the location -w. That kernel takes many stable laws.
    rows = np.stack([alpha, beta, -w, np.zeros(w.shape), np.full(w.shape, is_z)], axis=-1).reshape(w.size, -1)
    return Samples([np.zeros(1)]).loglik(np.zeros(w.size, int), rows).reshape(w.shape)


def scales_at(points: list[Floats], is_z: bool) -> list[Floats]:
    """Return, for each axis, the distance over which the density changes much. Its flat zone around zeta is short."""
    flat_zone = np.maximum(10.0 ** (1 - 2 / points[_ALPHA]), _NARROWEST_PEAK) if is_z else 1.0
    return [np.abs(points[_VALUE]) + flat_zone, np.minimum(points[_ALPHA], 1.0), np.ones_like(points[_BETA])]


def standard_logpdf(points: list[Floats], is_z: bool) -> Floats:
    w, alpha, beta = points
    if alpha.min() == alpha.max() and beta.min() == beta.max():  # scalars allow shared nodes or a table
        alpha = alpha[0]
        beta = beta[0]
    return np.asarray(tiers.evaluate(StandardPoints(w, is_z), alpha, beta, (Quantity.LOGPDF,))[0])


def _by_adaptive_steps(points: list[Floats], is_z: bool) -> Floats:
    """Return the gradients, (point, 3). `points` has an array for each axis. Where the density is 0, so are they."""
    centre = standard_logpdf(points, is_z)
    gradient = np.zeros((centre.size, len(_AXES)))
    gradient[np.isnan(centre)] = np.nan
    live = np.isfinite(centre)
    if not live.any():
        return gradient
    points = [values[live] for values in points]
    centre = centre[live]

    def moved(axis: int, index: Ints, values: Floats) -> Floats:
        chosen = [along[index] for along in points]
        chosen[axis] = values
        return standard_logpdf(chosen, is_z)

    scales = scales_at(points, is_z)
    for axis in _AXES:
        gradient[live, axis] = _derivative(partial(moved, axis), points[axis], centre, scales[axis], _BOUNDS[axis])
    return gradient


@cache
def stencil_to(side: int) -> tuple[Floats, Floats]:
    """Return the offsets (central, or all to one `side`), and the weights of the high- and low-order formulas."""
    offsets = side * np.arange(1.0, _HIGH_ORDER + 1) if side else _CENTRAL_OFFSETS
    weights = np.zeros((2, _HIGH_ORDER))
    for row, order in enumerate((_HIGH_ORDER, _LOW_ORDER)):
        powers = offsets[:order] ** np.arange(1, order + 1)[:, None]
        weights[row, :order] = np.linalg.solve(powers, np.eye(order)[0])
    return offsets, weights


def _derivative(
    moved: Callable[[Any, Floats], Floats], at: Floats, centre: Floats, scale: Floats, bounds: tuple[float, float]
) -> Floats:
    """Shrink each point's step until two difference formulas agree, and keep its best estimate.

    Where a power tail is just emerging from a light one (alpha near 2, |beta| near 1), the density is
    smooth and its logarithm is not; deep in a light tail it is the other way round. Both are tried.
    """
    eps = target().eps
    best = np.zeros(at.size)
    best_error = np.full(at.size, np.inf)
    step = eps ** (1 / _HIGH_ORDER) * scale
    pending = np.arange(at.size)
    for _ in range(8):
        reach = _CENTRAL_OFFSETS.max() * step[pending]
        sides = (at[pending] - reach < bounds[0]).astype(int) - (at[pending] + reach > bounds[1])
        for side in np.unique(sides):
            index = pending[sides == side]
            offsets, weights = stencil_to(int(side))
            changes = np.stack([moved(index, at[index] + k * step[index]) for k in offsets]) - centre[index]
            noise = 10 * eps * np.maximum(1.0, np.abs(centre[index]))  # the error of one log-density
            with np.errstate(over="ignore", invalid="ignore"):
                for differences in (changes, np.expm1(changes)):
                    derivative, low_order = weights @ differences / step[index]
                    error = np.abs(derivative - low_order) + noise / step[index]
                    error /= np.abs(derivative) + 1 / scale[index]
                    better = error < best_error[index]
                    best[index[better]] = derivative[better]
                    best_error[index[better]] = error[better]
                # The density grows faster than any difference can follow: the derivative is out of range.
                lost = np.isinf(best_error[index]) & (changes[0] > 0)
                if side:
                    lost |= (best_error[index] > _USELESS) & (np.expm1(changes[0]) / step[index] == np.inf)
                best[index[lost]] = np.sign(offsets[0]) * np.inf
        pending = pending[best_error[pending] > np.sqrt(eps)]
        step = step / 6
        if not pending.size:
            break
    return best
