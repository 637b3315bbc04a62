"""Replay counts into one exponential server, at a cost that does not grow with the counts.

Arrivals are taken to lie anywhere in their interval. An interval then moves the number in the system like one customer
moves a backlog in Lindley's recursion: down by a depth, but not below 0, and then up by a rise.
"""

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Chunk, stream
from .replay import replay

_DEPTH_NANOSECONDS = 100.0


def sample_waits(counts: Ints, load: float, size: int, rng: np.random.Generator) -> Floats:
    """Return the waits of `size` arrivals from all over, in their order and in mean gaps."""
    departures = rng.poisson(counts.mean() / load, counts.size)  # that the server could make
    depths = _depths(counts, departures, rng)
    rises = counts - departures + depths
    at_the_start = np.append(0.0, replay(depths, rises) + rises)

    numbers = (np.arange(size) + rng.random(size)) / size * counts.sum()
    intervals = np.searchsorted(np.cumsum(counts)[:-1], numbers, side="right")
    moments = rng.random(size)  # within the interval
    came = rng.binomial(np.maximum(counts[intervals] - 1, 0), moments)
    went = rng.binomial(departures[intervals], moments)
    depths = _depths(came, went, rng)
    found = np.maximum(at_the_start[intervals] - depths, 0.0) + came - went + depths
    return np.asarray(rng.gamma(found, load))


def _depths(arrivals: Ints, departures: Ints, rng: np.random.Generator) -> Floats:
    def run(chunk: Chunk) -> None:
        chunk.launch(chunk.target.kernel("queues/depths", "depths"))

    depths = np.empty(arrivals.size)
    inputs = {"arrivals": arrivals.astype(float), "departures": departures.astype(float)}
    stream(run, {**inputs, "variates": rng.standard_exponential(arrivals.size)}, {"out": depths}, _DEPTH_NANOSECONDS)
    return np.asarray(np.maximum(depths, departures - arrivals))  # which float32 may round past
