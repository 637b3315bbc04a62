"""From the time stamps of a table or a log to the gaps between them."""

import numpy as np

from .._arrays import Floats
from . import date_warnings, instants
from .data_table import Table


def gaps_of(table: Table, is_log: bool, sort: bool) -> Floats:
    """Return the gaps of the first column. If that reorders the rows, `table` is reordered."""
    if sort or is_log:  # a server writes a line when a request ends, and stamps it with its beginning
        whole, fraction = table.columns[0].T
        table.reorder(np.lexsort((fraction, whole)))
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
