"""Exact timestamps. A float has too few digits for both the year and the nanosecond.

So n timestamps are an (n, 2) array of int64. Each row holds the whole part, and the fraction in units of 1e-18.
"""

import re
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints
from .._extras import optional
from . import date_cells
from .data_table import Format
from .zones import Zones

_DIGITS = 18  # of a fraction
_PER_SECOND = 10**_DIGITS
_PER_NANOSECOND = _NANOSECONDS = 10**9
_CLEAR_MAJORITY = 0.9  # the share of steps in one direction, minus the share in the other, that shows an order
_LARGEST = 1 << 63
_EXACT_SECONDS = 1 << 22  # a float holds this many seconds exactly, when they are counted in nanoseconds
_ROWS_AT_ONCE = 1 << 16  # limits the memory for intermediate results
_NANOSECOND_YEARS = ("1678", "2262")  # the range of NumPy's datetime64[ns]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?")


def of_numbers(texts: NDArray[Any]) -> Ints:
    """Return decimal numbers as rows (whole part, fraction in units of 1e-18)."""
    try:
        whole, _, fraction = np.char.partition(texts.astype("S"), b".").T
        if not (np.char.isdigit(whole).all() and np.char.str_len(fraction).max() <= _DIGITS):
            raise ValueError
        return np.column_stack([whole.astype(np.int64), np.char.ljust(fraction, _DIGITS, b"0").astype(np.int64)])
    except (ValueError, OverflowError):
        numbers = [Decimal(text) for text in texts.astype(str).tolist()]
        if not all(abs(number) < _LARGEST for number in numbers):
            raise ValueError("a timestamp is beyond 2^63") from None
        return np.array([divmod(int(number.scaleb(_DIGITS)), _PER_SECOND) for number in numbers], np.int64)


def run_backwards(texts: list[str]) -> bool:
    """Return whether the dates run from newest to oldest in some possible format, and forwards in no format."""
    texts, _ = date_cells.split(texts, None)
    directions = set()
    for pattern in _formats(texts[0]):
        times = _parsed(texts, pattern)
        steps = np.sign(np.diff(times[~np.isnat(times)]).astype(np.int64))
        has_enough_steps = steps.size > len(texts) / 2 - 1 and steps.any()
        if has_enough_steps and abs(steps.sum()) >= _CLEAR_MAJORITY * np.count_nonzero(steps):
            directions.add(int(np.sign(steps.sum())))
    return directions == {-1}


