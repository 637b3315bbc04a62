"""Find a table in the first lines of a text: its delimiter, its header, and where its values begin."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

from .cells import DATE, MISSING, NUMBER, SPREADSHEET_ERROR, TEXT, kind_of

Row = tuple[int, list[str]]

SINGLE, SPACES = "", " "  # as delimiters: none at all, and any run of white space
_COMMENT = re.compile(rf"\s*\"?(?!{SPREADSHEET_ERROR})(?:#|%|//)")
_NEARLY_A_NUMBER = re.compile(
    r"[-+<>~.]*\d[\d.,]*(\W*|\s?\w{1,2}[\d.]*)|"
    r"(about|approx\.?|ca?\.|circa|over|under)\s*[-\d].*|\S+ -?\d+[.,]\d+"
)
_REMARK = re.compile(rf"\s+(?!{SPREADSHEET_ERROR})#\s[^,;\t\"]*$")


@dataclass(frozen=True)
class Layout:
    """`first` is the number of the first line of values, and `rows` are some from there on."""

    delimiter: str
    names: list[str]
    kinds: list[str]
    first: int
    rows: list[Row]


def rows_of(lines: Sequence[str], first: int, delimiter: str) -> list[Row]:
    """Split lines, numbered from `first`, into cells. Comments and empty rows are left out."""
    kept = ["\n" if _COMMENT.match(line) else _REMARK.sub("", line) + "\n" for line in lines]
    if delimiter == SPACES:
        kept = [" ".join(line.split()) + "\n" for line in kept]
    reader, rows, at = csv.reader(kept, delimiter=delimiter or "\x1f", skipinitialspace=True), [], first
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]) or kept[at - first] == '""\n':  # that is a missing value
                if (extra := reader.line_num + first - at - 1) and not any(
                    line.rstrip().endswith('"') or f'"{delimiter}' in line for line in kept[at - first + extra :][:1]
                ):
                    raise csv.Error("a quotation mark is never closed")
                rows.append((at, cells))
            at = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {at}: {error}") from None
    return rows


def find(
    lines: list[str], names: Sequence[str], delimiter: str | None, decimal: str | None, header: bool | None
) -> Layout:
    """Return the layout. `names` are those of the columns wanted, and the rest is what the user has settled."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # a spreadsheet's hint
        lines, delimiter = ["", *lines[1:]], delimiter or declared[1]
    delimiter = _delimiter(lines, decimal) if delimiter is None else delimiter
    if not (rows := rows_of(lines, 1, delimiter)):
        raise ValueError("it is empty")
    kinds = _kinds(rows)
    wanted = {folded(name) for name in names}
    named = next((i for i, (_, cells) in enumerate(rows[:100]) if wanted and wanted <= set(map(folded, cells))), None)
    start = 0 if header is False else named + 1 if named is not None else _start(rows, kinds, bool(header))
    if start == len(rows):
        raise ValueError(
            f"line {rows[-1][0]}: {delimiter.join(rows[-1][1])[:60]!r} is not a number, and no values follow"
        )
    titles = rows[start - 1][1] if start else _commented_names(lines[: rows[0][0] - 1], delimiter, len(kinds))
    if len(titles) == len(kinds) - 1 and titles and kinds[-1] != MISSING:
        if [cells[0] for _, cells in rows[start : start + 3]] == ["1", "2", "3"] or kinds[0] == TEXT:
            titles = ["", *titles]  # R leaves out the header of its row names
        elif delimiter != SPACES:
            raise ValueError(
                f"line {rows[start][0]} has {len(kinds)} cells, but the header has {len(titles)}; set delimiter= "
                "(--delimiter)"
            )
    if len(kinds) == 1 and len(titles) > 1:
        titles = [delimiter.join(titles)]
    width = max(len(kinds), len(titles) if delimiter != SPACES else 0)
    return Layout(
        delimiter, (titles + [""] * width)[:width], (kinds + [MISSING] * width)[:width], rows[start][0], rows[start:]
    )


def folded(name: str) -> str:
    """Return a column's name without what people vary."""
    return " ".join(normalize("NFKC", name).replace("\ufeff", "").replace("_", " ").casefold().split())


