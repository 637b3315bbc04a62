"""From a column of prices to their log returns. The prices must be those of one asset."""

import re
from collections import Counter
from itertools import groupby

import numpy as np

from .._arrays import Floats
from ..fitting.messages import warn_the_caller
from . import cell_values, instants, periods
from .data_table import Table
from .layout import folded

_DAYS_FOR_THE_ORDER = 600  # this many dates show whether the newest is first
_ASSET_NAME = re.compile(r"(?i)(stock[ _]?|ticker[ _]?)?(ticker|symbol|sym|tic|isin|cusip|permno|stock|asset|security)")
_FULL_DATE = re.compile(r"\d{5,}|\d+[-/. ]+\w+[-/., ]+\d+|\w+ \d+,? \d{4}")  # unlike 09:30, which recurs daily
_HOUR_OF_A_CLOCK_CHANGE = re.compile(r"[^:]*[ T](0?[0-3]|23):\d\d")
_CALMER = 0.25  # interleaved assets move by less than this share of the jumps from row to row


def returns_of(table: Table) -> Floats:
    """Return the log returns of the first column, oldest first. If that reverses the rows, `table` is reordered."""
    prices = table.columns[0]
    if not prices.min() > 0:
        row = int(np.argmin(prices > 0))
        raise ValueError(f"{table.where(row)}: prices must be positive, but this is {prices[row]:g}")
    _check_one_asset(table)
    if _is_newest_first([day for day in table.days[:_DAYS_FOR_THE_ORDER] if day]):
        table.reorder(np.arange(table.size)[::-1])
    return np.asarray(np.diff(np.log(table.columns[0])))


def _check_one_asset(table: Table) -> None:
    """Refuse the prices of several assets, whether they are stacked or interleaved by date."""
    restart = _restart(table.days)
    spelled_alike = {name: _in_one_spelling(cells) for name, cells in table.labels.items()}
    varying = {name: cells for name, cells in spelled_alike.items() if len(set(cells) - {""}) > 1}
    for name in sorted(varying, key=lambda name: not _ASSET_NAME.fullmatch(name)):
        cells = varying[name]
        runs = [label for label, _ in groupby(filter(None, cells))]
        labels = list(dict.fromkeys(runs))
        seen = f"the column {name!r} names {len(labels)} assets ({', '.join(map(cell_values.quoted, labels[:5]))})"
        advice = f"choose one, as with where={{{name!r}: {labels[0]!r}}} (--where {name}={labels[0]})"
        is_stacked = restart is not None and len(runs) == len(labels) and _is_unique(table.days, cells)
        if is_stacked or _is_interleaved(table, cells):
            raise ValueError(f"{seen}; {advice}")
        if not _ASSET_NAME.fullmatch(name):
            continue
        if len(runs) > len(labels) or not table.days or not _is_unique(table.days):
            raise ValueError(f"{seen}; {advice}")
        # Each has dates of its own, as when a company changes its ticker.
        warn_the_caller(f"{seen}, whose prices were joined; if they are different assets, {advice}")
    if restart is not None:
        raise ValueError(
            f"{table.where(restart)}: the dates start again at {table.days[restart]!r}, as if several assets were "
            "stacked; choose one by a column that names it, with where= (--where COLUMN=VALUE), or split the file"
        )


def _in_one_spelling(cells: list[str]) -> list[str]:
    """Give the labels that `where` takes as equal, such as aapl and AAPL, the spelling of the first."""
    first: dict[str, str] = {}
    spellings = {cell: first.setdefault(folded(cell), cell) for cell in dict.fromkeys(cells)}
    return [spellings[cell] for cell in cells]


def _restart(days: list[str]) -> int | None:
    """Return the first row that goes back to an earlier row's date, if that happens to two dates or more."""
    seen = set()
    rows = []
    for row, day in enumerate(days):
        if day in seen and day != days[row - 1] and _FULL_DATE.search(day):
            rows.append(row)
        seen.add(day)
    is_clock_change = all(_HOUR_OF_A_CLOCK_CHANGE.match(days[row]) for row in rows) and 4 * len(rows) < len(days)
    return rows[0] if len(rows) > 1 and not is_clock_change else None


def _is_unique(*columns: list[str]) -> bool:
    return max(Counter(zip(*columns, strict=True)).values()) == 1


def _is_interleaved(table: Table, labels: list[str]) -> bool:
    """Return whether the labels take turns, and the prices of one label are much closer together."""
    count = len(set(labels))
    is_a_cycle = labels[count:] == labels[:-count]
    shares_dates = bool(table.days) and not _is_unique(table.days) and _is_unique(table.days, labels)
    if not (shares_dates or (is_a_cycle and not table.days)):
        return False
    logs = np.log(table.columns[0])
    _, codes = np.unique(labels, return_inverse=True)
    order = np.argsort(codes, kind="stable")
    moves = np.diff(logs[order])[np.diff(codes[order]) == 0]
    return moves.size > 1 and bool(np.abs(moves).mean() < _CALMER * np.median(np.abs(np.diff(logs))))


def _is_newest_first(days: list[str]) -> bool:
    if len(days) < 2:
        return False
    if period_numbers := periods.numbers_of(days):
        days = list(map(str, period_numbers))
    numbers = [cell_values.plain(day, ".") or cell_values.plain(day, ",") for day in days]
    if all(numbers):
        steps = np.diff(np.array(numbers, float))
        return bool((steps <= 0).all() and steps.any())
    try:
        return instants.run_backwards(days)
    except ImportError as error:
        warn_the_caller(f"the prices are taken as oldest first, unchecked: {error}")
        return False
