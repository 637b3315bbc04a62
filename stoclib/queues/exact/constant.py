"""The MAP/D/c queue: a constant service time D, and unlimited capacity.

Those in service at any moment have left a time D later, and nobody else has. So if Q wait now and A arrive meanwhile,
Q + A are in the system then, and max(Q + A - c, 0) wait (Crommelin). This is a random walk that is held at 0, and the
distribution of Q follows from its ladder heights.
"""

from functools import cached_property

import numpy as np

from ... import _limits
from ..._arrays import Floats, Ints
from ...numerics import markov
from ..arrivals import Arrivals
from . import qbd
from .costs import NoExactMethod, WorkBudget
from .counting import ArrivalCounts, cost_of_a_square, decay_rate, likely_counts
from .ladder import cost_of_a_round, ladder_of
from .linear_recurrence import LinearRecurrence
from .solution import Solution
from .waits import in_pieces

_NEGLIGIBLE_STEP = 1e-20  # longer steps down, with this probability in all, are shortened
_BALANCE = 1e-7  # the relative error in the stationary distribution of the arrival state that is tolerated
_USUAL_ROUNDS = 15  # of the iteration for the ladder heights
_FAR = 2.0**53  # customers; a longer line has the probability 0


class ConstantService(Solution):
    """The steady state. Rows of probabilities are joint with the arrival state."""

    def __init__(self, arrivals: Arrivals, time: float, servers: int, seconds: float) -> None:
        if servers > _limits.QUEUE_LEVELS:
            raise NoExactMethod(f"servers is {servers}, above the limit of {_limits.QUEUE_LEVELS}")
        self._arrivals = arrivals
        self._mean_service = time
        self._servers = servers
        self._seconds = seconds
        budget = WorkBudget(seconds, "the exact solution for a constant service time")
        budget.require(_expected_cost(arrivals, time, servers))
        self._counts = ArrivalCounts(arrivals, time, decay_rate(arrivals, servers / time), budget)
        ladder = ladder_of(*_steps(self._counts.pmf, servers), budget)

        # When nobody waits, the walk is held at 0. The steps that it misses are the services that idle servers miss.
        empty = markov.stationary(ladder.falls.sum(axis=0))
        missed = np.arange(len(ladder.falls)) @ ladder.falls.sum(axis=2)
        self._empty = empty * (servers - arrivals.rate * time) / (empty @ missed)
        self._ratios = ladder.visits @ ladder.times

        shares = arrivals.shares
        ratio = self._ratios.sum(axis=0)
        if not np.abs((self._empty + shares @ ratio) / shares - 1).max() < _BALANCE:
            raise NoExactMethod("the exact solution for a constant service time lost its accuracy to rounding")
        # The sum of the powers of the ratio, without subtraction: its time reversal is substochastic.
        ratio_sum = qbd.reverse(qbd.occupation(qbd.reverse(ratio, shares), self._empty / shares), shares)
        heights = np.arange(1, len(self._ratios) + 1)
        mean_waiting = float((heights @ (shares @ self._ratios) @ ratio_sum).sum())
        self.mean_wait = mean_waiting / arrivals.rate  # Little's law
        self.mean_length = mean_waiting + arrivals.rate * time

    def wait_sf(self, times: Floats) -> Floats:
        """Return the survival function of the wait at `times`.

        With 0 < u <= D, a wait exceeds k D - u if the customers who were waiting a time u before the arrival, plus
        those who have arrived since, number k c or more (Franx, "A Simple Solution for the M/D/c Waiting Time
        Distribution").
        """
        counts = self._counts
        WorkBudget(self._seconds, "the distribution of the wait").require(times.size * counts.cost_of_a_time)
        time = self._mean_service

        def survival(some_times: Floats) -> Floats:
            services, rests = np.divmod(np.minimum(some_times, _FAR / self._servers * time), time)
            rates = counts.rates_after(time - rests)
            needed = (services.astype(np.int64) + 1) * self._servers - np.arange(len(rates))[:, None]
            enough = _rows_at(self._at_least, np.maximum(needed, 0))
            return np.asarray((enough * rates).sum(axis=(0, 2)) / self._arrivals.rate)

        return in_pieces(survival, times, 16 * counts.pmf[:, 0].size)

    def response_sf(self, times: Floats) -> Floats:
        waits = times - self._mean_service
        return np.where(waits < 0, 1.0, self.wait_sf(np.maximum(waits, 0.0)))

    def response_isf(self, beyond: Floats) -> Floats:
        return self.wait_isf(beyond) + self._mean_service

    def length_pmf(self, lengths: Ints) -> Floats:
        arriving = self._counts.pmf.sum(axis=2)

        def pmf(some_lengths: Ints) -> Floats:
            waiting = some_lengths[:, None] - np.arange(len(arriving))
            return np.asarray((_rows_at(self._exactly, np.maximum(waiting, -1)) * arriving).sum(axis=(1, 2)))

        return in_pieces(pmf, lengths, 16 * arriving.size)

    @cached_property
    def _at_least(self) -> LinearRecurrence:
        """The probability that n or more customers wait."""
        first = np.tile(self._arrivals.shares, (len(self._ratios), 1))
        return LinearRecurrence(self._ratios, first, WorkBudget(self._seconds, "the tail of the wait"))

    @cached_property
    def _exactly(self) -> LinearRecurrence:
        """The probability that n customers wait."""
        first = np.zeros(self._ratios.shape[:2])
        first[-1] = self._empty
        return LinearRecurrence(self._ratios, first, WorkBudget(self._seconds, "the tail of the length"))


def _expected_cost(arrivals: Arrivals, time: float, servers: int) -> float:
    """Return a rough and low estimate of the seconds that the solution takes, so that a refusal can come at once."""
    fewest, most = likely_counts(arrivals, time)
    rounds = _USUAL_ROUNDS * cost_of_a_round(servers - fewest, max(most - servers, 0), arrivals.states)
    return cost_of_a_square(most / 2, arrivals.states) + rounds


def _steps(counts: Floats, servers: int) -> tuple[Floats, int]:
    """Return the steps of the walk, at least one down and two up, and the length of the longest step down."""
    steps = np.pad(counts, [(0, max(servers + 3 - len(counts), 0)), (0, 0), (0, 0)])
    at_most = steps.sum(axis=2).cumsum(axis=0).max(axis=1)
    fewest = min(int(np.searchsorted(at_most, _NEGLIGIBLE_STEP)), servers - 1)
    steps[fewest] += steps[:fewest].sum(axis=0)
    return steps[fewest:], servers - fewest


def _rows_at(recurrence: LinearRecurrence, indices: Ints) -> Floats:
    """Return the rows at an array of `indices`, of which many are equal."""
    distinct, places = np.unique(indices, return_inverse=True)
    return recurrence.at(distinct)[places.reshape(indices.shape)]
