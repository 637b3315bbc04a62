"""Read columns of a text file, block by block: by NumPy where a block is clean, else cell by cell."""

import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from . import cells, instants, layout, source
from .table import Column, Format, Table, chosen

_BLOCK, _HEAD_LINES = 1 << 17, 600
_HINTS = {
    cells.NUMBER: "its decimal mark differs from the others'; see decimal= (--decimal)",
    cells.DATE: "for dates, pass kind='timestamps' (--kind timestamps)",
}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)


def read_text(file: IO[bytes], wanted: Sequence[Column], options: Format) -> Table:
    """Return the columns of a text table."""
    source.check_size(file.seek(0, os.SEEK_END))
    names = [column.key for column in wanted if isinstance(column.key, str) and not column.key.isdecimal()]
    try:
        text = io.TextIOWrapper(
            file, options.get("encoding") or source.encoding_of(source.peek(file, 1 << 16), names), "replace"
        )
    except LookupError:
        raise ValueError(f"encoding {options.get('encoding')!r} is unknown") from None
    text.seek(0)
    reader, line, waiting = None, 1, ""
    for block in _blocks(text):
        if "\0" in block:
            raise ValueError(
                f"line {line + block.count(chr(10), 0, block.index(chr(0)))} is not text; if it should be, give "
                "encoding= (--encoding)"
            )
        if reader and (count := reader.add_bare(block, line)):
            line += count
            continue
        lines = (block := waiting + block).split("\n")
        lines.pop()
        if reader is None:
            blank = next(
                (k for k in range(0, len(lines), 100) if layout.rows_of(lines[k : k + 100], k + 1, layout.SINGLE)), None
            )
            if blank is None:
                waiting = "\n" * len(lines)
                continue
            head = _whole_cells(lines, blank + _HEAD_LINES)
            found = layout.find(head, names, options.get("delimiter"), options.get("decimal"), options.get("header"))
            reader, line, waiting = _Reader(found, wanted, options), found.first, ""
            block = "\n".join(lines := lines[line - 1 :])
        reader.add(block, lines, line)
        line += len(lines)
    if reader is None:
        raise ValueError("it is empty")
    return reader.finish()


def _blocks(text: IO[str]) -> Iterator[str]:
    """Yield whole lines, and whole quoted cells."""
    while block := text.read(_BLOCK):
        if len(rest := text.readline(_BLOCK)) == _BLOCK:
            raise ValueError(f"a line is longer than {_BLOCK} characters: put each value on a line of its own")
        block += rest
        for _ in range(100 if '"' in block else 0):
            if block.count('"') % 2 == 0:
                break
            block += text.readline(_BLOCK)
        block = block.removesuffix("\x1a")  # DOS's end of file
        yield block if block.endswith("\n") else block + "\n"


def _whole_cells(lines: list[str], count: int) -> list[str]:
    return next((lines[:n] for n in range(count, count + 20) if "".join(lines[:n]).count('"') % 2 == 0), lines[:count])


