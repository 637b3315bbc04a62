"""A stretch of a trace in one buffer of one device, and the two phases of a pass over it.

    1. `multiply` finds the matrix of each segment of the shard.
       A scan then turns those into the forward and backward vectors at every boundary.
    2. `add_counts` goes through each partition again from those vectors, and adds up the expected counts.

Both methods only queue kernels, which a subclass chooses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Ints
from ..runtime import Buffer, Kernel, Loan, Operator, Scan, Sums, plan
from .family import Batch

PACKING_RUN = 256  # steps that one work-item of `cl/hmm/pack.cl` takes
_MAX_POOLED = 1 << 22  # reals; fresh memory costs as much as a pass, but a larger trace would fill the pool

Reader = Callable[[], tuple[list[NDArray[Any]], Ints]]  # returns a shard's columns, and where traces start in it


class Shard:
    """The events that `read` returns, with durations in multiples of `unit`, partitioned according to `cut`."""

    def __init__(self, cut: plan.Partitioning, read: Reader, unit: float, is_resident: bool) -> None:
        self.cut = cut
        self.target = cut.target
        self._read = read
        self._unit = unit
        self._is_resident = is_resident
        self._packed: Buffer | None = None

    def multiply(self, batch: Batch, models: Buffer) -> Scan:
        """Queue the first phase, and return the scan over the segments' matrices."""
        raise NotImplementedError

    def add_counts(self, batch: Batch, boundaries: Buffer, sums: Sums) -> Floats | None:
        """Queue the second phase. Returns the record, as (event, state), if one was asked for."""
        raise NotImplementedError

    def packed(self) -> Buffer:
        """Return the events in tiles, moving them to the device if they are not there."""
        if self._packed is not None:
            return self._packed
        cut = self.cut
        columns, starts = self._read()
        reals = cut.stored_tiles * cut.steps * cut.width * len(columns)
        packed = self.target.empty(reals, pooled=reals <= _MAX_POOLED)
        for index in range(len(columns)):
            self._pack(columns, index, packed)
        if starts.size:
            self._packing_kernel("mark").launch(
                plan.each(self.target, starts.size),
                count=cut.events,
                partitions=cut.partitions,
                columns=len(columns),
                marks=starts.size,
                starts=starts,
                packed=packed,
            )
        if self._is_resident:
            self._packed = packed
        return packed

    def _pack(self, columns: list[NDArray[Any]], index: int, packed: Buffer) -> None:
        column = columns[index]
        unit = self._unit if index == 0 else 1.0  # only the first column is a duration
        if self.target.dtype == np.float32:  # the user's unit may be outside the range of float32
            column = column / np.float64(unit)
            unit = 1.0
        runs = -(-self.cut.steps // PACKING_RUN)
        with Loan(self.target) as loan:
            self._packing_kernel("pack").launch(
                plan.each(self.target, self.cut.stored_tiles * runs),
                count=self.cut.events,
                partitions=self.cut.partitions,
                column=index,
                columns=len(columns),
                unit=unit,
                raw=loan.input(column, "trace"),
                packed=packed,
            )

    def _packing_kernel(self, name: str) -> Kernel:
        return self.target.kernel("hmm/pack", name, width=self.cut.width)


def link_operator(states: int) -> Operator:
    """Return the scan of `cl/hmm/link.cl`, whose vectors have an exponent after their entries."""
    return Operator("hmm/link", rows=states, length=states + 1, directions=2)
