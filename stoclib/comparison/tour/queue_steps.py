"""The tour's steps for the kernels in `cl/queues/`."""

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...arrivals.map import BMAP
from ...queues import intervals
from ...queues.demand import Demand
from ...queues.durations import Durations
from ...queues.replay import replay
from ...queues.schedule import Schedule
from ...queues.simulated import customers
from ...queues.simulated.pipeline import Pipeline
from ...queues.simulated.tallies import BusyTally, LateTally, LengthTally, Tally, WaitTally
from ...queues.sources import source_of
from ...queues.station import Station
from ...reference import queue
from ...runtime import target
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
def drawn_customers() -> Comparisons:
    """The first gaps of each kind of arrivals, and draws from a pool, in the second of two runs."""

    def drawn(drawer: customers.Drawer) -> Floats:
        times = target().empty(2 * 5)
        drawer.fill(times, 0, 5)
        return np.asarray(target().download(times, (2, 5))[1])

    rng = np.random.default_rng(0)
    batches = BMAP([[[-3, 1], [1, -2]], [[1, 0], [0, 0]], [[0, 1], [1, 0]]])
    yield (
        drawn(customers.of_gaps(target(), 2, source_of(0.5), rng)),
        [1.189708215641, 8.413086732666, 1.573746155467, 0.3987311734059, 1.515738083286],
    )
    yield (
        drawn(customers.of_gaps(target(), 2, source_of(batches), rng)),
        [0.3089957932657, 0, 0.4379385959682, 0.09245427444227, 0.9282915394256],
    )
    yield (
        drawn(customers.of_gaps(target(), 2, source_of(Counts([0, 2, 0, 4], 1)), rng)),
        [1.235996823623, 0.1392403511357, 1.673648458682, 0.1448810891755, 0.7132635425992],
    )
    yield drawn(customers.of_durations(target(), 2, Durations(np.arange(99), "service"), rng)), [3, 81, 79, 98, 87]


@step
def simulated_queue() -> Comparisons:
    """Impatient customers under a schedule. Eighths add up without rounding, in float32 too."""
    gaps, services, patiences = np.ceil(8 * np.array([TIMES, 3 * TIMES[::-1], 2 * np.roll(TIMES, 7)])) / 8
    waits = queue.replay(gaps, services, [3, 0, 2], 5, patiences, step=4)
    is_served = np.isfinite(waits)
    arrivals = np.cumsum(gaps)
    stays = np.where(is_served, waits + services, patiences * np.isinf(waits))

    def tallied(tally: Tally) -> Floats:
        station = Station.of(Schedule([3, 0, 2], 4), 5)
        return np.asarray(Pipeline(Demand(gaps, services, patiences, 0), station, tally, 2).advance(gaps.size)[1])

    columns = [0, WaitTally.LOST, WaitTally.GAVE_UP, WaitTally.TIME_WAITING]
    totals = [np.sum(waits == 0), np.isnan(waits).sum(), np.isinf(waits).sum(), waits[is_served].sum()]
    yield tallied(WaitTally(1.0))[columns], totals
    yield tallied(LateTally(0.5, 3, 4.0))[LateTally.LATE], np.bincount((arrivals // 4 % 3).astype(int), ~(waits <= 0.5))
    work = BusyTally(3, 4.0)
    yield 4 * work.busy_periods(tallied(work)[None]).sum(), services[is_served].sum()
    yield tallied(LengthTally(8)) @ np.arange(8), np.minimum(stays, arrivals[-1] - arrivals).sum()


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