class _Reader:
    def __init__(self, found: layout.Layout, wanted: Sequence[Column], options: Format) -> None:
        self.delimiter, self.width, self.wanted = found.delimiter, len(found.names), wanted
        self.at = [chosen(column, found.names, found.kinds) for column in wanted]
        self.table, self.skips = Table([found.names[k] for k in self.at]), options.get("missing") == "skip"
        numeric = [k for k, kind in enumerate(found.kinds) if kind == cells.NUMBER]
        self.decimal = options.get("decimal") or self._decimal(found, [k for k in self.at if k in numeric], numeric)
        given = options.get("date_format")
        self.dates = [
            instants.Dates(given) if column.instants and (given or found.kinds[k] != cells.NUMBER) else None
            for column, k in zip(wanted, self.at, strict=True)
        ]
        self.parts: list[list[NDArray[Any]]] = [[] for _ in wanted]
        self.last: list[layout.Row] = []
        for k in (k for k, kind in enumerate(found.kinds) if kind == cells.DATE and k not in self.at):
            days = [row[k] for _, row in found.rows if k < len(row)]
            self.table.newest_first |= (
                days[0][:4].isdecimal() and days[0] > days[-1] and days == sorted(days, reverse=True)
            )

    def _decimal(self, found: layout.Layout, own: list[int], numeric: list[int]) -> str | None:
        """Let the columns wanted settle the mark, and if they show none or are in doubt, the others."""
        ordered = (
            (line, row[k]) for group in (own, numeric) for line, row in found.rows for k in group if k < len(row)
        )
        try:
            return cells.decimal_mark(ordered, self.delimiter)
        except ValueError:
            return cells.decimal_mark(
                ((line, row[k]) for line, row in found.rows for k in own if k < len(row)), self.delimiter
            )

    def add_bare(self, block: str, first: int) -> int:
        """Read a block of nothing but one number a line, without a string for each. Returns how many, or 0."""
        if (
            self.delimiter != layout.SINGLE
            or self.decimal == ","
            or len(self.at) > 1
            or self.wanted[0].instants
            or "," in block
            or (not block or block.isspace())
        ):
            return 0
        try:
            values = np.loadtxt([block[:-1].replace("\n", ",")], delimiter=",", comments=None, ndmin=1)
        except ValueError:
            return 0
        if not np.isfinite(values).all():
            return 0
        self.table.note(range(first, first + values.size))
        self.parts[0].append(values)
        return values.size

    def add(self, block: str, lines: list[str], first: int) -> None:
        self.last = (
            layout.rows_of(
                [line.replace('"', "") for line in lines[-5:]], first + max(len(lines) - 5, 0), self.delimiter
            )
            or self.last
        )
        if not self._add_clean(block, lines, first) and (
            rows := self._complete(layout.rows_of(lines, first, self.delimiter))
        ):
            self.table.note(numbers := np.array([line for line, _ in rows]))  # type: ignore[arg-type]
            for column, k, dates, parts in zip(self.wanted, self.at, self.dates, self.parts, strict=True):
                if dates:
                    dates.add([row[k] for _, row in rows], numbers)
                else:
                    texts = [self._number(line, row[k], column) for line, row in rows]
                    parts.append(instants.of_numbers(np.array(texts)) if column.instants else np.array(texts, float))

    def _add_clean(self, block: str, lines: list[str], first: int) -> bool:
        """Read a block of plain numbers in full rows, or return False."""
        if (
            any(self.dates)
            or "#" in block
            or "%" in block
            or ("/" in block and "//" in block)
            or (not block or block.isspace())
        ):
            return False
        if self.decimal == "," or (self.decimal is None and self.delimiter == ";"):
            if "." in block or self.delimiter == "," or (self.decimal is None and "," in block):
                return False
            lines = block.replace(",", ".").split("\n")[: len(lines)]
        spaced = self.delimiter in (layout.SINGLE, layout.SPACES)
        keywords: dict[str, Any] = {
            "delimiter": None if spaced else self.delimiter,
            "comments": None,
            "quotechar": '"',
            "ndmin": 2,
        }
        try:
            values = np.loadtxt(lines, usecols=None if spaced else self.at, **keywords)
        except ValueError:
            return False
        if values.shape[1] != self.width if spaced else block.count(self.delimiter) != len(values) * (self.width - 1):
            return False
        numbers: Any = range(first, first + len(lines))
        if len(values) != len(lines):
            numbers = first + np.flatnonzero([bool(line.strip()) for line in lines])
        if not np.isfinite(values := values[:, self.at] if spaced else values).all() or len(numbers) != len(values):
            return False
        self.table.note(numbers)
        for index, (column, parts) in enumerate(zip(self.wanted, self.parts, strict=True)):
            if column.instants:
                texts = np.loadtxt(lines, "S64", usecols=[self.at[index]], **keywords)[:, 0]
                parts.append(instants.of_numbers(np.char.strip(texts)))
            else:
                parts.append(values[:, index].copy())
        return True

    def _complete(self, rows: list[layout.Row]) -> list[layout.Row]:
        """Check each row's length, and deal with missing cells."""
        kept, needed = ([], [k for k, column in zip(self.at, self.wanted, strict=True) if not column.open_ended])
        for line, row in rows:
            if any(row[self.width :]) or (self.delimiter == layout.SPACES and len(row) < self.width):
                raise ValueError(
                    f"line {line} has {len(row)} cells where the others have {self.width}; check delimiter= "
                    "(--delimiter) and decimal= (--decimal)"
                )
            row += [""] * (self.width - len(row))
            if absent := [
                row[k] for k in needed if not row[k][:1].isdigit() and cells.kind_of(row[k]) == cells.MISSING
            ]:
                if not self.skips:
                    raise ValueError(
                        f"line {line}: a value is missing ({absent[0]!r}); missing='skip' (--missing skip) leaves "
                        "out such rows"
                    )
            else:
                kept.append((line, row))
        return kept

    def _number(self, line: int, cell: str, column: Column) -> str:
        if self.decimal is None and ("," in cell or "." in cell and self.delimiter == ";"):
            self.decimal = cells.decimal_mark([(line, cell)], self.delimiter)
        text = cells.plain(cell, self.decimal or ".")
        if column.open_ended and (text or cells.kind_of(cell) == cells.MISSING):
            return text or "nan"
        if text is None:
            hint = _HINTS.get(cells.kind_of(cell), "correct it, start its line with #, or choose a column= (--column)")
            raise ValueError(f"line {line}: {cell[:60]!r} is not a number: {hint}")
        if not math.isfinite(float(text)):
            raise ValueError(f"line {line}: {cell!r} is infinite")
        return text

    def finish(self) -> Table:
        if self.last and (label := next(filter(_TOTAL.fullmatch, self.last[-1][1]), None)):
            raise ValueError(
                f"line {self.last[-1][0]} is a summary ({label!r}), not a value: remove it, or start it with #"
            )
        if not self.table._lines:
            raise ValueError("it has no values")
        self.table.columns = [
            dates.instants() if dates else np.concatenate(parts)
            for dates, parts in zip(self.dates, self.parts, strict=True)
        ]
        return self.table
