"""Cut a cheap recurrence with a small state, such as a queue's, into partitions that one lane each runs through."""

from typing import NamedTuple

from ..execution import Target
from ..kernels import LaunchGrid
from .grids import chunk_length, lasting, tasks
from .limits import Cost, divided_up, fitting_in_a_work_item

# On a GPU, a partition is a few cache lines, so that neighbouring work-items read neighbouring memory.
_SHORTEST_PARTITION = {"cpu": 256, "gpu": 32}
_TILES_PER_CORE = 8  # so that the cores finish together even if tiles take unequal times


class ShortRuns(NamedTuple):
    """Chunks of at most `chunk` steps go to the device one after another, in partitions of `length` steps."""

    chunk: int
    length: int
    width: int
    nanoseconds: float  # of a step

    def partitions(self, steps: int) -> int:
        """Return the number of partitions in a chunk of `steps` steps."""
        return divided_up(steps, self.length)

    def lanes(self, partitions: int) -> int:
        """Return the number of lanes in a launch: `partitions`, rounded up to whole vectors."""
        return divided_up(partitions, self.width) * self.width

    def grid(self, target: Target, partitions: int) -> LaunchGrid:
        """Return the grid that gives a lane to each of `partitions` partitions."""
        grid = tasks(target, divided_up(partitions, self.width))
        return lasting(target, grid, partitions * self.length * self.nanoseconds)


def runs(target: Target, steps: int, each: Cost, shortest: int = 1, what: str = "this recurrence") -> ShortRuns:
    """Return the plan for `steps` steps. In a partition of at least `shortest` steps, the two ends cost little."""
    width = target.tuning.width
    chunk = min(chunk_length([target], steps, each.nanoseconds), steps)
    length = max(shortest, _SHORTEST_PARTITION[target.profile])
    if target.profile == "cpu":
        # An odd length keeps the lanes of a vector from competing for one set of the cache.
        length = max(length, divided_up(chunk, target.units * _TILES_PER_CORE * width)) | 1
    length = min(length, chunk, fitting_in_a_work_item(target, each.loops, what, loops_once=2 * each.reals))
    return ShortRuns(chunk, length, width, each.nanoseconds)
