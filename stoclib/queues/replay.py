"""Replay a trace into a queue: the host half of `cl/queues/lindley.cl` and `cl/queues/servers.cl`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints, Seed
from ..hmm.events import summarise
from ..phase_type.distribution import PhaseType
from ..runtime import Loan, Operator, Place, Scan, Target, plan, target
from . import system

_LINDLEY = Operator("queues/lindley", rows=2, length=2)
_STEP_NANOSECONDS = 10.0  # with several servers
_SERVER_NANOSECONDS = 0.5  # added to a step by each server
_UNLIMITED = -1  # as a number of waiting places
_SHORTEST_PARTITION = 512  # arrivals; most queues forget their past in fewer
_ARRIVALS_PER_STATE_ENTRY = 8  # a longer state vector takes longer to forget, so it needs longer partitions
_PARALLEL_ROUNDS = 3  # in the first rounds, all partitions that guessed wrongly are repeated at once


class _ReplayTrace(NamedTuple):
    """Each arrival's gap and service time, and the output array for its wait."""

    gaps: Floats
    services: Floats | float
    waits: Floats

    def chunks(self, length: int) -> Iterator["_ReplayTrace"]:
        """Yield consecutive parts of at most `length` arrivals."""
        for start in range(0, self.gaps.size, length):
            part = slice(start, start + length)
            services = self.services if isinstance(self.services, float) else self.services[part]
            yield _ReplayTrace(self.gaps[part], services, self.waits[part])

    @contextmanager
    def lent(self, device: Target) -> Iterator[dict[str, Any]]:
        """Yield the kernel arguments that `cl/queues/trace.cl` describes. On exit, `waits` holds the result."""
        with Loan(device) as loan:
            arguments = {"count": self.gaps.size, "gaps": loan.input(self.gaps, "gaps")}
            if isinstance(self.services, float):
                arguments.update(services=None, service=self.services)
            else:
                arguments.update(services=loan.input(self.services, "services"), service=0.0)
            yield {**arguments, "waits": loan.output(self.waits, "waits")}

    def check(self, device: Target) -> None:
        """Raise ValueError if a time is invalid, or if the sum of the times overflows the device's type."""
        services = np.broadcast_to(self.services, self.gaps.shape)
        with np.errstate(over="ignore"):
            total = summarise(self.gaps, "x").total + summarise(services, "service").total
        if not total < float(np.finfo(device.dtype).max):
            raise ValueError(f"the times add up to more than {device.dtype} holds: give them in a larger unit")


def replay(x: Any, service: Any, *, servers: int = 1, capacity: int | None = None, rng: Seed = None) -> Floats:
    """Return the waits of a trace's arrivals, first come, first served.

    The system starts empty. A departure at the same instant as an arrival happens first.

    Parameters
    ----------
    x : array_like of shape (n,)
        `x[k]` is the gap before arrival k.
    service : PhaseType, frozen SciPy distribution, float, or array_like of shape (n,)
        A distribution to draw from, a constant, or one time for each arrival, in the unit of the gaps.
    servers : int
        The number of parallel servers.
    capacity : int, optional
        The maximum number of customers in the system, including those in service. Further arrivals are lost.
    rng : int or numpy.random.Generator, optional
        Seeds the service times.

    Returns
    -------
    ndarray of shape (n,)
        The time until each arrival's service starts; NaN if it was lost.

    Raises
    ------
    ValueError
        If a time is negative or not finite, or the lengths differ.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.replay([1, 1, 1, 1], service=3.5, capacity=3)
    array([0. , 2.5, 5. , nan])
    """
    servers, capacity = system.servers_and_capacity(servers, capacity)
    gaps = arrays.floats(x, "x", 1)
    services = _service_times(service, gaps.size, arrays.independent_generator(rng))
    trace = _ReplayTrace(gaps, services, np.empty(gaps.size))
    is_unlimited = capacity is None or capacity >= gaps.size
    if not gaps.size:
        return trace.waits
    if servers == 1 and is_unlimited:
        _at_one_server(trace)
    else:
        places = _UNLIMITED if capacity is None or is_unlimited else capacity - servers
        _at_any_servers(trace, min(servers, gaps.size), places)
    return trace.waits


