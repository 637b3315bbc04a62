"""Find a table in the first lines of a text: its delimiter, its header, and where its values begin."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

from .cell_values import DATE, MISSING, NUMBER, SPREADSHEET_ERROR, TEXT, kind_of, quoted

Row = tuple[int, list[str]]

SINGLE = ""  # as a delimiter: none at all
SPACES = " "  # any run of white space
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_COMMENT = re.compile(rf"\s*\"?(?!{SPREADSHEET_ERROR})(?:#|%|//)")
_NEARLY_A_NUMBER = re.compile(
    r"[-+<>~.]*\d[\d.,]*(\W*|\s?\w{1,2}[\d.]*)|"
    r"(about|approx\.?|ca?\.|circa|over|under)\s*[-\d].*|\S+ -?\d+[.,]\d+"
)
_REMARK = re.compile(rf"\s+(?!{SPREADSHEET_ERROR})#\s[^,;\t\"]*$")
_SPREADSHEET_HINT = re.compile(r'"?sep=(.)"?\s*')
_COMMA_IN_A_DATE = re.compile(r":\d\d,\d{3,9}$|^\D+\d+, \d{4}[^,]*$")  # 12:00:00,123 and May 5, 2020
_NO_DELIMITER = "\x1f"  # for the csv module, which needs one
_EMPTY_CELL = '""\n'  # a line that is a missing value, and not blank

_LONGEST_HEADER = 5  # rows, with the titles above it
_MAJORITY = 0.8  # if more than this share of the whole lines are numbers, or dates, the file may be a single column


class NoValuesError(ValueError):
    """A text has no row of values."""


@dataclass(frozen=True)
class TextLayout:
    """How a text table is laid out. `first` is the first line of values, and `rows` are some rows from there on."""

    delimiter: str
    names: list[str]
    kinds: list[str]
    first: int
    rows: list[Row]
    header_line: int = 0  # 0 if there is none

    def cells(self, places: Sequence[int]) -> list[tuple[int, str]]:
        """Return (line number, cell) for the cells of `rows` in the columns at `places`."""
        return [(line, row[place]) for line, row in self.rows for place in places if place < len(row)]


def may_have_comments(text: str) -> bool:
    """Return whether a text holds a comment mark anywhere."""
    return "#" in text or "%" in text or ("/" in text and "//" in text)  # one character is quicker to find


def rows_of(lines: Sequence[str], first: int, delimiter: str) -> list[Row]:
    """Split lines, numbered from `first`, into cells. Comments and empty rows are left out."""
    kept = ["\n" if _COMMENT.match(line) else _REMARK.sub("", line) + "\n" for line in lines]
    if delimiter == SPACES:
        kept = [" ".join(line.split()) + "\n" for line in kept]
    reader = csv.reader(kept, delimiter=delimiter or _NO_DELIMITER, skipinitialspace=True)
    rows = []
    index = 0  # of the line that the next row begins on
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) or kept[index] == _EMPTY_CELL:
                spans_lines = reader.line_num > index + 1
                if spans_lines and not _closes_a_quote(kept[reader.line_num - 1], delimiter):
                    raise csv.Error("a quotation mark is never closed")
                rows.append((first + index, cells))
            index = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {first + index}: {error}") from None
    return rows


def find(
    lines: list[str], names: Sequence[str], delimiter: str | None, decimal: str | None, header: bool | None
) -> TextLayout:
    """Detect the layout. `names` are the wanted columns; the later arguments are the user's options, or None."""
    if lines and (hint := _SPREADSHEET_HINT.fullmatch(lines[0])):
        lines = ["", *lines[1:]]
        delimiter = delimiter or hint[1]
    if delimiter is None:
        delimiter = _delimiter(lines, decimal)
    rows = rows_of(lines, 1, delimiter)
    if not rows:
        raise NoValuesError("it is empty")
    kinds = kinds_of(rows)
    if header is not False:
        rows = _with_one_header(rows, len(kinds))

    start = 0
    if header is not False:
        start = _below_the_names(rows, names) or _start(rows, kinds, bool(header))
    if start == len(rows):
        raise NoValuesError(_why_no_values(rows, delimiter, bool(header)))
    values = rows[start:]
    first, _ = values[0]

    titles = rows[start - 1][1] if start else _commented_names(lines[: first - 1], delimiter, len(kinds))
    titles = _one_for_each_column(titles, kinds, values, delimiter)
    width = len(kinds) if delimiter == SPACES else max(len(kinds), len(titles))
    titles = (titles + [""] * width)[:width]
    kinds = (kinds + [MISSING] * width)[:width]
    return TextLayout(delimiter, titles, kinds, first, values, rows[start - 1][0] if start else 0)


