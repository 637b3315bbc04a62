"""Records of the observable state: rows of a state and a duration. A row that repeats a state continues its dwell."""

from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..chain.dwell import Rates, Records, first_impossible
from ..chain.events import Events, matching_records

_NO_JUMP = -1


def dwell_records(states: Any, durations: Any, count: int, allow_nan: bool = False) -> tuple[Records, list[Ints]]:
    """Check records of `count` observable states. Returns them for the kernels, and the states of each."""
    events = Events.checked(durations, "durations", allow_nan=allow_nan)
    named = matching_records(states, "states", durations, "durations")
    paths = [arrays.integers(part, name, 0, count - 1) for part, name in named]
    return Records.of(events, paths, list(map(_jumps, paths))), [path for path in paths if path.size]


def dwells(path: Ints, durations: Floats) -> tuple[Ints, Floats]:
    """Return the state and the length of each dwell, with rows that repeat a state merged."""
    firsts = np.flatnonzero(np.diff(path, prepend=-1))
    return path[firsts], np.add.reduceat(durations, firsts)


def forbidden(records: Records, paths: list[Ints], rates: Rates, whose: str) -> ValueError:
    """Return the error for records of likelihood zero."""
    record, row = first_impossible(records, rates)
    where = f"row {row + 1}"
    if len(paths) > 1:
        where += f" of record {record}"
    jump = " to ".join(f"state {state}" for state in paths[record][row : row + 2])
    return ValueError(f"the zeros of {whose} forbid the jump into {where}, from {jump} (after row {row})")


def _jumps(path: Ints) -> Ints:
    """The state that each row ends by jumping to."""
    jumps = np.full(path.size, _NO_JUMP)
    jumps[:-1] = np.where(path[1:] == path[:-1], _NO_JUMP, path[1:])
    return jumps
