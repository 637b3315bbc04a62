"""From the time stamps of a table or a log to the gaps between them."""

import numpy as np

from .._arrays import Floats
from ..fitting.messages import warn_the_caller
from . import date_warnings, instants
from .data_table import Table

_LARGE_SECONDS = 600  # a smaller step back may be a slow request
_LARGE_GAPS = 20  # where the unit is unknown, a large step back is this many median gaps,
_LARGE_SHARE = 0.05  # and this share of the whole span
_SHUFFLED_SHARE = 1 / 3  # if this share of the steps go back, the rows are in no order
_FEWEST_SHUFFLED = 5  # steps back


def gaps_of(table: Table, is_log: bool, sort: bool) -> Floats:
    """Return the gaps of the first column. If that reorders the rows, `table` is reordered."""
    if sort or is_log:  # a server writes a line when a request ends, and stamps it with its beginning
        _sort(table, sort)
    stamps = table.columns[0]
    gaps = instants.gaps(stamps)
    if gaps.min() < 0:
        raise ValueError(
            f"{table.where(int(np.argmax(gaps < 0)) + 1)}: timestamps must be in order, but this is earlier than the "
            "one before; sort=True (--sort) puts them in order"
        )
    if not table.has_dates:
        date_warnings.check_timestamps(stamps[0, 0], stamps[-1, 0])
    return gaps


def _sort(table: Table, was_asked: bool) -> None:
    steps = instants.gaps(table.columns[0])
    if steps.min() >= 0:
        return
    _check_steps_back(table, steps, was_asked)
    del steps
    order = np.lexsort(table.columns[0].T[::-1])
    table.reorder(order)


def _check_steps_back(table: Table, steps: Floats, was_asked: bool) -> None:
    """Warn of large steps against the order of the rows, which may be oldest first or newest first."""
    back = int(np.count_nonzero(steps < 0))
    forward = int(np.count_nonzero(steps > 0))
    is_newest_first = back > max(1, 2 * forward)
    against = forward if is_newest_first else back
    if was_asked and against >= max(_FEWEST_SHUFFLED, _SHUFFLED_SHARE * (back + forward)):
        return
    large = _large_step(table, steps)
    rows = np.flatnonzero(steps > large if is_newest_first else steps < -large)
    if not rows.size:
        return
    row = int(rows[np.abs(steps[rows]).argmax()])
    size = f"{abs(steps[row]):,.10g}{' s' if table.has_dates else ''}"
    warn_the_caller(
        f"{table.where(row + 1)}: the time steps {'forward' if is_newest_first else 'back'} by {size}, against the "
        f"order of the rest (large steps of this kind: {rows.size}). The time stamps were sorted, which is wrong if a "
        "clock was reset or a stamp is false; if the clocks changed, give timezone= (--timezone)"
    )


def _large_step(table: Table, steps: Floats) -> float:
    """Return the size, in the timestamps' unit, beyond which a step back is not ordinary disorder."""
    whole = table.columns[0][:, 0]
    unit = 1.0 if table.has_dates else date_warnings.epoch_unit(whole.min(), whole.max())
    if unit:
        return _LARGE_SECONDS * unit
    span = float(np.ptp(np.cumsum(np.append(0.0, steps))))
    sizes = np.sort(np.abs(steps[steps != 0]))
    return max(_LARGE_GAPS * float(sizes[(sizes.size - 1) // 2]), _LARGE_SHARE * span)
