"""The chances that a phase-type time is recorded as at least some value, and as more."""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid
from .distribution import PhaseType


def of_values(law: PhaseType, times: Floats, grid: Grid | None) -> Floats:
    """Return both, as two rows."""
    if grid is None:
        return np.tile(law.sf(times), (2, 1))
    if grid.rounding != "clock":
        return np.asarray(law.sf([grid.starts(times), grid.ends(times)]))
    # A clock records more than x with the mean of the survival function over the next step.
    averaged = law.initial @ cells.matrices(law.generator * grid.step, "nearest")[cells.WHOLE]
    chances = averaged.sum() * PhaseType(averaged / averaged.sum(), law.generator).sf([grid.starts(times), times])
    chances[0, times < grid.zero_below] = 1.0
    return np.asarray(chances)


def of_a_mixture(before: Floats, laws: list[PhaseType], times: Floats, grid: Grid | None) -> Floats:
    """Return the same for times that each follow `laws` with the chances in their row of `before`."""
    chances = np.zeros((2, times.size))
    for weights, law in zip(before.T, laws, strict=True):
        chances += weights * of_values(law, times, grid)
    return chances


def from_each_phase(generator: Floats) -> list[PhaseType]:
    """Return the law of the time that is left in each phase."""
    return [PhaseType(start, generator) for start in np.eye(len(generator))]
