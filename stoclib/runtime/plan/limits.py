"""What one buffer, one launch and one work-item may hold."""

import sys
from typing import NamedTuple

from ..errors import DeviceError
from ..execution import Target

# Windows resets a GPU after a launch of two seconds, and Ctrl-C is seen only between launches.
LAUNCH_NANOSECONDS = 1e8
# A compute unit of a GPU is taken to be as fast as a CPU core, once it has this many work-items to run.
ITEMS_PER_CORE = 20
_SCRATCH_BYTES = 1 << 28  # the size limit of one scratch buffer, so that a few of them fit on a small GPU
_LARGEST_INDEX = 1 << 30  # kernels index a buffer with an int
_LOOP_MARGIN = 1.3  # a family's count of loop iterations is an estimate


class Cost(NamedTuple):
    """The cost of some work: nanoseconds on one CPU core, reals of memory, and loop iterations of one work-item."""

    nanoseconds: float = 0.0
    reals: int = 0
    loops: float = 0.0


def fitting_in_a_buffer(target: Target, reals_each: float) -> int:
    """Return how many items of `reals_each` reals fit in one buffer; at least 1."""
    reals = min(target.buffer_limit // target.dtype.itemsize, _LARGEST_INDEX)
    return max(int(reals / reals_each), 1)


def scratch_reals(target: Target) -> int:
    """Return the most reals that one scratch buffer should hold."""
    return min(target.buffer_limit, _SCRATCH_BYTES) // target.dtype.itemsize


def fitting_in_a_launch(target: Target, nanoseconds_each: float) -> int:
    """Return how many items one launch should do, if one core needs `nanoseconds_each` for an item; at least 1."""
    return max(int(LAUNCH_NANOSECONDS * target.units / max(nanoseconds_each, 1.0)), 1)


def fitting_in_sequence(target: Target, nanoseconds_each: float, members: int = 1) -> int:
    """Return how many items one work-item, or one team of `members`, should do one after another; at least 1.

    A launch lasts as long as its busiest work-item, even if the rest of the device is idle. On a GPU, that work-item
    is far slower than the CPU core that needs `nanoseconds_each`. On a CPU it is such a core, and this sets no limit.
    """
    if target.profile == "cpu":
        return sys.maxsize
    slowdown = max(ITEMS_PER_CORE / members, 1.0)  # a team runs on one compute unit, however large it is
    return max(int(LAUNCH_NANOSECONDS / (slowdown * max(nanoseconds_each, 1.0))), 1)


def fitting_in_a_work_item(target: Target, loops_each: float, what: str, loops_once: float = 0.0) -> int:
    """Return how many items of `loops_each` loop iterations one work-item may do, after `loops_once` for its set-up.

    If the device's loop limit allows not even one item, raise a `DeviceError` that names `what`.
    """
    left = target.loop_limit / _LOOP_MARGIN - loops_once
    if left < loops_each:
        raise DeviceError(
            f"{target.device} ends loops after {target.loop_limit} iterations, too few for {what}: choose another "
            "device"
        )
    return int(left / max(loops_each, 1.0))


def divided_up(count: int, size: int) -> int:
    """Return `count / size`, rounded up."""
    return -(-count // size)
