"""Values that lie off the grid of the others, as when some were typed in, imputed or measured more finely."""

import numpy as np
from numpy.typing import NDArray

from ..messages import Message
from .detection import JITTER, Request, ValueCounts, grid_errors, matters_for_times, step_of_all
from .grid import Grid

_MOST_FREQUENT = (3, 4, 6, 12, 24)  # how many of the most frequent values a step is sought among
_SHARE_ON_THE_GRID = 0.5
_SHARE_ON_A_COARSER_GRID = 0.8  # of values on any grid, half lie on the grid of twice the step by chance
_FEWEST_ON_THE_GRID = 20  # values, not counting the most frequent one


def partly_rounded(request: Request, value_counts: ValueCounts, grid: Grid | None, name: str) -> list[Message]:
    """Return a warning if most times lie on a grid that was not used, because too many others are off it.

    `grid` is the one that the fit does use. It may be finer, if the strays were rounded too.
    """
    values, counts = value_counts
    if request.step is not None or counts.max(initial=0.0) < 3:
        return []
    by_frequency = np.argsort(-counts, kind="stable")
    rank = np.argsort(by_frequency)
    steps = {step_of_all(value_counts.where((rank < kept) & (counts > 1))) for kept in _MOST_FREQUENT}
    finest = 1.5 * grid.step if grid else 0.0
    for step in sorted((step for step in steps if step and step > finest), reverse=True):
        is_on = _is_on_the_grid(value_counts, step)
        if is_on.all() or not _are_most(value_counts, is_on, step):
            continue
        if request.rounding or matters_for_times(value_counts.where(is_on), step):
            taken = f"rounded to {grid.step:.10g}" if grid else "exact"
            text = (
                f"most values of {name} lie on a grid of step {step:.10g}, but {counts[~is_on].sum():.0f} of the "
                f"{value_counts.size:.0f} checked are off it, so all were taken as {taken}, which may bias the fit; if "
                f"they were rounded, give resolution={step:.10g} and `rounding` ('up', 'down', 'nearest' or 'clock'), "
                "or else resolution=0"
            )
            return [Message("partly-rounded", text)]
    return []


def moved_to_the_grid(value_counts: ValueCounts, grid: Grid | None) -> ValueCounts:
    """Return the times with each stray rounded as the others were, so that all can be counted by their cells."""
    if grid is None or not value_counts.values.size:
        return value_counts
    values, counts = value_counts
    is_on = _is_on_the_grid(value_counts, grid.step)
    if counts[is_on].sum() <= _SHARE_ON_THE_GRID * value_counts.size:  # the step was given, and no grid shows
        return value_counts
    origin = values[counts.argmax()]
    steps = (values - origin) / grid.step
    to_whole = {"up": np.ceil, "down": np.floor}.get(grid.rounding, np.rint)
    numbers = np.where(is_on, np.rint(steps), to_whole(steps))
    if grid.rounding == "up":  # a tiny time is near the grid point 0, which has no cell
        numbers = np.maximum(numbers, np.ceil(2 * JITTER - origin / grid.step))
    distinct, position = np.unique(np.maximum(origin + numbers * grid.step, 0.0), return_inverse=True)
    return ValueCounts(distinct, np.bincount(position, counts).astype(float))


def _is_on_the_grid(value_counts: ValueCounts, step: float) -> NDArray[np.bool_]:
    """Return a mask of the values that lie whole steps from the most frequent one."""
    values, counts = value_counts
    return np.asarray(grid_errors(values - values[counts.argmax()], step) <= JITTER)


def _are_most(value_counts: ValueCounts, is_on: NDArray[np.bool_], step: float) -> bool:
    """Return whether more values are on the grid than chance explains. The most frequent value is on any grid."""
    counts = value_counts.counts
    others = value_counts.size - counts.max()
    others_on = counts[is_on].sum() - counts.max()
    stray_counts = counts * ~is_on
    on_finer_grids = max(stray_counts @ _is_on_the_grid(value_counts, step / parts) for parts in (2, 3))
    is_on_a_finer_grid = on_finer_grids > stray_counts.sum() / 2
    share = _SHARE_ON_A_COARSER_GRID if is_on_a_finer_grid else _SHARE_ON_THE_GRID
    beyond_chance = 2 * np.sqrt(others)  # four standard deviations of a count with a chance of one half
    chance = others / 2 if is_on_a_finer_grid else others / 4
    return bool(others_on >= max(_FEWEST_ON_THE_GRID, share * others, chance + beyond_chance))
