"""The table behind `Visits`: checked rows, sorted by subject and time."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .._arrays import Bools, Floats, Ints
from ..fitting.covariates import Columns, columns_of, rows_of
from .specification import state_name

Seen = Hashable  # a state's name, or a frozenset of names


@dataclass(frozen=True, eq=False)
class VisitRows:
    """Rows in which each subject's visits are consecutive, and in the order of time.

    `seen` indexes `outcomes`, the distinct entries of the column of states. `given_at` is the position of each row in
    what the user gave. An *interval* runs from one row to the next of the same subject.
    """

    subject: NDArray[Any]
    time: Floats
    seen: Ints
    certain: Bools
    is_first: Bools
    given_at: Ints
    columns: Columns
    outcomes: tuple[Seen, ...]
    exact: tuple[Hashable, ...]

    @classmethod
    def of(cls, subject: Any, time: Any, state: Any, exact: Any, certain: Any, covariates: Any) -> "VisitRows":
        """Check the arguments of `Visits`, and sort the rows."""
        if np.asarray(time).dtype.kind == "M" or hasattr(getattr(time, "dtype", None), "tz"):
            raise ValueError("time must be numbers, not dates: pass the days or the years since some date")
        times = arrays.floats(time, "time", 1)
        arrays.finite(times, "time")
        size = times.size
        if not size:
            raise ValueError("time is empty")
        subjects = _column(subject, "subject", size)
        numbers, _ = _numbered(subjects, "subject", "give every row a subject")
        seen, outcomes = _numbered(_column(state, "state", size), "state", "leave the row out, or give a set of states")
        is_sorted = ((numbers[1:] > numbers[:-1]) | (numbers[1:] == numbers[:-1]) & (times[1:] >= times[:-1])).all()
        order = np.arange(size) if is_sorted else np.lexsort((times, numbers))
        numbers = numbers[order]
        exact = (
            () if exact is None else exact if isinstance(exact, list | tuple | Set | range | np.ndarray) else [exact]
        )
        return cls(
            subjects[order],
            times[order],
            seen[order],
            _flags(certain, size)[order],
            np.append(True, numbers[1:] != numbers[:-1]),
            order,
            rows_of(columns_of(covariates, size), order),
            tuple(map(_outcome, outcomes)),
            tuple(map(state_name, exact)),
        )

    @cached_property
    def ends(self) -> Ints:
        """The row that ends each interval."""
        return np.flatnonzero(~self.is_first)

    @cached_property
    def gaps(self) -> Floats:
        """The length of each interval."""
        return np.diff(self.time)[~self.is_first[1:]]

    @cached_property
    def firsts(self) -> Ints:
        """The first row of each subject, and then the number of rows."""
        return np.flatnonzero(np.append(self.is_first, True))

    def pieces(self, firsts: Ints, stops: Ints) -> "VisitRows":
        """Return the rows from each of `firsts` up to its stop. Each piece becomes a subject of its own."""
        lengths = stops - firsts
        offsets = np.cumsum(lengths) - lengths
        rows = np.arange(lengths.sum()) + np.repeat(firsts - offsets, lengths)
        is_first = self.is_first[rows]
        is_first[offsets] = True
        return replace(self.taken(rows, is_first), subject=np.cumsum(is_first))

    def taken(self, rows: Ints, is_first: Bools) -> "VisitRows":
        """Return a table of some rows, which must be in order within each subject."""
        picked = self.subject[rows], self.time[rows], self.seen[rows], self.certain[rows]
        columns = rows_of(self.columns, rows)
        return VisitRows(*picked, is_first, np.arange(rows.size), columns, self.outcomes, self.exact)

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of the rows in the order in which the user gave those."""
        result = np.empty_like(values)
        result[self.given_at] = values
        return result

    def place(self, row: int) -> str:
        """Name a row for a message."""
        return f"subject {self.subject[row : row + 1].tolist()[0]!r}, row {self.given_at[row]}"

    def shown(self, row: int) -> str:
        """Say what a row shows, for a message."""
        outcome = self.outcomes[self.seen[row]]
        return f"{set(outcome) if isinstance(outcome, frozenset) else outcome!r} at time {self.time[row]:.10g}"


def _column(values: Any, name: str, size: int) -> NDArray[Any]:
    """Return a vector, without letting NumPy turn numbers into text, or tuples into a second axis."""
    if isinstance(values, list | tuple) and set(map(type, values)) not in ({int}, {float}, {str}):
        values = np.fromiter(values, object, len(values))
    column = arrays.one_column(np.asarray(values))
    if column.shape != (size,):
        raise ValueError(f"{name} must have one entry for each of the {size} times, but has shape {column.shape}")
    return column


def _numbered(column: NDArray[Any], name: str, advice: str) -> tuple[Ints, Sequence[Any]]:
    """Number the distinct entries of a column, and refuse a missing one. Return the numbers and the entries."""
    if column.dtype.kind in "iu" and int(column.max()) - int(column.min()) < 4 * column.size and column.itemsize == 8:
        offsets = (column - column.min()).astype(np.int64)  # counting is several times faster than sorting
        is_present = np.bincount(offsets) > 0
        return (np.cumsum(is_present) - 1)[offsets], (np.flatnonzero(is_present) + int(column.min())).tolist()
    if column.dtype.kind == "O":
        entries = [frozenset(entry) if isinstance(entry, set | list) else entry for entry in column.tolist()]
        try:
            number_of = {entry: number for number, entry in enumerate(dict.fromkeys(entries))}
        except TypeError as error:
            raise ValueError(f"{name} must hold names, such as numbers or strings ({error})") from None
        numbers = np.fromiter(map(number_of.__getitem__, entries), np.int64, len(entries))
        distinct = list(number_of)
    else:
        values, numbers = np.unique(column, return_inverse=True)
        distinct = values.tolist()
    for number, entry in enumerate(distinct):
        if entry is None or type(entry).__name__ == "NAType" or entry != entry or entry == frozenset():
            raise ValueError(f"{name} is missing in row {np.argmax(numbers == number)}: {advice}")
    return numbers, distinct


def _outcome(entry: Any) -> Seen:
    return frozenset(map(state_name, entry)) if isinstance(entry, frozenset) else state_name(entry)


def _flags(certain: Any, size: int) -> Bools:
    if certain is None or isinstance(certain, bool | np.bool_):
        return np.full(size, bool(certain))
    return arrays.integers(_column(certain, "certain", size), "certain", 0, 1) > 0
