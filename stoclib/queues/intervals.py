"""Replay interval counts into one exponential server, at a cost that does not grow with the counts.

Arrivals are assumed to be uniform within their interval. An interval then changes the number in the system as one
customer changes the backlog in Lindley's recursion: down by a depth, but not below 0, and then up by a rise.
"""

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Chunk, stream
from .replay import replay

_DEPTH_NANOSECONDS = 100.0  # the time that one core takes for one interval


def sample_waits(counts: Ints, load: float, size: int, rng: np.random.Generator) -> Floats:
    """Return the waits of `size` arrivals spread evenly over the trace, in order, in units of the mean gap."""
    departures = rng.poisson(counts.mean() / load, counts.size)  # potential departures, if the server were never idle
    depths = _depths(counts, departures, rng)
    rises = counts - departures + depths
    at_the_start = np.append(0.0, replay(depths, rises) + rises)

    numbers = (np.arange(size) + rng.random(size)) / size * counts.sum()
    intervals = np.searchsorted(np.cumsum(counts)[:-1], numbers, side="right")
    moments = rng.random(size)  # within the interval
    arrived = rng.binomial(np.maximum(counts[intervals] - 1, 0), moments)
    departed = rng.binomial(departures[intervals], moments)
    depths = _depths(arrived, departed, rng)
    found = np.maximum(at_the_start[intervals] - depths, 0.0) + arrived - departed + depths
    return np.asarray(rng.gamma(found, load))


def _depths(arrivals: Ints, departures: Ints, rng: np.random.Generator) -> Floats:
    """Sample how far each interval's queue length falls below its starting value.

    That is the net fall, if any, plus the depth below the lower of the interval's two ends (`cl/queues/depths.cl`).
    """

    def run(chunk: Chunk) -> None:
        chunk.launch(chunk.target.kernel("queues/depths", "depths"))

    depths = np.empty(arrivals.size)
    inputs = {
        "fewer": np.minimum(arrivals, departures).astype(float),
        "more": np.maximum(arrivals, departures).astype(float),
        "variates": rng.standard_exponential(arrivals.size),
    }
    stream(run, inputs, {"out": depths}, _DEPTH_NANOSECONDS)
    return np.asarray(depths + np.maximum(departures - arrivals, 0))
