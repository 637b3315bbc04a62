"""Plan launches in which each of many short, independent passes takes one vector lane."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DeviceError
from ..execution import Target
from ..kernels import LaunchGrid
from .grids import ALONE, Team, lasting, tasks
from .limits import (
    Cost,
    divided_up,
    fitting_in_a_buffer,
    fitting_in_a_launch,
    fitting_in_a_work_item,
    fitting_in_sequence,
    scratch_reals,
)

GANG = {"cpu": 1, "gpu": 32}  # workers whose scratch buffers are interleaved: on a GPU, one warp

_LONGEST_PASS = 2e6  # nanoseconds; a longer pass fills the device alone, and would hold a GPU's work-item too long
_MOST_STEPS = 128  # of one launch; the unfinished runs are then packed into fewer vectors
_WORKERS_PER_CORE = 8  # balances the load when some runs take longer than others
_LARGE_SCRATCH = 1 << 15  # vectors; a core should reuse so large a buffer while it is still in its cache


class Lanes(NamedTuple):
    """A launch of `count` lanes (whole vectors) with `steps` passes each. Its `workers` share `scratch` reals."""

    count: int  # type: ignore[assignment]
    steps: int
    workers: int
    scratch: int
    grid: LaunchGrid


class LaneTable(NamedTuple):
    """A table as a flat array, with the strides between its rows and between the numbers of one row."""

    numbers: NDArray[np.float64]
    row_stride: int
    stride: int


def suits_a_lane(target: Target, each: Cost, are_few: bool = False) -> bool:
    """Return whether a pass of cost `each` is short enough for one lane.

    If the passes `are_few` (a few dozen), most of a GPU is idle, and each lane is some 20 times slower than a CPU core.
    A pass that takes a core up to 50 microseconds then still costs no more than the millisecond that the host would
    spend on each iteration.
    """
    if are_few and target.profile == "gpu" and each.nanoseconds > 50_000:
        return False
    try:
        fitting_in_a_work_item(target, each.loops, "this pass")
    except DeviceError:
        return False
    least_scratch = GANG[target.profile] * each.reals * target.tuning.width
    return each.nanoseconds <= _LONGEST_PASS and least_scratch <= scratch_reals(target)


def lanes(
    target: Target,
    runs: int,
    each: Cost,
    columns: int,
    most_steps: int,
    team: Team = ALONE,
    what: str = "this pass",
    *,
    is_interleaved: bool = True,
) -> Lanes:
    """Return the launch for as many of the `runs` as fit in one.

    Each run keeps `columns` reals, and each of its steps has the cost `each`. If a `team` of work-items is given, a run
    takes a team in place of a lane. If the scratch memory `is_interleaved`, it is rounded up to whole gangs of workers.
    """
    width = team.options.get("width", target.tuning.width)
    full_occupancy = divided_up(target.tuning.chain_items, team.members)
    if target.profile == "cpu":
        full_occupancy = target.units * (_WORKERS_PER_CORE if each.reals < _LARGE_SCRATCH else 1)
    gang = GANG[target.profile] if is_interleaved else 1
    gangs = scratch_reals(target) // (gang * each.reals * width)
    workers = max(min(full_occupancy, gangs * gang), 1)
    in_sequence = fitting_in_sequence(target, each.nanoseconds, team.members)
    in_a_work_item = min(fitting_in_a_work_item(target, each.loops, what), in_sequence)
    in_a_launch = fitting_in_a_launch(target, each.nanoseconds)
    steps = max(min(most_steps, _MOST_STEPS, in_a_work_item, in_a_launch // (target.units * width)), 1)

    work_item_limit = workers * width * (in_a_work_item // steps)
    time_limit = max(in_a_launch // steps, min(in_a_launch, full_occupancy * width), target.units * width)
    buffer_limit = fitting_in_a_buffer(target, max(columns, steps) * width) * width
    tiles = divided_up(min(runs, time_limit, work_item_limit, buffer_limit), width)
    steps = min(steps, max(in_a_launch // (tiles * width), 1))
    workers = min(workers, tiles)
    grid = lasting(target, tasks(target, workers, team), tiles * width * steps * each.nanoseconds)
    return Lanes(tiles * width, steps, workers, divided_up(workers, gang) * gang * width * each.reals, grid)


def table_for_lanes(target: Target, rows: NDArray[np.float64]) -> LaneTable:
    """Lay out `rows`, of shape (row, number), for a kernel in which each lane reads along a different row."""
    if target.profile == "cpu":
        return LaneTable(rows.ravel(), rows.shape[1], 1)
    return LaneTable(rows.T.ravel(), 1, rows.shape[0])
