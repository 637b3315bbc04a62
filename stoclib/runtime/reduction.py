"""Sum the partial results of the work-items of a launch: the host half of `cl/common/reduce.cl`."""

import numpy as np
from numpy.typing import NDArray

from . import plan
from .execution import Target
from .memory import Buffer

PAIR = 2  # rows that represent one sum: its rounded value, and its rounding error


class Sums:
    """The totals of `batch` tables of `columns` columns, whose rows come from any number of launches.

    Columns from `first_maximum` on hold their largest entry instead. However many rows there are, the host waits
    once, and reads one pair of rows for each table.
    """

    def __init__(self, target: Target, batch: int, columns: int, first_maximum: int | None = None) -> None:
        self._target = target
        self._batch = batch
        self._columns = columns
        self._first_maximum = columns if first_maximum is None else first_maximum
        self._on_device: Buffer | None = None  # (batch, PAIR, columns)
        self._on_host: list[NDArray[np.float64]] = []  # each (batch, rows, columns)

    def add(self, table: Buffer, rows: int) -> None:
        """Queue the addition of a (batch, rows, columns) table. The next launch may reuse the buffer at once."""
        if plan.sums_on_host(self._target, rows):
            self._on_host.append(self._target.download(table, (self._batch, rows, self._columns), "sums"))
            return
        while rows > plan.REDUCTION_RUN:
            runs = -(-rows // plan.REDUCTION_RUN)
            shorter = self._target.empty(self._batch * runs * PAIR * self._columns)
            self._reduce(table, rows, shorter, accumulates=False)
            table = shorter
            rows = PAIR * runs
        accumulates = self._on_device is not None
        self._on_device = self._on_device or self._target.empty(self._batch * PAIR * self._columns)
        self._reduce(table, rows, self._on_device, accumulates)

    def result(self) -> NDArray[np.float64]:
        """Wait for the totals, and return them as (batch, columns) in float64."""
        tables = list(self._on_host)
        if self._on_device is not None:
            tables.append(self._target.download(self._on_device, (self._batch, PAIR, self._columns), "sums"))
        rows = tables[0] if len(tables) == 1 else np.concatenate(tables, axis=1)
        return combined(rows, self._first_maximum)

    def _reduce(self, table: Buffer, rows: int, pairs: Buffer, accumulates: bool) -> None:
        runs = -(-rows // plan.REDUCTION_RUN)
        self._target.kernel("common/reduce", "reduce").launch(
            plan.vectors(self._target, self._batch * runs, self._columns),
            batch=self._batch,
            rows=rows,
            run=plan.REDUCTION_RUN,
            columns=self._columns,
            first_maximum=self._first_maximum,
            accumulates=accumulates,
            table=table,
            pairs=pairs,
        )


def combined(table: NDArray[np.float64], first_maximum: int) -> NDArray[np.float64]:
    """Reduce a short (batch, rows, columns) table on the host to (batch, columns): sums, and then maxima."""
    if table.shape[1] == 1:
        return table[:, 0]
    with np.errstate(invalid="ignore", over="ignore"):
        totals: NDArray[np.float64] = np.add.reduce(table, axis=1)
    if first_maximum < table.shape[-1]:
        totals[:, first_maximum:] = np.maximum.reduce(table[:, :, first_maximum:], axis=1)
    return totals
