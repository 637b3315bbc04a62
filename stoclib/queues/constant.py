"""The queue with a constant service time and unlimited capacity.

Customers leave in order of arrival, so they can be assigned to the c servers cyclically: each server sees every c-th
arrival, and is a single-server queue. Its service time is replaced by an Erlang distribution, and `approximate.py`
extrapolates in the order.
"""

from functools import cached_property

import numpy as np

from .. import _limits
from .._arrays import Floats, Ints
from ..numerics.exponentials import Evolution
from ..phase_type.distribution import PhaseType
from .arrivals import Arrivals
from .exact import Solution, Unlimited

_CORNERS = 4  # the distribution of the wait has a kink at each multiple of the service time; the first few matter


class CyclicAssignment:
    """The arrival process that one server sees. It is shared by the solutions for all Erlang orders."""

    def __init__(self, arrivals: Arrivals, time: float, servers: int) -> None:
        self.arrivals = arrivals.every(servers)
        self.time = time
        self.servers = servers
        self.corners = min(_CORNERS, _limits.QUEUE_PHASES // self.arrivals.states - 1)

    @cached_property
    def counter(self) -> Evolution:
        """The chain of (arrivals so far, state). The count stops at `corners`."""
        counts = self.corners + 1
        counting = np.eye(counts, k=1)
        counting[-1, -1] = 1.0
        rates = np.kron(np.eye(counts), self.arrivals.hidden) + np.kron(counting, self.arrivals.arriving)
        np.fill_diagonal(rates, 0.0)
        return Evolution(rates)


class CyclicSolution(Solution):
    """An approximation of the steady state, from Erlang service of one order."""

    loss = 0.0

    def __init__(self, cyclic: CyclicAssignment, service: PhaseType) -> None:
        self._cyclic = cyclic
        self._one_server = Unlimited(cyclic.arrivals, service, servers=1)
        self.mean_wait = self._one_server.mean_wait

    def wait_sf(self, times: Floats) -> Floats:
        """Return the survival function of the wait at `times`.

        Erlang service smooths the kinks away, so short waits are computed from the queue length instead. With service
        time d and 0 <= u <= d, a wait exceeds k d - u if the customers who were waiting at time u before the arrival,
        plus those who have arrived since, number k or more (Franx, "A Simple Solution for the M/D/c Waiting Time
        Distribution").
        """
        cyclic = self._cyclic
        is_short = times < cyclic.corners * cyclic.time
        chances = np.empty(times.size)
        if not is_short.all():
            chances[~is_short] = self._one_server.wait_sf(times[~is_short])
        if is_short.any():
            services = np.minimum(times[is_short] // cyclic.time + 1, cyclic.corners).astype(int)  # k
            earlier = np.maximum(services * cyclic.time - times[is_short], 0.0)  # u
            pmf = self._waiting_pmf
            ahead = cyclic.counter.distributions(pmf.ravel(), earlier).reshape(-1, *pmf.shape)
            is_enough = np.arange(cyclic.corners + 1) >= services[:, None]
            chances[is_short] = (ahead @ cyclic.arrivals.rates * is_enough).sum(axis=1) / cyclic.arrivals.rate
        return chances

    def length_pmf(self, lengths: Ints) -> Floats:
        if self._cyclic.servers == 1:
            return self._one_server.length_pmf(lengths)
        return self._at_least(lengths) - self._at_least(lengths + 1)

    @cached_property
    def _waiting_pmf(self) -> Floats:
        """The joint probabilities, as (number waiting, arrival state). The last row stands for `corners` or more."""
        corners = self._cyclic.corners
        in_system = self._one_server.by_arrival_state(np.arange(corners + 1))
        more = self._one_server.by_arrival_state(np.array([corners + 1]), or_more=True)
        rows = np.concatenate([in_system[1:], more])
        rows[0] += in_system[0]
        return rows

    def _at_least(self, lengths: Ints) -> Floats:
        """Return the probability of at least n customers in the system, for each n in `lengths`.

        There are n or more if the n-th most recent arrival is still present. By symmetry, it is enough to look at the
        moments when that arrival was assigned to the one server that is modelled.
        """
        servers = self._cyclic.servers
        earlier_turns, skipped = np.divmod(np.maximum(lengths - 1, 0), servers)
        chances = self._one_server.by_arrival_state(earlier_turns + 1, or_more=True)
        by_turn = chances.reshape(lengths.size, servers, chances.shape[1] // servers).sum(axis=2)
        return np.where(lengths > 0, servers * by_turn[np.arange(lengths.size), skipped], 1.0)
