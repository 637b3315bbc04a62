"""Cut a sum over many elements into parts.

stretch   the elements that one buffer holds, and one launch visits
part      the share of a stretch that one work-item, or one team, takes
job       one part, for one entry of the batch (one model, say)
"""

from typing import NamedTuple

import numpy as np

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

_SHORTEST_JOB = {"cpu": 5e4, "gpu": 500.0}  # nanoseconds; a shorter job is not worth starting and adding up
_JOBS_PER_CORE = 8  # so that the cores finish together even if jobs take unequal times
# If each job repeats a long set-up, more work-items than this do not make a launch shorter.
_ITEMS_FOR_LATENCY = 4096
_LONGEST_FLOAT32_SUM = 512  # terms in one lane, which keeps a running sum's error near the rounding of its terms
_LONGEST_PART_WITH_SCRATCH = {"cpu": 1024, "gpu": 256}  # elements whose scratch memory stays in cache


class Work(NamedTuple):
    """The cost of a job for `each` element, and the cost that it pays `once`. `once.reals` includes the job's sums."""

    each: Cost
    once: Cost = Cost()
    team: Team = ALONE
    what: str = "this model"  # names the work in the error for a device that cannot do it


class Parts(NamedTuple):
    """A stretch is cut into `count` parts. One launch takes `count_at_once` parts, for `batch_at_once` entries."""

    count: int  # type: ignore[assignment]
    count_at_once: int
    batch_at_once: int
    nanoseconds: float  # of one job
    team: Team

    def grid(self, target: Target, jobs: int) -> LaunchGrid:
        """Return the grid for a launch of `jobs` jobs."""
        return lasting(target, tasks(target, jobs, self.team), jobs * self.nanoseconds)


def stretch_length(target: Target, work: Work) -> int:
    """Return the most elements for which `parts` can take all parts in one launch."""
    longest = _longest_part(target, work)
    scratch_limit = longest * max(scratch_reals(target) // max(work.once.reals + longest * work.each.reals, 1), 1)
    time_limit = fitting_in_a_launch(target, 2 * work.each.nanoseconds)
    return min(scratch_limit, time_limit, fitting_in_a_buffer(target, 1))


def parts(target: Target, work: Work, count: int, batch: int = 1) -> Parts:
    """Cut `count` elements into parts: as many as keep the device busy, and as few as the limits allow."""
    shortest = _SHORTEST_JOB[target.profile] / work.team.members / work.each.nanoseconds
    if target.profile == "cpu":
        shortest = max(shortest, work.once.reals * (work.each.reals == 0))  # each sum should get a few terms
    useful = min(divided_up(_useful_jobs(target, work), batch), int(count / max(shortest, 1)))
    affordable = scratch_reals(target) // max(work.once.reals, 1)
    number = max(min(useful, affordable), divided_up(count, _longest_part(target, work)), 1)

    length = divided_up(count, number)
    nanoseconds = work.once.nanoseconds + length * work.each.nanoseconds
    scratch_limit = scratch_reals(target) // max(work.once.reals + length * work.each.reals, 1)
    time_limit = fitting_in_a_launch(target, nanoseconds)
    jobs = max(min(scratch_limit, max(time_limit, target.units)), 1)
    return Parts(number, min(number, jobs), min(max(jobs // number, 1), batch), nanoseconds, work.team)


def workers(target: Target, count: int, each: Cost, what: str) -> tuple[int, int]:
    """Return how many work-items should take turns on `count` elements, and the reals of scratch for all of them.

    `each` is the cost of one element. A work-item reuses the same scratch memory for its next element.
    """
    width = target.tuning.width
    turns = divided_up(count, width)
    busy = 4 * target.tuning.chain_items
    affordable = scratch_reals(target) // (each.reals * width)
    needed = divided_up(turns, fitting_in_a_work_item(target, each.loops, what))
    number = max(min(turns, busy, affordable), needed, 1)
    return number, number * each.reals * width


def _useful_jobs(target: Target, work: Work) -> int:
    if target.profile == "cpu":
        return target.units * (1 if work.once.nanoseconds else _JOBS_PER_CORE)
    items = target.tuning.chain_items
    if work.once.nanoseconds:
        items = min(items, _ITEMS_FOR_LATENCY) if work.team.members > 1 else target.units
    return divided_up(items, work.team.members)


def _longest_part(target: Target, work: Work) -> int:
    longest = fitting_in_a_work_item(target, work.each.loops, work.what, work.once.loops)
    longest = min(longest, fitting_in_sequence(target, work.each.nanoseconds, work.team.members))
    if work.each.reals:
        free_reals = fitting_in_a_buffer(target, 1) - work.once.reals
        longest = min(longest, free_reals // work.each.reals, _LONGEST_PART_WITH_SCRATCH[target.profile])
    elif target.dtype == np.float32:
        longest = min(longest, max(_LONGEST_FLOAT32_SUM * target.tuning.width, work.once.reals))
    return max(longest, 1)
