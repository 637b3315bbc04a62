"""Panels for a queue, and for a trace that was replayed through one."""

import copy
import math
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.figures import CURVE_POINTS, Curve, Layer, Panel, Points
from ..fitting.messages import quietly
from ..fitting.sample_figures import envelope
from ..queues.queue import Queue
from ..queues.replay import replay

_SMALLEST_SHARE = 1e-9  # of the commonest length; rarer ones would squeeze the rest of the picture


def panels(queue: Queue, trace: Any) -> list[Panel]:
    """Return the distributions of the wait and of the number in the system. A `trace` adds its replayed waits."""
    layers: list[Layer] = []
    if trace is not None:
        system = {"servers": queue.servers, "capacity": queue.capacity, "patience": queue.patience}
        layers.append(_survival(replay(trace, queue.service, **system, rng=0)))

    if queue.method != "exact":  # an error of a few percent does not show
        with quietly():
            queue = copy.copy(queue)
        queue._effort /= 16
    with quietly():
        # The probability of the waits that are too long to draw.
        tail = (1e-4 if queue.method == "exact" else 1e-3) * queue.wait_sf(0.0)
        longest_wait = queue.wait_ppf(1 - tail) if 1 - tail < 1 else 0.0
        times = np.linspace(0, longest_wait, CURVE_POINTS)
        layers.append(Curve(times, [queue.wait_sf(times)]))

        demand = queue._demand
        servers = min(queue._station.servers, demand.source.size or math.inf)
        most_waiting = longest_wait * max(servers / demand.service.mean, demand.source.rate)
        lengths = np.unique(np.linspace(0, queue.capacity or 2 * servers + most_waiting, CURVE_POINTS).round())
        shares = queue.length_pmf(lengths)
    wait = Panel("Wait", "time", "probability of a longer wait", layers, yscale="log" if tail else "linear")
    is_shown = shares > _SMALLEST_SHARE * shares.max()
    pmf = Curve(lengths[is_shown], [shares[is_shown]], style="centred steps")
    return [wait, Panel("Length", "in the system", "share of the time", [pmf], yscale="log")]


def replay_panels(gaps: Floats, waits: Floats) -> list[Panel]:
    """Return the waits of a trace over time, and their distribution."""
    over_time = Panel("Waits", "time", "wait", [envelope(np.cumsum(gaps), np.where(np.isinf(waits), np.nan, waits))])
    return [over_time, Panel("Wait", "time", "probability of a longer wait", [_survival(waits)], yscale="log")]


def _survival(waits: Floats) -> Points:
    """Return the empirical survival function of the waits of the served."""
    served = waits[np.isfinite(waits)]
    probabilities = np.geomspace(1 / served.size, 1, CURVE_POINTS)
    return Points(np.quantile(served, 1 - probabilities), probabilities)
