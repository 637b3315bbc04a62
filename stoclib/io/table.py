"""What every source of columns shares: the request, the result, and choosing a column."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

from numpy.typing import NDArray

from .cells import DATE, NUMBER
from .layout import folded


class Format(TypedDict, total=False):
    """How a file is written, where it cannot say so itself. `docs/files.md` explains each."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    date_format: str | None
    sheet: str | int | None
    missing: str | None


class Column(NamedTuple):
    """A column by name or by number from 0. Without either: the one called `usual`, else at `place`."""

    key: str | int | None = None
    instants: bool = False  # timestamps, as rows of `instants.py`
    open_ended: bool = False  # infinite and missing cells are meant
    usual: str = ""
    place: int | None = None


@dataclass
class Table:
    """The columns read, their names, and the line of each row."""

    names: list[str]
    columns: list[NDArray[Any]] = field(default_factory=list)
    word: str = "line"
    dropped: int = 0  # first rows that give no sample
    newest_first: bool = False  # by a column of dates that was not asked for
    _rows: list[int] = field(default_factory=lambda: [0])
    _lines: list[Sequence[int]] = field(default_factory=list)

    def note(self, lines: Sequence[int]) -> None:
        """Record the lines of the next rows."""
        self._rows.append(self._rows[-1] + len(lines))
        self._lines.append(lines)

    def where(self, row: int) -> str:
        """Return the place of a row in the file."""
        part = bisect_right(self._rows, row) - 1
        return f"{self.word} {self._lines[part][row - self._rows[part]]}"


def chosen(column: Column, names: list[str], kinds: list[str]) -> int:
    """Return the number of the column asked for."""
    key, listing = (column.key, ", ".join(f"{k} ({name!r})" if name else str(k) for k, name in enumerate(names[:30])))
    if isinstance(key, str):
        found = [k for k, name in enumerate(names) if name == key] or [
            k for k, name in enumerate(names) if folded(name) == folded(key)
        ]
        if len(found) > 1:
            raise ValueError(f"several columns are called {key!r}; give the number of one of {listing}")
        if found or not key.isdecimal():
            if not found:
                raise ValueError(f"no column is called {key!r}; the columns are {listing}")
            return found[0]
        key = int(key)
    if key is not None:
        if isinstance(key, bool) or not isinstance(key, Integral) or not -len(names) <= key < len(names):
            raise ValueError(f"there is no column {key!r}; the columns, counted from 0, are {listing}")
        return int(key) % len(names)
    if column.usual and column.usual in map(folded, names):
        return list(map(folded, names)).index(column.usual)
    found = [k for k, kind in enumerate(kinds) if kind == DATE and column.instants] or [
        k for k, kind in enumerate(kinds) if kind == NUMBER
    ]
    if len(found) > 1 and found[0] == 0 and any(names) and names[0] in ("", "rownames"):
        found = found[1:]  # a data frame's index
    if column.place is not None and column.place < len(found):
        return found[column.place]
    if len(names) == 1 and not column.place:
        return 0
    if len(found) != 1 or column.place:
        raise ValueError(f"choose a column with column= (--column): the columns are {listing}")
    return found[0]
