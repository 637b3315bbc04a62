"""Cut a recurrence over a trace, such as forward-backward, into pieces that run in parallel.

shard       the events that one buffer holds, and one launch visits
partition   consecutive events of a shard, which one vector lane (or one team) processes in order
tile        the partitions of one work-item (or one team)
block       the steps of a partition whose forward vectors are stored at the same time, in a ring buffer of slots
lookahead   the steps past the end of a block from which a guessed backward vector converges to the true one
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import DeviceError
from ..execution import Target
from ..kernels import LaunchGrid
from .grids import Team, lasting, tasks, teams_in_step
from .limits import (
    divided_up,
    fitting_in_a_buffer,
    fitting_in_a_launch,
    fitting_in_a_work_item,
    fitting_in_sequence,
    scratch_reals,
)

_LARGEST_SHARD = 1 << 22  # events
_RESIDENT_SHARE = 0.75  # of the device's memory; a larger trace is uploaded anew for each pass
_SHORTEST_PARTITION = {"cpu": 256, "gpu": 64}  # steps; the two ends of each partition cost extra work
_LONGEST_FLOAT32_PARTITION = 8192  # steps; a lane's running sums must stay short
_LONGEST_FLOAT32_PRODUCT = 1 << 18  # steps; each adds at most 62 to an exponent, which must stay below 2^24
SHORTEST_BLOCK = 64  # steps
_USUAL_SLOTS = 256  # a ring buffer that holds the usual lookahead, and a block a few times as long
_SHORTEST_RING_IN_LOOKAHEADS = 3  # with a shorter ring, looking ahead repeats more work than the matrix pass costs
_EVENTS_PER_SEGMENT = 16  # a lower bound on the average, which bounds the memory of the matrix pass
_FEW_EVENTS_PER_ENTRY = 25  # a table entry costs the host as much as look-ups for this many events cost the device
_EVENTS_PER_ENTRY_AND_TILE = 4  # each tile that clears and reports the entry adds the cost of this many events
_FREE_ENTRIES = 32  # a table of this size is allowed however short the trace is
_CACHED_REALS = 40_000  # a larger table loses more to a CPU's cache misses than fewer look-ups save
_TABLE_HEADROOM = 125  # a whole table has at most this many times the entries of `table_budget`
_BUFFER_BYTES_PER_TIE = 1 << 16  # space for one distinct value's table rows, for many models with many states
_LANES_PER_CORE = 4  # one vector lane is about this many times slower than a whole CPU core


class Recurrence(Protocol):
    """What the planner must know about a model.

    A work-item holds `owned` of the model's states: all of them, or just one if it is a member of a team.
    """

    @property
    def states(self) -> int:
        """The length of the vectors."""

    @property
    def nanoseconds(self) -> float:
        """The time that one core needs for an event, at worst."""

    @property
    def loops(self) -> float:
        """The loop iterations of one work-item for an event, if nothing is unrolled."""

    @property
    def registers(self) -> int:
        """The reals that a work-item would keep in registers if it held all states."""

    @property
    def usual_sums(self) -> int:
        """Roughly how many reals of sums a tile reports."""

    @property
    def block_in_lookaheads(self) -> int:
        """The length of a block, as a multiple of the lookahead. Longer blocks repeat less work but need more cache."""

    def slot_size(self, owned: int) -> int:
        """Return how many vectors a work-item stores for each step of a block."""


class PartitionLayout(NamedTuple):
    """How kernels are compiled for a recurrence."""

    width: int
    team: Team
    owned: int
    rows_at_once: int  # the rows of a matrix product that one work-item computes

    @classmethod
    def of(cls, target: Target, work: Recurrence) -> "PartitionLayout":
        """Return the layout for `work`. On a GPU a work-item takes one row, to fit its registers and fill the GPU."""
        team = teams_in_step(target, work.states, work.registers)
        rows_at_once = work.states if target.profile == "cpu" else 1
        return cls(width_of(target), team, work.states // team.members, rows_at_once)

    @property
    def options(self) -> dict[str, int]:
        """The template options for this layout."""
        return {"width": self.width, "rows_at_once": self.rows_at_once, **self.team.options}


class Sweep(NamedTuple):
    """The plan of one fused pass."""

    guesses: bool  # whether a block's boundary vectors converge from guesses; otherwise the matrix pass gives them
    block: int  # in lookaheads if it guesses, and else in steps
    spans: int  # the segments of a partition, between which the scan gives vectors
    slots: int
    workers: int  # teams that take turns on the jobs, each with a ring buffer
    tiles_at_once: int


class Partitioning:
    """`events` events in `partitions` partitions of at most `steps` steps, on one target."""

    def __init__(self, target: Target, events: int, partitions: int, width: int | None = None) -> None:
        self.target = target
        self.events = events
        self.partitions = max(1, min(partitions, events))
        self.steps = divided_up(events, self.partitions)
        self.width = width or width_of(target)
        self.stored_tiles = divided_up(self.partitions, self.width)

    @classmethod
    def default(cls, target: Target, work: Recurrence, events: int) -> "Partitioning":
        """Return as few partitions as keep the device busy, and as many as its limits demand."""
        layout = PartitionLayout.of(target, work)
        width = layout.width
        busy = divided_up(target.tuning.chain_items, layout.team.members)
        long_enough = events // (_SHORTEST_PARTITION[target.profile] * width)
        ring = _USUAL_SLOTS * work.slot_size(layout.owned) * layout.team.members * width
        affordable = scratch_reals(target) // max(ring, work.usual_sums)
        tiles = max(min(busy, long_enough, affordable), 1)
        if target.dtype == np.float32:
            tiles *= 1 + events // (tiles * width * _LONGEST_FLOAT32_PARTITION)
        return cls(target, events, max(tiles * width, divided_up(events, _most_steps(target, work))))

    @classmethod
    def given(cls, target: Target, work: Recurrence, events: int, partitions: int) -> "Partitioning":
        """Return the number of `partitions` that the user asked for, or more if they would make too long a launch."""
        return cls(target, events, max(partitions, divided_up(events, _longest_given_partition(target, work))))

    def tiles(self, layout: PartitionLayout) -> int:
        """Return the tiles to launch: whole work-groups of teams, of which the last may idle."""
        return divided_up(self.stored_tiles, layout.team.teams) * layout.team.teams

    def grid(self, layout: PartitionLayout, jobs: int, nanoseconds: float) -> LaunchGrid:
        """Return the grid of `jobs` tiles, if one core needs `nanoseconds` for each event of the shard."""
        return lasting(self.target, tasks(self.target, jobs, layout.team), nanoseconds * self.events)

    def models_at_once(self, work: Recurrence, sums: int, table: int = 0) -> int:
        """Return how many models may share a launch, if each has `sums` reals of sums and a table of `table` reals."""
        time_limit = fitting_in_a_launch(self.target, work.nanoseconds * self.events)
        segments = self.partitions + self.events // _EVENTS_PER_SEGMENT
        reals = max(segments * (work.states + 1) ** 2, self.stored_tiles * sums, table)
        return max(min(time_limit, scratch_reals(self.target) // reals), 1)

    def sweep(self, work: Recurrence, layout: PartitionLayout, models: int, sums: int, lookahead: int) -> Sweep:
        """Plan a pass that looks at most `lookahead` steps ahead. A short ring costs speed, never accuracy."""
        scratch = scratch_reals(self.target)
        teams = layout.team.teams
        tiles_at_once = min(self.tiles(layout), max(scratch // (models * sums * teams), 1) * teams)

        slot = work.slot_size(layout.owned) * layout.team.members * layout.width
        jobs = models * tiles_at_once
        busy = divided_up(self.target.tuning.chain_items, layout.team.members)
        workers = min(jobs, busy, scratch // (SHORTEST_BLOCK * slot))
        turns = max(_most_steps(self.target, work) // self.steps, 1)
        workers = divided_up(max(workers, divided_up(jobs, turns)), teams) * teams
        most_slots = max(scratch // (workers * slot), 8)

        if 0 < _SHORTEST_RING_IN_LOOKAHEADS * lookahead < min(self.steps, most_slots):
            block = max(work.block_in_lookaheads * lookahead, SHORTEST_BLOCK)
            slots = min(block + lookahead + 1, most_slots)
            return Sweep(True, work.block_in_lookaheads, 1, slots, workers, tiles_at_once)
        block = min(self.steps, 1024, most_slots - 1)
        return Sweep(False, block, divided_up(self.steps, block), block + 1, workers, tiles_at_once)

    @property
    def most_ties(self) -> int:
        """The most distinct values for which a table is worthwhile. Each model in a launch has such a table."""
        return min(1 << 15, self.target.buffer_limit // _BUFFER_BYTES_PER_TIE)


def width_of(target: Target) -> int:
    """Return the number of partitions in a tile. On a GPU it is 1, as work-items take the place of lanes."""
    return target.tuning.width if target.profile == "cpu" else 1


def common_width(targets: Sequence[Target]) -> int:
    """Return the number that a row of a table must be a multiple of, for all these targets to load it in vectors."""
    return max(map(width_of, targets))


def shard_length(target: Target, work: Recurrence, reals_per_event: int, partitions: int | None = None) -> int:
    """Return the most events in a shard. If the caller fixes the `partitions`, a shard may get only one of them."""
    time_limit = fitting_in_a_launch(target, work.nanoseconds)
    buffer_limit = fitting_in_a_buffer(target, 2 * reals_per_event)  # tiles are padded
    if partitions is None:
        loop_limit = _most_steps(target, work) * fitting_in_a_buffer(target, 2 * (work.states + 1) ** 2)
    else:
        time_limit = min(time_limit, partitions * _longest_given_partition(target, work))
        loop_limit = fitting_in_a_work_item(target, work.loops, "so many states")
        if target.dtype == np.float32:
            loop_limit = min(loop_limit, _LONGEST_FLOAT32_PRODUCT)
    return min(time_limit, buffer_limit, loop_limit, _LARGEST_SHARD)


def stays_on_device(target: Target, reals: int) -> bool:
    """Return whether a trace of `reals` numbers can stay in the device's memory between passes."""
    return reals * target.dtype.itemsize < _RESIDENT_SHARE * target.memory


