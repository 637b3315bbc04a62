"""The MAP/PH/c queue. A level is a number in the system, and a phase is (arrival state, servers' state)."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ... import _limits
from ..._arrays import Floats, Ints
from ...numerics import TINY, markov
from ...phase_type.distribution import PhaseType
from ..arrivals import Arrivals
from . import qbd
from .costs import NoExactMethod, WorkBudget, cost
from .servers import Servers
from .solution import Solution, Survival, looked_up
from .waits import TransientChain

_LEVELS_OF_A_TAIL = 40  # the matrix-geometric tail costs as much as this number of levels
_NEGLIGIBLE = 1e-30  # with impatient customers, the line is cut at a length that has this share of all waiting
_QUICK = 0.2  # seconds; a capacity that costs no more is never cut


def solve_markovian(
    arrivals: Arrivals, service: PhaseType, servers: int, capacity: int | None, impatience: float, seconds: float
) -> Solution:
    """Return the steady state. `impatience` is the rate at which each waiting customer gives up."""
    budget = WorkBudget(seconds, "the exact solution")
    size = (arrivals.states, service.phases, servers)
    if not impatience:
        budget.spend(_checked_cost(*size, capacity))
        if capacity is None:
            return Unlimited(arrivals, service, servers, seconds)
        return FiniteQueue(arrivals, service, servers, capacity, 0.0, seconds)

    # Cut the line, and double its length until the cut is negligible.
    places = _places_for_poisson(arrivals.rate, servers / service.mean(), impatience)
    if capacity is not None and capacity * _cost_of_a_level(_phases_of(*size)) < min(seconds / 2, _QUICK):
        places = capacity - servers
    while True:
        top = servers + places if capacity is None else min(servers + places, capacity)
        budget.spend(_checked_cost(*size, top))
        queue = FiniteQueue(arrivals, service, servers, top, impatience, seconds)
        if top == capacity:
            return queue
        if max(queue.loss, queue.pmf[-1]) <= _NEGLIGIBLE * queue.pmf[servers:].sum():
            queue.loss = 0.0
            return queue
        places *= 2


class _MarkovianQueue(Solution):
    """A queue with phase-type service. `_levels[n]` holds the probabilities of the phases of level n."""

    _levels: list[Floats]
    _served_at_once: float  # as a share of the served

    def __init__(self, arrivals: Arrivals, service: PhaseType, servers: int, impatience: float, seconds: float) -> None:
        self._arrivals = arrivals
        self._count = servers
        self._impatience = impatience
        self._seconds = seconds
        self._servers = Servers(service, servers)
        self._mean_service = self._servers.mean_service
        self._same_state = np.eye(arrivals.states)
        self._waiting = self._level_of(self._servers.moves, self._servers.departures)

    def wait_sf(self, times: Floats) -> Floats:
        return self._wait_survival(times)

    def response_sf(self, times: Floats) -> Floats:
        return self._response_survival(times)

    @cached_property
    def _wait(self) -> TransientChain:
        """The chain whose time to absorption is the wait of a served customer."""
        raise NotImplementedError

    @cached_property
    def _wait_survival(self) -> Survival:
        return self._wait.survival(self._mean_delay, WorkBudget(self._seconds, "the distribution of the wait"))

    @cached_property
    def _response_survival(self) -> Survival:
        response = self._wait.then_service(self._servers, self._served_at_once)
        budget = WorkBudget(self._seconds, "the distribution of the response time")
        return response.survival(self._mean_delay + self._mean_service, budget)

    @property
    def _mean_delay(self) -> float:
        """The mean of the positive waits."""
        return self.mean_wait / max(float(self._wait.start.sum()), TINY)

    def _probabilities(self, top: int, times_at_top: Floats) -> list[Floats]:
        """Return the probabilities of the phases of levels 0 to `top`."""
        busy = lru_cache(maxsize=2)(self._servers.busy)  # neighbouring levels share their transitions

        def level(length: int) -> qbd.Level:
            if length > self._count:
                return self._level_with_line(length - self._count)
            begins = busy(length + 1).begins if length < self._count else None
            return self._level_of(busy(length).moves, busy(length).ends, begins)

        return qbd.probabilities(level, top, times_at_top)

    def _level_with_line(self, waiting: int) -> qbd.Level:
        if not self._impatience:
            return self._waiting
        down, local, up = self._waiting
        return qbd.Level(down + waiting * self._impatience * np.eye(len(down)), local, up)

    def _level_of(self, moves: Floats, ends: Floats, begins: Floats | None = None) -> qbd.Level:
        """Return a level's rates, as arrivals and servers move independently. Without `begins`, an arrival waits."""
        if ends.shape == (1, 1):  # exponential service
            return qbd.Level(ends * self._same_state, self._arrivals.hidden, self._arrivals.arriving)
        same_servers = np.eye(len(moves))
        return qbd.Level(
            down=_kron(self._same_state, ends),
            local=_kron(self._arrivals.hidden, same_servers) + _kron(self._same_state, moves),
            up=_kron(self._arrivals.arriving, same_servers if begins is None else begins),
        )

    def _seen_by_arrivals(self, levels: list[Floats]) -> list[Floats]:
        """Return for each of the `levels` the rate of arrivals that find the servers in each state."""
        rates = self._arrivals.rates
        return [rates @ vector.reshape(rates.size, -1) for vector in levels]


