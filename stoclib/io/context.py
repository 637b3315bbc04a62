"""The columns that explain prices or counts, although nobody asked for them: their times, and names of series."""

import re

from . import periods, short_dates, time_parts
from .cell_values import DATE, MISSING, NUMBER, TEXT
from .data_table import Table
from .date_warnings import DATE_NAME
from .layout import TextLayout

_INTERVAL_NAMES = (  # the earlier are preferred, as a month or a year is often shared by many rows
    re.compile(r"(?i)t|ts|epoch|second|minute|hour|(year[ _]?)?week|interval|period|bin|bucket|slot|hhmm(ss)?"),
    re.compile(r"(?i)(year[ _]?)?month|yyyymm(dd)?"),
    re.compile(r"(?i)year"),
)
_ID_NAME = re.compile(r"(?i)(.*[ _.])?(id|code|ticker|symbol|cusip|permno)")  # numbers under "stock" are prices
_CLOCK = re.compile(r"\d+:\d\d")


class Context:
    """Gathers the cells of those columns, whose indices are `places`, for a first wanted column with this `role`."""

    def __init__(self, found: TextLayout, wanted_places: list[int], role: str) -> None:
        others = [place for place in range(len(found.names)) if place not in wanted_places]
        self._time_places = _time_places(found, others, role) if role in ("prices", "counts") else []
        self._time_name = found.names[self._time_places[0]] if self._time_places else ""
        self._has_other_columns = any(found.kinds[place] != MISSING for place in others)
        label_places = [place for place in others if role == "prices" and _may_name_an_asset(found, place)]
        self._label_names = [found.names[place] or str(place) for place in label_places]
        self._part_places = _part_places(found, others, self._time_places) if role == "counts" else {}
        self._label_places = label_places
        self.places = sorted({*self._time_places, *self._part_places.values(), *label_places})
        self._cells: list[list[str]] = [[] for _ in self.places]

    def add(self, columns: list[list[str]]) -> None:
        """Append more cells, given as a list for each of `places`."""
        for cells, more in zip(self._cells, columns, strict=True):
            cells.extend(cell.strip(' \t"') for cell in more)

    def store_in(self, table: Table) -> None:
        """Set the table's `days` and `labels`, and what it knows of the other columns."""
        cells = dict(zip(self.places, self._cells, strict=True))
        table.days = [" ".join(parts) for parts in zip(*(cells[place] for place in self._time_places), strict=True)]
        if joined := time_parts.joined({part: cells[place] for part, place in self._part_places.items()}):
            is_one_part = set(self._time_places) <= set(self._part_places.values())
            advantage = len(set(joined)) - len(set(table.days))  # in telling the rows apart
            if advantage > 0 or (advantage == 0 and is_one_part):
                table.days = joined
        table.time_name = self._time_name
        table.has_other_columns = self._has_other_columns
        table.labels = {name: cells[place] for name, place in zip(self._label_names, self._label_places, strict=True)}


def _time_places(found: TextLayout, others: list[int], role: str) -> list[int]:
    """Return a column of dates and its column of times of day, or one of them, or else periods or numbered times."""
    examples = {
        place: next((cell for _, cell in found.cells([place]) if cell), "")
        for place in others
        if found.kinds[place] == DATE
    }
    clocks = [place for place, cell in examples.items() if _CLOCK.match(cell)]
    dates = [place for place in examples if place not in clocks]
    distinct = {place: len({cell for _, cell in found.cells([place])}) for place in dates}
    dates = [place for place in dates if 2 * distinct[place] > max(distinct.values())]  # unlike a date of expiry
    if dates and ":" in examples[dates[0]]:
        return dates[:1]
    if examples:
        return dates[:1] + clocks[:1]
    numeric = [place for place in others if found.kinds[place] == NUMBER]
    named = [place for place in numeric if DATE_NAME.fullmatch(found.names[place])]
    if role == "counts":
        named += [place for name in _INTERVAL_NAMES for place in numeric if name.fullmatch(found.names[place])]
    varying = [place for place in named if len({cell for _, cell in found.cells([place])}) > 1]
    return (varying or [place for place in others if _holds_periods(found, place, role)] or named)[:1]


def _part_places(found: TextLayout, others: list[int], time_places: list[int]) -> dict[str, int]:
    """Return the columns that may each hold a part of the time, if there are several."""
    places = time_parts.places_of({place: found.names[place] for place in others})
    for place in time_places:
        if found.kinds[place] == DATE:
            is_clock = any(_CLOCK.match(cell) for _, cell in found.cells([place]))
            places["clock" if is_clock else "date"] = place
    return places if len(set(places.values())) > 1 else {}


def _holds_periods(found: TextLayout, place: int, role: str) -> bool:
    """Return whether a column holds several months, quarters or weeks."""
    cells = [cell for _, cell in found.cells([place]) if cell]
    if role == "counts" and short_dates.numbers_of(cells) is not None:
        return len(set(cells)) > 1
    return len(set(periods.numbers_of(cells) or ())) > 1


def _may_name_an_asset(found: TextLayout, place: int) -> bool:
    return found.kinds[place] == TEXT or bool(_ID_NAME.fullmatch(found.names[place]))
