"""The MAP/G/1 queue, from the Markov chain of its length and the arrival state at the starts of services."""

import math
from typing import Any

import numpy as np

from ... import _limits
from ..._arrays import Floats, Ints
from ...numerics import markov
from ..arrivals import Arrivals
from . import qbd
from .costs import NoExactMethod, WorkBudget, cost
from .ladder import ladder_of
from .renewal_equation import PoissonWaits
from .service_counts import ServiceCounts
from .solution import Solution, looked_up

_FIRST_TOLERANCE = 1e-13  # the share of the service time whose arrivals may be miscounted
_LOSS_ERROR = 1e-8  # relative
_SMALLEST_TOLERANCE = 1e-60
_SMALLEST_CHANCE = 1e-200  # of a service without arrivals
_WAIT_ERROR = 1e-7  # relative
_ROUNDING = 1e-14  # in the terms of the mean wait


def solve_single_server(arrivals: Arrivals, service: Any, capacity: int | None, seconds: float) -> Solution:
    """Return the steady state. `service` is a frozen SciPy distribution, or an array of equally probable times."""
    budget = WorkBudget(seconds, "the exact solution for one server")
    if capacity is None:
        return UnlimitedSingleServer(arrivals, service, budget)
    if capacity > _limits.QUEUE_LEVELS:
        raise NoExactMethod(f"capacity is {capacity}, above the limit of {_limits.QUEUE_LEVELS}")
    tolerance = _FIRST_TOLERANCE
    while True:  # miscounted arrivals overflow, so a small loss needs a second solution
        budget.require(_cost_of_levels(capacity, 1, arrivals.states))
        counts = ServiceCounts.of(arrivals, service, capacity, tolerance, budget)
        queue = FiniteSingleServer(arrivals, counts, capacity, budget)
        if tolerance <= max(_LOSS_ERROR * queue.loss, _SMALLEST_TOLERANCE):
            return queue
        tolerance = max(_LOSS_ERROR * queue.loss / 100, _SMALLEST_TOLERANCE)


class FiniteSingleServer(Solution):
    """A queue with finite capacity. Nothing is subtracted, so a tiny loss keeps its digits."""

    is_complete = False

    def __init__(self, arrivals: Arrivals, counts: ServiceCounts, capacity: int, budget: WorkBudget) -> None:
        if capacity > 1 and (arrivals.shares @ counts.pmf[0]).sum() < _SMALLEST_CHANCE:
            raise NoExactMethod("a service without arrivals is too improbable for floating-point numbers")
        idle_times = qbd.occupation(arrivals.hidden, arrivals.rates)
        starts = _service_starts(counts.pmf, idle_times @ arrivals.arriving, capacity, budget)

        # The mean time with each length and arrival state, from one start of a service to the next.
        times = np.zeros((capacity + len(counts.times), arrivals.states))
        for count, matrix in enumerate(counts.times):
            times[1 + count :][: len(starts)] += starts @ matrix
        times[capacity] = times[capacity:].sum(axis=0)
        times[0] = starts[0] @ (counts.pmf[0] if capacity > 1 else counts.pmf.sum(axis=0)) @ idle_times
        times = times[: capacity + 1] / times[: capacity + 1].sum()

        self._pmf = times.sum(axis=1)
        rates = times @ arrivals.rates
        self.loss = float(rates[-1] / rates.sum())
        self.mean_wait = float(self._pmf[1:] @ np.arange(capacity) / rates[:-1].sum())  # Little's law
        self.mean_length = float(self._pmf @ np.arange(capacity + 1))

    def length_pmf(self, lengths: Ints) -> Floats:
        return looked_up(self._pmf, lengths)


