"""Read the timestamp on each line of a text log, a block of lines at a time."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from ..fitting.messages import warn_the_caller
from . import log_events, log_format, months
from .cell_values import quoted
from .data_table import Format, Table
from .log_context import Look
from .log_format import LogFormat
from .zones import Zones

_HEAD_LINES = 1000  # this many lines with a timestamp determine the format
_BLOCK = 1 << 18  # characters
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_NUMBERS = ("year", "month", "day", "hour", "minute", "second")
_LARGEST_CLOCK = {"hour": 24, "minute": 59, "second": 60}
_FRACTION_DIGITS = 18
_CENTURY_PIVOT = 69  # as in POSIX, the years 69 to 99 are 1969 to 1999
_ZERO = ord("0")
_DAY = 86400


def read_log(text: IO[str], options: Format) -> Table:
    """Return a table with one column of timestamps. A line without one continues the line before, and is left out."""
    zones = Zones(options.get("timezone"))
    if not text.read(1):
        raise ValueError("it is empty")
    text.seek(0)
    form = log_format.decide(_head(text), options.get("date_format"))
    text.seek(0)
    reader = _LogReader(form, zones)
    for block in _blocks(text):
        reader.add(block)
    return reader.finish()


def _head(text: IO[str]) -> list[str]:
    """Return the first `_HEAD_LINES` lines that have a timestamp."""
    lines = (_COLOUR.sub("", line.rstrip("\n")) for line in text)
    return list(islice(filter(log_format.first_stamp, lines), _HEAD_LINES))


def _blocks(text: IO[str]) -> Iterator[str]:
    while block := text.read(_BLOCK):
        block += text.readline()
        yield _COLOUR.sub("", block if block.endswith("\n") else block + "\n")


class _LogReader:
    """The timestamps read so far. Each date is held as the number yyyymmdd, until the whole log settles its meaning."""

    def __init__(self, form: LogFormat, zones: Zones) -> None:
        self._form = form
        self._zones = zones
        self._next_line = 1
        self._lines = bytearray()  # these five grow in place, which a list of arrays and its concatenation would not
        self._dates = bytearray()
        self._clocks = bytearray()
        self._fractions = bytearray()
        self._places = bytearray()
        self._place_codes: dict[tuple[str, Look], int] = {}  # of the unusual places, from 1
        self._misfits = 0
        self._first_misfit = (0, "")

    def add(self, block: str) -> None:
        """Read a block of whole lines."""
        unusual, prefixes, stamps, zones, years, messages, others = zip(*self._form.line.findall(block), strict=True)
        fields = _fields(stamps, self._form.fields)
        if any(years):
            fields["year"] = np.array([int(year or 0) for year in years])
        places = np.full(len(stamps), log_events.USUAL, np.int32)
        if any(unusual):
            rows = np.flatnonzero(list(map(bool, unusual)))
            places[rows] = self._codes_of(list(compress(prefixes, unusual)), list(compress(messages, unusual)))
        is_stamp = fields["is_stamp"] > 0
        for name, largest in _LARGEST_CLOCK.items():
            is_stamp &= (places == log_events.USUAL) | (fields[name] <= largest)
        rows = np.flatnonzero(~is_stamp)
        is_usual = is_stamp & (places == log_events.USUAL)
        nearby = np.maximum.accumulate(np.where(is_usual, np.arange(is_usual.size), is_usual.argmax()))[rows]
        for row, month, day in np.column_stack([rows, fields["month"][nearby], fields["day"][nearby]]).tolist():
            text = others[row] or f"{prefixes[row]}{stamps[row]} {messages[row]}"
            if (stamps[row] and not unusual[row]) or self._form.looks_like_event(text, {month, day}):
                if not self._misfits:
                    self._first_misfit = (self._next_line + row, text)
                self._misfits += 1
        lines = self._next_line + np.flatnonzero(is_stamp)
        self._next_line += len(stamps)

        fields = {name: values[is_stamp] for name, values in fields.items()}
        for name, largest in _LARGEST_CLOCK.items():
            if (fields[name] > largest).any():
                row = int(fields[name].argmax())
                raise ValueError(f"line {lines[row]}: its time stamp is impossible: the {name} is {fields[name][row]}")
        dates = fields["year"] * 10000 + fields["month"] * 100 + fields["day"]
        clocks = fields["hour"] * 3600 + fields["minute"] * 60 + fields["second"]
        self._lines += lines.astype(np.int64).tobytes()
        self._dates += dates.astype(np.int32).tobytes()
        self._clocks += clocks.astype(np.int32).tobytes()
        self._fractions += fields["fraction"].tobytes()
        self._places += places[is_stamp].tobytes()
        self._zones.add(list(compress(zones, is_stamp.tolist())))

    def _codes_of(self, prefixes: list[str], messages: list[str]) -> list[int]:
        """Return the codes of the unusual places between these texts. A place has one code for each look."""
        contexts = list(zip(prefixes, map(bool, messages), strict=True))
        codes = {}
        for prefix, has_message in dict.fromkeys(contexts):
            place = (log_format.place_after(prefix), self._form.habits.look(prefix, has_message))
            codes[prefix, has_message] = self._place_codes.setdefault(place, len(self._place_codes) + 1)
        return [codes[context] for context in contexts]

    def _drop_quoted_dates(self) -> None:
        """Keep a timestamp at an unusual place only if it is an event's. Warn of those that are in doubt."""
        places = np.frombuffer(self._places, np.int32)
        self._places = bytearray()
        is_usual = places == log_events.USUAL
        if is_usual.all() or not is_usual.any():
            return
        times = _rough_days(np.frombuffer(self._dates, np.int32), is_usual, self._form)
        times *= _DAY
        times += np.frombuffer(self._clocks, np.int32)
        times -= self._zones.written_offsets()
        looks = np.array([Look.EVENT, *(look for _, look in self._place_codes)], np.int8)
        is_event, is_doubtful = log_events.judge(times, places, looks[places])
        del times
        _warn_of_doubts(np.frombuffer(self._lines, np.int64)[is_doubtful], is_event[is_doubtful])
        self._lines = bytearray(np.frombuffer(self._lines, np.int64)[is_event].data)
        self._dates = bytearray(np.frombuffer(self._dates, np.int32)[is_event].data)
        self._clocks = bytearray(np.frombuffer(self._clocks, np.int32)[is_event].data)
        self._fractions = bytearray(np.frombuffer(self._fractions, np.int64)[is_event].data)
        self._zones.keep(is_event)

    def finish(self) -> Table:
        """Return the table of all events."""
        if self._misfits:
            line, text = self._first_misfit
            warn_the_caller(
                f"{self._misfits} lines, from line {line} on, look like events but were left out, as their time stamp "
                f"is missing or spelled in another way: {quoted(text)}; if they are events, write their "
                "time stamps like the others"
            )
        self._drop_quoted_dates()
        lines: Any = np.frombuffer(self._lines, np.int64)
        if not lines.size:
            raise ValueError("no line has a time stamp that can be read")
        rows = np.empty((lines.size, 2), np.int64)
        rows[:, 1] = np.frombuffer(self._fractions, np.int64)
        self._fractions = bytearray()
        rows[:, 0] = _days(np.frombuffer(self._dates, np.int32), lines, self._form)
        rows[:, 0] *= _DAY
        rows[:, 0] += np.frombuffer(self._clocks, np.int32)
        self._dates = bytearray()
        self._clocks = bytearray()
        self._zones.to_utc(rows[:, 0], lines, is_log=True, has_year=self._form.has_year)
        table = Table(["time stamps"], [rows], has_dates=True)
        table.note(lines)
        return table


