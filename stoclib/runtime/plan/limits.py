"""What one buffer, one launch and one work-item may hold."""

from typing import NamedTuple

from ..errors import DeviceError
from ..execution import Target

# Windows resets a GPU after a launch of two seconds, and Ctrl-C is seen only between launches.
LAUNCH_NANOSECONDS = 1e8
_SCRATCH_BYTES = 1 << 28  # of one buffer of a launch's working memory, so that a small card has room for a few
_LARGEST_INDEX = 1 << 30  # kernels index a buffer with an int
_LOOP_MARGIN = 1.3  # a family's count of loop iterations is an estimate


class Cost(NamedTuple):
    """What something takes: nanoseconds of one CPU core, reals of memory, and loop iterations of one work-item."""

    nanoseconds: float = 0.0
    reals: int = 0
    loops: float = 0.0


def fitting_in_a_buffer(target: Target, reals_each: float) -> int:
    """Return how many things of so many reals one buffer holds; at least one."""
    reals = min(target.buffer_limit // target.dtype.itemsize, _LARGEST_INDEX)
    return max(int(reals / reals_each), 1)


def scratch_reals(target: Target) -> int:
    """Return the reals that one buffer of working memory should hold at most."""
    return min(target.buffer_limit, _SCRATCH_BYTES) // target.dtype.itemsize


def fitting_in_a_launch(target: Target, nanoseconds_each: float) -> int:
    """Return how many things that take a core so long one launch should do; at least one."""
    return max(int(LAUNCH_NANOSECONDS * target.units / max(nanoseconds_each, 1.0)), 1)


def fitting_in_a_work_item(target: Target, loops_each: float, what: str, loops_once: float = 0.0) -> int:
    """Return how often one work-item may do something of so many loop iterations, or refuse if not even once."""
    left = target.loop_limit / _LOOP_MARGIN - loops_once
    if left < loops_each:
        raise DeviceError(
            f"{target.device} ends loops after {target.loop_limit} iterations, too few for {what}: choose another "
            "device"
        )
    return int(left / max(loops_each, 1.0))


def divided_up(count: int, size: int) -> int:
    """Return how many groups of `size` hold `count` things."""
    return -(-count // size)
