"""What the readers of all formats share: the request for a column, the table of results, and finding a column."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from .cell_values import DATE, NUMBER, quoted
from .layout import folded

_INDEX_NAMES = ("", "rownames")  # of a data frame's first column


class Format(TypedDict, total=False):
    """Options that say how a file is written, where that cannot be detected. `docs/files.md` explains each."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    date_format: str | None
    timezone: str | None
    sheet: str | int | None
    missing: str | None
    commented: str | None
    where: Mapping[Any, Any] | None


class Column(NamedTuple):
    """A request for a column, whose `key` is a name or an index from 0.

    Without a key, it asks for the column named `usual`, or else for the numeric column at index `place` among those.
    """

    key: str | int | None = None
    instants: bool = False  # whether to read timestamps, in the exact form that `instants.py` describes
    open_ended: bool = False  # whether infinite and missing cells are valid values
    usual: str | tuple[str, ...] = ""  # several names are tried in turn
    place: int | None = None
    role: str = ""  # what it holds; for "prices", "counts" and "dwells", a reader gathers more than the column
    is_text: bool = False  # whether to return the cells as strings, even if they look like numbers
    may_be_text: bool = False  # whether a column of text is returned as an array of strings, and not refused


@dataclass
class Table:
    """The columns that were read, their names, and the line number of each row."""

    names: list[str]
    columns: list[NDArray[Any]] = field(default_factory=list)
    word: str = "line"  # what a message calls a row's position: "line", "row" or "index"
    dropped: int = 0  # the number of leading rows that give no sample
    has_dates: bool = False  # whether the first column was dates, and not numbers
    # If the first column is prices or counts: the cells of a column of times, and of those that may name a series.
    days: list[str] = field(default_factory=list)
    time_name: str = ""  # of the column that `days` come from
    has_other_columns: bool = False  # whether the file has a column that was not asked for
    labels: dict[str, list[str]] = field(default_factory=dict)
    # If the format has records of dwells: the record of each row, and whether the row's duration is unknown.
    records: NDArray[Any] | None = None
    unusable: NDArray[Any] | None = None
    _rows: list[int] = field(default_factory=lambda: [0])
    _lines: list[Sequence[int]] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The number of rows recorded so far."""
        return self._rows[-1]

    def note(self, lines: Sequence[int]) -> None:
        """Record the line numbers of the next rows."""
        self._rows.append(self._rows[-1] + len(lines))
        self._lines.append(lines)

    def lines(self) -> NDArray[Any]:
        """Return the line number of every row."""
        return np.concatenate(self._lines)

    def reorder(self, order: NDArray[Any]) -> None:
        """Put the rows in this order."""
        lines = self.lines()[order]
        self.columns = [column[order] for column in self.columns]
        if self.days:
            self.days = [self.days[row] for row in order]
        self.labels = {name: [cells[row] for row in order] for name, cells in self.labels.items()}
        self._rows = [0, order.size]
        self._lines = [lines]

    def where(self, row: int) -> str:
        """Return the position of a row in the file, such as "line 12", for a message."""
        part = bisect_right(self._rows, row) - 1
        return f"{self.word} {self._lines[part][row - self._rows[part]]}"


def column_index(column: Column, names: list[str], kinds: list[str]) -> int:
    """Return the index of the requested column, given the name and the kind of every column."""
    key = column.key
    if key is None:
        return _by_default(column, names, kinds)
    if isinstance(key, str):
        found = [place for place, name in enumerate(names) if name == key]
        found = found or [place for place, name in enumerate(names) if folded(name) == folded(key)]
        if len(found) > 1:
            raise ValueError(f"several columns are called {key!r}; give the number of one of {_listing(names)}")
        if found:
            return found[0]
        if not key.isdecimal():
            raise ValueError(f"no column is called {key!r}; the columns are {_listing(names)}")
        key = int(key)
    if isinstance(key, bool) or not isinstance(key, Integral) or not -len(names) <= key < len(names):
        raise ValueError(f"there is no column {key!r}; the columns, counted from 0, are {_listing(names)}")
    return int(key) % len(names)


def conditions(options: Format, names: list[str], kinds: list[str]) -> dict[int, str]:
    """Return the option `where` as the value that each column must have, by the column's index."""
    where = options.get("where") or {}
    return {column_index(Column(key), names, kinds): str(value) for key, value in where.items()}


def no_row_has(name: str, value: str, cells: Iterable[str]) -> ValueError:
    """Return the error for a condition of `where` that leaves no row. `cells` are some that the column does have."""
    examples = ", ".join(map(quoted, list(dict.fromkeys(cells))[:10]))
    return ValueError(f"where= (--where) leaves no row with {value!r} in the column {name!r}, which has {examples}")


def advice_on_missing(wanted: Sequence[Column]) -> str:
    """Return what the user can do about a missing value."""
    if any(column.role == "counts" for column in wanted):
        return "for a count, missing='zero' (--missing zero) reads it as 0, and missing='unknown' as NaN"
    return "missing='skip' (--missing skip) leaves out such rows"


def _by_default(column: Column, names: list[str], kinds: list[str]) -> int:
    folded_names = list(map(folded, names))
    for usual in [column.usual] if isinstance(column.usual, str) else column.usual:
        if usual and usual in folded_names:
            return folded_names.index(usual)
    wanted_kind = DATE if column.instants and DATE in kinds else NUMBER
    found = [place for place, kind in enumerate(kinds) if kind == wanted_kind]
    if len(found) > 1 and found[0] == 0 and any(names) and names[0] in _INDEX_NAMES:
        found = found[1:]
    if column.place is not None and column.place < len(found):
        return found[column.place]
    if len(names) == 1 and not column.place:
        return 0
    if len(found) != 1 or column.place:
        raise ValueError(f"choose a column with column= (--column): the columns are {_listing(names)}")
    return found[0]


def _listing(names: list[str]) -> str:
    return ", ".join(f"{place} ({name!r})" if name else str(place) for place, name in enumerate(names[:30]))
