"""Read samples from a user's file."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from . import date_warnings, source, timestamps
from .binary import read_array
from .data_table import Column, Format, Table
from .dwell_files import is_scn, read_scn
from .interval_counts import FILLERS, counts_of
from .logs import read_log
from .prices import returns_of
from .text import decoded, read_text

KINDS = ("values", "timestamps", "prices", "log", "counts")

# The first bytes of the binary formats.
_NPY = b"\x93NUMPY"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


def read_samples(
    path: Any, column: str | int | None = None, *, kind: str = "values", sort: bool = False, **options: Unpack[Format]
) -> Floats:
    r"""Read one column of a text table, JSON, a text log, or a `.npy`, `.xlsx`, `.dwt` or `.scn` file.

    The file's conventions are detected: see :doc:`/files`. The single-channel records of QuB (`.dwt`) and
    DCProgs (`.scn`) have the columns "state", "record" and "duration", which is converted to seconds.

    Parameters
    ----------
    path : path-like or file
        It may be compressed, or "-" for standard input.
    column : str or int, optional
        A name, or a number from 0. It may be left out if only one column holds numbers.
    kind : {"values", "timestamps", "prices", "log", "counts"}
        What the file holds. Time stamps give the gaps between them, in seconds if they are dates. Prices give their log
        returns, oldest first. A log gives the gaps between the time stamps on its lines. Counts are those of
        consecutive intervals, and are checked against a column of times for intervals that have no row.
    sort : bool
        Whether to put time stamps, or the times beside counts, in order first.
    **options
        `encoding`, `delimiter`, `decimal`, `header`, `date_format`, `sheet` and `commented` settle what is ambiguous.
        `timezone`, such as "Europe/Berlin", is the zone of time stamps that name none. `where`, such as
        ``{"ticker": "AAPL"}``, chooses rows. `missing` is "error" or "skip"; for counts, "zero" and "unknown" give 0
        and NaN for an empty cell or an absent row.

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
        table = read_table(path, [Column(column, kind == "timestamps", role=kind)], options, kind == "log")
        return samples_of(table, kind, sort, options)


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
    options = _checked(options)
    missing = options.get("missing") or "error"
    if missing not in FILLERS:
        return _read_any_format(path, wanted, options, is_log)
    if not any(column.role == "counts" for column in wanted):
        raise ValueError(f"missing={missing!r} goes with kind='counts' (--counts)")
    wanted = [column._replace(open_ended=True) if column.role == "counts" else column for column in wanted]
    table = _read_any_format(path, wanted, options, is_log)
    for index, column in enumerate(wanted):
        if column.role == "counts":
            table.columns[index] = np.where(np.isnan(table.columns[index]), FILLERS[missing], table.columns[index])
    return table


def _checked(options: Format) -> Format:
    if unknown := set(options) - set(Format.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    arrays.one_of(options.get("decimal") or ".", "decimal", (".", ","))
    arrays.one_of(options.get("missing") or "error", "missing", ("error", "skip", *FILLERS))
    arrays.one_of(options.get("commented") or "skip", "commented", ("read", "skip"))
    where = options.get("where") or {}
    if not isinstance(where, Mapping) or not all(map(np.isscalar, [*where, *where.values()])):
        raise ValueError(f"where must give one value for each column, as in {{'ticker': 'AAPL'}}, not {where!r}")
    if options.get("delimiter") in ("tab", "\\t"):
        options = {**options, "delimiter": "\t"}
    if len(options.get("delimiter") or "") > 1 or options.get("delimiter") in ('"', "\n", "\r"):
        raise ValueError(f"delimiter must be one character, 'tab' or '', not {options['delimiter']!r}")
    return options


def _read_any_format(path: Any, wanted: Sequence[Column], options: Format, is_log: bool) -> Table:
    with source.opened(path) as file:
        if is_log:
            if len(wanted) > 1 or wanted[0].key is not None or options.get("where"):
                raise ValueError("a log has no columns; for a table, pass kind='timestamps' (--kind timestamps)")
            with decoded(file, options.get("encoding")) as lines:
                return read_log(lines, options)
        magic = source.peek(file, len(_NPY))
        if magic == _NPY:
            return read_array(file, wanted, options)
        if is_scn(file):
            return read_scn(file, wanted, options)
        if magic.startswith(_OLD_EXCEL):
            raise ValueError("it is an old or encrypted Excel file: save it as .xlsx or CSV")
        if not magic.startswith(_ZIP):
            return read_text(file, wanted, options)
        with source.sheet_as_text(file, options.get("sheet")) as text:
            table = read_text(text, wanted, {**options, "encoding": "utf-8", "delimiter": "\t"})
        table.word = "row"
        return table


def samples_of(table: Table, kind: str, sort: bool, options: Format) -> Floats:
    """Return the samples that the first column gives for `kind`. If that reorders the rows, `table` is reordered."""
    if kind == "counts":
        return counts_of(table, options, sort)
    if sort and kind not in ("timestamps", "log"):
        raise ValueError("sort goes with kind='timestamps' (--kind timestamps)")
    if kind == "values":
        date_warnings.check_values(table.columns[0], table.names[0])
        return table.columns[0]
    if table.size < 2:
        raise ValueError(f"it has one value, and {'prices' if kind == 'prices' else 'timestamps'} need two")
    if kind == "prices":
        return returns_of(table)
    return timestamps.gaps_of(table, kind == "log", sort)