def table_budget(shards: Sequence[Partitioning], entry_reals: int) -> float | None:
    """Return how many entries in a table of sums cost as much as one more look-up for every event.

    None asks for a small table however long the trace is: on a GPU, each of thousands of tiles has its own table.
    """
    if any(shard.target.profile == "gpu" for shard in shards):
        return None
    events = sum(shard.events for shard in shards)
    tiles = sum(shard.stored_tiles for shard in shards)
    time_limit = _FREE_ENTRIES + events / (_FEW_EVENTS_PER_ENTRY + _EVENTS_PER_ENTRY_AND_TILE * tiles)
    most_reals = min(fitting_in_a_buffer(shard.target, shard.stored_tiles * _TABLE_HEADROOM) for shard in shards)
    return max(min(time_limit, min(most_reals, _CACHED_REALS) / entry_reals), 1.0)


def partitions_with_state(target: Target, events: int, reals_each: int, longest: int) -> int:
    """Return the number of partitions for a method that stores `reals_each` reals per partition.

    Memory permitting, a partition has at most `longest` steps.
    """
    wanted = max(target.tuning.chain_items * width_of(target), events // longest)
    return max(min(wanted, events // _EVENTS_PER_SEGMENT, fitting_in_a_buffer(target, 2 * reals_each)), 1)


def require_memory(target: Target, reals: int, what: str, advice: str) -> None:
    """Refuse work that needs more memory than the device has."""
    needed = reals * target.dtype.itemsize
    if needed > target.memory:
        raise DeviceError(
            f"{what} needs {needed / 2**30:.1f} GiB, and {target.device} has {target.memory / 2**30:.1f}; {advice}"
        )


def _most_steps(target: Target, work: Recurrence) -> int:
    """Return the most steps that one work-item, or one team, may take in a launch."""
    members = PartitionLayout.of(target, work).team.members
    in_sequence = fitting_in_sequence(target, work.nanoseconds, members)
    return min(fitting_in_a_work_item(target, work.loops, "so many states"), in_sequence)


def _longest_given_partition(target: Target, work: Recurrence) -> int:
    """Return the most steps of a partition, if there may be too few partitions to fill the lanes of even one core."""
    on_a_cpu = fitting_in_a_launch(target, work.nanoseconds * target.units * _LANES_PER_CORE)
    return on_a_cpu if target.profile == "cpu" else _most_steps(target, work)
