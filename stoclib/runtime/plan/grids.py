"""Work-items, work-groups and teams for independent items."""

from collections.abc import Sequence
from typing import NamedTuple

from ..execution import Target
from ..kernels import LaunchGrid, power_of_two_below
from .limits import ITEMS_PER_CORE, divided_up, fitting_in_a_buffer, fitting_in_a_launch

# The vectors that one work-item of an element-wise kernel handles. A CPU pays for starting each work-item.
VECTORS_PER_ITEM = {"cpu": 32, "gpu": 1}
# The rows that one work-item of a reduction adds up, and the maps that one work-item of a scan applies. Longer runs
# mean fewer launches, and shorter runs more parallel work. A map costs far more than a row.
REDUCTION_RUN = 32
SCAN_RUN = 8

_FEW_ROWS = 64  # on a CPU, the host adds up this many rows in less time than it needs to launch a kernel
_LARGEST_TEAM = 256  # the largest work-group that every GPU allows
_REGISTERS = 48  # reals that a GPU's work-item can hold, beside its addresses and constants, without spilling
_ALIGNMENT = 64  # chunks begin at multiples of this many elements, so on whole vectors and cache lines
_LONGEST_CHUNK = 1 << 22
_LONGEST_STAGED_CHUNK = 1 << 19  # short enough that a million elements already overlap transfers with kernels
_CHUNKS_PER_DEVICE = 8  # so that devices of unequal speeds end together
_SHORTEST_SHARED_CHUNK = 1e6  # nanoseconds, when several devices share a stream


class Team(NamedTuple):
    """`members` work-items share each task, and a work-group holds `teams` such teams: see `cl/common/team.cl`."""

    members: int
    teams: int

    @property
    def options(self) -> dict[str, int]:
        """The template options for this team. The members of a team take the place of vector lanes."""
        if self.members == 1:
            return {"members": 1, "teams": 1}
        return {"members": self.members, "teams": self.teams, "width": 1}


ALONE = Team(members=1, teams=1)


def team(target: Target, useful_members: int) -> Team:
    """Return a team that is a whole work-group, for tasks whose control flow differs from one task to the next."""
    if not target.has_teams:
        return ALONE
    wanted = 2 * power_of_two_below(useful_members - 1)
    return Team(min(wanted, _LARGEST_TEAM, power_of_two_below(target.largest_group)), teams=1)


def team_if_few(target: Target, count: int, useful_members: int) -> Team:
    """Return a `team` only if `count` tasks are too few to fill the device, as members repeat some of the work."""
    return team(target, useful_members) if count < target.tuning.chain_items // 2 else ALONE


def team_if_wide(target: Target, useful_members: int, reals: int) -> Team:
    """Return a `team` only if one work-item could not keep a task's `reals` in its registers."""
    return team(target, useful_members) if reals > _REGISTERS else ALONE


def teams_in_step(target: Target, members: int, reals: int) -> Team:
    """Like `team_if_wide`, for tasks that run in lockstep: teams of exactly `members`, several to a work-group."""
    if not target.has_teams or reals <= _REGISTERS or members > target.largest_group:
        return ALONE
    return Team(members, teams=max(_group(target) // members, 1))


def each(target: Target, count: int, team: Team = ALONE) -> LaunchGrid:
    """Return a work-item, or a team, for each of `count` short items."""
    if team.members > 1:
        return tasks(target, count, team)
    return LaunchGrid(count, _group(target))


def elements(target: Target, count: int, batch: int = 1, width: int | None = None) -> LaunchGrid:
    """Return the grid for `batch` arrays of `count` elements, where each work-item handles SPAN elements."""
    span = (width or target.tuning.width) * VECTORS_PER_ITEM[target.profile]
    return LaunchGrid(batch * divided_up(count, span), _group(target))


def vectors(target: Target, rows: int, columns: int) -> LaunchGrid:
    """Return a work-item for each vector of each row of a table."""
    return LaunchGrid(rows * divided_up(columns, target.tuning.width), _group(target))


def vector_width(target: Target) -> int:
    """Return the lanes of a vector, for data that are padded to whole vectors."""
    return target.tuning.width


def tasks(target: Target, count: int, team: Team = ALONE) -> LaunchGrid:
    """Return a grid with a team for each of `count` long tasks.

    A CPU schedules whole work-groups on its cores, so there each task is a work-group.
    """
    if team.members > 1:
        return LaunchGrid(count * team.members, team.members * team.teams, is_fixed=True)
    return LaunchGrid(count, 1 if target.profile == "cpu" else _group(target))


def lasting(target: Target, grid: LaunchGrid, nanoseconds: float) -> LaunchGrid:
    """Return the grid with an estimated duration, given the `nanoseconds` that one core would need for the launch."""
    cores: float = target.units
    if target.profile == "gpu":
        cores = min(cores, max(grid.items, 1) / ITEMS_PER_CORE)
    return LaunchGrid(grid.items, grid.group, grid.is_fixed, nanoseconds / cores)


def chunk_length(targets: Sequence[Target], count: int, nanoseconds: float, reals_each: int = 1) -> int:
    """Return the elements of a stream to put in one launch, if one core needs `nanoseconds` for each."""
    length = _LONGEST_CHUNK
    for target in targets:
        time_limit = fitting_in_a_launch(target, 2 * nanoseconds)  # two chunks are queued at a time
        length = min(length, time_limit, fitting_in_a_buffer(target, reals_each))
        if not target.shares_memory:
            length = min(length, _LONGEST_STAGED_CHUNK)
    if len(targets) > 1:
        even_share = count // (_CHUNKS_PER_DEVICE * len(targets))
        length = min(length, max(even_share, int(_SHORTEST_SHARED_CHUNK / nanoseconds), 1))
    return length - length % _ALIGNMENT or length


def sums_on_host(target: Target, rows: int) -> bool:
    """Return whether the host should add up these rows itself: they are few, and already in its memory."""
    return target.profile == "cpu" and target.shares_memory and rows <= _FEW_ROWS


def longest_serial_scan(target: Target) -> int:
    """Return the most maps that one work-item should apply one after another.

    Folding multiplies matrices, where a serial pass only multiplies vectors. A CPU has too few cores to gain from it.
    """
    return _LONGEST_CHUNK if target.profile == "cpu" else SCAN_RUN


def _group(target: Target) -> int:
    return power_of_two_below(min(target.tuning.group, target.largest_group))
