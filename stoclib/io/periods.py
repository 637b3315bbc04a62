"""Number the months, quarters and ISO weeks in a table's cells, so that consecutive periods differ by 1."""

import re
from datetime import date

from . import months

_YEAR = r"(?P<year>[12]\d{3})"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_NAME = rf"(?P<name>{months.NAME})"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?:[-/]|-?M){_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAME}[-/ ]?{_YEAR}",
        rf"{_YEAR}[-/ ]{_NAME}",
        rf"{_YEAR}[- ]?W(?P<week>\d\d?)",
        rf"{_YEAR}[- ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-/ ]{_YEAR}",
    )
]


def numbers_of(cells: list[str]) -> list[int] | None:
    """Return the number of each period, or None unless all cells are periods in one spelling."""
    for spelling in _SPELLINGS:
        if cells and all(map(spelling.fullmatch, cells)):
            try:
                return [_number(match.groupdict()) for match in map(spelling.fullmatch, cells) if match]
            except ValueError:
                return None
    return None


def _number(parts: dict[str, str]) -> int:
    year = int(parts["year"])
    if "week" in parts:
        return date.fromisocalendar(year, int(parts["week"]), 1).toordinal() // 7
    if "quarter" in parts:
        return 4 * year + int(parts["quarter"])
    month = months.number_of(parts["name"]) if "name" in parts else int(parts["month"])
    if not month:
        raise ValueError(f"no month is called {parts['name']!r}")
    return 12 * year + month
