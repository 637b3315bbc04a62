"""What is special about a constant service time, without a capacity.

Customers leave in the order that they came, so the servers take turns: each sees every c-th arrival, and is a queue
by itself. Its service is taken as Erlang, and `approximate.py` extrapolates in the order.
"""

from functools import cached_property

import numpy as np

from .. import _limits
from .._arrays import Floats, Ints
from ..numerics.exponentials import Evolution
from ..phase_type.distribution import PhaseType
from .arrivals import Arrivals
from .exact import Solution, Unlimited

_CORNERS = 4  # the multiples of the service time at which the wait's distribution has a corner that matters


class Turns:
    """One server's share of the arrivals. All orders have it in common."""

    def __init__(self, arrivals: Arrivals, time: float, servers: int) -> None:
        self.own = arrivals.every(servers)
        self.time = time
        self.servers = servers
        self.corners = min(_CORNERS, _limits.QUEUE_PHASES // self.own.states - 1)

    @cached_property
    def counter(self) -> Evolution:
        """The chain of (arrivals so far, state). The count stops at `corners`."""
        counts = self.corners + 1
        onward = np.eye(counts, k=1)
        onward[-1, -1] = 1.0
        rates = np.kron(np.eye(counts), self.own.hidden) + np.kron(onward, self.own.arriving)
        np.fill_diagonal(rates, 0.0)
        return Evolution(rates)


class InTurns(Solution):
    """An estimate of the steady state from Erlang service of one order."""

    loss = 0.0

    def __init__(self, turns: Turns, service: PhaseType) -> None:
        self._turns = turns
        self._one_server = Unlimited(turns.own, service, servers=1)
        self.mean_wait = self._one_server.mean_wait

    def wait_sf(self, times: Floats) -> Floats:
        """Erlang service rounds the corners off, so short waits come from the number in line instead.

        A wait exceeds k d - u, for u up to the service time d, if those who waited u before the arrival, and those who
        came since, number k or more (Franx, "A Simple Solution for the M/D/c Waiting Time Distribution").
        """
        turns = self._turns
        is_short = times < turns.corners * turns.time
        chances = np.empty(times.size)
        if not is_short.all():
            chances[~is_short] = self._one_server.wait_sf(times[~is_short])
        if is_short.any():
            services = np.minimum(times[is_short] // turns.time + 1, turns.corners).astype(int)  # k
            earlier = np.maximum(services * turns.time - times[is_short], 0.0)  # u
            ahead = turns.counter.distributions(self._in_line.ravel(), earlier).reshape(-1, *self._in_line.shape)
            is_enough = np.arange(turns.corners + 1) >= services[:, None]
            chances[is_short] = (ahead @ turns.own.rates * is_enough).sum(axis=1) / turns.own.rate
        return chances

    def length_pmf(self, lengths: Ints) -> Floats:
        if self._turns.servers == 1:
            return self._one_server.length_pmf(lengths)
        return self._at_least(lengths) - self._at_least(lengths + 1)

    @cached_property
    def _in_line(self) -> Floats:
        """The chance that so many wait, as (number, state). The last row stands for `corners` or more."""
        corners = self._turns.corners
        in_system = self._one_server.by_arrival_state(np.arange(corners + 1))
        more = self._one_server.by_arrival_state(np.array([corners + 1]), or_more=True)
        rows = np.concatenate([in_system[1:], more])
        rows[0] += in_system[0]
        return rows

    def _at_least(self, lengths: Ints) -> Floats:
        """The system holds n or more if the n-th last arrival is still there. Ask at the moments when it was ours."""
        servers = self._turns.servers
        earlier_turns, passed_over = np.divmod(np.maximum(lengths - 1, 0), servers)
        chances = self._one_server.by_arrival_state(earlier_turns + 1, or_more=True)
        by_turn = chances.reshape(lengths.size, servers, chances.shape[1] // servers).sum(axis=2)
        return np.where(lengths > 0, servers * by_turn[np.arange(lengths.size), passed_over], 1.0)
