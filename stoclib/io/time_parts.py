"""Join a time that is spread over several columns, such as a year and a month, or a date and a time written 0930."""

import re

from . import cell_values, months, periods

_NAMES = {
    "year": "year|yr|yyyy|jahr",
    "quarter": "quarter|qtr|quartal",
    "month": "month|mon|mo|mm|monat",
    "week": "(iso[ _]?)?week|wk|woche|kw",
    "day": "day([ _]?of[ _]?month)?|dd|tag",
    "date": "date|datum|yyyymmdd",
    "hour": "hour([ _]?(ending|of[ _]?day))?|hr|hh|stunde",
    "minute": "minute",
    "clock": "(.*[ _])?(time|clock|hhmm(ss)?)|(uhr)?zeit|interval|slot",
}
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_CLOCK = re.compile(r"\d+:\d\d")
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d)?|24:00(:00)?")
_LAST_HOUR = 24

Parts = dict[str, list[str]]  # the cells of each column, by a key of `_NAMES`


def places_of(names: dict[int, str]) -> dict[str, int]:
    """Return the column of each part that one of these names stands for."""
    found: dict[str, int] = {}
    for place, name in names.items():
        for part, pattern in _NAMES.items():
            if re.fullmatch(pattern, name, re.IGNORECASE):
                found.setdefault(part, place)
    return found


def joined(parts: Parts) -> list[str] | None:
    """Return one date or period for each row, or None unless at least two of the parts make them up."""
    dates = _dates(parts)
    if dates is None:
        return _periods(parts)
    clocks = _clocks(parts) if len(set(dates)) < len(dates) else None  # beside daily rows, "time" may be a duration
    if clocks is None:
        return None if "date" in parts else dates
    return [f"{date} {clock}" for date, clock in zip(dates, clocks, strict=True)]


def _dates(parts: Parts) -> list[str] | None:
    if cells := parts.get("date"):
        if all(map(_COMPACT_DATE.fullmatch, cells)):
            return [_COMPACT_DATE.sub(r"\1-\2-\3", cell) for cell in cells]
        return cells if cell_values.kind_of(cells[0]) == cell_values.DATE and ":" not in cells[0] else None
    whole_months = _periods(parts) if "month" in parts else None
    days = _whole_numbers(parts.get("day"))
    if not whole_months or not days or not 1 <= min(days) <= max(days) <= 31:
        return None
    return [f"{month}-{day:02}" for month, day in zip(whole_months, days, strict=True)]


def _periods(parts: Parts) -> list[str] | None:
    years = _whole_numbers(parts.get("year"))
    for part, mark in (("month", "-"), ("week", "-W"), ("quarter", "-Q")):
        if years and part in parts:
            numbers = _whole_numbers([cell.lstrip("QW") for cell in parts[part]])
            numbers = numbers or [months.number_of(cell) for cell in parts[part]]
            width = 1 if part == "quarter" else 2
            cells = [f"{year}{mark}{number:0{width}}" for year, number in zip(years, numbers, strict=True)]
            return cells if periods.numbers_of(cells) else None
    return None


def _clocks(parts: Parts) -> list[str] | None:
    cells = parts.get("clock") or parts.get("hour")
    if cells and _CLOCK.match(cells[0]):
        return cells
    numbers = _whole_numbers(cells)
    if not cells or not numbers:
        return None
    digits = max(len(cell if cell.isdecimal() else str(number)) for cell, number in zip(cells, numbers, strict=True))
    if digits <= 2 and max(numbers) <= _LAST_HOUR:
        minutes = _whole_numbers(parts.get("minute")) or [0] * len(numbers)
        clocks = [f"{hour:02}:{minute:02}" for hour, minute in zip(numbers, minutes, strict=True)]
    elif digits <= 4:
        clocks = [f"{number // 100:02}:{number % 100:02}" for number in numbers]
    else:
        clocks = [f"{number // 10000:02}:{number // 100 % 100:02}:{number % 100:02}" for number in numbers]
    return clocks if all(map(_TIME_OF_DAY.fullmatch, clocks)) else None


def _whole_numbers(cells: list[str] | None) -> list[int] | None:
    values = {cell: float(cell_values.plain(cell, ".") or "nan") for cell in set(cells or ())}
    if not cells or not all(value >= 0 and value.is_integer() for value in values.values()):
        return None
    return [int(values[cell]) for cell in cells]
