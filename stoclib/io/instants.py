"""Timestamps, kept exactly: a float has no room for both the year and the nanosecond."""

import re
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints
from .._extras import optional

_DIGITS = 18
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?Z?")


def of_numbers(texts: NDArray[Any]) -> Ints:
    """Return decimal numbers as rows (whole part, fraction in units of 1e-18)."""
    try:
        whole, _, fraction = np.char.partition(texts.astype("S"), b".").T
        if not (np.char.isdigit(whole).all() and np.char.str_len(fraction).max() <= _DIGITS):
            raise ValueError
        return np.column_stack([whole.astype(np.int64), np.char.ljust(fraction, _DIGITS, b"0").astype(np.int64)])
    except (ValueError, OverflowError):
        numbers = [Decimal(text) for text in texts.astype(str).tolist()]
        if not all(abs(number) < 1 << 63 for number in numbers):
            raise ValueError("a timestamp is beyond 2^63") from None
        return np.array([divmod(int(number.scaleb(_DIGITS)), 10**_DIGITS) for number in numbers], np.int64)


def of_datetimes(times: NDArray[Any]) -> Ints:
    """Return NumPy dates or durations as rows (seconds, fraction)."""
    kind = times.dtype.str[1:3]
    seconds = times.astype(f"{kind}[s]")
    return np.column_stack([seconds.view(np.int64), (times - seconds).astype("m8[ns]").view(np.int64) * 10**9])


def gaps(instants: Ints) -> Floats:
    """Return the differences of rows, each rounded once where it is short."""
    whole, fraction = np.diff(instants, axis=0).T
    borrow = fraction < 0
    whole, fraction = whole - borrow, fraction + borrow * 10**_DIGITS
    nanoseconds, rest = np.divmod(fraction, 10**9)
    result: Floats = np.where(
        (rest == 0) & (whole < 1 << 22),
        (np.minimum(whole, 1 << 22) * 10**9 + nanoseconds) / 1e9,
        whole + fraction / 1e18,
    )
    return result


class Dates:
    """Reads a column in pieces, keeping every format that has fitted so far."""

    def __init__(self, given: str | None) -> None:
        self._readings: dict[str, list[Ints]] = {given: []} if given else {}

    def add(self, texts: list[str], lines: Any) -> None:
        """Read more cells, which stand on `lines`."""
        if not self._readings:
            self._readings = {pattern: [] for pattern in _formats(texts[0])}
            self._doubt = f"line {lines[0]}: {texts[0]!r}"
        failures = [0]
        for pattern in list(self._readings):
            if (bad := np.isnat(times := _parsed(texts, pattern))).any():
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
        """Return all that was read, unless day and month could be either way round."""
        first, *others = (np.concatenate(parts) for parts in self._readings.values())
        if any(not np.array_equal(np.diff(first, axis=0), np.diff(other, axis=0)) for other in others):
            raise ValueError(
                f"{self._doubt} may be {' or '.join(map(repr, self._readings))}; choose with date_format= "
                "(--date-format)"
            )
        return first


def _formats(text: str) -> list[str]:
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
        return ["ISO8601"]
    if re.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?", text):
        return ["clock"]
    guess = optional("pandas.tseries.api", "reading these dates").guess_datetime_format
    short = re.match(r"\d{1,2}([-/.])\w+\1(?=\d\d(?!\d))", text)  # pandas guesses no two-digit year
    text = re.sub(r"(?<=:\d\d)[.,]\d+", "", short[0] + "20" + text[short.end() :] if short else text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A year that comes first is followed by the month, and dots by the day.
        orders = [False] if re.match(r"\d{4}", text) else [True] if re.match(r"\d+\.\d+\.", text) else [False, True]
        found = {guess(text, dayfirst=first) for first in orders} - {None}
    return sorted(pattern.replace("%Y", "%y") if short else pattern for pattern in found)


def _parsed(texts: list[str], pattern: str) -> NDArray[Any]:
    """Return NaT where a cell does not fit."""
    if pattern == "ISO8601" and all(map(_ISO.fullmatch, texts)) and min(texts) > "1678" and max(texts) < "2262":
        try:
            return np.array([text.removesuffix("Z") for text in texts], "M8[ns]")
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
    if np.abs(values).max() >= 2.0**63:
        raise ValueError("a timestamp is beyond 2^63")
    whole, fraction = np.divmod(values, 1)
    return np.column_stack([whole.astype(np.int64), np.rint(fraction.astype(float) * 1e18).astype(np.int64)])
