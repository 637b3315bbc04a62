"""From a column of counts to the counts of consecutive intervals. A column of times shows which have no row."""

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.messages import warn_the_caller
from . import cell_values, periods, short_dates, source
from .data_table import Format, Table
from .interval_times import steps_of

FILLERS = {"zero": 0.0, "unknown": np.nan}  # by the option `missing`

_JITTER = 0.25  # a step may differ from a whole number of intervals by this share of one
_DRIFT = 0.01  # and by this share of each interval in it, as the width is itself an estimate
_FINEST_DIVISION = 6  # in a sparse file, the shortest step may span this many intervals
_RARE = 0.1  # steps of one interval cannot be rarer than this, relative to the most common step
_NAMED_HOLES = 3


def counts_of(table: Table, options: Format, sort: bool) -> Floats:
    """Return the first column, oldest first. Intervals without a row are filled in, or named in a warning."""
    counts = table.columns[0]
    is_valid = np.isnan(counts) | (np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise ValueError(f"{table.where(row)}: counts must be whole numbers from 0, but this is {counts[row]:g}")
    if sort and not table.days:
        raise ValueError("sort needs a column of times beside the counts")
    filler = FILLERS.get(options.get("missing") or "")
    if filler is not None and not table.days and table.has_other_columns:
        warn_the_caller(
            "no other column was understood as times, so only empty cells were filled in, and no absent rows; write "
            "the times as in 2024-01-31 or 09:30, or as numbers under the name 'time'"
        )
    if len(table.days) < 2:
        return counts

    try:
        steps = _steps_in_order(table, options, sort)
        lengths = _lengths(table, steps)
    except (ValueError, ImportError) as error:
        if filler is not None or sort:
            raise
        if _dates_each_row(table.days):
            warn_the_caller(f"the rows were taken as consecutive intervals, unchecked: {error}")
        return table.columns[0]

    places = np.append(0, np.cumsum(lengths))
    if filler is None:
        _warn_of_holes(table, lengths)
        return table.columns[0]
    source.check_size(counts.itemsize * float(places[-1]))
    filled = np.full(places[-1] + 1, filler)
    filled[places] = table.columns[0]
    return filled


def usual_period(steps: Floats) -> float | None:
    """Return the length of one period, if the `steps` between the rows of a fault log are all whole periods."""
    if not steps.size or steps.min() <= 0:
        return None
    width = _width(steps)
    is_common = np.mean(steps < 1.5 * width) >= _RARE
    return width if is_common and _are_whole(steps / width) else None


def with_absent_periods(
    times: Floats, counts: Floats, period: float, filler: float, first_period: float | None
) -> tuple[Floats, Floats]:
    """Return a fault log in which each row covers one `period`. The time left before a row gets the count `filler`.

    If the user gave the `first_period`, the first row keeps it.
    """
    rows = np.flatnonzero(np.diff(times, prepend=first_period or 0.0) >= 1.5 * period)
    return np.insert(times, rows, times[rows] - period), np.insert(counts, rows, filler)


def _dates_each_row(days: list[str]) -> bool:
    """Return whether the cells are times, and not a cycling number or the date that the rows of a day share."""
    is_date = cell_values.kind_of(days[0]) == cell_values.DATE or periods.numbers_of(days[:1]) is not None
    is_date = is_date or short_dates.numbers_of(days[:1]) is not None
    return is_date and (":" in days[0] or days[0] != days[1])


def _steps_in_order(table: Table, options: Format, sort: bool) -> Floats:
    """Put the rows oldest first, and return the n - 1 steps between their times."""
    steps = steps_of(table, options)
    if sort:
        times = np.append(0.0, np.cumsum(steps))
        order = np.argsort(times, kind="stable")
        table.reorder(order)
        steps = np.diff(times[order])
    elif (steps < 0).all():
        table.reorder(np.arange(table.size)[::-1])
        steps = -steps[::-1]
    if steps.min() <= 0:
        row = int(np.argmax(steps <= 0)) + 1
        raise ValueError(
            f"{table.where(row)}: the time {table.days[row]!r} is not after the one before; sort=True (--sort) orders "
            "the rows, and where= (--where) chooses one of several series"
        )
    return steps


def _lengths(table: Table, steps: Floats) -> Ints:
    """Return how many intervals each step spans. The width of an interval is the longest that divides all steps."""
    ratios = steps / _width(steps)
    lengths = np.rint(ratios)
    _, frequencies = np.unique(lengths, return_counts=True)
    if frequencies[0] >= _RARE * frequencies.max() and lengths.sum() < 2**53:
        if _are_whole(ratios):
            return np.asarray(lengths.astype(np.int64))
        for division in range(2, _FINEST_DIVISION + 1):
            exact = division * steps / steps.min()
            if np.allclose(exact, np.rint(exact), rtol=1e-9, atol=0):
                return np.asarray(np.rint(exact).astype(np.int64))
    usual = steps / np.quantile(steps, 0.5, method="lower")
    row = int(np.argmax(np.abs(usual - np.maximum(np.rint(usual), 1)))) + 1
    raise ValueError(
        f"{table.where(row)}: the times are not evenly spaced, as from {table.days[row - 1]!r} to {table.days[row]!r}"
    )


def _width(steps: Floats) -> float:
    """Return the mean of the shortest steps."""
    return float(steps[steps < 1.5 * steps.min()].mean())


def _are_whole(ratios: Floats) -> bool:
    """Return whether steps, in multiples of the width, are all near whole numbers."""
    lengths = np.rint(ratios)
    return bool((np.abs(ratios - lengths) <= _JITTER + _DRIFT * lengths).all())


def _warn_of_holes(table: Table, lengths: Ints) -> None:
    rows = np.flatnonzero(lengths > 1)
    if not rows.size:
        return
    holes = [f"{lengths[row] - 1} after {table.days[row]!r} ({table.where(row)})" for row in rows[:_NAMED_HOLES]]
    if rows.size > _NAMED_HOLES:
        holes.append(f"and {rows.size - _NAMED_HOLES} more holes")
    warn_the_caller(
        f"{(lengths - 1).sum()} of {lengths.sum() + 1} intervals have no count: {', '.join(holes)}. The other rows "
        "were joined as if consecutive. If nothing arrived in those intervals, pass missing='zero' (--missing zero); "
        "missing='unknown' reads them as NaN"
    )
