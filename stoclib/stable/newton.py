"""Newton's method within bounds, on a log-likelihood whose derivatives come from a stencil of differences."""

import itertools
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .estimate import ALPHA, BETA, HIGH, IS_Z, LOC, LOW, Estimate, Search, ranges, tolerance

_MOST_ITERATIONS = 200
# A stencil should span a small fraction of a standard error, but enough for the differences to stand out of rounding.
_LEAST_FRACTION = 0.02
_FRACTION_PER_NOISE = 30
_FIRST_ERROR = 4.0  # ranges, over the root of the sample's size: a guess at a standard error
_WIDEST_STEP = 0.05  # of a range
_TOO_COARSE = 10  # times the wanted step: such a stencil cannot confirm a maximum
_STEP_GROWTH = 4
_STEP_SHRINKING = 8
_LEAST_LOC_STEP = 8  # roundings of the location
_BACKTRACKING = 0.4 ** np.arange(1, 9)  # the shares of a failed move that are tried, in one launch
_FLATTEST = 1e-6  # the least curvature that a move counts on, with parameters measured in standard errors
_TINY = 1e-300
# The peak of a small alpha is at the S1 location, which runs off as alpha nears 1. Between these, either will do.
_HIGHEST_ALPHA_IN_S1 = 0.9
_LOWEST_ALPHA_IN_S0 = 0.55


class _Quadratic(NamedTuple):
    """The log-likelihood near a row, over the free parameters."""

    value: float
    gradient: Floats
    hessian: Floats


def curvature(estimate: Estimate, free: list[int], size: int, eps: float) -> Search[None]:
    """Set the Hessian at the estimate, unless the stencil leaves the support."""
    steps = _first_steps(estimate.row, size, eps)
    local = yield from _differences(estimate.row, free, steps[free])
    estimate.hessian = local.hessian if np.isfinite(local.hessian).all() else None


def climb(estimate: Estimate, free: list[int], size: int, eps: float) -> Search[None]:
    """Move the estimate up to a maximum, or to where the other parameterisation should take over."""
    fraction = _fraction(size, eps)
    least_gain = tolerance(size, eps)
    steps = _first_steps(estimate.row, size, eps)
    trial = estimate.row
    estimate.converged = False
    for _ in range(_MOST_ITERATIONS):
        steps[LOC] = max(steps[LOC], _LEAST_LOC_STEP * eps * abs(trial[LOC]))
        local = yield from _differences(trial, free, steps[free])

        if local.value < estimate.value - least_gain and trial is not estimate.row:
            shorter = estimate.row + np.outer(_BACKTRACKING, trial - estimate.row)
            if not (yield from estimate.consider(shorter)):
                steps /= _STEP_SHRINKING  # the stencil was too coarse to show the way
            trial = estimate.row
            continue
        estimate.row = trial
        estimate.value = local.value
        if not np.isfinite(local.hessian).all():
            steps[_leaving_the_support(local, free)] /= _STEP_SHRINKING
            continue
        if not estimate.history or local.value > estimate.history[-1]:
            estimate.history.append(local.value)
        estimate.hessian = local.hessian

        large_moves = ranges(trial)[free]
        errors = np.minimum(1 / np.sqrt(np.maximum(np.abs(np.diag(local.hessian)), _TINY)), large_moves)
        is_fine_enough = np.all(steps[free] <= _TOO_COARSE * fraction * errors)
        wanted_steps = np.minimum(fraction * errors, _WIDEST_STEP * large_moves)
        steps[free] = np.minimum(wanted_steps, _STEP_GROWTH * steps[free])

        move = _move(trial[free], local, errors, large_moves, free)
        promised_gain = local.gradient @ move / 2
        if promised_gain < least_gain and is_fine_enough:
            estimate.converged = True
            return
        trial = trial.copy()
        trial[free] = np.clip(trial[free] + move, LOW[free], HIGH[free])
        if LOC in free and _wants_the_other_parameterisation(trial):
            yield from estimate.consider(trial[None])
            if estimate.row[ALPHA] == trial[ALPHA]:
                return


