"""Read a text file block by block: find its table in the first lines, and hand the rest to a `Columns`."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from . import layout, source
from .columns import Columns
from .data_table import Column, Format, Table
from .dwell_files import is_dwt, read_dwt
from .json_objects import is_json, read_json
from .marked_rows import MarkedRows

_BLOCK = 1 << 17  # characters
_HEAD_LINES = 600  # the layout is detected from this many lines
_LINES_AT_ONCE = 100  # parsed at a time, in the search for the first line that is neither blank nor a comment
_LONGEST_CELL = 100  # lines in a quoted cell; beyond that, its quotation mark counts as never closed
_END_OF_FILE = "\x1a"  # as DOS marks it


def read_text(file: IO[bytes], wanted: Sequence[Column], options: Format) -> Table:
    """Return the wanted columns of a text table, of JSON objects, or of a QuB file."""
    names = [column.key for column in wanted if isinstance(column.key, str) and not column.key.isdecimal()]
    with decoded(file, options.get("encoding"), names) as text:
        if is_json(text):
            return read_json(text, wanted, options)
        if is_dwt(text):
            return read_dwt(text, wanted, options)
        return _read_table(text, names, wanted, options)


def _read_table(text: IO[str], names: list[str], wanted: Sequence[Column], options: Format) -> Table:
    marked = MarkedRows(options.get("commented"))
    columns = None
    number = 1  # of the next line
    blank_lines = ""  # in place of whole blocks before the table, so that its lines keep their numbers
    lines: list[str] = []
    for block in _blocks(text):
        _check_is_text(block, number)
        if columns and (count := columns.add_single_column(block, number)):
            number += count
            continue
        block = blank_lines + block
        *lines, _ = block.split("\n")
        if columns is None:
            head = _head(marked.for_detection(lines))
            if not head:
                blank_lines = "\n" * len(lines)
                continue
            try:
                found = layout.find(
                    head, names, options.get("delimiter"), options.get("decimal"), options.get("header")
                )
            except layout.NoValuesError:
                marked.refuse_if_any(lines)
                raise
            columns = Columns(found, wanted, options)
            blank_lines = ""
            marked.handle(lines[: found.first - 1], 1, found, columns.wants_first_column)
            number = found.first
            lines = lines[number - 1 :]
            block = "\n".join(lines)
        if layout.may_have_comments(block):
            lines = marked.handle(lines, number, found, columns.wants_first_column)
            block = "\n".join(lines)
        columns.add(block, lines, number)
        number += len(lines)
    if columns is None:
        marked.refuse_if_any(lines)
        raise ValueError("it is empty")
    marked.warn()
    return columns.finish()


@contextmanager
def decoded(file: IO[bytes], encoding: str | None, names: Sequence[str] = ()) -> Iterator[IO[str]]:
    """Yield a file's text from its start. `file` stays open afterwards, for the caller to close."""
    source.check_size(file.seek(0, os.SEEK_END))
    try:
        text = io.TextIOWrapper(file, encoding or source.encoding_of(file, names), "replace")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown") from None
    try:
        text.seek(0)
        yield text
    finally:
        text.detach()


def _blocks(text: IO[str]) -> Iterator[str]:
    """Yield blocks of text that end at the end of a line, and not inside a quoted cell."""
    while block := text.read(_BLOCK):
        rest_of_line = text.readline(_BLOCK)
        if len(rest_of_line) == _BLOCK:
            raise ValueError(f"a line is longer than {_BLOCK} characters: put each value on a line of its own")
        block += rest_of_line
        for _ in range(_LONGEST_CELL):
            if not _ends_inside_quotes(block):
                break
            block += text.readline(_BLOCK)
        block = block.removesuffix(_END_OF_FILE)
        if not block.endswith("\n"):
            block += "\n"
        yield block


def _ends_inside_quotes(text: str) -> bool:
    return '"' in text and text.count('"') % 2 == 1


def _check_is_text(block: str, first: int) -> None:
    if "\0" in block:
        number = first + block.count("\n", 0, block.index("\0"))
        raise ValueError(f"line {number} is not text; if it should be, give encoding= (--encoding)")


def _head(lines: list[str]) -> list[str]:
    """Return the lines from which to detect the layout, or an empty list if all are blank or comments."""
    for start in range(0, len(lines), _LINES_AT_ONCE):
        if layout.rows_of(lines[start : start + _LINES_AT_ONCE], start + 1, layout.SINGLE):
            break
    else:
        return []
    count = start + _HEAD_LINES
    for longer in range(count, count + _LONGEST_CELL):
        if not _ends_inside_quotes("".join(lines[:longer])):
            return lines[:longer]
    return lines[:count]
