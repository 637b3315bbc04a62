"""Local time across a change of the clocks: notice the change, or convert to UTC in a given zone.

Here a local time is the number of seconds since 1970 that the local clock shows.
"""

from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from ..fitting.messages import warn_the_caller

YEAR_IF_NONE = 2001  # timestamps without a year are placed in or near this year

_HOUR = 3600
_DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_CALENDAR = ((datetime(1, 1, 3) - _EPOCH).days * _DAY, (datetime(9999, 12, 29) - _EPOCH).days * _DAY)
_USUAL_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
    "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
_RECENT_YEARS = range(2026, 2015, -1)  # in these, each date falls on every day of the week
_NEIGHBOURS = 20  # a step is compared with this many steps on each side
_STANDS_OUT = 1.5  # times the largest of those steps
_LONGEST_IDLE = 3 * _HOUR  # a longer gap is no sign of a skipped hour
_LATE = 600  # seconds: a smaller step back may be a line that was written late


class Change(NamedTuple):
    """The local times from `start` up to `end` are skipped if `shift` is positive, and otherwise repeated."""

    start: int
    end: int
    shift: int


def zone_named(name: str) -> tzinfo:
    """Return the zone that has this name in the IANA database."""
    if str(name).upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"timezone {name!r} is unknown: give a name such as Europe/Berlin or UTC (Windows needs the package tzdata)"
        ) from None


def check(local: Ints, lines: NDArray[Any], has_year: bool) -> None:
    """Warn if the n local times jump by an hour just when the clocks change in some populous zone."""
    local, lines = _oldest_first(local, lines)
    rows = _jumps(local)
    for name in _USUAL_ZONES if rows.size else ():
        try:
            zone = ZoneInfo(name)
        except ZoneInfoNotFoundError:
            continue
        for shift in [0] if has_year else _year_shifts():
            row = _jump_at_change(local, rows, zone, shift)
            if row is not None:
                minutes = (local[row + 1] - local[row]) / 60
                warn_the_caller(
                    f"line {lines[row + 1]}: the time jumps by {minutes:+.0f} minutes just when the clocks change, as "
                    f"in {name}, and the time stamps name no zone; give theirs with timezone= (--timezone), or UTC "
                    "to read them as they are"
                )
                return


def to_utc(local: Ints, lines: NDArray[Any], zone: tzinfo, has_year: bool, word: str = "line") -> None:
    """Convert n local times to UTC in place. The order of the rows tells the two passes of a repeated hour apart.

    Messages name a row by `word` and its number in `lines`.
    """
    local, lines = _oldest_first(local, lines)
    if not has_year:
        shift = _shift_to_real_year(local, zone)
        if shift is None:
            return
        local += shift
    days = _days(local)
    changes = _changes(zone, days)
    second_passes = []
    for change in changes:
        rows = np.flatnonzero((change.start <= local) & (local < change.end))
        if rows.size and change.shift > 0:
            raise ValueError(
                f"{word} {lines[rows[0]]}: {_EPOCH + timedelta(seconds=int(local[rows[0]]))} does not exist in {zone}, "
                "where the clocks went forward; check timezone= (--timezone)"
            )
        if rows.size:
            second_passes.append((_second_pass(local, lines, rows, word), change.shift))
    starts = sorted([*days, *(change.end for change in changes)])
    offsets = np.array([_offset(zone, start) for start in starts], np.int32)
    local -= offsets[np.searchsorted(starts[1:], local, "right")]
    for rows, shift in second_passes:
        local[rows] -= shift


