"""Searches for the maximum likelihood. Each yields the rows it wants evaluated, and gets their values.

A row is (alpha, beta, loc, log scale, is_z), where loc is the S1 location if is_z and else the S0 one.
"""

import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._arrays import Floats
from .shape import MIN_ALPHA, SMALL_ALPHA, tangent

Result = TypeVar("Result")
Search: TypeAlias = Generator[Floats, Floats, Result]

ALPHA, BETA, LOC, LOG_SCALE, IS_Z = range(5)
LOW = np.array([MIN_ALPHA, -1.0, -np.inf, -300.0, 0.0])
HIGH = np.array([2.0, 1.0, np.inf, 300.0, 1.0])
_MAX_ITER = 200


@dataclass
class Estimate:
    """A search's best row, with its log-likelihood and the path to it."""

    row: Floats
    value: float = -np.inf
    history: list[float] = field(default_factory=list)
    converged: bool = False
    hessian: Floats | None = None  # over the free parameters

    def consider(self, rows: Floats, margin: float = 0.0) -> Search[bool]:
        """Move to the best of `rows` if it is better by more than `margin`."""
        values = yield rows
        best = int(np.argmax(values))
        if better := bool(values[best] > self.value + margin):
            self.row, self.value = rows[best].copy(), float(values[best])
        return better


def recast(row: Floats, is_z: bool) -> Floats:
    """Return the same law with its location in the other parameterisation, or in the same."""
    new = row.copy()
    new[LOC] += (row[IS_Z] - is_z) * row[BETA] * np.exp(row[LOG_SCALE]) * tangent(row[ALPHA])
    new[IS_Z] = is_z
    return new


def varied(row: Floats, axis: int, values: Any) -> Floats:
    """Return copies of `row` with one parameter set to each of `values`."""
    rows = np.tile(row, (np.size(values), 1))
    rows[:, axis] = values
    return rows


def maximum(estimate: Estimate, free: list[int], x: Floats, eps: float) -> Search[Estimate]:
    """Climb by Newton's method, then look in the places where it can be trapped. `x` is sorted."""
    for _ in range(30):
        if LOC in free:
            estimate.row = recast(estimate.row, estimate.row[ALPHA] < SMALL_ALPHA)
        yield from _newton(estimate, free, x.size, eps)
        row, trials = estimate.row, []
        if LOC in free and row[IS_Z] != (row[ALPHA] < SMALL_ALPHA) and not estimate.converged:
            continue
        if row[ALPHA] > 1.999 and ALPHA in free:  # beta has no effect at alpha = 2, but decides what lies below
            betas = [-1.0, 1.0] if BETA in free else [row[BETA]]
            trials += [varied(varied(row, BETA, b)[0], ALPHA, 2 - np.logspace(-1, -6, 6)) for b in betas]
        if row[ALPHA] < 0.5 and LOC in free:  # the peak is so sharp that each value near it is a local maximum
            at, reach = int(np.searchsorted(x, row[LOC])), int(np.clip(3e5 / x.size, 8, 64))
            near = x[max(at - reach, 0) : at + reach]
            trials.append(varied(row, LOC, np.append(near, (near[1:] + near[:-1]) / 2)))
        if not trials or not (yield from estimate.consider(np.concatenate(trials), _tolerance(x.size, eps))):
            break
    return estimate


def _tolerance(size: int, eps: float) -> float:
    return max(1e-7, eps * size)


def _ranges(row: Floats) -> Floats:
    """A large move of each parameter."""
    return np.array([0.25 * min(row[ALPHA], 1.0), 0.5, np.exp(row[LOG_SCALE]), 1.0])


def _first_steps(row: Floats, size: int, eps: float) -> tuple[float, Floats]:
    """The fraction of a standard error that a stencil should span, and a guess at those steps."""
    fraction = max(0.02, 30 * np.sqrt(eps * size))
    steps = _ranges(row) * min(0.05, 4 * fraction / np.sqrt(size))
    steps[LOC] *= min(1.0, 10.0 ** (3 - 2 / row[ALPHA]))
    return fraction, steps


def curvature(estimate: Estimate, free: list[int], size: int, eps: float) -> Search[None]:
    """Set the Hessian at the estimate, unless the stencil leaves the support."""
    _, _, hessian = yield from _derivatives(estimate.row, free, _first_steps(estimate.row, size, eps)[1][free])
    estimate.hessian = hessian if np.isfinite(hessian).all() else None


