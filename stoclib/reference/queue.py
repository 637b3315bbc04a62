"""A queue replayed one arrival at a time, in absolute time: the serial version of `stoclib.replay`."""

import heapq
import math

import numpy as np

from .._arrays import Floats


def replay(gaps: Floats, services: Floats, servers: int = 1, capacity: int | None = None) -> Floats:
    """Return each arrival's wait, or NaN if it finds `capacity` others in the system."""
    waits = np.full(len(gaps), math.nan)
    free_at = [0.0] * servers  # a heap
    departures: list[float] = []  # a heap of the departure times of the customers in the system
    now = 0.0
    for k, (gap, service) in enumerate(zip(gaps.tolist(), services.tolist(), strict=True)):
        now += gap
        while departures and departures[0] <= now:
            heapq.heappop(departures)
        if len(departures) == capacity:
            continue
        start = max(now, free_at[0])
        heapq.heapreplace(free_at, start + service)
        heapq.heappush(departures, start + service)
        waits[k] = start - now
    return waits
