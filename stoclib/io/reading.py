"""Read samples from a user's file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from . import cell_values, date_warnings, instants, source, timestamps
from .binary import read_array
from .data_table import Column, Format, Table
from .logs import read_log
from .text import decoded, read_text

KINDS = ("values", "timestamps", "prices", "log")

# The first bytes of the binary formats.
_NPY = b"\x93NUMPY"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


def read_samples(
    path: Any, column: str | int | None = None, *, kind: str = "values", sort: bool = False, **options: Unpack[Format]
) -> Floats:
    r"""Read one column of a text table, JSON lines, a text log, a `.npy` file or an `.xlsx` workbook.

    The file's conventions are detected: see :doc:`/files`.

    Parameters
    ----------
    path : path-like or file
        It may be compressed, or "-" for standard input.
    column : str or int, optional
        A name, or a number from 0. It may be left out if only one column holds numbers.
    kind : {"values", "timestamps", "prices", "log"}
        What the file holds. Time stamps give the gaps between them, in seconds if they are dates. Prices give their log
        returns, oldest first. A log gives the gaps between the time stamps on its lines.
    sort : bool
        Whether to put time stamps in order first.
    **options
        `encoding`, `delimiter`, `decimal`, `header`, `date_format`, `sheet` and `missing` settle what is ambiguous.

    Returns
    -------
    ndarray of shape (n,)
        The numbers.

    Raises
    ------
    ValueError
        If a cell is not a number, or the file is ambiguous. The message names the line, and the option to give.
    OSError
        If the file cannot be read.

    Examples
    --------
    >>> from pathlib import Path
    >>> import stoclib
    >>> _ = Path("log.csv").write_text("time;bytes\n0,5;120\n0,75;64\n2,0;80\n")
    >>> stoclib.read_samples("log.csv", "time", kind="timestamps")
    array([0.25, 1.25])
    """
    arrays.one_of(kind, "kind", KINDS)
    with naming(path):
        return samples_of(read_table(path, [Column(column, kind == "timestamps")], options, kind == "log"), kind, sort)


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


def read_table(path: Any, wanted: Sequence[Column], options: Format, is_log: bool = False) -> Table:
    """Read several columns at once, or the timestamps of a log."""
    if unknown := set(options) - set(Format.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    arrays.one_of(options.get("decimal") or ".", "decimal", (".", ","))
    arrays.one_of(options.get("missing") or "error", "missing", ("error", "skip"))
    if options.get("delimiter") in ("tab", "\\t"):
        options = {**options, "delimiter": "\t"}
    if len(options.get("delimiter") or "") > 1 or options.get("delimiter") in ('"', "\n", "\r"):
        raise ValueError(f"delimiter must be one character, 'tab' or '', not {options['delimiter']!r}")
    with source.opened(path) as file:
        if is_log:
            if len(wanted) > 1 or wanted[0].key is not None:
                raise ValueError("a log has no columns; for a table, pass kind='timestamps' (--kind timestamps)")
            with decoded(file, options.get("encoding")) as lines:
                return read_log(lines, options)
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


def samples_of(table: Table, kind: str, sort: bool = False) -> Floats:
    """Return the samples that the first column gives for `kind`. If that reorders the rows, `table` is reordered."""
    if sort and kind not in ("timestamps", "log"):
        raise ValueError("sort goes with kind='timestamps' (--kind timestamps)")
    if kind == "values":
        date_warnings.check_values(table.columns[0], table.names[0])
        return table.columns[0]
    if table.size < 2:
        raise ValueError(f"it has one value, and {'prices' if kind == 'prices' else 'timestamps'} need two")
    if kind == "prices":
        return _returns(table)
    return timestamps.gaps_of(table, kind == "log", sort)


def _returns(table: Table) -> Floats:
    if _is_newest_first(table.days):
        table.reorder(np.arange(table.size)[::-1])
    prices = table.columns[0]
    if not prices.min() > 0:
        row = int(np.argmin(prices > 0))
        raise ValueError(f"{table.where(row)}: prices must be positive, but this is {prices[row]:g}")
    return np.asarray(np.diff(np.log(prices)))


def _is_newest_first(days: list[str]) -> bool:
    if len(days) < 2:
        return False
    numbers = [cell_values.plain(day, ".") or cell_values.plain(day, ",") for day in days]
    if all(numbers):
        steps = np.diff(np.array(numbers, float))
        return bool((steps <= 0).all() and steps.any())
    try:
        return instants.run_backwards(days)
    except ImportError as error:
        warnings.warn(f"the prices are taken as oldest first, unchecked: {error}", stacklevel=5)
        return False