def _newton(estimate: Estimate, free: list[int], size: int, eps: float) -> Search[None]:
    """Projected Newton steps, from a difference stencil that is one launch."""
    fraction, steps = _first_steps(estimate.row, size, eps)
    trial, estimate.converged = estimate.row, False
    for _ in range(_MAX_ITER):
        steps[LOC] = max(steps[LOC], 8 * eps * abs(trial[LOC]))
        value, gradient, hessian = yield from _derivatives(trial, free, steps[free])
        if value < estimate.value - _tolerance(size, eps) and trial is not estimate.row:
            shorter = estimate.row + np.outer(0.4 ** np.arange(1, 9), trial - estimate.row)
            if not (yield from estimate.consider(shorter)):
                steps /= 8  # the stencil was too coarse to show the way
            trial = estimate.row
            continue
        estimate.row, estimate.value = trial, value
        if not np.isfinite(hessian).all():  # the stencil left the support
            steps[np.array(free)[~np.isfinite(gradient)] if not np.isfinite(gradient).all() else free] /= 8
            continue
        if not estimate.history or value > estimate.history[-1]:
            estimate.history.append(value)
        estimate.hessian, ranges = hessian, _ranges(trial)[free]
        errors = np.minimum(1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-300)), ranges)
        fine_enough = bool(np.all(steps[free] <= 10 * fraction * errors))
        steps[free] = np.minimum(np.minimum(fraction * errors, 0.05 * ranges), 4 * steps[free])
        move, gain = _step(trial[free], gradient, hessian, errors, ranges, free)
        if gain < _tolerance(size, eps) and fine_enough:
            estimate.converged = True
            return
        trial = trial.copy()
        trial[free] = np.clip(trial[free] + move, LOW[free], HIGH[free])
        if LOC in free and (trial[ALPHA] > 0.9 if trial[IS_Z] else trial[ALPHA] < 0.55):
            yield from estimate.consider(trial[None])
            if estimate.row[ALPHA] == trial[ALPHA]:
                return  # go on in the other parameterisation


def _derivatives(row: Floats, free: list[int], steps: Floats) -> Search[tuple[float, Floats, Floats]]:
    """The value, gradient and Hessian. Beside a bound, both neighbours lie on the inner side."""
    k, pairs = len(free), list(itertools.combinations(range(len(free)), 2))
    near = np.where(row[free] + steps > HIGH[free], -steps, steps)
    far = np.where((row[free] - near < LOW[free]) | (row[free] - near > HIGH[free]), 2 * near, -near)
    near, far = (row[free] + near) - row[free], (row[free] + far) - row[free]
    moves = np.concatenate([np.zeros((1, k)), np.diag(near), np.diag(far), np.zeros((len(pairs), k))])
    for at, pair in enumerate(pairs, 1 + 2 * k):
        moves[at, pair] = near[list(pair)]
    rows = np.tile(row, (len(moves), 1))
    rows[:, free] += moves
    values = yield np.clip(rows, LOW, HIGH)

    with np.errstate(all="ignore"):
        rise = values - values[0]
        near_slope, far_slope = rise[1 : 1 + k] / near, rise[1 + k : 1 + 2 * k] / far
        curvature = 2 * (near_slope - far_slope) / (near - far)
        hessian = np.diag(curvature)
        for at, (i, j) in enumerate(pairs, 1 + 2 * k):
            hessian[i, j] = hessian[j, i] = (rise[at] - rise[1 + i] - rise[1 + j]) / (near[i] * near[j])
        return float(values[0]), near_slope - curvature * near / 2, hessian


def _step(
    at: Floats, gradient: Floats, hessian: Floats, errors: Floats, ranges: Floats, free: list[int]
) -> tuple[Floats, float]:
    """The move that a quadratic model suggests within the bounds, and the gain it promises."""
    low, high = LOW[free] - at, HIGH[free] - at
    moving = ~((low == 0) & (gradient <= 0)) & ~((high == 0) & (gradient >= 0))
    if BETA in free and ALPHA in free and at[0] == 2:
        moving[1] = False
    move = np.zeros(at.size)
    while moving.any():
        unit = errors[moving]
        roots, axes = np.linalg.eigh(-hessian[np.ix_(moving, moving)] * np.outer(unit, unit))
        slope = (gradient + hessian[:, ~moving] @ move[~moving])[moving] * unit
        move[moving] = unit * (axes @ (axes.T @ slope / np.maximum(np.abs(roots), 1e-6)))
        move /= max(1.0, float(np.max(np.abs(move) / ranges)))
        blocked = moving & ((move < low) | (move > high))
        if not blocked.any():
            break
        move, moving = np.clip(move, low, high), moving & ~blocked
    if gradient @ move <= 0:  # clipping has spoiled it
        move = np.clip(gradient * errors**2, np.maximum(low, -ranges), np.minimum(high, ranges))
    return move, float(gradient @ move) / 2


def contracting_grid(
    estimate: Estimate, free: list[int], size: int, eps: float, complete: Callable[[Floats], Floats]
) -> Search[Estimate]:
    """Evaluate a grid around the best row: move to a better point, or else contract.

    This is the search of Julián-Moreno et al. `complete` fills in the parameters that are not searched.
    """
    levels = (-1.0, 0.0, 1.0) if len(free) > 2 else (-1.0, -0.5, 0.0, 0.5, 1.0)
    offsets = np.array(list(itertools.product(levels, repeat=len(free))))
    radius = min(0.4, 8 / np.sqrt(size))
    for _ in range(2 * _MAX_ITER):
        rows = np.tile(estimate.row, (len(offsets), 1))
        rows[:, free] += offsets * radius * _ranges(estimate.row)[free]
        rows = complete(np.clip(rows, LOW, HIGH))
        values = yield rows
        best = int(np.argmax(values))
        gain = values[best] - estimate.value if values[best] > estimate.value else 0.0
        if gain:
            estimate.row, estimate.value = rows[best], float(values[best])
        estimate.history.append(estimate.value)
        if values.min() >= estimate.value - 1000 * _tolerance(size, eps) or radius < 1e-14:
            estimate.converged = True
            break
        if gain <= _tolerance(size, eps) or np.abs(offsets[best]).max() < 1:
            radius /= 2
    return estimate