def _fraction(size: int, eps: float) -> float:
    """The fraction of a standard error that a stencil should span."""
    return max(_LEAST_FRACTION, _FRACTION_PER_NOISE * float(np.sqrt(eps * size)))


def _first_steps(row: Floats, size: int, eps: float) -> Floats:
    steps = ranges(row) * min(_WIDEST_STEP, _FIRST_ERROR * _fraction(size, eps) / np.sqrt(size))
    peak_width = 10.0 ** (3 - 2 / row[ALPHA])  # in scales; it is 1e-17 at alpha = 0.1
    steps[LOC] *= min(1.0, peak_width)
    return np.asarray(steps)


def _leaving_the_support(local: _Quadratic, free: list[int]) -> list[int]:
    """The parameters whose steps gave no finite value; all of them, if only a corner of the stencil failed."""
    return [axis for axis, slope in zip(free, local.gradient, strict=True) if not np.isfinite(slope)] or free


def _wants_the_other_parameterisation(row: Floats) -> bool:
    if row[IS_Z]:
        return bool(row[ALPHA] > _HIGHEST_ALPHA_IN_S1)
    return bool(row[ALPHA] < _LOWEST_ALPHA_IN_S0)


def _differences(row: Floats, free: list[int], steps: Floats) -> Search[_Quadratic]:
    """Evaluate the row, two neighbours along each axis, and one corner for each pair of axes.

    Beside a bound, both neighbours lie on the inner side.
    """
    count = len(free)
    centre = row[free]
    near = np.where(centre + steps > HIGH[free], -steps, steps)
    is_one_sided = (centre - near < LOW[free]) | (centre - near > HIGH[free])
    far = np.where(is_one_sided, 2 * near, -near)
    near = (centre + near) - centre  # the steps as they are after rounding
    far = (centre + far) - centre

    pairs = list(itertools.combinations(range(count), 2))
    along = np.diag(near)
    moves = np.array([np.zeros(count), *along, *np.diag(far), *(along[i] + along[j] for i, j in pairs)])
    rows = np.tile(row, (len(moves), 1))
    rows[:, free] += moves
    values = yield np.clip(rows, LOW, HIGH)

    with np.errstate(all="ignore"):
        near_rise, far_rise, corner_rises = np.split(values[1:] - values[0], [count, 2 * count])
        near_slope = near_rise / near
        second_derivatives = 2 * (near_slope - far_rise / far) / (near - far)
        hessian = np.diag(second_derivatives)
        for (i, j), rise in zip(pairs, corner_rises, strict=True):
            hessian[i, j] = hessian[j, i] = (rise - near_rise[i] - near_rise[j]) / (near[i] * near[j])
        return _Quadratic(float(values[0]), near_slope - second_derivatives * near / 2, hessian)


def _move(at: Floats, local: _Quadratic, errors: Floats, large_moves: Floats, free: list[int]) -> Floats:
    """The move to the top of the quadratic. A parameter that meets its bound stays there, and the others go on."""
    _, gradient, hessian = local
    room_below = LOW[free] - at
    room_above = HIGH[free] - at
    is_pressed = ((room_below == 0) & (gradient <= 0)) | ((room_above == 0) & (gradient >= 0))
    moving = ~is_pressed
    if ALPHA in free and BETA in free and at[ALPHA] == 2:
        moving[BETA] = False  # it has no effect there

    move = np.zeros(at.size)
    while moving.any():
        units = errors[moving]
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(moving, moving)] * np.outer(units, units))
        slope = (gradient + hessian[:, ~moving] @ move[~moving])[moving] * units
        # With absolute curvatures, the move is uphill at a saddle too.
        move[moving] = units * (axes @ (axes.T @ slope / np.maximum(np.abs(curvatures), _FLATTEST)))
        move /= max(1.0, float(np.max(np.abs(move) / large_moves)))
        blocked = moving & ((move < room_below) | (move > room_above))
        if not blocked.any():
            break
        move = np.clip(move, room_below, room_above)
        moving = moving & ~blocked

    if gradient @ move <= 0:  # clipping has spoiled it, so follow the gradient
        move = np.clip(gradient * errors**2, np.maximum(room_below, -large_moves), np.minimum(room_above, large_moves))
    return move
