"""The exact MAP/PH/c queue. A level is a number in the system, and a phase is (arrival state, servers' state)."""

import math
from functools import cached_property

import numpy as np

from .. import _limits
from .._arrays import Floats, Ints
from ..numerics.markov import kron
from ..phase_type.distribution import PhaseType
from . import qbd, waits
from .arrivals import Arrivals
from .servers import Servers


class QueueTooLarge(ValueError):
    """The queue exceeds the size limits."""


def phases_of(states: int, service_phases: int, servers: int) -> int:
    """Return the number of phases of a level at which all servers are busy."""
    return states * math.comb(servers + service_phases - 1, servers)  # the ways to put the servers in phases


def check_size(states: int, service_phases: int, servers: int, capacity: int | None) -> None:
    """Raise `QueueTooLarge` if the queue would take too long to solve."""
    levels = capacity or servers
    advice = "`replay` of a simulated trace has no such limit"
    if levels > _limits.QUEUE_LEVELS:
        name = "capacity" if capacity else "servers"
        raise QueueTooLarge(f"{name} is {levels}, above the limit of {_limits.QUEUE_LEVELS}; {advice}")
    phases = phases_of(states, service_phases, servers)
    parts = f"{states} arrival states, {service_phases} service phases and {servers} servers"
    if phases > _limits.QUEUE_PHASES:
        raise QueueTooLarge(f"{parts} make {phases} phases, above the limit of {_limits.QUEUE_PHASES}; {advice}")
    if levels * phases**2 > _limits.QUEUE_ENTRIES:
        max_levels = _limits.QUEUE_ENTRIES // phases**2
        raise QueueTooLarge(f"{parts} make {phases} phases, which allow {max_levels} customers, not {levels}; {advice}")


class Solution:
    """The steady state of a queue. Waits are those of admitted arrivals."""

    loss: float
    mean_wait: float

    def wait_sf(self, times: Floats) -> Floats:
        """Return the probability of waiting longer than each of the finite, non-negative `times`."""
        raise NotImplementedError

    def length_pmf(self, lengths: Ints) -> Floats:
        """Return the stationary probability of each of the non-negative numbers in the system, `lengths`."""
        raise NotImplementedError


class _MarkovianQueue(Solution):
    """A queue with phase-type service. `_levels[n]` holds the probabilities of the phases of level n."""

    _levels: list[Floats]

    def __init__(self, arrivals: Arrivals, service: PhaseType, servers: int) -> None:
        self._arrivals = arrivals
        self._count = servers
        self._servers = Servers(service, servers)
        self._same_state = np.eye(arrivals.states)
        self._waiting = self._level_of(self._servers.moves, self._servers.departures)

    def wait_sf(self, times: Floats) -> Floats:
        return self._survival(times)

    @cached_property
    def _survival(self) -> waits.Survival:
        raise NotImplementedError

    def _level(self, length: int) -> qbd.Level:
        if length > self._count:
            return self._waiting
        busy = self._servers.busy
        begins = busy[length + 1].begins if length < self._count else None
        return self._level_of(busy[length].moves, busy[length].ends, begins)

    def _level_of(self, moves: Floats, ends: Floats, begins: Floats | None = None) -> qbd.Level:
        """Return a level's rates, as arrivals and servers move independently. Without `begins`, an arrival waits."""
        same_servers = np.eye(len(moves))
        return qbd.Level(
            down=kron(self._same_state, ends),
            local=kron(self._arrivals.hidden, same_servers) + kron(self._same_state, moves),
            up=kron(self._arrivals.arriving, same_servers if begins is None else begins),
        )

    def _seen_by_arrivals(self, vector: Floats) -> Floats:
        """Return the rate of arrivals that find the servers in each state, given the probabilities of one level."""
        return np.asarray(self._arrivals.rates @ vector.reshape(self._arrivals.states, -1))


