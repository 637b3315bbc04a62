"""Panels for a queue, and for a trace that was replayed through one."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.figures import CURVE_POINTS, Curve, Layer, Panel, Points, Scale
from ..fitting.sample_figures import envelope
from ..queues.queue import Queue
from ..queues.replay import replay


def panels(queue: Queue, gaps: Any) -> list[Panel]:
    """Return the distributions of the wait and of the number in the system. Any `gaps` add their replayed waits."""
    tail = 1e-4 * queue.wait_sf(0.0)  # the probability of the waits that are too long to draw
    longest_wait = queue.wait_ppf(1 - tail)
    times = np.linspace(0, longest_wait, CURVE_POINTS)
    layers: list[Layer] = []
    if gaps is not None:
        layers.append(_survival(replay(gaps, queue.service, servers=queue.servers, capacity=queue.capacity, rng=0)))
    layers.append(Curve(times, [queue.wait_sf(times)]))
    yscale: Scale = "log" if tail else "linear"
    wait = Panel("Wait", "time", "probability of a longer wait", layers, yscale=yscale)

    most_waiting = longest_wait / queue._mean_service * queue.servers
    lengths = np.unique(np.linspace(0, queue.capacity or 2 * queue.servers + most_waiting, CURVE_POINTS).round())
    pmf = Curve(lengths, [queue.length_pmf(lengths)], style="centred steps")
    return [wait, Panel("Length", "in the system", "share of the time", [pmf], yscale="log")]


def replay_panels(gaps: Floats, waits: Floats) -> list[Panel]:
    """Return the waits of a trace over time, and their distribution."""
    over_time = Panel("Waits", "time", "wait", [envelope(np.cumsum(gaps), waits)])
    return [over_time, Panel("Wait", "time", "probability of a longer wait", [_survival(waits)], yscale="log")]


def _survival(waits: Floats) -> Points:
    """Return the empirical survival function of the waits, without the lost arrivals, whose wait is NaN."""
    admitted = waits[~np.isnan(waits)]
    probabilities = np.geomspace(1 / admitted.size, 1, CURVE_POINTS)
    return Points(np.quantile(admitted, 1 - probabilities), probabilities)
