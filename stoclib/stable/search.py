"""Two searches for the maximum likelihood: Newton's method with restarts beyond local maxima, and a shrinking grid."""

import itertools
from collections.abc import Callable

import numpy as np

from .._arrays import Floats
from . import newton
from .estimate import ALPHA, BETA, HIGH, IS_Z, LOC, LOW, Estimate, Search, large_moves, recast, tolerance, varied
from .shape import SMALL_ALPHA
from .weighted import SortedSample

_HOPELESS = 5.0  # a candidate whose log-likelihood is this far below the best is dropped
_NEARLY_NORMAL = 1.999  # above it beta has no effect, and a search can be trapped
_SPIKED_ALPHA = 0.5  # below it, the peak is so sharp that each value near it is a local maximum
_MOST_MEAN_WEIGHT = 100  # for the first radius of a grid, which never grows: larger weights bring the start no nearer
_FLAT_GRID = 1000  # if a grid's values span at most this many tolerances, its centre is within one of the maximum


def maximum(estimate: Estimate, free: list[int], x: SortedSample, eps: float) -> Search[None]:
    """Run Newton's method, and restart it while a point beyond a local maximum is better."""
    for _ in range(30):  # a limit on the restarts
        if LOC in free:
            estimate.row = recast(estimate.row, estimate.row[ALPHA] < SMALL_ALPHA)
        yield from newton.maximise(estimate, free, x.size, eps)
        has_crossed_over = LOC in free and estimate.row[IS_Z] != (estimate.row[ALPHA] < SMALL_ALPHA)
        if has_crossed_over and not estimate.converged:
            continue
        trials = _just_below_alpha_two(estimate.row, free) + _on_other_spikes(estimate.row, free, x.values)
        if not trials or not (yield from estimate.consider(np.concatenate(trials), tolerance(x.size, eps))):
            break


def best_of(
    estimate: Estimate, others: list[tuple[Floats, list[int]]], free: list[int], x: SortedSample, eps: float
) -> Search[None]:
    """Search from the best row of each group in `others` too, and keep the highest maximum in `estimate`.

    Each group comes with the parameters to optimise first. The other `free` parameters are released after that.
    """
    for rows, first_free in others:
        candidate = Estimate(rows[0])
        if not (yield from candidate.consider(rows)):
            continue
        if first_free and first_free != free:
            yield from maximum(candidate, first_free, x, eps)
            if candidate.value < estimate.value - _HOPELESS:
                continue
        yield from maximum(candidate, free, x, eps)
        if candidate.value > estimate.value + tolerance(x.size, eps):
            candidate.history = estimate.history + [value for value in candidate.history if value > estimate.value]
            vars(estimate).update(vars(candidate))


def contracting_grid(
    estimate: Estimate, free: list[int], x: SortedSample, eps: float, complete: Callable[[Floats], Floats]
) -> Search[None]:
    """Evaluate a grid around the best row: move to a better point, or else contract.

    This is the search of Julián-Moreno et al. `complete` fills in the parameters that are not searched.
    """
    levels = np.linspace(-1.0, 1.0, 3 if len(free) > 2 else 5)  # a finer grid is affordable for two parameters
    offsets = np.array(list(itertools.product(levels, repeat=len(free))))
    size = min(x.size, _MOST_MEAN_WEIGHT * x.values.size)
    radius = min(0.4, 8 / np.sqrt(size))  # in large moves; this is a few standard errors
    least_gain = tolerance(x.size, eps)
    for _ in range(400):  # a limit on the number of grids
        rows = np.tile(estimate.row, (len(offsets), 1))
        rows[:, free] += offsets * radius * large_moves(estimate.row)[free]
        rows = complete(np.clip(rows, LOW, HIGH))
        values = yield rows

        best = int(np.argmax(values))
        has_gained = values[best] > estimate.value + least_gain
        if values[best] > estimate.value:
            estimate.row = rows[best]
            estimate.value = float(values[best])
        estimate.history.append(estimate.value)
        if values.min() >= estimate.value - _FLAT_GRID * least_gain or radius < 1e-14:
            estimate.converged = True
            break
        is_on_the_edge = np.abs(offsets[best]).max() == 1
        if not (has_gained and is_on_the_edge):
            radius /= 2


def _just_below_alpha_two(row: Floats, free: list[int]) -> list[Floats]:
    """Return rows to try instead of a maximum at alpha = 2. Beta has no effect there, but matters just below."""
    if row[ALPHA] <= _NEARLY_NORMAL or ALPHA not in free:
        return []
    skewed = varied(row, BETA, [-1.0, 1.0]) if BETA in free else row[None]
    alphas = 2 - np.logspace(-1, -6, 6)
    return [varied(skewed_row, ALPHA, alphas) for skewed_row in skewed]


def _on_other_spikes(row: Floats, free: list[int], x: Floats) -> list[Floats]:
    """Return rows with the peak of the density on each nearby value of `x`, and midway between each two."""
    if row[ALPHA] >= _SPIKED_ALPHA or LOC not in free:
        return []
    peak = int(np.searchsorted(x, row[LOC]))
    reach = int(np.clip(3e5 / x.size, 8, 64))  # values on either side; fewer where an evaluation costs more
    near = x[max(peak - reach, 0) : peak + reach]
    between = (near[1:] + near[:-1]) / 2
    return [varied(row, LOC, np.append(near, between))]
