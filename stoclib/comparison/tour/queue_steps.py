"""The tour's steps for the kernels in `cl/queues/`."""

import numpy as np

from ...queues import intervals
from ...queues.replay import replay
from ...reference import queue
from .steps import TIMES, Comparisons, exponential_times, large_step, step


@step
def replay_one_server() -> Comparisons:
    gaps = np.resize(TIMES, 300)
    services = 0.9 * gaps[::-1]
    yield replay(gaps, services), queue.replay(gaps, services)


@step
def replay_with_a_capacity() -> Comparisons:
    services = np.full(TIMES.size, 2.9)
    yield replay(TIMES, services, servers=2, capacity=4), queue.replay(TIMES, services, 2, 4)


@step
def replay_counts() -> Comparisons:
    found = intervals.sample_waits(np.arange(9), 0.8, 5, np.random.default_rng(0))
    yield found, [0, 1.0962589872416, 0.69596585913327, 6.2782816884917, 3.7580828722259]


@large_step
def large_replay() -> Comparisons:
    """Long enough for partitions, whose guesses that they start empty are mostly wrong."""
    gaps = np.ceil(8 * exponential_times(20_000)) / 8  # eighths add up without rounding, in float32 too
    services = 1.75 * gaps[::-1]
    yield replay(gaps, services, servers=2), queue.replay(gaps, services, 2)
