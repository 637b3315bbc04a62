"""The states and the arguments of the kernel that serves customers: the host half of `cl/queues/servers.cl`."""

import math
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import Field, Record, Target, plan
from .station import Station

HEADER = Record(
    "Header",
    Field("on_duty", "real", "servers"),
    Field("period", "real", "of the schedule"),
    Field("period_end", "real"),
    Field("last_departure", "real", "of all customers so far"),
)
NO_RESTART = {"restart": 1 << 30, "trace_length": 0}  # no block has so many customers

_RELATIVE_TOLERANCE = 1e-9  # times that differ by this fraction of a typical time are equal
_COARSEST_ROUNDING = 2.0**-20  # of time stamps in seconds since 1970, for centuries to come
_STAMPS_EXAMINED = 256
_LONG_GAP = 4.0  # in typical times; the kernel shortens an idle time that is longer


def empty_state(station: Station) -> Floats:
    """Return the state of an empty system at time 0, as a row that `cl/queues/servers.cl` describes."""
    header = HEADER.row(on_duty=station.servers, period=station.levels.size - 1, period_end=0.0, last_departure=0.0)
    off_duty = np.zeros(station.servers if station.is_scheduled else 0)
    places = _heap_of_zeros(station.capacity) if station.capacity else np.empty(0)
    return np.concatenate([header, _heap_of_zeros(station.servers), off_duty, places])


def _heap_of_zeros(size: int) -> Floats:
    return np.where(np.arange(1 << size.bit_length()) <= size, 0.0, np.inf)


def cost(station: Station) -> plan.Cost:
    """Return the cost of serving one customer."""
    depth = station.servers.bit_length() + (station.capacity or 0).bit_length()
    heaps = 1 + station.is_scheduled + bool(station.capacity)
    size = 2 * (station.servers + (station.capacity or 0))
    beyond_the_cache = max(size.bit_length() - 13, 0)  # the depths of the heaps that a core must wait for
    return plan.Cost(
        7.0 * heaps + 2.5 * depth + 15.0 * beyond_the_cache, reals=size, loops=8 + depth + 8 * station.is_scheduled
    )


def tolerance(device: Target, station: Station, typical_time: float, gaps: Floats | None = None) -> float:
    """Return the largest difference at which two times still count as equal.

    Gaps that are differences of large time stamps carry the stamps' rounding errors. Their last bits are then all 0,
    which shows how large those errors are.
    """
    if station.is_scheduled:
        typical_time = min(typical_time, station.duration)
    # In float32, rounding sets the tolerance. The kernel's clock runs for many gaps, which are long with few servers.
    computing = max(_RELATIVE_TOLERANCE, (16 + 256 / station.servers) * device.eps) * typical_time
    last = np.empty(0) if gaps is None else gaps[-_STAMPS_EXAMINED:]
    last = last[np.isfinite(last) & (last > 0)]
    if not last.size:
        return computing
    fractions, exponents = np.frexp(last)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    lowest_bit = float(np.ldexp((digits & -digits).astype(float), exponents - 53).min())
    is_rounding = lowest_bit <= min(_COARSEST_ROUNDING, 1e-3 * typical_time)
    return max(computing, 2 * lowest_bit * is_rounding)


def arguments(device: Target, station: Station, typical_time: float) -> dict[str, Any]:
    """Return the kernel's arguments that describe the station. `typical_time` is about a service time."""
    empty = empty_state(station)
    return {
        "servers": station.servers,
        "capacity": station.capacity or 0,
        "levels": device.upload(station.levels, np.int32, "schedule"),
        "periods": station.levels.size,
        "duration": station.duration,
        "long_gap": _LONG_GAP * typical_time or math.inf,
        "size": empty.size,
        "empty": device.upload(empty, name="empty state"),
    }
