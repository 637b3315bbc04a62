"""The steps between the times beside counts: dates, times of day, calendar periods or plain numbers."""

import re

import numpy as np

from .._arrays import Floats
from ..fitting.messages import warn_the_caller
from . import cell_values, date_cells, instants, periods, short_dates
from .data_table import Format, Table
from .zones import warn_of_unused_zone

_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_COMPACT_CLOCK = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_COMPACT_CLOCK_FORMATS = {"%H%M": 4, "%H%M%S": 6}  # and their digits
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])?([0-5]\d)?([0-5]\d)?")
_COMPACT_PERIOD = re.compile(r"(?:19|20)\d{4}")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00)?$)")
_CLOCK_NAME = re.compile(r"(?i).*(time|stamp|clock|hour|hhmm).*|when")
_HOUR = 3600
_DAY = 86400
_FEWEST_WEEKDAYS = 10  # so many rows are unlikely to miss every weekend by chance
_WORKING_WEEK = 5  # days


def steps_of(table: Table, options: Format) -> Floats:
    """Return the n - 1 differences of the times. Their unit is the same for all, and depends on the kind of time."""
    days = table.days
    date_format = options.get("date_format")
    if date_format in _COMPACT_CLOCK_FORMATS:
        seconds = _compact_seconds(days, _COMPACT_CLOCK_FORMATS[date_format])
        if seconds is not None:
            return _across_midnight(seconds)
    if date_format:
        return _steps_of_dates(table, days, options)

    if _CLOCK.match(days[0]):
        local, zones = date_cells.split(days, None)
        if len(set(zones)) == 1 and (seconds := _seconds(local, _CLOCK)) is not None:
            return _across_midnight(seconds)
    if numbers := periods.numbers_of(_spelled_as_periods(days, table.time_name)):
        return np.diff(np.array(numbers, float))
    if (numbered := short_dates.numbers_of(days)) is not None:
        return np.diff(numbered).astype(float)
    if all(map(_COMPACT_DATE.fullmatch, days)):
        return _steps_of_dates(table, [_COMPACT_DATE.sub(_in_iso, day) for day in days], options)
    if cell_values.kind_of(days[0]) == cell_values.NUMBER:
        if options.get("timezone"):
            warn_of_unused_zone("plain numbers")
        return _steps_of_numbers(table)
    return _steps_of_dates(table, days, options)


def _spelled_as_periods(days: list[str], name: str) -> list[str]:
    """Rewrite 202310 as a month, or as a week if the column's name says so. Other cells stay as they are."""
    if not all(map(_COMPACT_PERIOD.fullmatch, days)):
        return days
    mark = "-W" if "week" in name.lower() else "-"
    return [day[:4] + mark + day[4:] for day in days]


def _in_iso(match: re.Match[str]) -> str:
    return "{}-{}-{}T{}:{}:{}".format(*match.groups("00"))


def _steps_of_dates(table: Table, days: list[str], options: Format) -> Floats:
    """Return the steps in seconds, or in business days if the rows are days and leave out every weekend."""
    ends_day = np.array([bool(_END_OF_DAY.search(day)) for day in days], int)
    days = [_END_OF_DAY.sub("00", day) for day in days] if ends_day.any() else days
    dates = instants.Dates(options)
    dates.add(days, table.lines())
    steps = instants.gaps(dates.instants())
    steps += _DAY * np.diff(ends_day)
    if abs(np.abs(steps).min() - _DAY) > _HOUR or np.abs(steps - _DAY * np.rint(steps / _DAY)).max() > _HOUR:
        return steps

    local = instants.Dates({"date_format": options.get("date_format")})
    local.add(date_cells.split(days, options.get("date_format"))[0], table.lines())
    calendar_days = (local.instants()[:, 0] // _DAY).astype("M8[D]")
    if not np.is_busday(calendar_days).all():
        return steps
    business_steps = np.busday_count(calendar_days[:-1], calendar_days[1:])
    is_complete = len(days) > _WORKING_WEEK and np.abs(business_steps).max() == 1
    return business_steps.astype(float) if is_complete or len(days) >= _FEWEST_WEEKDAYS else steps


def _steps_of_numbers(table: Table) -> Floats:
    """Return the steps between plain numbers, or between times of day if they are written as 0959 or 095900."""
    days = table.days
    times = np.array([cell_values.plain(day, ".") or cell_values.plain(day, ",") or "nan" for day in days], float)
    if not np.isfinite(times).all():
        row = int(np.isfinite(times).argmin())
        raise ValueError(f"{table.where(row)}: {cell_values.quoted(days[row])} is not a time like the others")
    steps = np.diff(times)

    digits = 4 if max(map(len, days)) <= 4 else 6
    seconds = _compact_seconds(days, digits)
    if seconds is None or np.ptp(times // 100) == 0:
        return steps
    clock_steps = _across_midnight(seconds)
    if all(len(day) == digits for day in days) and any(day.startswith("0") for day in days):
        return steps if _span(steps) < _span(clock_steps) else clock_steps
    if not _CLOCK_NAME.fullmatch(table.time_name) or _span(steps) <= _span(clock_steps):
        return steps

    # Without leading zeros, the sign of a clock is that 959 is followed by 1000 as closely as any row by the next.
    carries = (np.diff(times // 100) != 0) & (np.abs(clock_steps) == np.abs(clock_steps).min())
    if carries.sum() >= (1 if times.min() >= 100 else 2):
        return clock_steps
    warn_the_caller(
        f"the times from {days[0]!r} to {days[-1]!r} were taken as plain numbers; if they are times of day, pass "
        f"date_format={'%H%M' if digits == 4 else '%H%M%S'!r} (--date-format)"
    )
    return steps


def _span(steps: Floats) -> float:
    """Return how many of the shortest step fit between the first time and the last; infinity if out of order."""
    if not ((steps > 0).all() or (steps < 0).all()):
        return np.inf
    return float(np.abs(steps).sum() / np.abs(steps).min())


def _compact_seconds(days: list[str], digits: int) -> Floats | None:
    return _seconds([day.zfill(digits) for day in days], _COMPACT_CLOCK) if all(days) else None


def _seconds(days: list[str], clock: re.Pattern[str]) -> Floats | None:
    """Return the seconds since midnight, or None unless `clock` finds hours, minutes and seconds in every cell."""
    if not all(map(clock.fullmatch, days)):
        return None
    parts = np.array([match.groups("0") for match in map(clock.fullmatch, days) if match], float)
    return np.asarray(parts @ [_HOUR, 60, 1])


def _across_midnight(seconds: Floats) -> Floats:
    """Return the steps between times of day. A jump of over half a day against their direction crosses midnight."""
    steps = np.diff(seconds)
    if seconds.max() > _DAY:
        return steps
    is_newest_first = (steps < 0).sum() > max((steps > 0).sum(), 1)
    direction = -1 if is_newest_first else 1
    return np.where(direction * steps < -_DAY / 2, steps + direction * _DAY, steps)
