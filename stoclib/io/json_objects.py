"""Read JSON objects, one on each line or all in one array, as a table. An array of values is one column."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO, Any

from . import layout
from .cell_values import DATE, MISSING, NUMBER, TEXT, kind_of, quoted
from .columns import Columns
from .data_table import Column, Format, Table, column_index, conditions

_ROWS_AT_ONCE = 4096  # the first batch of rows determines the columns
_JUDGED_CELLS = 100  # the kind of a column is that of most of its last cells in that batch
_START = re.compile(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
_VALUES = re.compile(
    r'\[\s*(-?\d[\d.eE+-]*|null|NaN|"[^"]*")\s*(,[^][{}]*(\]\s*)?|\]\s*)\Z'
)  # [1.5, 2.5], or its start
_REMARKS = re.compile(r"(?:(?:#|//|/\*|```).*\n)+")  # comments, or the fence of a block in Markdown
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # so a timestamp keeps all its digits

Record = tuple[int, dict[str, str]]  # the number of a line or of an object, and the cells by their keys


def is_json(text: IO[str]) -> bool:
    """Return whether a text begins with a JSON object, or with an array of objects or of values."""
    head = _beginning(text)
    if (remarks := _REMARKS.match(head)) and _START.match(head, remarks.end()):
        raise ValueError(f"it begins with {quoted(head.splitlines()[0])}, but JSON has no comments: remove such lines")
    return bool(_START.match(head) or _VALUES.match(head))


def read_json(text: IO[str], wanted: Sequence[Column], options: Format) -> Table:
    """Return the wanted columns. A key of a nested object is named with a dot, as in "request.time"."""
    if not _beginning(text).startswith("["):
        return _table(_records_on_lines(text), wanted, options)
    try:
        table = _table(_records_in_array(text.read()), wanted, options)
    except ValueError as error:  # an array is often a single line, so its rows are numbered by object
        raise ValueError(re.sub(r"^line (?=\d)", "object ", str(error))) from None
    table.word = "object"
    return table


def _beginning(text: IO[str]) -> str:
    head = text.read(4096).lstrip()
    text.seek(0)
    return head


def _table(records: Iterator[Record], wanted: Sequence[Column], options: Format) -> Table:
    head = list(islice(records, _ROWS_AT_ONCE))
    cells_by_key: dict[str, list[str]] = {}
    for _, cells in head:
        for key, cell in cells.items():
            cells_by_key.setdefault(key, []).append(cell)
    if not cells_by_key:
        raise ValueError("it has no values")
    keys = list(cells_by_key)
    kinds = [_kind(cells) for cells in cells_by_key.values()]
    places = [column_index(column, keys, kinds) for column in wanted]
    where = conditions(options, keys, kinds)

    # Every object may have keys of its own. Rare keys become no columns, or the table would grow quadratically.
    common = [place for place, key in enumerate(keys) if 2 * len(cells_by_key[key]) >= len(head)]
    kept = sorted({*common, *places, *where})
    names = [keys[place] for place in kept]
    wanted = [column._replace(key=kept.index(place)) for column, place in zip(wanted, places, strict=True)]
    options = {
        **options,
        "decimal": options.get("decimal") or ".",
        "where": {kept.index(place): value for place, value in where.items()},
    }

    def rows_of(some: list[Record]) -> list[layout.Row]:
        return [(number, [cells.get(name, "") for name in names]) for number, cells in some]

    rows = rows_of(head)
    found = layout.TextLayout("\t", names, [kinds[place] for place in kept], rows[0][0], rows)
    columns = Columns(found, wanted, options)
    while rows:
        columns.add_rows(rows)
        rows = rows_of(list(islice(records, _ROWS_AT_ONCE)))
    return columns.finish()


def _kind(cells: list[str]) -> str:
    filled = [cell for cell in cells if cell]
    counts = Counter(map(kind_of, filled[-_JUDGED_CELLS:]))
    del counts[MISSING]
    return max((NUMBER, DATE, TEXT), key=counts.__getitem__) if counts else MISSING


def _records_on_lines(text: IO[str]) -> Iterator[Record]:
    for number, line in enumerate(text, 1):
        if line.isspace():
            continue
        try:
            value = _DECODER.decode(line)
        except (ValueError, RecursionError) as error:
            reason = _reason(error)
            raise ValueError(f"line {number} is not JSON ({reason}): each line must hold one whole object") from None
        yield _record(number, value)


def _records_in_array(text: str) -> Iterator[Record]:
    """Yield the objects of an array one by one, so that only its text is held in memory."""
    position = _after_space(text, text.index("[") + 1)
    has_objects = text.startswith("{", position)
    number = 0
    while not text.startswith("]", position):
        if number:
            if not text.startswith(",", position):
                raise ValueError(f"the array is damaged or cut short after object {number}")
            position = _after_space(text, position + 1)
        number += 1
        try:
            value, position = _DECODER.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"object {number} is not JSON ({_reason(error)})") from None
        yield _record(number, value if has_objects else {"value": value})
        position = _after_space(text, position)
    if text[position + 1 :].strip():
        raise ValueError(f"more text follows the array of {number} objects: the file must hold one array")


def _after_space(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    return space.end() if space else position


def _reason(error: Exception) -> str:
    return getattr(error, "msg", "it is nested too deeply")


def _record(number: int, value: Any) -> Record:
    if not isinstance(value, dict):
        raise ValueError(f"line {number} is not a JSON object like the others")
    return number, dict(_flattened(value, ""))


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is None:
            yield prefix + key, ""
        else:
            yield prefix + key, "a list" if isinstance(value, list) else str(value).strip()