def of_datetimes(times: NDArray[Any]) -> Ints:
    """Return NumPy dates or durations as rows (seconds, fraction)."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    nanoseconds = (times - seconds).astype("m8[ns]").view(np.int64)
    return np.column_stack([seconds.view(np.int64), nanoseconds * _PER_NANOSECOND])


def gaps(instants: Ints) -> Floats:
    """Return the n - 1 differences of n timestamps. A short gap of whole nanoseconds is rounded only once."""
    result = np.empty(max(len(instants) - 1, 0))
    for start in range(0, result.size, _ROWS_AT_ONCE):
        result[start : start + _ROWS_AT_ONCE] = _gaps(instants[start : start + _ROWS_AT_ONCE + 1])
    return result


def _gaps(instants: Ints) -> Floats:
    whole, fraction = np.diff(instants, axis=0).T
    borrow = fraction < 0
    whole = whole - borrow
    fraction = fraction + borrow * _PER_SECOND
    nanoseconds, finer = np.divmod(fraction, _PER_NANOSECOND)
    is_exact = (finer == 0) & (np.abs(whole) < _EXACT_SECONDS)
    all_nanoseconds = np.clip(whole, -_EXACT_SECONDS, _EXACT_SECONDS) * _NANOSECONDS + nanoseconds
    return np.asarray(np.where(is_exact, all_nanoseconds / _NANOSECONDS, whole + fraction / float(_PER_SECOND)))


class Dates:
    """Reads a column of dates in pieces, in every format that has matched all cells so far."""

    def __init__(self, options: Format) -> None:
        given = options.get("date_format")
        self._readings: dict[str, list[Ints]] = {date_cells.parser_format(given): []} if given else {}
        self._given = given
        self._zones = Zones(options.get("timezone"))
        self._lines: list[Ints] = []

    def add(self, texts: list[str], lines: Any) -> None:
        """Read more cells, whose line numbers are `lines`."""
        local, zones = date_cells.split(texts, self._given)
        self._zones.add(zones)
        self._lines.append(np.asarray(lines))
        if not self._readings:
            self._readings = {pattern: [] for pattern in _formats(local[0])}
            self._first_cell = f"line {lines[0]}: {texts[0]!r}"
        failures = [0]
        for pattern in list(self._readings):
            times = _parsed(local, pattern)
            bad = np.isnat(times)
            if bad.any():
                failures.append(int(bad.argmax()))
                del self._readings[pattern]
            else:
                self._readings[pattern].append(of_datetimes(times))
        if not self._readings:
            at = max(failures)
            raise ValueError(
                f"line {lines[at]}: {texts[at]!r} is not a date like the others; give date_format= (--date-format)"
            )

    def instants(self) -> Ints:
        """Return all the timestamps. Raise a ValueError if the gaps depend on whether the day or the month is first."""
        first, *others = (np.concatenate(parts) for parts in self._readings.values())
        if any(not np.array_equal(np.diff(first, axis=0), np.diff(other, axis=0)) for other in others):
            raise ValueError(
                f"{self._first_cell} may be {' or '.join(map(repr, self._readings))}; choose with date_format= "
                "(--date-format)"
            )
        pattern = next(iter(self._readings))
        has_date = bool(re.search("ISO8601|mixed|%[djcx]", pattern))
        self._zones.to_utc(first[:, 0], np.concatenate(self._lines), has_date=has_date)
        return first


def _formats(text: str) -> list[str]:
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
        return ["ISO8601"]
    if re.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?", text):
        return ["clock"]
    guess = optional("pandas.tseries.api", "reading these dates").guess_datetime_format
    before_short_year = re.match(r"\d{1,2}([-/.])\w+\1(?=\d\d(?!\d))", text)
    if before_short_year:  # pandas guesses no two-digit year
        text = before_short_year[0] + "20" + text[before_short_year.end() :]
    text = re.sub(r"(?<=:\d\d)[.,]\d+", "", text)

    day_comes_first = [False, True]
    if re.match(r"\d{4}", text):  # a year that comes first is followed by the month
        day_comes_first = [False]
    elif re.match(r"\d+\.\d+\.", text):
        day_comes_first = [True]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patterns = {guess(text, dayfirst=is_first) for is_first in day_comes_first} - {None}
    if before_short_year:
        patterns = {pattern.replace("%Y", "%y") for pattern in patterns}
    if "may" in text.lower():  # it is both a full name and an abbreviation
        patterns |= {pattern.replace("%B", "%b") for pattern in patterns}
    return sorted(patterns)


def _parsed(texts: list[str], pattern: str) -> NDArray[Any]:
    """Return the texts as NumPy dates or durations, with NaT where a text does not match `pattern`."""
    earliest, latest = _NANOSECOND_YEARS
    if pattern == "ISO8601" and all(map(_ISO.fullmatch, texts)) and earliest < min(texts) and max(texts) < latest:
        try:
            return np.array(texts, "M8[ns]")
        except ValueError:
            pass
    pandas = optional("pandas", "reading these dates")
    cells = pandas.Series(texts).str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if pattern == "clock":
        return pandas.to_timedelta(cells, errors="coerce").to_numpy()  # type: ignore[no-any-return]
    times = pandas.to_datetime(cells, format=pattern, errors="coerce", utc=True).dt.tz_localize(None).to_numpy()
    if np.isnat(times).any() and "%S" in pattern and "%f" not in pattern:
        times = np.where(np.isnat(times), _parsed(texts, pattern.replace("%S", "%S.%f")), times)
    return times  # type: ignore[no-any-return]


def of_array(values: NDArray[Any]) -> Ints:
    """Return numbers or dates from a binary file as rows (whole part, fraction)."""
    if values.dtype.kind in "Mm":
        return of_datetimes(values)
    if np.abs(values).max() >= float(_LARGEST):
        raise ValueError("a timestamp is beyond 2^63")
    whole, fraction = np.divmod(values, 1)
    fraction = np.rint(fraction.astype(float) * float(_PER_SECOND))
    return np.column_stack([whole.astype(np.int64), fraction.astype(np.int64)])
