"""Tail probabilities of a phase-type time as it is recorded, which may be after rounding."""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid
from .distribution import PhaseType


def of_values(dist: PhaseType, times: Floats, grid: Grid | None) -> Floats:
    """Return P(recorded value >= t) and P(recorded value > t) for each t of `times`, as (2, times).

    With clock rounding, the second is the mean of the survival function over the step after t.
    """
    if grid is None:
        return np.tile(dist.sf(times), (2, 1))
    if grid.rounding != "clock":
        return np.asarray(dist.sf([grid.starts(times), grid.ends(times)]))
    averaged = dist.initial @ cells.matrices(dist.generator * grid.step, "nearest")[cells.WHOLE]
    tails = averaged.sum() * PhaseType(averaged / averaged.sum(), dist.generator).sf([grid.starts(times), times])
    tails[0, times < grid.zero_below] = 1.0
    return np.asarray(tails)


def of_a_mixture(mixing: Floats, dists: list[PhaseType], times: Floats, grid: Grid | None) -> Floats:
    """Return `of_values` for times that each follow a mixture of `dists`. `mixing` has the weights: (times, dists)."""
    tails = np.zeros((2, times.size))
    for weights, dist in zip(mixing.T, dists, strict=True):
        tails += weights * of_values(dist, times, grid)
    return tails


def from_each_phase(generator: Floats) -> list[PhaseType]:
    """Return the distribution of the time to absorption from each phase."""
    return [PhaseType(start, generator) for start in np.eye(len(generator))]