class FiniteQueue(_MarkovianQueue):
    """A queue with finite capacity, whose customers may give up. `pmf` is the distribution of its length."""

    def __init__(
        self, arrivals: Arrivals, service: PhaseType, servers: int, capacity: int, impatience: float, seconds: float
    ) -> None:
        super().__init__(arrivals, service, servers, impatience, seconds)
        full = self._level_with_line(capacity - servers)
        times = qbd.occupation(full.local + full.up, full.down.sum(axis=1))  # a lost arrival still moves the phase
        self._levels = self._probabilities(capacity, times)
        self.pmf = np.array([vector.sum() for vector in self._levels])
        self.mean_length = float(self.pmf @ np.arange(capacity + 1))

        seen = self._seen_by_arrivals(self._levels)
        at_once = float(np.concatenate(seen[:servers]).sum())
        found = np.array(seen[servers:])  # (customers waiting, servers' state)
        arriving = at_once + found.sum()
        mean_waiting = self.pmf[servers:] @ np.arange(capacity - servers + 1)
        self.loss = float(found[-1].sum() / arriving)
        self.abandonment = float(impatience * mean_waiting / arriving)

        found = found[:-1]
        self._chances = np.ones(found.shape)  # of being served
        if impatience:
            self._chances, waits = self._outcomes(len(found))
            mean_waiting = (found * waits).sum()  # only those who will be served
        served = at_once + (found * self._chances).sum()
        self.mean_wait = float(mean_waiting / served)  # Little's law
        self._served_at_once = at_once / served
        self._found = found / served

    def length_pmf(self, lengths: Ints) -> Floats:
        return looked_up(self.pmf, lengths)

    def _outcomes(self, places: int) -> tuple[Floats, Floats]:
        """Return the probability of being served, and the mean of the wait if served and of 0 if not.

        Both are (customers ahead in the line, servers' state).
        """
        servers = self._servers
        departing = servers.departures.sum(axis=1)
        chances = np.ones((places + 1, departing.size))  # the first row is for a customer whose service has started
        waits = np.zeros(chances.shape)
        for ahead in range(places):
            giving_up = ahead * self._impatience
            times = qbd.occupation(servers.moves, departing + (giving_up + self._impatience))
            chances[ahead + 1] = times @ (servers.departures @ chances[ahead] + giving_up * chances[ahead])
            later = servers.departures @ waits[ahead] + giving_up * waits[ahead]
            waits[ahead + 1] = times @ (chances[ahead + 1] + later)
        return chances[1:], waits[1:]

    @cached_property
    def _wait(self) -> TransientChain:
        """The chain of (customers ahead in the line, servers' state), for a customer who does not give up."""
        servers = self._servers
        places = np.trim_zeros(self._found.sum(axis=1), "b").size
        if not places:
            return TransientChain(np.zeros(1), sparse.csr_array((1, 1)), np.ones(1) / self._mean_service)
        states = len(servers.moves)
        advancing = sparse.eye_array(places, k=-1, format="csr")
        giving_up = advancing.multiply(np.arange(places)[:, None] * self._impatience)
        rates = sparse.kron(sparse.eye_array(places), servers.moves, format="csr")
        rates += sparse.kron(advancing, servers.departures, format="csr")
        rates += sparse.kron(giving_up, sparse.eye_array(states), format="csr")
        exits = np.pad(servers.departures.sum(axis=1), (0, (places - 1) * states))
        return TransientChain.given_exit(self._found[:places].ravel(), rates, exits, self._chances[:places].ravel())


