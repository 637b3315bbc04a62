"""Give each of many short, independent passes a lane of its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DeviceError
from ..execution import Target
from ..kernels import LaunchGrid
from .grids import ALONE, Team, lasting, tasks
from .limits import Cost, divided_up, fitting_in_a_buffer, fitting_in_a_launch, fitting_in_a_work_item, scratch_reals

GANG = {"cpu": 1, "gpu": 32}  # workers whose scratch is interleaved: on a GPU, those that read together

_LONGEST_PASS = 2e6  # nanoseconds; a longer one fills the device by itself, and would keep a GPU's work-item too long
# A few lanes leave most of a GPU idle, and each is some 20 times slower than a core. Up to this many nanoseconds on a
# core, that still costs no more than the millisecond that the host would take over each iteration.
_LONGEST_PASS_OF_A_FEW = 5e4
_MOST_STEPS = 128  # of one launch; after them, the runs that are still going move closer together
_WORKERS_PER_CORE = 8  # so that cores of unequal luck end together
_LARGE_ROOM = 1 << 15  # vectors of scratch, which a core had better use again than leave to fall out of its cache


class Lanes(NamedTuple):
    """One launch has `count` lanes, in whole vectors, and `steps` passes in each. Its `workers` share `scratch`."""

    count: int  # type: ignore[assignment]
    steps: int
    workers: int
    scratch: int
    grid: LaunchGrid


class LaneTable(NamedTuple):
    """Rows of numbers in one flat array: where the next row begins, and where a row's next number is."""

    numbers: NDArray[np.float64]
    row_stride: int
    stride: int


def suits_a_lane(target: Target, each: Cost, are_few: bool = False) -> bool:
    """Return whether a pass is short enough to be left to one lane, of many or of a few dozen."""
    if are_few and target.profile == "gpu" and each.nanoseconds > _LONGEST_PASS_OF_A_FEW:
        return False
    try:
        fitting_in_a_work_item(target, each.loops, "this pass")
    except DeviceError:
        return False
    least_scratch = GANG[target.profile] * each.reals * target.tuning.width
    return each.nanoseconds <= _LONGEST_PASS and least_scratch <= scratch_reals(target)


def lanes(
    target: Target, runs: int, each: Cost, columns: int, most_steps: int, team: Team = ALONE, what: str = "this pass"
) -> Lanes:
    """Return the launch for as many of `runs` as one may take. Each has `columns` reals, and steps of cost `each`.

    With a `team`, that takes the place of a lane.
    """
    width = team.options.get("width", target.tuning.width)
    busy = divided_up(target.tuning.chain_items, team.members)
    if target.profile == "cpu":
        busy = target.units * (_WORKERS_PER_CORE if each.reals < _LARGE_ROOM else 1)
    gang = GANG[target.profile]
    gangs = scratch_reals(target) // (gang * each.reals * width)
    workers = max(min(busy, gangs * gang), 1)
    in_a_work_item = fitting_in_a_work_item(target, each.loops, what)
    in_a_launch = fitting_in_a_launch(target, each.nanoseconds)
    steps = max(min(most_steps, _MOST_STEPS, in_a_work_item, in_a_launch // (target.units * width)), 1)

    by_loops = workers * width * (in_a_work_item // steps)
    by_time = max(in_a_launch // steps, min(in_a_launch, busy * width), target.units * width)
    by_buffer = fitting_in_a_buffer(target, max(columns, steps) * width) * width
    tiles = divided_up(min(runs, by_time, by_loops, by_buffer), width)
    steps = min(steps, max(in_a_launch // (tiles * width), 1))
    workers = min(workers, tiles)
    grid = lasting(target, tasks(target, workers, team), tiles * width * steps * each.nanoseconds)
    return Lanes(tiles * width, steps, workers, divided_up(workers, gang) * gang * width * each.reals, grid)


def table_for_lanes(target: Target, rows: NDArray[np.float64]) -> LaneTable:
    """Lay out (row, number), for lanes that each read along a row of their own."""
    if target.profile == "cpu":
        return LaneTable(rows.ravel(), rows.shape[1], 1)
    return LaneTable(rows.T.ravel(), 1, rows.shape[0])
