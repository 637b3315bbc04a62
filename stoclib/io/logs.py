"""Find the time stamp on each line of a text log."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import date
from functools import cache
from itertools import chain, islice
from typing import IO

import numpy as np

from . import instants
from .data_table import Format, Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>(?i:{'|'.join(_MONTHS)}))"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
_ZONE = r"(?: ?(?P<sign>[-+])(?P<zone_hours>[01]\d)(?::?(?P<zone_minutes>[0-5]\d))?(?![\d.]))?"
_FORMATS = {
    "ISO 8601": re.compile(rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T _]{_CLOCK}{_ZONE}"),
    "Apache and nginx": re.compile(rf"(?P<day>\d\d?)[-/ ]{_MONTH}[-/ ](?P<year>\d{{4}})[: ]{_CLOCK}{_ZONE}"),
    "Apache's error log": re.compile(rf"[A-Z][a-z]{{2}} {_MONTH} +(?P<day>\d\d?) {_CLOCK} (?P<year>\d{{4}})"),
    "syslog": re.compile(rf"\b{_MONTH} +(?P<day>\d\d?) {_CLOCK}"),
}
_HEAD_LINES = 1000  # the timestamps on this many lines determine the format
_LEAP_YEAR = 2000
_COMMON_YEAR = 2001
_LARGEST_CLOCK = {"hour": 24, "minute": 59, "second": 60}
_MARGIN = 8  # characters: a timestamp this near the start of a line dates the line, and is not part of its message


def read_log(text: IO[str], options: Format) -> Table:
    """Return a table with one column of timestamps. A line without one continues the line before, and is left out."""
    lines = ((number, line) for number, line in enumerate(text, 1) if not line.startswith("#"))
    head = _head(lines)
    pattern = _format(head)
    numbers = []
    found = []
    foreign = []
    for number, line in chain(head, lines):
        match = pattern.search(line)
        if match:
            numbers.append(number)
            found.append(match.groupdict())
        elif (other := _first_stamp(line)) and other.start() < _MARGIN:
            foreign.append(number)
    if foreign:
        message = f"{len(foreign)} lines, from line {foreign[0]} on, have another kind of time stamp and were left out"
        warnings.warn(message, stacklevel=2)

    years = [int(stamp["year"]) for stamp in found] if "year" in pattern.groupindex else _years(found)
    rows = np.empty((len(found), 2), np.int64)
    for row, number, stamp, year in zip(rows, numbers, found, years, strict=True):
        try:
            row[:] = _seconds(stamp, year), instants.fraction_of(stamp["fraction"] or "")
        except ValueError as error:
            raise ValueError(f"line {number}: its time stamp is impossible: {error}") from None
    table = Table(["time stamps"], [rows], has_dates=True)
    table.note(numbers)
    return table


def _head(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    """Return the first line that has a timestamp, and up to `_HEAD_LINES` lines after it."""
    for number, line in lines:
        if _first_stamp(line):
            return [(number, line), *islice(lines, _HEAD_LINES)]
    raise ValueError(
        f"no line has a time stamp of a known kind ({', '.join(_FORMATS)}); for a table or JSON lines, choose the "
        "column, with kind='timestamps' (--kind timestamps)"
    )


def _first_stamp(line: str) -> re.Match[str] | None:
    stamps = filter(None, (pattern.search(line) for pattern in _FORMATS.values()))
    return min(stamps, key=lambda stamp: stamp.start(), default=None)


def _format(head: list[tuple[int, str]]) -> re.Pattern[str]:
    firsts = filter(None, (_first_stamp(line) for _, line in head))
    ((pattern, _),) = Counter(stamp.re for stamp in firsts).most_common(1)
    return pattern


@cache
def _month(text: str) -> int:
    return int(text) if text.isdecimal() else _MONTHS.index(text.lower()) + 1


def _years(stamps: list[dict[str, str]]) -> list[int]:
    """Return a year for each syslog timestamp, as that format has none.

    Each line is assumed to be within six months of the line before. A year is a leap year only if 29 February occurs.
    """
    months = np.array([_month(stamp["month"]) for stamp in stamps])
    jumps = np.diff(months, prepend=months[0])
    years = np.cumsum((jumps < -6).astype(int) - (jumps > 6))
    for year, month, stamp in zip(years, months, stamps, strict=True):
        if (month, int(stamp["day"])) == (2, 29):
            return list(years - year + _LEAP_YEAR)
    return list(years - years.min() + _COMMON_YEAR)


def _seconds(stamp: dict[str, str], year: int) -> int:
    for name, largest in _LARGEST_CLOCK.items():
        if int(stamp[name]) > largest:
            raise ValueError(f"the {name} is {stamp[name]}")
    days = date(year, _month(stamp["month"]), int(stamp["day"])).toordinal()
    seconds = int(stamp["hour"]) * 3600 + int(stamp["minute"]) * 60 + int(stamp["second"])
    if stamp.get("sign"):
        zone = int(stamp["zone_hours"]) * 3600 + int(stamp["zone_minutes"] or 0) * 60
        seconds -= zone * int(stamp["sign"] + "1")
    return days * 86400 + seconds