class FiniteQueue(_MarkovianQueue):
    """A queue with finite capacity."""

    def __init__(self, arrivals: Arrivals, service: PhaseType, servers: int, capacity: int) -> None:
        super().__init__(arrivals, service, servers)
        full = self._level(capacity)
        times = qbd.occupation(full.local + full.up, full.down.sum(axis=1))  # a lost arrival still moves the phase
        self._levels = qbd.probabilities(self._level, capacity, times)
        self._pmf = np.array([vector.sum() for vector in self._levels])

        rates = np.array([self._seen_by_arrivals(vector).sum() for vector in self._levels])
        self._admitted = float(rates[:-1].sum())
        self.loss = float(rates[-1] / rates.sum())
        mean_waiting = self._pmf[servers:] @ np.arange(capacity - servers + 1)
        self.mean_wait = float(mean_waiting / self._admitted)  # Little's law

    def length_pmf(self, lengths: Ints) -> Floats:
        return np.asarray(np.append(self._pmf, 0.0)[np.minimum(lengths, self._pmf.size)])

    @cached_property
    def _survival(self) -> waits.Survival:
        found = np.array([self._seen_by_arrivals(vector) for vector in self._levels[self._count :]])
        return waits.from_queue_position(found[:-1] / self._admitted, self._servers)


class Unlimited(_MarkovianQueue):
    """A stable queue with unlimited capacity. It is matrix-geometric from the level at which all servers are busy."""

    loss = 0.0

    def __init__(self, arrivals: Arrivals, service: PhaseType, servers: int) -> None:
        super().__init__(arrivals, service, servers)
        self._shares = kron(arrivals.shares, self._servers.shares)
        self._tail = qbd.Tail.of(self._waiting, self._shares)
        levels = qbd.probabilities(self._level, servers, self._tail.times)
        from_all_busy = levels[-1] @ self._tail.ratio_sum
        total = sum(vector.sum() for vector in levels[:-1]) + from_all_busy.sum()
        self._levels = [vector / total for vector in levels]

        mean_waiting = (from_all_busy @ self._tail.ratio @ self._tail.ratio_sum).sum() / total
        self.mean_wait = float(mean_waiting / arrivals.rate)  # Little's law

    def length_pmf(self, lengths: Ints) -> Floats:
        return np.asarray(self.by_arrival_state(lengths).sum(axis=1))

    def by_arrival_state(self, lengths: Ints, or_more: bool = False) -> Floats:
        """Return the joint probabilities, as (length, arrival state). With `or_more`, sum over longer lengths too."""
        states = self._arrivals.states
        rows = np.tile(self._levels[-1], (lengths.size, 1))
        waiting = np.maximum(lengths - self._count, 0)
        power = self._tail.ratio
        while waiting.any():
            waiting, digits = np.divmod(waiting, 2)
            rows[digits > 0] = rows[digits > 0] @ power
            power = power @ power
        if or_more:
            rows = rows @ self._tail.ratio_sum
        chances = rows.reshape(lengths.size, states, self._shares.size // states).sum(axis=2)

        below = np.array([vector.reshape(states, -1).sum(axis=1) for vector in self._levels[:-1]])
        is_below = lengths < self._count
        if or_more:
            chances[is_below] += np.cumsum(below[::-1], axis=0)[::-1][lengths[is_below]]
        else:
            chances[is_below] = below[lengths[is_below]]
        return np.asarray(chances)

    @cached_property
    def _survival(self) -> waits.Survival:
        """The survival function of the wait, from the age of the first customer in line (Sengupta).

        The age has the density `entering` exp(T age), and that customer's wait is the age at the next departure. T is
        not a generator, but its time reversal is.
        """
        servers = self._servers
        up = self._waiting.up
        replaced = kron(self._arrivals.arriving, servers.departures)
        ageing = kron(self._same_state, servers.moves) + self._tail.times @ replaced  # T without its diagonal
        entering = self._levels[-1] @ up
        departing = np.tile(servers.departures.sum(axis=1), self._arrivals.states)

        weights = self._shares @ up
        kept = np.flatnonzero(weights)  # the phases that follow an arrival
        weights = weights[kept]
        rates = qbd.reverse(ageing[np.ix_(kept, kept)], weights)
        exits = (self._tail.shortfall @ replaced)[kept] / weights
        beyond = qbd.occupation(rates, exits) @ (entering[kept] / weights)
        return waits.by_squaring(weights * departing[kept] / self._arrivals.rate, rates, exits, beyond)


def solve(arrivals: Arrivals, service: PhaseType, servers: int, capacity: int | None) -> Solution:
    """Return the steady state."""
    if capacity is None:
        return Unlimited(arrivals, service, servers)
    return FiniteQueue(arrivals, service, servers, capacity)
