"""The planner. A model family describes its work, and gets a plan that suits the device.

Nothing outside this package knows a profile, a buffer limit, a loop limit or how long a launch may be.

    limits      what one buffer, one launch and one work-item may hold
    grids       work-items, work-groups and teams for independent items
    parts       cutting a sum over many elements into parts
    recurrence  cutting a recurrence over a trace into shards, partitions and blocks
    short_steps cutting a recurrence whose steps are only a few additions into partitions
    lanes       a vector lane for each of many short passes
    independent continuing many independent runs of a simulation
"""

from . import recurrence
from .grids import (
    REDUCTION_RUN,
    SCAN_RUN,
    Team,
    chunk_length,
    each,
    elements,
    lasting,
    longest_serial_scan,
    sums_on_host,
    tasks,
    team,
    team_if_few,
    team_if_wide,
    vector_width,
    vectors,
)
from .independent import continued
from .lanes import lanes, suits_a_lane, table_for_lanes
from .limits import Cost, fitting_in_a_buffer
from .parts import Parts, Work, parts, stretch_length, workers
from .recurrence import Partitioning, PartitionLayout, Recurrence, Sweep
from .short_steps import ShortRuns, blocks, guessed_runs, independent_runs, runs

__all__ = [
    "REDUCTION_RUN",
    "SCAN_RUN",
    "Cost",
    "PartitionLayout",
    "Partitioning",
    "Parts",
    "Recurrence",
    "ShortRuns",
    "Sweep",
    "Team",
    "Work",
    "blocks",
    "chunk_length",
    "continued",
    "each",
    "elements",
    "fitting_in_a_buffer",
    "guessed_runs",
    "independent_runs",
    "lanes",
    "lasting",
    "longest_serial_scan",
    "parts",
    "recurrence",
    "runs",
    "stretch_length",
    "suits_a_lane",
    "sums_on_host",
    "table_for_lanes",
    "tasks",
    "team",
    "team_if_few",
    "team_if_wide",
    "vector_width",
    "vectors",
    "workers",
]