class Unlimited(_MarkovianQueue):
    """A stable queue with unlimited capacity. It is matrix-geometric from the level at which all servers are busy."""

    def __init__(self, arrivals: Arrivals, service: PhaseType, servers: int, seconds: float) -> None:
        super().__init__(arrivals, service, servers, 0.0, seconds)
        self._shares = markov.kron(arrivals.shares, self._servers.shares)
        if self._shares.min() < TINY:
            raise NoExactMethod("some states of the servers are too improbable for floating-point numbers")
        self._tail = qbd.Tail.of(self._waiting, self._shares)
        levels = self._probabilities(servers, self._tail.times)
        from_all_busy = levels[-1] @ self._tail.ratio_sum
        total = np.concatenate(levels[:-1]).sum() + from_all_busy.sum()
        self._levels = [vector / total for vector in levels]

        mean_waiting = (from_all_busy @ self._tail.ratio @ self._tail.ratio_sum).sum() / total
        self.mean_wait = float(mean_waiting / arrivals.rate)  # Little's law
        self.mean_length = float(mean_waiting + arrivals.rate * self._mean_service)
        self._served_at_once = float(np.concatenate(self._seen_by_arrivals(self._levels[:-1])).sum() / arrivals.rate)

    def length_pmf(self, lengths: Ints) -> Floats:
        rows = np.tile(self._levels[-1], (lengths.size, 1))
        chances = qbd.times_powers(rows, self._tail.ratio, np.maximum(lengths - self._count, 0)).sum(axis=1)
        below = np.array([vector.sum() for vector in self._levels[:-1]])
        return np.where(lengths < self._count, looked_up(below, lengths), chances)

    @cached_property
    def _wait(self) -> TransientChain:
        """The chain of the wait, from the age of the first customer in line (Sengupta).

        The age has the density `entering` exp(T age), and that customer's wait is the age at the next departure. T is
        not a generator, but its time reversal is.
        """
        servers = self._servers
        up = self._waiting.up
        replaced = _kron(self._arrivals.arriving, servers.departures)
        ageing = _kron(self._same_state, servers.moves) + self._tail.times @ replaced  # T without its diagonal
        all_busy = max(self._levels[-1].sum(), TINY)
        entering = self._levels[-1] / all_busy @ up
        departing = np.tile(servers.departures.sum(axis=1), self._arrivals.states)

        weights = self._shares @ up
        kept = np.flatnonzero(weights)  # the phases that follow an arrival
        weights = weights[kept]
        rates = markov.off_diagonal(qbd.reverse(ageing[np.ix_(kept, kept)], weights))
        exits = (self._tail.shortfall @ replaced)[kept] / weights
        ending = entering[kept] / weights
        start = all_busy * weights * departing[kept] / self._arrivals.rate
        return TransientChain.given_exit(start, rates, ending, qbd.occupation(rates, exits) @ ending)


def _kron(first: Floats, second: Floats) -> Floats:
    """Return the Kronecker product of two matrices. NumPy's takes ten times as long for small ones."""
    product = first[:, None, :, None] * second[:, None, :]
    return product.reshape(len(first) * len(second), first.shape[1] * second.shape[1])


def _places_for_poisson(rate: float, service_rate: float, impatience: float) -> int:
    """Return a length of the line that is negligible for Poisson arrivals and exponential service."""
    places = 16
    while places <= _limits.QUEUE_LEVELS:
        ratios = rate / (service_rate + impatience * np.arange(1, places + 1))
        if np.log(np.minimum(ratios, 1.0)).sum() < 1.2 * math.log(_NEGLIGIBLE):
            break
        places += places // 2
    return places


def _phases_of(states: int, service_phases: int, servers: int) -> int:
    """Return the number of phases of a level with so many busy `servers`."""
    return states * math.comb(servers + service_phases - 1, servers)  # the ways to put the servers in phases


def _cost_of_a_level(phases: int) -> float:
    size = float(min(phases, 10**9))
    return cost(flops=10 * size**3 + 1500 * size**2, calls=25 if phases == 1 else 60)


def _checked_cost(states: int, service_phases: int, servers: int, capacity: int | None) -> float:
    """Return the seconds that a solution takes. Raise `NoExactMethod` if the queue is past the limits."""
    levels = capacity or servers
    if levels > _limits.QUEUE_LEVELS:
        raise NoExactMethod(f"the queue needs {levels} levels, above the limit of {_limits.QUEUE_LEVELS}")
    phases = _phases_of(states, service_phases, servers)
    parts = f"{states} arrival states, {service_phases} service phases and {servers} servers"
    if phases > _limits.QUEUE_PHASES:
        raise NoExactMethod(f"{parts} make a number of phases above the limit of {_limits.QUEUE_PHASES}")
    if levels * phases**2 > _limits.QUEUE_ENTRIES:
        max_levels = _limits.QUEUE_ENTRIES // phases**2
        raise NoExactMethod(f"{parts} make {phases} phases, which allow {max_levels} customers, not {levels}")

    all_busy = _LEVELS_OF_A_TAIL if capacity is None else capacity - servers
    if service_phases == 1:
        return (servers + all_busy) * _cost_of_a_level(phases)
    some_busy = sum(_cost_of_a_level(_phases_of(states, service_phases, busy)) for busy in range(1, servers + 1))
    return some_busy + all_busy * _cost_of_a_level(phases)