def _warn_of_doubts(lines: Ints, is_event: NDArray[np.bool_]) -> None:
    """Count the n lines whose timestamp may be an event's or a quoted date, by what was done with them."""
    reason = "their time stamp is in an unusual place, and out of order with the lines around it"
    if (left_out := lines[~is_event]).size:
        warn_the_caller(
            f"{left_out.size} lines, from line {left_out[0]} on, were left out as quoting a date: {reason}; if they "
            "are events, write their time stamps in the same place as the others"
        )
    if (kept := lines[is_event]).size:
        warn_the_caller(
            f"{kept.size} lines, from line {kept[0]} on, were read as events, but may only quote a date: {reason}; "
            "if they are not events, start them with #"
        )


def _fields(stamps: Sequence[str], pattern: re.Pattern[str]) -> dict[str, Ints]:
    """Return the fields of n timestamps, each of shape (n,). "is_stamp" is 0 for no text, or for an unknown month.

    Timestamps that differ only in their digits share a template. The pattern is matched once for each template, and
    NumPy reads the digits.
    """
    texts = np.array(stamps)
    characters = texts.view(np.uint32).reshape(texts.size, -1)
    digits = characters - np.uint32(_ZERO)  # a character before "0" wraps round to a large number
    templates = np.where(digits < 10, np.uint32(_ZERO), characters).view(texts.dtype).ravel().tolist()
    codes = {template: code for code, template in enumerate(dict.fromkeys(templates))}
    row_codes = np.fromiter(map(codes.__getitem__, templates), np.int64, texts.size)
    fields = {name: np.zeros(texts.size, np.int64) for name in (*_NUMBERS, "fraction", "is_stamp")}
    for template, code in codes.items():
        if match := pattern.fullmatch(template):
            rows = np.flatnonzero(row_codes == code)
            for name, values in _template_fields(match, digits[rows]).items():
                fields[name][rows] = values
    return fields


