"""Newton's method for one stable log-likelihood, with finite differences whose steps adapt to the curvature.

The stencil and the move are those of `fitting/newton.py`. Its fixed steps will not do here: for a small alpha, the peak
of the density is many orders of magnitude narrower than the scale, and a stencil may cross the end of the support.
"""

import numpy as np

from .._arrays import Floats
from ..fitting.newton import Box, Stencil, bounded_moves
from ..numerics import TINY
from .estimate import ALPHA, BETA, HIGH, IS_Z, LOC, LOW, Estimate, Search, large_moves, tolerance

_WIDEST_STEP = 0.05  # of a finite difference, as a fraction of a large move
_STEP_SHRINKING = 8  # after a stencil has failed
_BACKTRACKING = 0.4 ** np.arange(1, 9)  # the fractions of a failed move that are tried, in one launch
# For a small alpha the peak is at the S1 location, which diverges as alpha nears 1. Between these, S0 and S1 both work.
_HIGHEST_ALPHA_IN_S1 = 0.9
_LOWEST_ALPHA_IN_S0 = 0.55


def curvature(estimate: Estimate, free: list[int], size: float, eps: float) -> Search[None]:
    """Set the Hessian at the estimate, unless the stencil leaves the support. `size` is the sample size."""
    row = estimate.row
    _, _, hessian = yield from _quadratic(row, free, _box(row, free, _first_steps(row, size, eps)))
    estimate.hessian = hessian if np.isfinite(hessian).all() else None


def maximise(estimate: Estimate, free: list[int], size: float, eps: float) -> Search[None]:
    """Move the estimate up to a local maximum, or to where the other parameterisation should take over."""
    fraction = _fraction_of_an_error(size, eps)
    least_gain = tolerance(size, eps)
    steps = _first_steps(estimate.row, size, eps)
    trial = estimate.row
    estimate.converged = False
    for _ in range(200):  # a limit on the iterations
        steps[LOC] = max(steps[LOC], 8 * eps * abs(trial[LOC]))  # a shorter step would be lost in rounding
        box = _box(trial, free, steps)
        value, gradient, hessian = yield from _quadratic(trial, free, box)

        if value < estimate.value - least_gain and trial is not estimate.row:
            shorter = estimate.row + np.outer(_BACKTRACKING, trial - estimate.row)
            if not (yield from estimate.consider(shorter)):
                steps /= _STEP_SHRINKING  # the stencil was too wide to give an uphill direction
            trial = estimate.row
            continue
        estimate.row = trial
        estimate.value = value
        if not np.isfinite(hessian).all():
            steps[_leaving_the_support(gradient, free)] /= _STEP_SHRINKING
            continue
        if not estimate.history or value > estimate.history[-1]:
            estimate.history.append(value)
        estimate.hessian = hessian

        errors = np.minimum(1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), TINY)), box.large_moves)
        is_fine_enough = np.all(box.steps <= 10 * fraction * errors)  # a wider stencil cannot confirm a maximum
        wanted_steps = np.minimum(fraction * errors, _WIDEST_STEP * box.large_moves)
        steps[free] = np.minimum(wanted_steps, 4 * box.steps)

        if ALPHA in free and BETA in free and trial[ALPHA] == 2:
            errors[BETA] = 0.0  # this holds beta, which has no effect there
        moves, promised_gains = bounded_moves(trial[None, free], gradient[None], hessian[None], box, errors)
        if promised_gains[0] < least_gain and is_fine_enough:
            estimate.converged = True
            return
        trial = trial.copy()
        trial[free] = np.clip(trial[free] + moves[0], box.low, box.high)
        if LOC in free and _needs_the_other_parameterisation(trial):
            yield from estimate.consider(trial[None])
            if estimate.row[ALPHA] == trial[ALPHA]:
                return


def _fraction_of_an_error(size: float, eps: float) -> float:
    """Return a stencil's step in standard errors: small, but enough for the differences to exceed their rounding."""
    return max(0.02, 30 * float(np.sqrt(eps * size)))


def _first_steps(row: Floats, size: float, eps: float) -> Floats:
    """Return steps for all four parameters, guessing that a standard error is 4 / sqrt(size) large moves."""
    steps = large_moves(row) * min(_WIDEST_STEP, 4 * _fraction_of_an_error(size, eps) / np.sqrt(size))
    peak_width = 10.0 ** (3 - 2 / row[ALPHA])  # in units of the scale; it is 1e-17 at alpha = 0.1
    steps[LOC] *= min(1.0, peak_width)
    return np.asarray(steps)


def _box(row: Floats, free: list[int], steps: Floats) -> Box:
    return Box(LOW[free], HIGH[free], steps[free], large_moves(row)[free])


def _quadratic(row: Floats, free: list[int], box: Box) -> Search[tuple[float, Floats, Floats]]:
    """Return the log-likelihood at `row`, with its gradient and Hessian in the free parameters."""
    stencil = Stencil(row[None, free], box)
    rows = np.tile(row, (stencil.points.shape[1], 1))
    rows[:, free] = stencil.points[0]
    values, gradients, hessians = stencil.quadratics((yield np.clip(rows, LOW, HIGH)))
    return float(values[0]), gradients[0], hessians[0]


def _leaving_the_support(gradient: Floats, free: list[int]) -> list[int]:
    """Return the parameters whose steps gave no finite value; all of them, if only a corner of the stencil failed."""
    return [axis for axis, slope in zip(free, gradient, strict=True) if not np.isfinite(slope)] or free


def _needs_the_other_parameterisation(row: Floats) -> bool:
    if row[IS_Z]:
        return bool(row[ALPHA] > _HIGHEST_ALPHA_IN_S1)
    return bool(row[ALPHA] < _LOWEST_ALPHA_IN_S0)
