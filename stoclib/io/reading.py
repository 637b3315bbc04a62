"""Read samples from a user's file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from . import instants, source
from .binary import read_array
from .table import Column, Format, Table
from .text import read_text

KINDS = ("values", "timestamps", "prices")

# How files of other formats than text begin.
_NPY = b"\x93NUMPY"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


def read_samples(
    path: Any, column: str | int | None = None, *, kind: str = "values", **options: Unpack[Format]
) -> Floats:
    """Read one column, by name or by number from 0, of a text table, a `.npy` file or an `.xlsx` workbook.

    `path` may be compressed, "-" for standard input, or an open file. `kind` is "values", "timestamps"
    (numbers or dates; their gaps are returned, for dates in seconds) or "prices" (their log returns).
    The file's conventions are detected. Where they are ambiguous the error names the line, and the one of
    `encoding`, `delimiter`, `decimal`, `header`, `date_format`, `sheet` and `missing` that settles it.
    """
    arrays.one_of(kind, "kind", KINDS)
    with naming(path):
        return samples_of(read_table(path, [Column(column, kind == "timestamps")], options), kind)


@contextmanager
def naming(path: Any) -> Iterator[None]:
    """Put the file's name before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "the file"
        if name == "-":
            name = "standard input"
        raise ValueError(f"{name}: {error}") from None


def read_table(path: Any, wanted: Sequence[Column], options: Format) -> Table:
    """Read several columns at once."""
    if unknown := set(options) - set(Format.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    arrays.one_of(options.get("decimal") or ".", "decimal", (".", ","))
    arrays.one_of(options.get("missing") or "error", "missing", ("error", "skip"))
    if options.get("delimiter") in ("tab", "\\t"):
        options = {**options, "delimiter": "\t"}
    if len(options.get("delimiter") or "") > 1 or options.get("delimiter") in ('"', "\n", "\r"):
        raise ValueError(f"delimiter must be one character, 'tab' or '', not {options['delimiter']!r}")
    with source.opened(path) as file:
        magic = source.peek(file, len(_NPY))
        if magic == _NPY:
            return read_array(file, wanted, options.get("missing") == "skip")
        if magic.startswith(_OLD_EXCEL):
            raise ValueError("it is an old or encrypted Excel file: save it as .xlsx or CSV")
        if not magic.startswith(_ZIP):
            return read_text(file, wanted, options)
        with source.sheet_as_text(file, options.get("sheet")) as text:
            table = read_text(text, wanted, {**options, "encoding": "utf-8", "delimiter": "\t"})
        table.word = "row"
        return table


def samples_of(table: Table, kind: str) -> Floats:
    """Return the first column as `kind` says."""
    values = table.columns[0]
    if kind == "values":
        return values
    if len(values) < 2:
        raise ValueError(f"it has one value, and {kind} need two")
    if kind == "timestamps":
        gaps = instants.gaps(values)
        if gaps.min() < 0:
            raise ValueError(
                f"{table.where(int(np.argmax(gaps < 0)) + 1)}: timestamps must be in order, but this is earlier "
                "than the one before"
            )
        return gaps
    if not values.min() > 0:
        row = int(np.argmin(values > 0))
        raise ValueError(f"{table.where(row)}: prices must be positive, but this is {values[row]:g}")
    if table.newest_first:
        warnings.warn(
            "the rows run from the newest date to the oldest, so these returns run backwards in time", stacklevel=3
        )
    returns: Floats = np.diff(np.log(values))
    return returns