def _service_times(service: Any, count: int, rng: np.random.Generator) -> Floats | float:
    if arrays.is_number(service):
        time = arrays.floats(service, "service")
        arrays.non_negative(time, "service")
        return float(time)
    if isinstance(service, PhaseType):
        return np.asarray(service.rvs(count, rng))
    if system.is_distribution(service):
        return arrays.floats(service.rvs(size=count, random_state=rng), "service")
    times = arrays.floats(service, "service", 1)
    if times.size != count:
        raise ValueError(f"service must have one time for each of the {count} arrivals, but has {times.size}")
    return times


def _at_one_server(trace: _ReplayTrace) -> None:
    device = target()
    runs = plan.runs(device, trace.gaps.size, plan.Cost(nanoseconds=4.0, loops=1))
    entering = np.zeros((2, _LINDLEY.length))  # a scan takes the vectors at both ends, and reads the first
    for chunk in trace.chunks(runs.chunk):
        partitions = runs.partitions(chunk.gaps.size)
        grid = runs.grid(device, partitions)
        scan = Scan(device, _LINDLEY, 1, partitions)
        with chunk.lent(device) as arguments:
            begin_empty = device.kernel(_LINDLEY.template, "begin_empty")
            begin_empty.launch(grid, length=runs.length, maps=scan.maps, **arguments)
            boundaries = scan.vectors(Place(device.upload(entering, name="backlog")))
            add_backlog = device.kernel(_LINDLEY.template, "add_backlog")
            add_backlog.launch(grid, length=runs.length, boundaries=boundaries, **arguments)
            entering[0] = device.download(boundaries[partitions * _LINDLEY.length :], (_LINDLEY.length,), "backlog")
        if not np.isfinite(entering).all():
            trace.check(device)


def _at_any_servers(trace: _ReplayTrace, servers: int, places: int) -> None:
    device = target()
    trace.check(device)
    size = servers + max(places, 0)
    cost = plan.Cost(_STEP_NANOSECONDS + servers * _SERVER_NANOSECONDS, reals=size, loops=servers + 1)
    shortest = max(_SHORTEST_PARTITION, _ARRIVALS_PER_STATE_ENTRY * size)
    runs = plan.runs(device, trace.gaps.size, cost, shortest, "this many servers or waiting places")
    state = np.zeros(size)
    for chunk in trace.chunks(runs.chunk):
        with chunk.lent(device) as arguments:
            state = _until_guesses_hold(runs, state, {**arguments, "servers": servers, "places": places})


def _until_guesses_hold(runs: plan.ShortRuns, state: Floats, arguments: dict[str, Any]) -> Floats:
    """Replay a chunk that finds the system in `state`, and return the state that it leaves."""
    device = target()
    partitions = runs.partitions(arguments["count"])
    guesses = np.zeros((partitions + 1, state.size))
    guesses[0] = state
    states = {"found": device.upload(guesses, name="guesses"), "left": device.empty(partitions * state.size)}
    scratch = device.empty(runs.lanes(partitions) * state.size)

    is_wrong = np.ones(partitions + 1, bool)  # the last stands for the end
    rounds = 0
    while is_wrong[:-1].any():
        chosen = _partitions_to_repeat(is_wrong[:-1], rounds)
        jobs = {"jobs": chosen.size, "partitions": device.upload(chosen, np.int32, "partitions"), **states}
        has_changed = device.empty(chosen.size)
        device.kernel("queues/servers", "replay").launch(
            runs.grid(device, chosen.size), length=runs.length, scratch=scratch, **jobs, **arguments
        )
        device.kernel("queues/servers", "hand_over").launch(
            plan.each(device, chosen.size), size=state.size, has_changed=has_changed, **jobs
        )
        is_wrong[chosen] = False
        is_wrong[chosen + 1] |= device.download(has_changed, chosen.shape, "changes") > 0
        rounds += 1
    return device.download(states["found"][partitions * state.size :], state.shape, "state")


def _partitions_to_repeat(is_wrong: Any, rounds: int) -> Ints:
    """Return the indices of the partitions to replay in the next round.

    In a long busy period each partition depends on the previous one. So after a few rounds, only the first of each run
    of wrong partitions is repeated.
    """
    if rounds < _PARALLEL_ROUNDS:
        return np.flatnonzero(is_wrong)
    follows_a_right_one = np.append(True, ~is_wrong[:-1])
    return np.flatnonzero(is_wrong & follows_a_right_one)
