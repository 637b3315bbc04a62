"""Two searches for the maximum likelihood: Newton's method with a look beyond its traps, and a contracting grid."""

import itertools
from collections.abc import Callable

import numpy as np

from .._arrays import Floats
from . import newton
from .estimate import ALPHA, BETA, HIGH, IS_Z, LOC, LOW, Estimate, Search, ranges, recast, tolerance, varied
from .shape import SMALL_ALPHA

_MOST_CLIMBS = 30
_HOPELESS = 5.0  # in log-likelihood, below the best so far
NEARLY_NORMAL = 1.999  # above it beta has no effect, and a search can be trapped
_JUST_BELOW_TWO = 2 - np.logspace(-1, -6, 6)
_SPIKED_ALPHA = 0.5  # below it, the peak is so sharp that each value near it is a local maximum
_SPIKE_BUDGET = 3e5  # over the sample's size: the values on either side that are tried as the peak
_FEWEST_SPIKES = 8
_MOST_SPIKES = 64

_MOST_GRIDS = 400
_COARSE_LEVELS = (-1.0, 0.0, 1.0)
_FINE_LEVELS = (-1.0, -0.5, 0.0, 0.5, 1.0)  # affordable for two parameters
_WIDEST_RADIUS = 0.4  # in ranges
_FIRST_RADIUS = 8.0  # over the root of the sample's size, so a few standard errors
_LEAST_RADIUS = 1e-14
_FLAT_GRID = 1000  # tolerances: a grid that spans no more has its centre within one of the top


def maximum(estimate: Estimate, free: list[int], x: Floats, eps: float) -> Search[Estimate]:
    """Climb by Newton's method, then look in the places where it can be trapped. `x` is sorted."""
    for _ in range(_MOST_CLIMBS):
        if LOC in free:
            estimate.row = recast(estimate.row, estimate.row[ALPHA] < SMALL_ALPHA)
        yield from newton.climb(estimate, free, x.size, eps)
        has_crossed_over = LOC in free and estimate.row[IS_Z] != (estimate.row[ALPHA] < SMALL_ALPHA)
        if has_crossed_over and not estimate.converged:
            continue
        trials = _below_the_normal_law(estimate.row, free) + _on_other_spikes(estimate.row, free, x)
        if not trials or not (yield from estimate.consider(np.concatenate(trials), tolerance(x.size, eps))):
            break
    return estimate


def best_of(
    estimate: Estimate, others: list[tuple[Floats, list[int]]], free: list[int], x: Floats, eps: float
) -> Search[Estimate]:
    """Climb from the best of each group of rows too, at first along its own axes, and keep the highest maximum."""
    for rows, first_free in others:
        rival = Estimate(rows[0])
        if not (yield from rival.consider(rows)):
            continue
        if first_free and first_free != free:
            yield from maximum(rival, first_free, x, eps)
            if rival.value < estimate.value - _HOPELESS:
                continue
        yield from maximum(rival, free, x, eps)
        if rival.value > estimate.value + tolerance(x.size, eps):
            rival.history = estimate.history + [value for value in rival.history if value > estimate.value]
            vars(estimate).update(vars(rival))
    return estimate


def contracting_grid(
    estimate: Estimate, free: list[int], size: int, eps: float, complete: Callable[[Floats], Floats]
) -> Search[Estimate]:
    """Evaluate a grid around the best row: move to a better point, or else contract.

    This is the search of Julián-Moreno et al. `complete` fills in the parameters that are not searched.
    """
    levels = _COARSE_LEVELS if len(free) > 2 else _FINE_LEVELS
    offsets = np.array(list(itertools.product(levels, repeat=len(free))))
    radius = min(_WIDEST_RADIUS, _FIRST_RADIUS / np.sqrt(size))
    least_gain = tolerance(size, eps)
    for _ in range(_MOST_GRIDS):
        rows = np.tile(estimate.row, (len(offsets), 1))
        rows[:, free] += offsets * radius * ranges(estimate.row)[free]
        rows = complete(np.clip(rows, LOW, HIGH))
        values = yield rows

        best = int(np.argmax(values))
        has_gained = values[best] > estimate.value + least_gain
        if values[best] > estimate.value:
            estimate.row = rows[best]
            estimate.value = float(values[best])
        estimate.history.append(estimate.value)
        if values.min() >= estimate.value - _FLAT_GRID * least_gain or radius < _LEAST_RADIUS:
            estimate.converged = True
            break
        is_on_the_edge = np.abs(offsets[best]).max() == 1
        if not (has_gained and is_on_the_edge):
            radius /= 2
    return estimate


def _below_the_normal_law(row: Floats, free: list[int]) -> list[Floats]:
    """Beta has no effect at alpha = 2, but decides what lies below."""
    if row[ALPHA] <= NEARLY_NORMAL or ALPHA not in free:
        return []
    skewed = varied(row, BETA, [-1.0, 1.0]) if BETA in free else row[None]
    return [varied(one, ALPHA, _JUST_BELOW_TWO) for one in skewed]


def _on_other_spikes(row: Floats, free: list[int], x: Floats) -> list[Floats]:
    """Put the peak on each value near it, and between each two."""
    if row[ALPHA] >= _SPIKED_ALPHA or LOC not in free:
        return []
    peak = int(np.searchsorted(x, row[LOC]))
    reach = int(np.clip(_SPIKE_BUDGET / x.size, _FEWEST_SPIKES, _MOST_SPIKES))
    near = x[max(peak - reach, 0) : peak + reach]
    between = (near[1:] + near[:-1]) / 2
    return [varied(row, LOC, np.append(near, between))]