def folded(name: str) -> str:
    """Return a column's name normalised for comparison, ignoring case, spacing, underscores and Unicode forms."""
    return " ".join(normalize("NFKC", name).replace("\ufeff", "").replace("_", " ").casefold().split())


def _why_no_values(rows: list[Row], delimiter: str, header: bool) -> str:
    line, cells = rows[-1]
    text = delimiter.join(cells)
    has_several_names = len(rows) <= _LONGEST_HEADER and re.search(r"[,;\t|]", text) and not re.search(r"\d", text)
    is_alone = len(rows) == 1 and (header or not re.search(r"\b\d", text))
    if has_several_names or is_alone:
        return f"it has only a header, and no values below it: line {line} is {quoted(text)}"
    return f"line {line}: {quoted(text)} is not a number, and no values follow"


def _closes_a_quote(line: str, delimiter: str) -> bool:
    return line.rstrip().endswith('"') or f'"{delimiter}' in line


def _with_one_header(rows: list[Row], width: int) -> list[Row]:
    """Merge the header rows of a data frame with two or three levels of columns, as when yfinance saves prices:

    Price,Close,Close
    Ticker,AAPL,MSFT        becomes        Date,Close AAPL,Close MSFT
    Date,,
    """
    for count in (2, 3):
        if len(rows) <= count + 1 or width < 2:
            break
        levels = [cells for _, cells in rows[:count]]
        line, (index_name, *below) = rows[count]
        are_names = all(len(cells) == width and {kind_of(cell) for cell in cells[1:]} == {TEXT} for cells in levels)
        if are_names and kind_of(index_name) == TEXT and not any(below):
            distinct = [cells[1:] for cells in levels if len(set(cells[1:])) > 1]
            distinct = distinct or [cells[1:] for cells in levels if cells[0] != "Ticker"][:1]
            return [(line, [index_name, *map(" ".join, zip(*distinct, strict=True))]), *rows[count + 1 :]]
    return rows


def _below_the_names(rows: list[Row], names: Sequence[str]) -> int:
    """Return the index of the row below the first row that has all the `names`, or 0 if no early row has them."""
    wanted = set(map(folded, names))
    for index, (_, cells) in enumerate(rows[:100]):
        if wanted and wanted <= set(map(folded, cells)):
            return index + 1
    return 0


def _one_for_each_column(titles: list[str], kinds: list[str], values: list[Row], delimiter: str) -> list[str]:
    if titles and len(titles) == len(kinds) - 1 and kinds[-1] != MISSING:
        first_cells = [cells[0] for _, cells in values[:3]]
        if first_cells == ["1", "2", "3"] or kinds[0] == TEXT:
            return ["", *titles]  # R leaves out the header of its row names
        if delimiter != SPACES:
            raise ValueError(
                f"line {values[0][0]} has {len(kinds)} cells, but the header has {len(titles)}; set delimiter= "
                "(--delimiter)"
            )
    if len(kinds) == 1 and len(titles) > 1:
        return [delimiter.join(titles)]
    return titles