def _template_fields(match: re.Match[str], digits: NDArray[Any]) -> dict[str, Any]:
    """Return the fields of timestamps that share a template. `digits` has shape (timestamps, characters)."""
    found = match.groupdict()
    fields: dict[str, Any] = {name: _number(digits[:, slice(*match.span(name))]) for name in _NUMBERS if name in found}
    fields["is_stamp"] = 1
    if "name" in found:
        fields["month"] = months.number_of(found["name"])
        fields["is_stamp"] = fields["month"] > 0
    if len(found.get("year", "")) == 2:
        fields["year"] += np.where(fields["year"] < _CENTURY_PIVOT, 2000, 1900)
    if found["fraction"]:
        fraction = digits[:, slice(*match.span("fraction"))][:, :_FRACTION_DIGITS]
        fields["fraction"] = _number(fraction) * 10 ** (_FRACTION_DIGITS - fraction.shape[1])
    if found.get("meridiem"):
        hour = fields["hour"]
        fields["hour"] = np.where(hour > 12, hour, hour % 12 + (12 if found["meridiem"] in "Pp" else 0))
    return fields


def _number(digits: NDArray[Any]) -> Ints:
    """Return the number that each row of decimal digits spells."""
    return np.asarray(digits.astype(np.int64) @ 10 ** np.arange(digits.shape[1])[::-1])


def _rough_days(dates: NDArray[Any], is_sure: NDArray[np.bool_], form: LogFormat) -> Ints:
    """Return the days since 1970 of n dates, refusing none. The sure ones settle how all are read."""
    starts = np.flatnonzero(np.append(True, (dates[1:] != dates[:-1]) | (is_sure[1:] > is_sure[:-1])))
    is_sure = is_sure[starts]
    year, month_and_day = np.divmod(dates[starts], 10000)
    month, day = np.divmod(month_and_day, 100)
    if not form.has_year:
        last_sure = np.maximum(np.cumsum(is_sure) - 1, 0)
        jumps = month - month[is_sure][last_sure]
        year = months.years_of(month[is_sure], day[is_sure])[last_sure] + (jumps < -6) - (jumps > 6)
    readings = []
    for is_day_first in form.day_first:
        whole_months = ((year - 1970) * 12 + (day if is_day_first else month) - 1).astype("M8[M]")
        readings.append(whole_months.astype("M8[D]").view(np.int64) + (month if is_day_first else day) - 1)
    days = min(readings, key=lambda days: (np.ptp(days[is_sure]), np.ptp(days)))
    return np.repeat(days, np.diff(starts, append=dates.size))


def _days(dates: NDArray[Any], lines: Ints, form: LogFormat) -> Ints:
    """Return the days since 1970 of n dates that are written yyyymmdd. Each run of equal dates is converted once."""
    starts = np.flatnonzero(np.append(True, dates[1:] != dates[:-1]))
    year, month_and_day = np.divmod(dates[starts], 10000)
    first, second = np.divmod(month_and_day, 100)
    readings = []
    failures = []
    for is_day_first in form.day_first:
        month, day = (second, first) if is_day_first else (first, second)
        if not form.has_year:
            year = months.years_of(month, day)
        whole_months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = whole_months.astype("M8[D]") + (day - 1)
        is_impossible = (month < 1) | (month > 12) | (days.astype("M8[M]") != whole_months)
        if is_impossible.any():
            row = is_impossible.argmax()
            failures.append((lines[starts[row]], f"there is no day {day[row]} in month {month[row]}"))
        else:
            readings.append(days.view(np.int64))
    if not readings:
        line, reason = max(failures)
        raise ValueError(f"line {line}: its time stamp is impossible: {reason}")
    if not np.array_equal(np.diff(readings[0]), np.diff(readings[-1])):
        raise ValueError(
            f"line {lines[0]}: the date may be '%d/%m/%Y' or '%m/%d/%Y'; choose with date_format= (--date-format)"
        )
    return np.repeat(readings[0], np.diff(starts, append=dates.size))
