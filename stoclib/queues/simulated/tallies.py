"""What a simulation keeps of its customers: the host half of `cl/queues/tallies.cl`.

A tally turns blocks of customers into a table with one row for each run. Rows of the same run may be added up.
"""

from typing import Any, ClassVar

import numpy as np

from ..._arrays import Floats
from ...runtime import Buffer, Target
from .histogram import BINS


class Tally:
    """A kernel, the arguments of a block that it reads, and the tables that it adds to."""

    kernel: ClassVar[str]
    reads: ClassVar[tuple[str, ...]]
    nanoseconds: ClassVar[float]  # for a customer

    def lasting_arguments(self, device: Target, phases: Floats) -> dict[str, Any]:
        """Return the kernel's other arguments, which last as long as the runs. Those start at `phases` of the cycle."""
        raise NotImplementedError

    def columns(self) -> dict[str, tuple[int, Any]]:
        """Return the number of columns and the type of each table, by the name of its argument."""
        raise NotImplementedError

    def congestion(self, table: Floats) -> Floats:
        """Return totals, (run, kind), that would still change if the queue were still filling up."""
        raise NotImplementedError

    def zeros(self, device: Target, runs: int) -> dict[str, Buffer]:
        """Return new tables on the device."""
        return {
            name: device.upload(np.zeros(runs * count, dtype), dtype, name)
            for name, (count, dtype) in self.columns().items()
        }

    def download(self, device: Target, runs: int, tables: dict[str, Buffer]) -> Floats:
        """Return the tables side by side, as (run, column)."""
        shapes = self.columns()
        return np.hstack([device.download(tables[name], (runs, shapes[name][0]), name) for name in shapes])


class WaitTally(Tally):
    """The histograms of the waits and the responses in multiples of `unit`, and the columns named below."""

    kernel = "count_waits"
    reads = ("services", "service", "patiences", "patience", "tolerance")
    nanoseconds = 5.0
    WAITS = slice(0, BINS)
    RESPONSES = slice(BINS, 2 * BINS)
    LOST, GAVE_UP, TIME_WAITING, TIME_IN_SERVICE, TIME_IN_VAIN = range(2 * BINS, 2 * BINS + 5)

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def lasting_arguments(self, device: Target, phases: Floats) -> dict[str, Any]:
        return {"unit": self.unit}

    def columns(self) -> dict[str, tuple[int, Any]]:
        return {"counts": (2 * BINS + 2, np.int32), "sums": (3, None)}

    def congestion(self, table: Floats) -> Floats:
        return table[:, [self.TIME_WAITING, self.LOST, self.GAVE_UP]]


class LateTally(Tally):
    """For each of `periods` periods of a cycle: the arrivals, and those whose service does not start within `wait`."""

    kernel = "count_late"
    reads: ClassVar[tuple[str, ...]] = ("gaps", "tolerance", "restart", "trace_length")
    nanoseconds = 3.0
    ARRIVALS = slice(0, None, 2)
    LATE = slice(1, None, 2)

    def __init__(self, wait: float, periods: int = 1, duration: float = 1.0) -> None:
        self._settings = {"longest_wait": wait, "periods": periods, "duration": duration}
        self._periods = periods

    def lasting_arguments(self, device: Target, phases: Floats) -> dict[str, Any]:
        clocks = np.column_stack([np.zeros(phases.size), phases])
        return {**self._settings, "clocks": device.upload(clocks, name="clocks")}

    def columns(self) -> dict[str, tuple[int, Any]]:
        return {"counts": (2 * self._periods, np.int32)}

    def congestion(self, table: Floats) -> Floats:
        return np.asarray(table[:, self.LATE].sum(axis=1, keepdims=True))


class BusyTally(LateTally):
    """The time that servers work in each period of a cycle, in the form that `busy_periods` reads."""

    kernel = "time_services"
    reads = ("gaps", "services", "service", "restart", "trace_length")
    nanoseconds = 30.0

    def __init__(self, periods: int, duration: float) -> None:
        self._settings = {"periods": periods, "duration": duration}
        self._periods = periods

    def columns(self) -> dict[str, tuple[int, Any]]:
        return {"changes": (self._periods, np.int32), "parts": (self._periods + 1, None)}

    def busy_periods(self, table: Floats) -> Floats:
        """Return the work in each period, in all runs together. Its unit is the duration of a period."""
        changes, parts, wraps = np.split(table.sum(axis=0), [self._periods, 2 * self._periods])
        return np.asarray(wraps + np.cumsum(changes) - parts)


class LengthTally(Tally):
    """The time with each number of customers in the system, below `slots`, which is a power of two."""

    kernel = "time_lengths"
    reads = ("gaps", "services", "service", "patiences", "patience", "restart", "trace_length")
    nanoseconds = 50.0

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def lasting_arguments(self, device: Target, phases: Floats) -> dict[str, Any]:
        empty_heaps = np.full((phases.size, self.slots), np.inf)
        empty_heaps[:, 0] = 0.0
        return {"slots": self.slots, "departures": device.upload(empty_heaps, name="departures")}

    def columns(self) -> dict[str, tuple[int, Any]]:
        return {"stays": (self.slots, None)}

    def congestion(self, table: Floats) -> Floats:
        return np.asarray(table @ np.arange(self.slots))[:, None]