class UnlimitedSingleServer(Solution):
    """A stable queue with unlimited capacity. Its mean wait needs two moments, and the arrival state while idle."""

    is_complete = False

    def __init__(self, arrivals: Arrivals, service: Any, budget: WorkBudget) -> None:
        mean = float(service.mean())
        variance = float(service.var())
        if not variance < math.inf:
            raise NoExactMethod("the mean wait is infinite, as the service time has no finite variance")
        idle = np.ones(1) if arrivals.states == 1 else _state_while_idle(arrivals, service, budget)

        # The mean backlog in each arrival state solves a linear system (Lucantoni, "New Results on the Single Server
        # Queue with a Batch Markovian Arrival Process"). The unit of time is the mean service time.
        shares = arrivals.shares
        arriving = arrivals.arriving * mean
        rates = arriving.sum(axis=1)
        load = float(shares @ rates)
        half_square = (1 + variance / mean**2) / 2
        generator = markov.with_diagonal(arrivals.hidden * mean + arriving)
        deviations = np.linalg.solve(np.outer(np.ones(shares.size), shares) - generator, rates - load)
        flows = np.array([shares @ arriving, (1 - load) * idle, -shares])
        wait = load * half_square / (1 - load) + (flows @ deviations).sum() / (load * (1 - load))
        rounding = _ROUNDING * (np.abs(flows) @ np.abs(deviations)).sum() / (load * (1 - load))
        if not rounding < _WAIT_ERROR * wait:
            raise NoExactMethod("the mean wait is so short that its formula loses its accuracy to rounding")
        self.mean_wait = float(wait * mean)
        self.mean_length = arrivals.rate * (self.mean_wait + mean)  # Little's law
        has_a_grid_method = arrivals.states == 1 and not hasattr(service, "pmf")
        self._waits = PoissonWaits(arrivals.rate, service) if has_a_grid_method else None

    def wait_sf(self, times: Floats) -> Floats:
        return self._waits.sf(times) if self._waits else super().wait_sf(times)


def _state_while_idle(arrivals: Arrivals, service: Any, budget: WorkBudget) -> Floats:
    """Return the distribution of the arrival state while the server is idle.

    It follows from G, the state at the end of a busy period. Many arrivals in one service may be counted as `last`
    if that many busy periods forget their first state.
    """
    last = 32
    while True:
        pmf = ServiceCounts.of(arrivals, service, last, _FIRST_TOLERANCE, budget).pmf
        passage = ladder_of(pmf, 1, budget).passage
        memory = np.ptp(np.linalg.matrix_power(passage, len(pmf) - 1), axis=0).max()
        if memory * pmf[-1].sum(axis=1).max() < _FIRST_TOLERANCE:
            return markov.stationary(arrivals.hidden + arrivals.arriving @ passage)
        last *= 4


def _service_starts(pmf: Floats, after_idling: Floats, capacity: int, budget: WorkBudget) -> Floats:
    """Return the distribution at the start of a service, as (number waiting, arrival state), up to a factor.

    The number falls by at most one. So the levels are eliminated from the top, and only the transitions into the
    highest remaining level change.
    """
    if capacity == 1:
        return markov.stationary(pmf.sum(axis=0) @ after_idling)[None]
    levels = capacity - 1
    reach = min(len(pmf) - 1, levels)  # the levels from which one service can lead to a given level
    states = len(after_idling)
    if levels * reach * states**2 > _limits.QUEUE_ENTRIES:
        raise NoExactMethod(f"a capacity of {capacity} with {states} arrival states is above the limits")
    budget.spend(_cost_of_levels(levels, reach, states))

    # The transitions into the top level, from each of the `reach` levels up to that one, as ((level, state), state).
    into_top = np.cumsum(pmf[::-1], axis=0)[-1 - reach : -1].reshape(-1, states)
    direct = pmf[reach:0:-1].reshape(-1, states)
    ratios = []
    for _ in range(levels - 1):
        ratios.append(into_top[:-states] @ qbd.occupation(into_top[-states:], pmf[0].sum(axis=1)))
        into_top = direct.copy()
        into_top[states:] += ratios[-1] @ pmf[0]

    starts = np.zeros((reach - 1 + levels, states))  # the first rows are levels that do not exist
    starts[reach - 1] = markov.stationary(into_top[-states:] + pmf[0] @ after_idling)
    for level, ratio in enumerate(reversed(ratios), reach):
        starts[level] = starts[level - reach + 1 : level].ravel() @ ratio
        if starts[level].max() > 1e50:  # an overloaded queue
            starts /= starts[level].max()
    return starts[reach - 1 :]


def _cost_of_levels(levels: int, reach: int, states: int) -> float:
    flops = states**2 * (reach * (6 * states + 100) + 1500)
    return levels * cost(flops, calls=15 if states == 1 else 40)
