"""Read samples from a user's file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from . import instants, source
from .cells import DATE, NUMBER, TEXT
from .table import Column, Format, Table, chosen
from .text import read_text

KINDS = ("values", "timestamps", "prices")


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
        name = (
            "standard input" if path == "-" else os.fspath(path) if isinstance(path, str | os.PathLike) else "the file"
        )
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
        magic = source.peek(file, 8)
        if magic.startswith(b"\x93NUMPY"):
            return _read_array(file, wanted, options.get("missing") == "skip")
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file: save it as .xlsx or CSV")
        if not magic.startswith(b"PK\x03\x04"):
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


def _read_array(file: IO[bytes], wanted: Sequence[Column], skips: bool) -> Table:
    try:
        array = np.load(file, allow_pickle=False)
    except (EOFError, MemoryError) as error:
        raise ValueError(f"it is not a readable .npy file: {error}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"it must hold a column or a table, but has shape {array.shape}")
    if array.dtype.names:
        names, columns = list(array.dtype.names), [array[name].ravel() for name in array.dtype.names]
    else:
        columns = list(array.reshape(len(array), -1).T)
        names = [""] * len(columns)
    kinds = [NUMBER if c.dtype.kind in "fiub" else DATE if c.dtype.kind in "Mm" else TEXT for c in columns]
    at = [chosen(column, names, kinds) for column in wanted]
    table, absent = Table([names[k] for k in at], word="index"), np.zeros(len(columns[0]), bool)
    for column, k in zip(wanted, at, strict=True):
        if kinds[k] == TEXT or (kinds[k] == DATE and not column.instants):
            raise ValueError(
                f"it holds {columns[k].dtype}, not real numbers; dates need kind='timestamps' (--kind timestamps)"
            )
        absent |= ~np.isfinite(columns[k]) & (not column.open_ended)
    if absent.all() or (absent.any() and not skips):
        raise ValueError(
            f"index {absent.argmax()}: a value is NaN or infinite; missing='skip' (--missing skip) leaves out such rows"
        )
    table.note(np.flatnonzero(~absent) if absent.any() else range(absent.size))  # type: ignore[arg-type]
    for column, k in zip(wanted, at, strict=True):
        values = columns[k][~absent] if absent.any() else columns[k]
        table.columns.append(instants.of_array(values) if column.instants else values.astype(np.float64, copy=False))
    return table
