"""Warn when plain numbers look like dates."""

import re

import numpy as np

from .._arrays import Floats
from ..fitting.messages import warn_the_caller

_EPOCH_SECONDS = (6e8, 4.2e9)  # the years 1989 to 2103
_EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_SERIAL_DAYS = (25569, 73051)  # the years 1970 to 2099, as a spreadsheet counts days
_NARROW = 1.25  # if the maximum is less than this times the minimum, the values are too alike to be anything but dates
DATE_NAME = re.compile(r"(?i).*(date|datum|stamp).*|time|day|when")


def check_values(values: Floats, name: str) -> None:
    """Warn if a column that is read as plain values looks like Unix times or a spreadsheet's serial dates."""
    if values.size < 3 or not _SERIAL_DAYS[0] <= values[0]:
        return
    least = float(values.min())
    largest = float(values.max())
    if least < _SERIAL_DAYS[0]:
        return
    advice = "they were read as values; for the gaps between them, pass kind='timestamps' (--kind timestamps)"
    is_in_order = bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()) and least < largest
    is_narrow = largest < _NARROW * least
    for unit, factor in _EPOCH_UNITS.items():
        if _within(least / factor, largest / factor, _EPOCH_SECONDS) and (is_in_order or is_narrow):
            warn_the_caller(f"the numbers look like time stamps, in {unit} since 1970, but {advice}")
    if _within(least, largest, _SERIAL_DAYS) and is_in_order and (is_narrow or DATE_NAME.fullmatch(name)):
        warn_the_caller(f"the numbers look like a spreadsheet's serial dates, but {advice}")


def check_timestamps(first: float, last: float) -> None:
    """Warn if numeric timestamps look like a spreadsheet's serial dates, whose unit is a day."""
    if _within(first, last, _SERIAL_DAYS):
        warn_the_caller(
            "the time stamps look like a spreadsheet's serial dates, and were read as plain numbers: if so, the gaps "
            "are in days, and not in seconds as for dates"
        )


def epoch_unit(least: float, largest: float) -> float | None:
    """Return the number of units in a second if numbers in this range look like Unix times, and otherwise None."""
    factors = (factor for factor in _EPOCH_UNITS.values() if _within(least / factor, largest / factor, _EPOCH_SECONDS))
    return next(factors, None)


def _within(least: float, largest: float, bounds: tuple[float, float]) -> bool:
    return bool(bounds[0] <= least and largest <= bounds[1])
