"""Replay a trace into a queue: the host half of `cl/queues/lindley.cl` and `cl/queues/servers.cl`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints, Seed
from ..arrivals.counts.data import Counts
from ..hmm.events import summarise
from ..runtime import Loan, Operator, Place, Scan, Target, plan, target
from . import serving
from .durations import Durations
from .simulated import customers
from .sources import CountTrace
from .station import Station

_LINDLEY = Operator("queues/lindley", rows=2, length=2)
_SHORTEST_PARTITION = 512  # arrivals; most queues forget their past in fewer
_ARRIVALS_PER_STATE_ENTRY = 8  # a longer state vector takes longer to forget, so it needs longer partitions
_PARALLEL_ROUNDS = 3  # in the first rounds, all partitions that guessed wrongly are repeated at once
_SERVICES_SAMPLED = 256  # for a typical service time


class Customers(NamedTuple):
    """Each arrival's gap, service time and patience. A time that all arrivals have may be one number."""

    gaps: Floats
    services: Floats | float
    patiences: Floats | float = math.inf

    def replayed(self, station: Station) -> Floats:
        """Return each customer's wait at a station that starts empty."""
        waits = np.empty(self.gaps.size)
        if not waits.size:
            return waits
        station = station.for_at_most(waits.size)
        is_patient = isinstance(self.patiences, float) and self.patiences == math.inf
        if station.servers == 1 and is_patient and not (station.capacity or station.is_scheduled):
            _at_one_server(self, station, waits)
        else:
            _at_any_station(self, station, waits)
        return waits

    def typical_time(self) -> float:
        """Return the median of a sample of the positive service times, which no outlier can move."""
        services = np.ravel(self.services)
        sample = services[:: max(services.size // _SERVICES_SAMPLED, 1)]
        positive = np.sort(sample[(sample > 0) & (sample < math.inf)])
        return float(positive[(positive.size - 1) // 2]) if positive.size else 0.0

    def tolerance(self, station: Station) -> float:
        """Return the largest difference at which two times count as equal."""
        return serving.tolerance(target(), station, self.typical_time(), self.gaps)

    def check(self, device: Target) -> None:
        """Raise ValueError if a time is invalid, or if the sum of the times overflows the device's type."""
        services = np.broadcast_to(self.services, self.gaps.shape)
        with np.errstate(over="ignore"):
            total = summarise(self.gaps, "x").total + summarise(services, "service").total
        if not total < float(np.finfo(device.dtype).max):
            raise ValueError(f"the times add up to more than {device.dtype} holds: give them in a larger unit")

    @contextmanager
    def lent(self, device: Target, part: slice, waits: Floats) -> Iterator[dict[str, Any]]:
        """Yield the kernels' arguments for a part of the customers. On exit, that part of `waits` holds the result."""
        with Loan(device) as loan:
            arguments = {"count": waits[part].size, "gaps": loan.input(self.gaps[part], "gaps")}
            for name, times in ("service", self.services), ("patience", self.patiences):
                if isinstance(times, float):
                    arguments.update({f"{name}s": None, name: times})
                else:
                    arguments.update({f"{name}s": loan.input(times[part], name), name: 0.0})
            yield {**arguments, "waits": loan.output(waits[part], "waits")}


def replay(
    x: Any, service: Any, *, servers: Any = 1, capacity: int | None = None, patience: Any = None, rng: Seed = None
) -> Floats:
    """Return the waits of a trace's arrivals, first come, first served.

    The system starts empty. A departure at the same instant as an arrival happens first.

    Parameters
    ----------
    x : array_like of shape (n,), or Counts
        `x[k]` is the gap before arrival k. The arrivals of `Counts` are spread at random within their intervals.
    service : float, PhaseType, frozen SciPy distribution or array_like
        A constant, or a distribution to draw from, in the unit of the gaps. Beside an array of gaps, an array has one
        time for each arrival. Beside `Counts`, it is a pool to draw from.
    servers : int or Schedule
        The number of parallel servers.
    capacity : int, optional
        The maximum number of customers in the system, including those in service. Further arrivals are lost.
    patience : float, PhaseType, frozen SciPy distribution or array_like, optional
        A customer gives up if its service has not started within this time. It takes the forms of `service`.
    rng : int or numpy.random.Generator, optional
        Seeds whatever is drawn.

    Returns
    -------
    ndarray of shape (n,)
        The time until each arrival's service starts; NaN if it was lost, and infinity if it gave up.

    Raises
    ------
    ValueError
        If a time is negative or not finite, or the lengths differ.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.replay([1, 1, 1, 1], service=3.5, capacity=3)
    array([0. , 2.5, 5. , nan])
    >>> stoclib.replay([1, 1, 1, 1], service=3.5, patience=4)
    array([0. , 2.5, inf, 4. ])
    """
    station = Station.of(servers, capacity)
    return drawn_customers(x, service, patience, rng).replayed(station)


def drawn_customers(x: Any, service: Any, patience: Any, rng: Seed) -> Customers:
    """Check the arguments of `replay`, and draw the times that are random."""
    generator = arrays.independent_generator(rng)
    gaps = _spread(CountTrace(x), generator) if isinstance(x, Counts) else arrays.floats(x, "x", 1)
    paired = None if isinstance(x, Counts) else gaps.size
    services = Durations(service, "service", paired)
    patiences = Durations(math.inf if patience is None else patience, "patience", paired)
    patiences.check()
    return Customers(gaps, services.for_each(gaps.size, generator), patiences.for_each(gaps.size, generator))


def _spread(source: CountTrace, rng: np.random.Generator) -> Floats:
    """Return the gaps of arrivals that are spread at random within their intervals."""
    gaps = np.empty(source.size)
    if not gaps.size:
        return gaps
    device = target()
    drawer = customers.of_gaps(device, 1, source, rng)
    length = plan.blocks(device, 1, customers.cost(source), "these counts").length
    for part in _parts(gaps.size, length):
        with Loan(device) as loan:
            drawer.fill(loan.output(gaps[part], "gaps"), part.start, gaps[part].size)
    return gaps


def _parts(count: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, count, length))


def _at_one_server(trace: Customers, station: Station, waits: Floats) -> None:
    device = target()
    runs = plan.runs(device, waits.size, plan.Cost(nanoseconds=4.0, loops=1))
    settings = {"length": runs.length, "tolerance": trace.tolerance(station)}
    entering = np.zeros((2, _LINDLEY.length))  # a scan takes the vectors at both ends, and reads the first
    for part in _parts(waits.size, runs.chunk):
        partitions = runs.partitions(waits[part].size)
        grid = runs.grid(device, partitions)
        scan = Scan(device, _LINDLEY, 1, partitions)
        with trace.lent(device, part, waits) as arguments:
            del arguments["patiences"], arguments["patience"]
            device.kernel(_LINDLEY.template, "begin_empty").launch(grid, maps=scan.maps, **settings, **arguments)
            boundaries = scan.vectors(Place(device.upload(entering, name="backlog")))
            device.kernel(_LINDLEY.template, "add_backlog").launch(grid, boundaries=boundaries, **settings, **arguments)
            entering[0] = device.download(boundaries[partitions * _LINDLEY.length :], (_LINDLEY.length,), "backlog")
        if not np.isfinite(entering).all():
            trace.check(device)


def _at_any_station(trace: Customers, station: Station, waits: Floats) -> None:
    device = target()
    trace.check(device)
    empty = serving.empty_state(station)
    # A partition cannot guess the time of day, which a schedule needs.
    shortest = None if station.is_scheduled else max(_SHORTEST_PARTITION, _ARRIVALS_PER_STATE_ENTRY * empty.size)
    runs = plan.guessed_runs(device, waits.size, serving.cost(station), shortest, "this many servers or waiting places")
    settings = serving.arguments(device, station, trace.typical_time())
    settings.update(serving.NO_RESTART, each=runs.length, tolerance=trace.tolerance(station))
    state = empty
    for part in _parts(waits.size, runs.chunk):
        guesses = np.tile(empty, (runs.partitions(waits[part].size) + 1, 1))
        guesses[0] = state
        with trace.lent(device, part, waits) as arguments:
            state = _until_guesses_hold(runs, guesses, max(shortest or 0, runs.length // 16), {**arguments, **settings})


def _until_guesses_hold(runs: plan.ShortRuns, guesses: Floats, last: int, arguments: dict[str, Any]) -> Floats:
    """Replay a chunk, and return the state that it leaves. `guesses` is (partition + 1, state); the first is right.

    The first round only improves the guesses, from the `last` customers of each partition.
    """
    device = target()
    partitions = len(guesses) - 1
    size = arguments["size"]
    states = {"found": device.upload(guesses, name="guesses"), "left": device.empty(partitions * size)}

    is_wrong = np.ones(partitions + 1, bool)  # the last stands for the end
    rounds = 0 if partitions > 1 else 1
    while is_wrong[:-1].any():
        chosen = _partitions_to_repeat(is_wrong[:-1], rounds)
        jobs = {"jobs": chosen.size, "partitions": device.upload(chosen, np.int32, "partitions"), **states}
        has_changed = device.empty(chosen.size)
        device.kernel("queues/servers", "serve").launch(
            runs.grid(device, chosen.size), last=runs.length if rounds else last, **jobs, **arguments
        )
        device.kernel("queues/servers", "hand_over").launch(
            plan.each(device, chosen.size), size=size, servers=arguments["servers"], has_changed=has_changed, **jobs
        )
        is_wrong[chosen] = not rounds and last < runs.length
        is_wrong[chosen + 1] |= device.download(has_changed, chosen.shape, "changes") > 0
        rounds += 1
    return device.download(states["found"][partitions * size :], (size,), "state")


def _partitions_to_repeat(is_wrong: Any, rounds: int) -> Ints:
    """Return the indices of the partitions to replay in the next round.

    In a long busy period each partition depends on the previous one. So after a few rounds, only the first of each run
    of wrong partitions is repeated.
    """
    if rounds < _PARALLEL_ROUNDS:
        return np.flatnonzero(is_wrong)
    follows_a_right_one = np.append(True, ~is_wrong[:-1])
    return np.flatnonzero(is_wrong & follows_a_right_one)
