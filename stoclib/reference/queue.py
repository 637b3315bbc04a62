"""A queue replayed event by event, with an explicit waiting line: the serial version of `stoclib.replay`."""

import heapq
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from .._arrays import Floats


def replay(
    gaps: Floats,
    services: Floats,
    servers: int | Sequence[int] = 1,
    capacity: int | None = None,
    patiences: Floats | None = None,
    step: float = math.inf,
) -> Floats:
    """Return each arrival's wait: NaN if it finds `capacity` others in the system, and infinity if it gives up.

    A sequence of `servers` is a schedule, in which each number holds for the time `step`.
    """
    levels = np.atleast_1d(servers).tolist()
    arrivals = np.cumsum(gaps).tolist()
    deadlines = [math.inf] * len(gaps) if patiences is None else (arrivals + patiences).tolist()
    waits = np.full(len(gaps), math.inf)  # until the customer is served or lost
    line: deque[int] = deque()
    departures: list[float] = []  # a heap of the times at which the services in progress end
    arrived = 0
    steps_passed = 0
    while arrived < len(gaps) or line:
        next_arrival = arrivals[arrived] if arrived < len(gaps) else math.inf
        next_departure = departures[0] if departures else math.inf
        next_step = (steps_passed + 1) * step
        now = min(next_arrival, next_departure, next_step)
        if now == next_step:
            steps_passed += 1
        elif now == next_departure:
            heapq.heappop(departures)
        else:
            if capacity is not None and len(departures) + sum(deadlines[k] > now for k in line) >= capacity:
                waits[arrived] = math.nan
            else:
                line.append(arrived)
            arrived += 1

        while line and len(departures) < levels[steps_passed % len(levels)]:
            first = line.popleft()
            if now <= deadlines[first]:
                waits[first] = now - arrivals[first]
                heapq.heappush(departures, now + float(services[first]))
    return waits
