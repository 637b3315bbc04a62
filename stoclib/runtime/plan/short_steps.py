"""Cut a cheap recurrence with a small state, such as a queue's, into partitions that one lane each runs through."""

from typing import NamedTuple

from ..execution import Target
from ..kernels import LaunchGrid
from .grids import chunk_length, lasting, tasks
from .limits import (
    Cost,
    divided_up,
    fitting_in_a_buffer,
    fitting_in_a_launch,
    fitting_in_a_work_item,
    fitting_in_sequence,
    scratch_reals,
)

# On a GPU, a partition is a few cache lines, so that neighbouring work-items read neighbouring memory.
_SHORTEST_PARTITION = {"cpu": 256, "gpu": 32}
_TILES_PER_CORE = 8  # so that the cores finish together even if tiles take unequal times
_LONG_PARTITION = 4  # times the steps in which a guess is made; with shorter ones, a few cores gain nothing
_BLOCK_STEPS = {"cpu": 1 << 18, "gpu": 1 << 22}  # of all runs in one launch; on a CPU, their arrays stay in cache
_INDEPENDENT_RUNS = {"cpu": 32, "gpu": 256}  # more would fill a GPU better, but the host must read their tables


class ShortRuns(NamedTuple):
    """Chunks of at most `chunk` steps go to the device one after another, in partitions of `length` steps."""

    chunk: int
    length: int
    width: int
    nanoseconds: float  # of a step

    def partitions(self, steps: int) -> int:
        """Return the number of partitions in a chunk of `steps` steps."""
        return divided_up(steps, self.length)

    def grid(self, target: Target, partitions: int) -> LaunchGrid:
        """Return the grid that gives a lane to each of `partitions` partitions."""
        grid = tasks(target, divided_up(partitions, self.width))
        return lasting(target, grid, partitions * self.length * self.nanoseconds)


def runs(target: Target, steps: int, each: Cost) -> ShortRuns:
    """Return the plan for `steps` steps of a recurrence whose partitions are vector lanes, and are joined by a scan."""
    width = target.tuning.width
    chunk = min(chunk_length([target], steps, each.nanoseconds), steps)
    length = _SHORTEST_PARTITION[target.profile]
    if target.profile == "cpu":
        # An odd length keeps the lanes of a vector from competing for one set of the cache.
        length = max(length, divided_up(chunk, target.units * _TILES_PER_CORE * width)) | 1
    length = min(length, chunk, _longest_serial_run(target, each, "this recurrence"))
    return ShortRuns(chunk, length, width, each.nanoseconds)


def guessed_runs(target: Target, steps: int, each: Cost, shortest: int | None, what: str) -> ShortRuns:
    """Return the plan for a recurrence whose partitions are work-items, and guess their first state.

    The recurrence forgets a wrong guess within `shortest` steps, or never if that is None.
    """
    longest = _longest_serial_run(target, each, what)
    chunk = min(chunk_length([target], steps, each.nanoseconds), steps)
    length = divided_up(chunk, 2 * target.units) if target.profile == "cpu" else 0
    if shortest is None or (target.profile == "cpu" and chunk < 2 * _LONG_PARTITION * shortest):
        length = min(steps, longest)
        return ShortRuns(length, length, 1, each.nanoseconds * target.units)
    length = min(max(length, shortest), chunk, longest)
    states = max(scratch_reals(target) // (2 * each.reals + 8) - 1, 1)  # a heap is padded to up to twice its size
    return ShortRuns(min(chunk, length * states), length, 1, each.nanoseconds)


def independent_runs(target: Target) -> int:
    """Return how many independent runs of a simulation suit the device, if each is a work-item with large tables."""
    return max(_INDEPENDENT_RUNS[target.profile], target.units)


def blocks(target: Target, count: int, each: Cost, what: str) -> ShortRuns:
    """Return the plan that continues `count` independent runs, a work-item each, by `length` steps in each launch."""
    in_all = min(_BLOCK_STEPS[target.profile], fitting_in_a_launch(target, each.nanoseconds))
    length = min(divided_up(in_all, count), fitting_in_a_buffer(target, count), _longest_serial_run(target, each, what))
    return ShortRuns(count * length, length, 1, each.nanoseconds)


def _longest_serial_run(target: Target, each: Cost, what: str) -> int:
    """Return the most steps that one work-item should take in a launch."""
    on_one_core = fitting_in_a_launch(target, each.nanoseconds * target.units)
    in_time = min(on_one_core, fitting_in_sequence(target, each.nanoseconds))
    in_loops = fitting_in_a_work_item(target, each.loops, what, loops_once=2 * each.reals)
    return min(in_time, in_loops, fitting_in_a_buffer(target, 1))