def _kinds(rows: list[Row]) -> list[str]:
    """Return what each column holds, judged by rows past any title."""
    late = [cells for _, cells in rows[len(rows) // 2 :][-100:]]
    late = [cells for cells in late if any(kind_of(cell) in (NUMBER, DATE) for cell in cells)] or late
    width = max(Counter(map(len, late)).items(), key=lambda item: (item[1], item[0]))[0]
    counts = [Counter(kind_of(cells[k]) for cells in late if k < len(cells)) for k in range(width)]
    for k, count in enumerate(counts):
        del count[MISSING]
        if not count and any(kind_of(cells[k]) == NUMBER for _, cells in rows if k < len(cells)):
            count[NUMBER] = 1  # a column that ends early
    return [max((NUMBER, DATE, TEXT), key=count.__getitem__) if count else MISSING for count in counts]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    whole = rows_of(lines, 1, SINGLE)
    numeric = [(at, lines[at - 1].strip()) for at, _ in whole if any(c.isdigit() for c in lines[at - 1])]
    for candidate in ("\t", ";", "|", ",", SPACES):
        if not any(candidate in lines[at - 1] for at, _ in numeric[len(numeric) // 2 :]):
            continue
        kinds = _kinds(rows_of(lines, 1, candidate))
        if len(kinds) > 1 and (NUMBER in kinds or DATE in kinds):
            if candidate in (",", SPACES) and _one_column(whole, lines, candidate, len(kinds), decimal):
                return SINGLE
            return candidate
    return SINGLE


def _one_column(rows: list[Row], lines: list[str], delimiter: str, width: int, decimal: str | None) -> bool:
    """Return whether the commas or spaces lie inside the values of a single column."""
    late = [lines[at - 1].strip() for at, _ in rows[len(rows) // 2 :]]
    kinds = Counter(kind_of(line) for line in late)
    if kinds[DATE] > 0.8 * len(late):
        cells = [cell for _, row in rows_of(late[-1:], 1, delimiter) for cell in row]
        return (
            delimiter == ","
            and bool(re.search(r":\d\d,\d{3,9}$|^\D+\d+, \d{4}[^,]*$", late[-1]))
            or delimiter == SPACES
            and (kind_of(cells[-1]) != NUMBER or kind_of(cells[0]) == TEXT or kind_of(cells[1]) == TEXT)
        )
    if kinds[NUMBER] <= 0.8 * len(late):
        return False
    values = [(at, cells[0]) for at, cells in rows if kind_of(cells[0]) == NUMBER]
    above = [lines[at - 1] for at, _ in rows if at < values[0][0]]
    if (
        any(re.search(rf"\d{delimiter}0\d", text) for _, text in values)
        or len({text.count(delimiter) for _, text in values}) > 1
    ):
        return True
    if above:
        return len(rows_of(above[-1:], 1, delimiter)[0][1]) != width
    if delimiter == SPACES or decimal:
        return decimal == ","
    raise ValueError(
        f"line {values[0][0]}: {values[0][1]!r} may be one number or {width} columns; "
        "give decimal= (--decimal) as ',' for a decimal comma, or delimiter= (--delimiter) as ',' for columns or "
        "'' for none"
    )


def _start(rows: list[Row], kinds: list[str], header: bool) -> int:
    """Return the index of the first row of values. A row that may be one is never skipped silently."""
    typed = [k for k, kind in enumerate(kinds) if kind in (NUMBER, DATE)]
    if not typed:
        return len(rows)
    seen = [[kind_of(cells[k]) if k < len(cells) else MISSING for k in typed] for _, cells in rows[:200]]
    wanted = [kinds[k] for k in typed]
    full = next(
        (
            i
            for i, found in enumerate(seen)
            if TEXT not in found and found.count(MISSING) < len(found) and len(rows[i][1]) > typed[-1]
        ),
        len(seen),
    )
    if full == 0 and (header or (len(rows[0][1]) > 1 and rows[0][1] == ["", *map(str, range(len(kinds) - 1))])):
        return 1
    titles: list[int] = []
    for i in range(full):
        texts = [rows[i][1][k] for k in typed if k < len(rows[i][1]) and rows[i][1][k]]
        unlike = TEXT in seen[i] and not any(found == kind for found, kind in zip(seen[i], wanted, strict=True))
        # One word is a header rather than a title, so text right below it is a bad value.
        below_header = (
            len(kinds) == 1
            and titles
            and rows[titles[-1]][1][0].isidentifier()
            and rows[titles[-1]][0] + 1 == rows[i][0]
        )
        if unlike and (header or not (below_header or all(map(_NEARLY_A_NUMBER.fullmatch, texts)))):
            titles.append(i)
    # Of several, a header that names more columns goes before a title, and the later before the earlier.
    start = max(titles, key=lambda i: (seen[i].count(TEXT), i)) + 1 if titles else full if header else 0
    if not titles and not header and full and len(typed) > 1 and TEXT in seen[0]:
        raise ValueError(
            f"line {rows[0][0]}: {', '.join(rows[0][1])[:60]!r} may be a header or values; say which with header= "
            "(--header, --no-header)"
        )
    return start


def _commented_names(lines: list[str], delimiter: str, width: int) -> list[str]:
    """NumPy writes its header as a comment."""
    rows = rows_of([line.lstrip("#%/ ") for line in lines], 1, delimiter)
    return rows[-1][1] if rows and len(rows[-1][1]) == width else []
