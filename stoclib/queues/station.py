"""The side of a queue that serves: its servers and its capacity."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Ints
from .schedule import Schedule


class Station(NamedTuple):
    """The servers on duty in each period of a cycle (`levels`), the periods' `duration`, and the capacity.

    A fixed number of servers is a single period.
    """

    levels: Ints
    duration: float
    capacity: int | None

    @classmethod
    def of(cls, servers: Any, capacity: Any) -> "Station":
        """Check the user's arguments. An infinite capacity becomes None."""
        if isinstance(servers, Schedule):
            levels = servers.servers if np.ptp(servers.servers) else servers.servers[:1]
            station = cls(levels, servers.step, None)
        elif isinstance(servers, list | tuple) or np.ndim(servers):
            raise ValueError("servers must be a number, or a stoclib.Schedule(servers, step) if it changes with time")
        else:
            station = cls(np.array([min(arrays.count(servers, "servers"), 1 << 62)]), 1.0, None)

        if capacity is None or (isinstance(capacity, Real) and capacity == math.inf):
            return station
        limit = arrays.count(capacity, "capacity")
        if limit < station.servers:
            raise ValueError(
                f"capacity counts those in service too, so it must be at least servers, {station.servers}, not {limit}"
            )
        return station._replace(capacity=limit)

    @property
    def servers(self) -> int:
        """The most servers that are ever on duty."""
        return int(self.levels.max())

    @property
    def is_scheduled(self) -> bool:
        """Whether the number of servers changes."""
        return self.levels.size > 1

    @property
    def cycle(self) -> float:
        """The time after which a schedule repeats, or 0 without one."""
        return self.levels.size * self.duration * self.is_scheduled

    def most_work(self, longest_service: float) -> float:
        """Return a bound on the mean number of busy servers. Where a schedule falls, those in service work on."""
        falls = np.maximum(self.levels - np.roll(self.levels, -1), 0).sum()
        overtime = falls * longest_service / self.cycle if self.is_scheduled else 0.0
        return float(min(self.levels.mean() + overtime, self.servers))

    @property
    def has_waiting_room(self) -> bool:
        """Whether any customer can wait."""
        return self.is_scheduled or self.capacity != self.servers

    def check_size(self) -> None:
        """Refuse more servers or places than a steady state can be found for."""
        for name, number in ("servers", self.servers), ("capacity", self.capacity or 0):
            if number > _limits.QUEUE_LEVELS:
                raise ValueError(f"{name} is {number}, above the limit of {_limits.QUEUE_LEVELS}")

    def for_at_most(self, customers: int) -> "Station":
        """Return the station without the servers and the capacity that this many customers could never fill."""
        is_unlimited = self.capacity is None or self.capacity >= customers
        return Station(np.minimum(self.levels, customers), self.duration, None if is_unlimited else self.capacity)