def kinds_of(rows: list[Row]) -> list[str]:
    """Return the kind of each column. It is judged from the later rows, so that titles do not count."""
    late = [cells for _, cells in rows[len(rows) // 2 :][-100:]]
    late = [cells for cells in late if any(kind_of(cell) in (NUMBER, DATE) for cell in cells)] or late
    widths = Counter(map(len, late))
    usual_width = max(widths, key=lambda width: (widths[width], width))
    kinds = []
    for place in range(usual_width):
        counts = Counter(kind_of(cells[place]) for cells in late if place < len(cells))
        del counts[MISSING]
        if counts:
            kinds.append(max((NUMBER, DATE, TEXT), key=counts.__getitem__))
        elif any(kind_of(cells[place]) == NUMBER for _, cells in rows if place < len(cells)):
            kinds.append(NUMBER)  # a column that ends early
        else:
            kinds.append(MISSING)
    return kinds


def _delimiter(lines: list[str], decimal: str | None) -> str:
    whole = rows_of(lines, 1, SINGLE)
    with_digits = [lines[line - 1] for line, _ in whole if any(map(str.isdigit, lines[line - 1]))]
    late = with_digits[len(with_digits) // 2 :]
    for candidate in ("\t", ";", "|", ",", SPACES):
        if not any(candidate in text for text in late):
            continue
        kinds = kinds_of(rows_of(lines, 1, candidate))
        if len(kinds) > 1 and (NUMBER in kinds or DATE in kinds):
            if candidate in (",", SPACES) and _one_column(whole, lines, candidate, len(kinds), decimal):
                return SINGLE
            return candidate
    return SINGLE


def _one_column(rows: list[Row], lines: list[str], delimiter: str, width: int, decimal: str | None) -> bool:
    """Return whether the commas or spaces lie inside the values of a single column."""
    late = [lines[line - 1].strip() for line, _ in rows[len(rows) // 2 :]]
    kinds = Counter(map(kind_of, late))
    if kinds[DATE] > _MAJORITY * len(late):
        is_time_and_number = delimiter == "," and re.search(r":\d\d,", late[-1]) and _names_two_columns(rows, lines)
        return not is_time_and_number and _is_one_date(late[-1], delimiter)
    if kinds[NUMBER] <= _MAJORITY * len(late):
        return False

    numbers = [(line, cells[0]) for line, cells in rows if kind_of(cells[0]) == NUMBER]
    has_leading_zeros = any(re.search(rf"\d{delimiter}0\d", text) for _, text in numbers)
    is_ragged = len({text.count(delimiter) for _, text in numbers}) > 1
    if has_leading_zeros or is_ragged:
        return True
    first_line, first_text = numbers[0]
    above = [lines[line - 1] for line, _ in rows if line < first_line]
    if above:
        _, titles = rows_of(above[-1:], 1, delimiter)[0]
        return len(titles) != width
    if delimiter == SPACES or decimal:
        return decimal == ","
    raise ValueError(
        f"line {first_line}: {first_text!r} may be one number or {width} columns; "
        "give decimal= (--decimal) as ',' for a decimal comma, or delimiter= (--delimiter) as ',' for columns or "
        "'' for none"
    )


def _names_two_columns(rows: list[Row], lines: list[str]) -> bool:
    """Return whether a header such as "time,count" shows that 12:00:00,123 is a time and a number."""
    texts = [lines[line - 1].strip() for line, _ in rows]
    first = next(index for index, text in enumerate(texts) if kind_of(text) == DATE)
    if not first or any(re.search(r":\d\d,0\d", text) for text in texts):  # only a fraction has leading zeros
        return False
    return texts[first - 1].count(",") == texts[first].count(",") == 1


def _is_one_date(text: str, delimiter: str) -> bool:
    """Return whether a line that begins with a date holds only that date."""
    if delimiter == ",":
        return bool(_COMMA_IN_A_DATE.search(text))
    kinds = [kind_of(cell) for _, row in rows_of([text], 1, delimiter) for cell in row]
    return kinds[-1] != NUMBER or TEXT in kinds[:2]


def _start(rows: list[Row], kinds: list[str], header: bool) -> int:
    """Return the index of the first row of values. A row that may hold values is never skipped silently."""
    typed = [place for place, kind in enumerate(kinds) if kind in (NUMBER, DATE)]
    if not typed:
        return len(rows)
    # For each row above the first that clearly holds values: the kinds of its cells in the numeric and date columns.
    above: list[list[str]] = []
    for _, cells in rows[:200]:
        found = [kind_of(cells[place]) if place < len(cells) else MISSING for place in typed]
        if TEXT not in found and set(found) != {MISSING} and len(cells) > typed[-1]:
            break
        above.append(found)
    first_line, first_cells = rows[0]
    if not above:
        numbers_its_columns = len(first_cells) > 1 and first_cells == ["", *map(str, range(len(kinds) - 1))]  # pandas
        return int(header or numbers_its_columns)

    titles = _title_rows(rows, above, kinds, typed, header)
    if titles:  # the header is the title row that names the most columns; in a tie, the later row
        return max(titles, key=lambda index: (above[index].count(TEXT), index)) + 1
    if header:
        return len(above)
    if len(typed) > 1 and TEXT in above[0]:
        raise ValueError(
            f"line {first_line}: {quoted(', '.join(first_cells))} may be a header or values; say which with header= "
            "(--header, --no-header)"
        )
    return 0


def _title_rows(rows: list[Row], above: list[list[str]], kinds: list[str], typed: list[int], header: bool) -> list[int]:
    """Return the indices of the rows above the values that are titles or headers, and not bad values."""
    titles: list[int] = []
    for index, found in enumerate(above):
        line, cells = rows[index]
        if TEXT not in found or any(kind == kinds[place] for kind, place in zip(found, typed, strict=True)):
            continue
        # One word is a header rather than a title, so text right below it is a bad value.
        is_below_a_header = False
        if titles and len(kinds) == 1:
            title_line, title_cells = rows[titles[-1]]
            is_below_a_header = title_cells[0].isidentifier() and line == title_line + 1
        texts = [cells[place] for place in typed if place < len(cells) and cells[place]]
        if header or not (is_below_a_header or all(map(_NEARLY_A_NUMBER.fullmatch, texts))):
            titles.append(index)
    return titles


def _commented_names(lines: list[str], delimiter: str, width: int) -> list[str]:
    """Return the column names in the last comment above the values, where NumPy writes its header; or none."""
    rows = rows_of([line.lstrip("#%/ ") for line in lines], 1, delimiter)
    return rows[-1][1] if rows and len(rows[-1][1]) == width else []
