"""Classify a cell of a table: a number in some locale's notation, a date, a missing value or text."""

import re
from collections.abc import Iterable

NUMBER, DATE, MISSING, TEXT = "number", "date", "missing", "text"

SPREADSHEET_ERROR = r"#(?:N/?A|NV|DIV/0!|VALUE!|WERT!|REF!|NAME\?|NUM!|NULL!|#{4,}$)"
_MISSING = re.compile(rf"|[-+]?nan|na|n/a|nat|null|none|<na>|[-?.\u2013\u2014]|{SPREADSHEET_ERROR}", re.IGNORECASE)
_DATE = re.compile(
    r"(?:[^\W\d]{3,9}[ ,.]+){0,2}"  # names of a day and a month
    r"(?:\d{1,4}[-/. ]+(?:\d{1,2}|[^\W\d]{3,9})[-/., ]+\d{1,4}|"
    r"\d{1,2},? \d{4}|\d{1,2} \d\d:\d\d|\d+:\d\d|\d{8}T\d{4}|\d{1,2}[^\W\d_]{3}\d{4}).*"
)
_DECORATION = re.compile(r"^[='\"]+|\"$|[$\u20ac\u00a3\u00a5\u200b\ufeff]")  # quotes, currency signs, invisible marks
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_TO_ASCII.update({code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)})  # full-width forms
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}(?:([{other} '])\d{{3}}(?:\1\d{{3}})*|(?:,\d\d)+,\d{{3}})(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def plain(cell: str, decimal: str) -> str | None:
    """Return the cell's number in Python's notation, or None if the cell is not a number with this decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return cell
    text = _DECORATION.sub("", cell.strip()).translate(_TO_ASCII).strip().replace("- ", "-")
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1].strip()
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1] or ("," if decimal == "." else "."), "")
    elif decimal == "," and "." in text:
        return None
    text = {"true": "1", "false": "0"}.get(text.lower(), text.replace(decimal, "."))
    return text if _PLAIN.fullmatch(text) else None


def kind_of(cell: str) -> str:
    """Return what a cell looks like: NUMBER, MISSING, DATE or TEXT."""
    if plain(cell, ".") or plain(cell, ","):
        return NUMBER
    if _MISSING.fullmatch(cell.strip()):
        return MISSING
    if _DATE.fullmatch(cell.strip()):
        return DATE
    return TEXT


def quoted(text: str) -> str:
    """Return the start of a text in quotation marks, for a message."""
    return repr(text[:60])


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """Return the decimal mark that the (line, cell) pairs use, or None if they show none.

    Raise a ValueError if the only evidence is ambiguous, as "1,234" is.
    """
    ambiguity = None
    for line, cell in cells:
        with_point = plain(cell, ".")
        with_comma = plain(cell, ",")
        if (with_point is None) != (with_comma is None):
            return "." if with_point else ","
        if with_point != with_comma and ("," in cell or delimiter == ";"):
            ambiguity = ambiguity or f"line {line}: {cell!r} may be {with_point} or {with_comma}"
    if ambiguity:
        raise ValueError(f"{ambiguity}; give the decimal mark with decimal= (--decimal)")
    return None
