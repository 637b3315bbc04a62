"""Read a file with a JSON object on each line, as a table whose columns are the keys."""

import json
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

from . import layout
from .columns import Columns
from .data_table import Column, Format, Table

_ROWS_AT_ONCE = 4096  # the first batch of rows determines the columns

Record = tuple[int, dict[str, str]]  # a line number, and that line's cells by their keys


def is_json_lines(text: IO[str]) -> bool:
    """Return whether a text begins with a JSON object."""
    head = text.read(4096).lstrip()
    text.seek(0)
    return head.startswith("{") and head[1:].lstrip().startswith(('"', "}"))


def read_json_lines(text: IO[str], wanted: Sequence[Column], options: Format) -> Table:
    """Return the wanted columns. A key of a nested object is named with a dot, as in "request.time"."""
    records = _records(text)
    head = list(islice(records, _ROWS_AT_ONCE))
    names = list(dict.fromkeys(chain.from_iterable(cells for _, cells in head)))
    if not names:
        raise ValueError("it has no values")

    def rows_of(some: list[Record]) -> list[layout.Row]:
        return [(line, [cells.get(name, "") for name in names]) for line, cells in some]

    rows = rows_of(head)
    found = layout.TextLayout("\t", names, layout.kinds_of(rows), rows[0][0], rows)
    columns = Columns(found, wanted, {**options, "decimal": options.get("decimal") or "."})
    while rows:
        columns.add_rows(rows)
        rows = rows_of(list(islice(records, _ROWS_AT_ONCE)))
    return columns.finish()


def _records(text: IO[str]) -> Iterator[Record]:
    """Yield the record on each line. Numbers stay text, so that a timestamp keeps all its digits."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    for number, line in enumerate(text, 1):
        if line.isspace():
            continue
        try:
            record = decoder.decode(line)
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(f"line {number} is not JSON ({reason}): each line must hold one whole object") from None
        if not isinstance(record, dict):
            raise ValueError(f"line {number} is not a JSON object like the others")
        yield number, dict(_flattened(record, ""))


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is None:
            yield prefix + key, ""
        else:
            yield prefix + key, "a list" if isinstance(value, list) else str(value).strip()
