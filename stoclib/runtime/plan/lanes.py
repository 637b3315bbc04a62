"""Give each of many short, independent passes a lane of its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DeviceError
from ..execution import Target
from ..kernels import Grid
from .grids import lasting, tasks
from .limits import Cost, divided_up, fitting_in_a_buffer, fitting_in_a_launch, fitting_in_a_work_item, scratch_reals

_LONGEST_PASS = 2e6  # nanoseconds; a longer one fills the device by itself, and would keep a GPU's work-item too long
_WORKERS_PER_CORE = 8  # so that cores of unequal luck end together


class Lanes(NamedTuple):
    """One launch has `count` lanes, in whole vectors. Its `workers` share them, and `scratch` reals."""

    count: int  # type: ignore[assignment]
    workers: int
    scratch: int
    grid: Grid


class Table(NamedTuple):
    """Rows of numbers in one flat array: where the next row begins, and where a row's next number is."""

    numbers: NDArray[np.float64]
    row_stride: int
    stride: int


def suits_a_lane(target: Target, each: Cost) -> bool:
    """Return whether a pass is short enough to be left to one lane."""
    try:
        fitting_in_a_work_item(target, each.loops, "this pass")
    except DeviceError:
        return False
    return each.nanoseconds <= _LONGEST_PASS and each.reals * target.tuning.width <= scratch_reals(target)


def lanes(target: Target, passes: int, each: Cost, columns: int) -> Lanes:
    """Return the launch for as many of `passes` as one may take. Each has `columns` reals of input or output."""
    width = target.tuning.width
    busy = target.units * _WORKERS_PER_CORE if target.profile == "cpu" else target.tuning.chain_items
    workers = min(busy, scratch_reals(target) // (each.reals * width))
    by_loops = workers * width * fitting_in_a_work_item(target, each.loops, "this pass")
    by_buffer = fitting_in_a_buffer(target, columns * width) * width
    tiles = divided_up(min(passes, fitting_in_a_launch(target, each.nanoseconds), by_loops, by_buffer), width)
    workers = min(workers, tiles)
    grid = lasting(target, tasks(target, workers), tiles * width * each.nanoseconds)
    return Lanes(tiles * width, workers, workers * width * each.reals, grid)


def table_for_lanes(target: Target, rows: NDArray[np.float64]) -> Table:
    """Lay out (row, number), for lanes that each read along a row of their own."""
    if target.profile == "cpu":
        return Table(rows.ravel(), rows.shape[1], 1)
    return Table(rows.T.ravel(), 1, rows.shape[0])
