"""Tell comments from rows that only begin like one, such as a row whose id is #101."""

import re

from ..fitting.messages import warn_the_caller
from . import layout
from .cell_values import DATE, NUMBER, SPREADSHEET_ERROR, TEXT, kind_of, quoted

_MARKED = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(#|%|//)\w')  # a space after the mark makes a comment
_NUMBERED = re.compile(r"\W\d+")
_LIKE_A_ROW = re.compile(r'"?\W\d+"?[,;\t|]|[^,;\t| ]+[,;\t| ]\D*\d')  # "#101,", or a digit in a later cell
_TO_FULL_WIDTH = 0xFEE0


class MarkedRows:
    """The lines of a file that begin with a comment mark, but have the cells of a row.

    They are read if `choice` is "read", passed over if it is "skip", and otherwise passed over with a warning.
    """

    def __init__(self, choice: str | None) -> None:
        self._choice = choice
        self._count = 0
        self._first = ""

    def for_detection(self, lines: list[str]) -> list[str]:
        """Return the lines from which the layout is to be detected."""
        if self._choice != "read":
            return lines
        return [_unmarked(line) if _may_be_a_row(line) else line for line in lines]

    def refuse_if_any(self, lines: list[str]) -> None:
        """Raise a ValueError if a file in which no table was found may consist of marked rows."""
        marked = [line for line in lines if _may_be_a_row(line)]
        if marked and self._choice is None:
            raise ValueError(
                f"it has no values, but {len(marked)} lines such as {quoted(marked[0])} were taken as comments; if "
                "they are rows, pass commented='read' (--commented read)"
            )

    def handle(self, lines: list[str], first: int, found: layout.TextLayout, wants_first_column: bool) -> list[str]:
        """Return the lines, numbered from `first`, in which the marked rows are counted or made ordinary rows."""
        if self._choice == "skip" or wants_first_column:  # "#3.5" among values is a value that someone has removed
            return lines
        lines = list(lines)
        for index, line in enumerate(lines):
            if first + index <= found.header_line or not _MARKED.match(line) or not _is_a_row(line, found):
                continue
            if self._choice == "read":
                lines[index] = _unmarked(line)
            else:
                self._count += 1
                self._first = self._first or f"line {first + index}: {quoted(line)}"
        return lines

    def warn(self) -> None:
        """Warn of the marked rows that were passed over."""
        if self._count:
            warn_the_caller(
                f"{self._count} lines look like rows, but were left out as comments (the first is {self._first}); "
                "commented='read' (--commented read) reads them, and commented='skip' leaves them out in silence"
            )


def _may_be_a_row(line: str) -> bool:
    return bool(_MARKED.match(line) and _LIKE_A_ROW.match(line.lstrip()))


def _unmarked(line: str) -> str:
    """Replace the mark by its full-width form, which starts no comment. `layout.folded` takes the two as equal."""
    return re.sub("[#%/]", lambda mark: chr(ord(mark[0]) + _TO_FULL_WIDTH), line, count=1)


def _is_a_row(line: str, found: layout.TextLayout) -> bool:
    try:
        ((_, cells),) = layout.rows_of([_unmarked(line)], 1, found.delimiter)
    except ValueError:
        return False
    label, *others = cells
    if not others or len(cells) != len(found.kinds) or layout.TOTAL.fullmatch(label.lstrip("\uff03\uff05\uff0f/")):
        return False
    kinds = [kind_of(cell) for cell, kind in zip(others, found.kinds[1:], strict=True) if kind in (NUMBER, DATE)]
    if found.kinds[0] == DATE:
        return False
    if _NUMBERED.fullmatch(label):  # a bad value in such a row must be reported; among spaces, it may be prose
        return TEXT not in kinds or found.delimiter != layout.SPACES
    return found.kinds[0] != NUMBER and TEXT not in kinds and (NUMBER in kinds or DATE in kinds)