def _oldest_first(local: Ints, lines: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """Return views of both arrays, which are reversed if most steps go back in time."""
    forward = int(np.count_nonzero(local[1:] > local[:-1]))
    back = int(np.count_nonzero(local[1:] < local[:-1]))
    return (local[::-1], lines[::-1]) if back > max(1, 2 * forward) else (local, lines)


def _second_pass(local: Ints, lines: NDArray[Any], rows: Ints, word: str) -> Ints:
    """Return those of the rows in a repeated hour that come after the clocks went back."""
    times = local[rows]
    steps_back = times[:-1] - times[1:]
    largest = steps_back.max(initial=-1)
    spans_the_hour = rows[0] > 0 and rows[-1] < local.size - 1
    if rows.size == 2 and largest == 0 and spans_the_hour:  # hourly data
        return rows[1:]
    if largest > (0 if spans_the_hour else _LATE):
        first = int(np.argmax(steps_back > largest / 2)) + 1
        earliest_to_come = np.minimum.accumulate(times[::-1])[::-1]
        is_late = times - earliest_to_come > largest / 2  # stamped before the change, and written after it
        return np.asarray(rows[first:][~is_late[first:]])
    if rows[0] == 0 and rows[-1] < local.size - 1:  # the data begin in this hour, and never step back
        return rows
    if spans_the_hour:
        warn_the_caller(
            f"{rows.size} time stamps, from {word} {lines[rows[0]]} on, are in the hour that the clocks repeat, and "
            "their order does not show in which pass; the first was taken, so two gaps may be wrong by an hour"
        )
    return rows[:0]


def _jumps(local: Ints) -> Ints:
    """Return the rows after which the time steps as it would at a change of the clocks, unlike the steps nearby."""
    steps = np.diff(local)
    is_idle = (steps > _HOUR) & (steps <= _LONGEST_IDLE)
    is_back = (steps >= -_HOUR - _LATE) & (steps < -_LATE)  # a late line steps back across a skipped hour
    is_repeat = np.zeros(steps.size, bool)  # hourly data show the same time twice
    is_repeat[1:-1] = (steps[1:-1] == 0) & (steps[:-2] == _HOUR) & (steps[2:] == _HOUR)
    rows = np.flatnonzero(is_idle)
    largest_nearby = np.zeros(rows.size, np.int64)
    for distance in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
        others = np.clip(rows + distance, 0, steps.size - 1)
        largest_nearby = np.maximum(largest_nearby, np.where(others == rows, 0, steps[others]))
    is_idle[rows] = steps[rows] > _STANDS_OUT * largest_nearby
    return np.flatnonzero(is_idle | is_back | is_repeat)


def _jump_at_change(local: Ints, rows: Ints, zone: tzinfo, shift: int) -> int | None:
    """Return one of the rows whose step a change in `zone` explains, once `shift` seconds are added, or None."""
    before = local[rows] + shift
    after = local[rows + 1] + shift
    for change in _changes(zone, _days(before)):
        if change.shift > 0:
            fits = (np.minimum(before, after) < change.start) & (change.end <= np.maximum(before, after))
        else:
            fits = (change.start <= after) & (after <= before) & (before <= change.end)
        if fits.any():
            return int(rows[fits.argmax()])
    return None


def _year_shifts() -> list[int]:
    return [(date(year, 3, 1) - date(YEAR_IF_NONE, 3, 1)).days * _DAY for year in _RECENT_YEARS]


def _shift_to_real_year(local: Ints, zone: tzinfo) -> int | None:
    """Return the seconds that move times without a year to a year in which the clocks change where the times jump."""
    rows = _jumps(local)
    for shift in _year_shifts():
        if _jump_at_change(local, rows, zone, shift) is not None:
            return shift
    first = int(local.min())
    last = int(local.max())
    if any(_offset(zone, first + shift) != _offset(zone, last + shift) for shift in _year_shifts()):
        warn_the_caller(
            f"the time stamps have no year, and show no jump of an hour, so they were read as they are; if the clocks "
            f"changed in {zone} meanwhile, one gap is wrong by an hour"
        )
    return None


def _days(local: Ints) -> list[int]:
    """Return the start of each day that has one of the times, and of the day after it."""
    days = np.unique(local // _DAY)
    starts: list[int] = (np.union1d(days, days + 1) * _DAY).tolist()
    return starts


def _changes(zone: tzinfo, days: list[int]) -> list[Change]:
    """Return the changes of the clocks that end on these days."""
    changes = []
    for low in days:
        high = low + _DAY
        before = _offset(zone, low)
        shift = _offset(zone, high) - before
        if not shift:
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if _offset(zone, middle) == before else (low, middle)
        changes.append(Change(high - abs(shift), high, shift))
    return changes


def _offset(zone: tzinfo, local: int) -> int:
    """Return the seconds ahead of UTC. In a skipped or repeated hour, that is the offset before the change."""
    earliest, latest = _CALENDAR
    offset = zone.utcoffset(_EPOCH + timedelta(seconds=min(max(local, earliest), latest)))
    return int(offset.total_seconds()) if offset else 0
