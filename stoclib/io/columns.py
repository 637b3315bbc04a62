"""Collect the wanted columns of a text table: with NumPy if a block has only plain numbers, and else cell by cell."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import cell_values, instants, layout, zones
from .context import Context
from .data_table import Column, Format, Table, advice_on_missing, column_index, conditions, no_row_has

_HINTS = {
    cell_values.NUMBER: "its decimal mark differs from the others'; see decimal= (--decimal)",
    cell_values.DATE: "for dates, pass kind='timestamps' (--kind timestamps)",
}
_LAST_LINES = 5  # the last row of a block is looked for among this many lines


class Columns:
    """The columns read so far. In each method, `first` is the line number of the block's first line."""

    def __init__(self, found: layout.TextLayout, wanted: Sequence[Column], options: Format) -> None:
        self._delimiter = found.delimiter
        self._width = len(found.names)
        self._wanted = wanted
        self._places = [column_index(column, found.names, found.kinds) for column in wanted]
        self._is_text = [
            column.is_text or (column.may_be_text and found.kinds[place] == cell_values.TEXT)
            for column, place in zip(wanted, self._places, strict=True)
        ]
        self._skips_missing = options.get("missing") == "skip"
        self._decimal = options.get("decimal") or self._decimal_mark(found)
        self._parts: list[list[NDArray[Any]]] = [[] for _ in wanted]
        self._last_rows: list[layout.Row] = []
        self._table = Table([found.names[place] for place in self._places])
        self._context = Context(found, self._places, wanted[0].role)
        self._found = found
        self._conditions = conditions(options, found.names, found.kinds)
        self._unmet_conditions = dict(self._conditions)
        self.wants_first_column = 0 in self._places

        date_format = options.get("date_format")
        self._dates: list[instants.Dates | None] = []
        for column, place in zip(wanted, self._places, strict=True):
            has_dates = column.instants and (date_format or found.kinds[place] != cell_values.NUMBER)
            self._dates.append(instants.Dates(options) if has_dates else None)
        self._table.has_dates = self._dates[0] is not None
        if options.get("timezone") and any(column.instants for column in wanted) and not any(self._dates):
            zones.warn_of_unused_zone("plain numbers")

    def add_single_column(self, block: str, first: int) -> int:
        """Read a block that has one number on each line, without making a string for each line.

        Return the number of values read, or 0 if the block has another form.
        """
        is_one_column = self._delimiter == layout.SINGLE and len(self._places) == 1 and not self._conditions
        if not is_one_column or self._decimal == "," or self._wanted[0].instants or "," in block or _is_blank(block):
            return 0
        try:
            values = np.loadtxt([block[:-1].replace("\n", ",")], delimiter=",", comments=None, ndmin=1)
        except ValueError:
            return 0
        if not np.isfinite(values).all():
            return 0
        self._table.note(range(first, first + values.size))
        self._parts[0].append(values)
        return values.size

    def add(self, block: str, lines: list[str], first: int) -> None:
        """Read a block of any form. `lines` is the same text, split into lines."""
        last_lines = [line.replace('"', "") for line in lines[-_LAST_LINES:]]
        last_rows = layout.rows_of(last_lines, first + len(lines) - len(last_lines), self._delimiter)
        self._last_rows = last_rows or self._last_rows
        if not self._add_clean(block, lines, first):
            self.add_rows(layout.rows_of(lines, first, self._delimiter))

    def finish(self) -> Table:
        """Check that the last row is not a total, and return the table."""
        for line, row in self._last_rows[-1:]:
            _refuse_summary(line, row)
        for place, value in self._unmet_conditions.items():
            name = self._found.names[place] or str(place)
            raise no_row_has(name, value, [cell for _, cell in self._found.cells([place])])
        if not self._table.size:
            raise ValueError("it has no values")
        for dates, parts in zip(self._dates, self._parts, strict=True):
            self._table.columns.append(dates.instants() if dates else np.concatenate(parts))
        self._context.store_in(self._table)
        return self._table

    def _decimal_mark(self, found: layout.TextLayout) -> str | None:
        """Return the decimal mark of the wanted columns. If they show none or are ambiguous, the others decide."""
        numeric = [place for place, kind in enumerate(found.kinds) if kind == cell_values.NUMBER]
        wanted_cells = found.cells([place for place in self._places if place in numeric])
        try:
            return cell_values.decimal_mark(wanted_cells + found.cells(numeric), self._delimiter)
        except ValueError:
            return cell_values.decimal_mark(wanted_cells, self._delimiter)

    def _add_clean(self, block: str, lines: list[str], first: int) -> bool:
        """Read a block of plain numbers in complete rows. Return False, and read nothing, for any other block."""
        if not self._is_numeric or self._conditions or layout.may_have_comments(block) or _is_blank(block):
            return False
        original_lines = lines
        if self._decimal == "," or (self._decimal is None and self._delimiter == ";"):
            if "." in block or self._delimiter == "," or (self._decimal is None and "," in block):
                return False
            lines = block.replace(",", ".").split("\n")[: len(lines)]
        values = self._clean_values(block, lines)
        if values is None or not np.isfinite(values).all():
            return False
        numbers: Any = range(first, first + len(lines))
        if len(values) != len(lines):
            numbers = first + np.flatnonzero([not _is_blank(line) for line in lines])
        if len(numbers) != len(values):
            return False

        self._table.note(numbers)
        if self._context.places:
            filled_lines = [line for line in original_lines if not _is_blank(line)]
            self._context.add(self._load(filled_lines, dtype=object, usecols=self._context.places).T.tolist())
        for index, column in enumerate(self._wanted):
            if column.instants:
                texts = self._load(lines, dtype="S64", usecols=[self._places[index]])[:, 0]  # text keeps every digit
                self._parts[index].append(instants.of_numbers(np.char.strip(texts)))
            else:
                self._parts[index].append(values[:, index].copy())
        return True

    def _clean_values(self, block: str, lines: list[str]) -> NDArray[Any] | None:
        """Return the wanted columns as (rows, columns), or None unless all rows are numeric and of the full width."""
        try:
            if self._is_spaced:
                values = self._load(lines)
                return values[:, self._places] if values.shape[1] == self._width else None
            values = self._load(lines, usecols=self._places)
        except ValueError:
            return None
        return values if block.count(self._delimiter) == len(values) * (self._width - 1) else None

    @property
    def _is_numeric(self) -> bool:
        return not any(self._dates) and not any(self._is_text)

    @property
    def _is_spaced(self) -> bool:
        return self._delimiter in (layout.SINGLE, layout.SPACES)

    def _load(self, lines: list[str], **keywords: Any) -> NDArray[Any]:
        delimiter = None if self._is_spaced else self._delimiter
        return np.asarray(np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2, **keywords))

    def add_rows(self, rows: list[layout.Row]) -> None:
        """Read rows that are already split into cells."""
        rows = self._complete(rows)
        if not rows:
            return
        self._context.add([[row[place] for _, row in rows] for place in self._context.places])
        numbers: Any = np.array([line for line, _ in rows])
        self._table.note(numbers)
        for column, place, dates, is_text, parts in zip(
            self._wanted, self._places, self._dates, self._is_text, self._parts, strict=True
        ):
            if is_text:
                parts.append(np.array([row[place] for _, row in rows]))
                continue
            if dates:
                dates.add([row[place] for _, row in rows], numbers)
                continue
            texts = [self._number(line, row[place], column) for line, row in rows]
            parts.append(instants.of_numbers(np.array(texts)) if column.instants else np.array(texts, float))

    def _complete(self, rows: list[layout.Row]) -> list[layout.Row]:
        """Check each row's length, and return the chosen rows. One with a missing cell is skipped or refused."""
        needed = [place for place, column in zip(self._places, self._wanted, strict=True) if not column.open_ended]
        text_places = {place for place, is_text in zip(self._places, self._is_text, strict=True) if is_text}
        kept = []
        for line, row in rows:
            if any(row[self._width :]) or (self._delimiter == layout.SPACES and len(row) < self._width):
                raise ValueError(
                    f"line {line} has {len(row)} cells where the others have {self._width}; check delimiter= "
                    "(--delimiter) and decimal= (--decimal)"
                )
            row += [""] * (self._width - len(row))
            if self._conditions and not self._is_chosen(row):
                continue
            absent = [row[place] for place in needed if _is_missing(row[place], place in text_places)]
            if not absent:
                kept.append((line, row))
            elif not self._skips_missing:
                if line == rows[-1][0]:
                    _refuse_summary(line, row)
                raise ValueError(f"line {line}: a value is missing ({absent[0]!r}); {advice_on_missing(self._wanted)}")
        return kept

    def _is_chosen(self, row: list[str]) -> bool:
        """Return whether a row meets the conditions of `where`."""
        for place, value in self._conditions.items():
            if not _is_same(row[place], value, self._decimal or "."):
                return False
            self._unmet_conditions.pop(place, None)
        return True

    def _number(self, line: int, cell: str, column: Column) -> str:
        if self._decimal is None and ("," in cell or ("." in cell and self._delimiter == ";")):
            self._decimal = cell_values.decimal_mark([(line, cell)], self._delimiter)
        text = cell_values.plain(cell, self._decimal or ".")
        if column.role == "bound" and cell.startswith("#"):  # an empty bound means censoring, which an error does not
            raise ValueError(f"line {line}: {cell_values.quoted(cell)} is not a time: correct it, or leave it empty")
        if column.open_ended and (text or _is_missing(cell)):
            return text or "nan"
        if text is None:
            hint = _HINTS.get(
                cell_values.kind_of(cell), "correct it, start its line with #, or choose a column= (--column)"
            )
            raise ValueError(f"line {line}: {cell_values.quoted(cell)} is not a number: {hint}")
        if not math.isfinite(float(text)):
            raise ValueError(f"line {line}: {cell!r} is infinite")
        return text


def _refuse_summary(line: int, row: list[str]) -> None:
    for label in filter(layout.TOTAL.fullmatch, row):
        raise ValueError(f"line {line} is a summary ({label!r}), not a value: remove it, or start it with #")


@lru_cache(maxsize=4096)
def _is_same(cell: str, value: str, decimal: str) -> bool:
    """Return whether a cell holds a value: the same text in any case, or the same number."""
    if layout.folded(cell) == layout.folded(value):
        return True
    in_cell = cell_values.plain(cell, decimal)
    in_value = cell_values.plain(value, ".")
    return in_cell is not None and in_value is not None and Decimal(in_cell) == Decimal(in_value)


def _is_blank(text: str) -> bool:
    return not text or text.isspace()


def _is_missing(cell: str, is_text: bool = False) -> bool:
    if is_text and cell.lower() == "none":  # a category, such as that of no treatment
        return False
    return not cell[:1].isdigit() and cell_values.kind_of(cell) == cell_values.MISSING
