"""Records of the observable state: rows of a state and a duration. A row that repeats a state continues its dwell."""

from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..hmm.dwell import NO_JUMP, Rates, Records, first_impossible
from ..hmm.events import Events, matching_records
from .panel_family import CUT_OFF, STATES

ROUNDING = 1e-5  # the relative amount by which a dwell may be under the dead time, as files have few digits


def dwell_records(
    states: Any, durations: Any, count: int, allow_nan: bool = False, complete: bool = False
) -> tuple[Records, list[Ints]]:
    """Check records of `count` observable states. Returns them as the kernels take them, and each one's states."""
    events, paths = _checked(states, durations, count, allow_nan)
    return Records.of(events, paths, [_jumps(path, complete, count) for path in paths]), paths


def apparent_events(states: Any, durations: Any, dead_time: float, complete: bool, allow_nan: bool = False) -> Events:
    """Check records of apparent dwells, and return their events, labelled for `cl/bivariate/panels.cl`."""
    events, paths = _checked(states, durations, STATES, allow_nan)
    if any((path[1:] == path[:-1]).any() for path in paths) and not np.isnan(events.unit):
        merged = list(map(dwells, paths, events.times))
        events = Events([lengths for _, lengths in merged])
        labels = [path.astype(float) for path, _ in merged]
    else:
        labels = [path.astype(float) for path in paths]
    for record, (lengths, record_labels) in enumerate(zip(events.times, labels, strict=True)):
        if events.zeros or events.least < dead_time:  # otherwise no dwell can be too brief
            whose = f" of record {record}" if len(paths) > 1 else ""
            _refuse_brief_dwells(paths[record], lengths if complete else lengths[:-1], dead_time, whose)
        record_labels[-1] += 0 if complete else CUT_OFF
    events.labels = labels
    return events


def without_brief_dwells(states: Ints, durations: Floats, dead_time: float) -> tuple[Ints, Floats]:
    """Return the apparent dwells, starting from the first dwell that lasts at least a dead time."""
    seen = np.flatnonzero(durations >= dead_time)
    firsts = seen[np.diff(states[seen], prepend=-1) != 0]
    return states[firsts], np.add.reduceat(durations, firsts)


def dwells(path: Ints, durations: Floats) -> tuple[Ints, Floats]:
    """Return the state and the length of each dwell, with rows that repeat a state merged."""
    firsts = np.flatnonzero(np.diff(path, prepend=-1))
    return path[firsts], np.add.reduceat(durations, firsts)


def forbidden(records: Records, paths: list[Ints], rates: Rates, whose: str) -> ValueError:
    """Return the error for records of likelihood zero."""
    record, row = first_impossible(records, rates)
    if row + 1 == paths[record].size:
        return ValueError(f"the zeros of {whose} forbid the jump that completes record {record}, after row {row}")
    where = f"row {row + 1}"
    if len(paths) > 1:
        where += f" of record {record}"
    jump = " to ".join(f"state {state}" for state in paths[record][row : row + 2])
    return ValueError(f"the zeros of {whose} forbid the jump into {where}, from {jump} (after row {row})")


def _refuse_brief_dwells(path: Ints, lengths: Floats, dead_time: float, whose: str) -> None:
    """Raise an error for a dwell that is shorter than the dead time.

    `lengths` holds the lengths of the complete dwells, and `path` the state of each of the user's rows.
    """
    is_brief = lengths < dead_time * (1 - ROUNDING)
    if not is_brief.any():
        return
    dwell = is_brief.argmax()
    row = np.flatnonzero(np.diff(path, prepend=-1))[dwell]
    raise ValueError(
        f"the dwell at row {row}{whose} lasts {lengths[dwell]:g}, less than the dead_time, {dead_time:g}: give the "
        "dead time of the recorder, or first join each such dwell to the dwells before and after it"
    )


def _checked(states: Any, durations: Any, count: int, allow_nan: bool) -> tuple[Events, list[Ints]]:
    events = Events.checked(durations, "durations", allow_nan=allow_nan)
    named = matching_records(states, "states", durations, "durations")
    return events, [arrays.integers(part, name, 0, count - 1, copy=False) for part, name in named if part.size]


def _jumps(path: Ints, complete: bool, count: int) -> Ints:
    """Return the target state of each row's jump. An unknown target is coded as the row's own state."""
    jumps = np.full(path.size, NO_JUMP)
    jumps[:-1] = np.where(path[1:] == path[:-1], NO_JUMP, path[1:])
    if complete:
        jumps[-1] = 1 - path[-1] if count == STATES else path[-1]
    return jumps
