"""Read the idealised single-channel records of QuB (`.dwt`) and of DCProgs (`.scn`).

Both formats hold milliseconds. The durations that are read from them are in seconds.
"""

import math
import re
import struct
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import source
from .binary import table_of_arrays
from .cell_values import plain, quoted
from .data_table import Column, Format, Table

_NAMES = ["state", "duration", "record"]
_MILLISECONDS_PER_SECOND = 1000

_SEGMENT = re.compile(r"\s*Segment:\s*\d+(?:\s+Dwells:\s*(\d+)|\s*$|\s+(?:Sampling|Start|ClassCount))")

_SCN_HEADER = struct.Struct("<3i")  # the version, the position of the data counted from 1, and the number of intervals
_SCN_VERSIONS = (-103, 103, 104)
_SCN_SHORTEST_HEADER = 128  # this also rules out ASCII in UTF-32, where "g" is 103 and "h" is 104
_SCN_BYTES_PER_INTERVAL = 7  # all durations as float32, then all amplitudes as int16, then all flags as bytes
_SCN_UNUSABLE = 8  # the flag of an interval whose duration is not known


class Intervals(NamedTuple):
    """The rows of a file, as arrays of shape (n,). `positions` number them for messages, as a `word` such as "line"."""

    states: NDArray[Any]
    milliseconds: NDArray[Any]
    segments: NDArray[Any]
    unusable: NDArray[Any]
    positions: NDArray[Any]
    word: str


def is_dwt(text: IO[str]) -> bool:
    """Return whether a text begins with the header of a QuB segment."""
    first_line = text.read(4096).lstrip().partition("\n")[0]
    text.seek(0)
    return bool(_SEGMENT.match(first_line))


def is_scn(file: IO[bytes]) -> bool:
    """Return whether a file begins like a SCAN file."""
    head = source.peek(file, _SCN_HEADER.size)
    if len(head) < _SCN_HEADER.size:
        return False
    version, start, _ = _SCN_HEADER.unpack(head)
    return version in _SCN_VERSIONS and start > _SCN_SHORTEST_HEADER


def read_dwt(text: IO[str], wanted: Sequence[Column], options: Format) -> Table:
    """Read segments, each of which is a header line and then a line "class duration" for each dwell."""
    rows = []
    headers: list[tuple[int, str | None]] = []  # the line of each, and the number of dwells that it declares
    for number, line in enumerate(text, 1):
        if header := _SEGMENT.match(line):
            headers.append((number, header[1]))
        elif line.strip("\x1a \t\n"):
            rows.append((*_dwell(line, number), len(headers) - 1, number))
    states, milliseconds, segments, lines = np.array(rows, float).reshape(-1, 4).T
    sizes = np.bincount(segments.astype(int), minlength=len(headers))
    for (number, declared), size in zip(headers, sizes, strict=True):
        if declared is not None and int(declared) != size:
            raise ValueError(f"line {number}: the segment declares {declared} dwells, but has {size}")
    unusable = np.zeros(states.size, bool)
    return _table(Intervals(states, milliseconds, segments, unusable, lines.astype(int), "line"), wanted, options)


def _dwell(line: str, number: int) -> tuple[float, float]:
    cells = line.split()
    if len(cells) == 2 and cells[0].isdecimal():
        duration = float(plain(cells[1].replace(",", "."), ".") or "nan")  # QuB writes no thousands separators
        if 0 <= duration < math.inf:
            return float(cells[0]), duration
    raise ValueError(f"line {number}: {quoted(line.strip())} is not a class from 0 and a duration in milliseconds")


def read_scn(file: IO[bytes], wanted: Sequence[Column], options: Format) -> Table:
    """Read a SCAN file. The state is 0 (shut) where the amplitude is zero, and 1 (open) at any other amplitude."""
    version, start, size = _SCN_HEADER.unpack(source.peek(file, _SCN_HEADER.size))
    file_size = file.seek(0, 2)
    source.check_size(file_size)
    if size < 0 or start - 1 + size * _SCN_BYTES_PER_INTERVAL > file_size:
        raise ValueError(f"this SCAN file is damaged or cut short: it declares {size} intervals in {file_size} bytes")
    file.seek(start - 1)
    milliseconds = np.frombuffer(file.read(4 * size), "<f4").astype(float)
    is_open = np.frombuffer(file.read(2 * size), "<i2") != 0
    flags = np.frombuffer(file.read(size), "u1")

    unusable = ((flags & _SCN_UNUSABLE) != 0) | ~np.isfinite(milliseconds) | (milliseconds < 0)
    if version > 0 and not is_open.all():  # DCProgs ends such a record at its last shutting, which was not timed
        unusable[np.flatnonzero(~is_open)[-1] :] = True
    intervals = Intervals(is_open, milliseconds, np.zeros(size), unusable, np.arange(1, size + 1), "interval")
    return _table(intervals, wanted, options)


def _table(intervals: Intervals, wanted: Sequence[Column], options: Format) -> Table:
    """Join consecutive intervals of one state into a dwell, number the records, and return the wanted columns.

    A record ends with its segment, or at an unusable dwell. That dwell is left out, unless the role of the first
    column is "dwells": then it stays with a duration of 0, as the state in which the record ended.
    """
    if intervals.unusable.all():
        raise ValueError("it has no usable dwells")
    starts_segment = np.diff(intervals.segments, prepend=-1) != 0
    starts = np.flatnonzero(starts_segment | (np.diff(intervals.states, prepend=-1) != 0))
    unusable = np.logical_or.reduceat(intervals.unusable, starts)
    milliseconds = np.add.reduceat(np.where(intervals.unusable, 0.0, intervals.milliseconds), starts)
    seconds = np.where(unusable, 0.0, milliseconds / _MILLISECONDS_PER_SECOND)
    follows_a_break = starts_segment[starts] | np.append(False, unusable[:-1])
    records = np.cumsum(follows_a_break & ~unusable)

    kept = ~(unusable & follows_a_break) if wanted[0].role == "dwells" else ~unusable
    if not kept.any():
        raise ValueError("it has no usable dwells")
    columns = [column[kept] for column in (intervals.states[starts], seconds, records)]
    wanted = [column._replace(usual=column.usual or "duration") for column in wanted]
    table, rows = table_of_arrays(_NAMES, columns, intervals.positions[starts][kept], wanted, options)
    table.names = ["duration in seconds" if name == "duration" else name for name in table.names]
    table.word = intervals.word
    table.records = records[kept][rows]
    table.unusable = unusable[kept][rows]
    return table
