"""Number cells such as Oct-23, in which a spreadsheet shows a month with its year, or a day without its year."""

import re

import numpy as np

from .._arrays import Ints
from . import months

_SPELLINGS = (
    re.compile(rf"(?P<name>{months.NAME})(?:[-/ ]| ?')?(?P<number>\d\d?)"),
    re.compile(rf"(?P<number>\d\d?)\.?[-/ ]?(?P<name>{months.NAME})"),
)
_CENTURY = 1200  # months
_LONGEST_MONTH = 31  # days


def numbers_of(cells: list[str]) -> Ints | None:
    """Return the number of each month or day, in shape (n,), or None unless all cells are such dates."""
    for spelling in _SPELLINGS:
        if cells and all(map(spelling.fullmatch, cells)):
            matches = [match for match in map(spelling.fullmatch, cells) if match]
            month = np.array([months.number_of(match["name"]) for match in matches])
            number = np.array([int(match["number"]) for match in matches])
            return _numbered(month, number) if month.all() else None
    return None


def _numbered(month: Ints, number: Ints) -> Ints:
    """Return months if the number is a year, and otherwise days. Years change less often than months, and days more."""
    steps = (np.diff(12 * number + month) + _CENTURY // 2) % _CENTURY - _CENTURY // 2
    is_in_order = (steps > 0).all() or (steps < 0).all()
    month_changes = np.count_nonzero(np.diff(month))
    number_changes = np.count_nonzero(np.diff(number))
    may_be_days = number.min() >= 1 and number.max() <= _LONGEST_MONTH
    if not may_be_days or (number_changes < month_changes and (is_in_order or number_changes)):
        return np.append(0, np.cumsum(steps))
    years = months.years_of(month, number)
    first_days = ((years - 1970) * 12 + month - 1).astype("M8[M]").astype("M8[D]")
    return np.asarray(first_days.view(np.int64) + number)
