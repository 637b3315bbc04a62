"""`Queue`: the steady state of a queue, exactly or by simulation."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Integral
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Bools, Floats, Seed, scalar_or_array
from ..fitting.messages import InfiniteValue, warn
from .demand import Demand
from .estimates import Answer, Mean, Measures, Time, warn_if_inaccurate
from .exact import NoExactMethod
from .exact.costs import TooSlow
from .replay import Customers
from .replayed import Replayed
from .schedule import Schedule
from .simulated.measures import Simulated
from .simulated.rounds import EFFORT
from .solved import Solved
from .sources import GapTrace
from .staffing import servers_needed as servers_needed  # released pickles of the function look for it here
from .station import Station

_QUICK_SECONDS = 2.0  # an exact method that would take longer gives way to simulation

_FOREVER = 1e300  # stands for an infinite time
_LONGEST_LENGTH = 1 << 62  # adding to a length must not overflow int64

Question = Callable[[Measures], Answer]


class UnstableQueue(InfiniteValue):
    """The load is 1 or more, the capacity is unlimited, and nobody gives up."""


class Queue:
    """The steady state of a first-come, first-served queue.

    A wait is the time from an arrival until its service starts, and a response adds the service time. Both are those
    of the customers who are served. A length is the number of customers in the system, and is averaged over time.

    The queue is solved exactly where that is possible and quick. Otherwise it is simulated until the error of each
    answer is 1%, and an answer with a larger error comes with a `FitWarning`. See :doc:`/queues`.

    Parameters
    ----------
    arrivals : float, MAP, BMAP, ERCHMM, PhaseType, frozen SciPy distribution, array_like or Counts
        A Poisson rate, an arrival process, the distribution of independent gaps, or a trace of gaps or counts. The
        answers for a trace are averages over replays of it, each from an empty system.
    service : float, PhaseType, frozen SciPy distribution or array_like
        The service time, in the unit of the gaps. Beside an array of gaps, an array has one time for each arrival.
        Otherwise it is a pool to draw from.
    servers : int or Schedule
        The number of parallel servers.
    capacity : int, optional
        The maximum number of customers in the system, including those in service. Further arrivals are lost.
    patience : float, PhaseType, frozen SciPy distribution or array_like, optional
        A customer gives up if its service has not started within this time. It takes the forms of `service`.
    method : {"auto", "exact", "simulation"}
        With "exact", an exact method is used even if it is slow, and a queue that has none is refused.
    rng : int or numpy.random.Generator
        Seeds the simulation.

    Raises
    ------
    ValueError
        If the load is 1 or more with no capacity and no patience, or the queue is past the :ref:`limits <limits>`.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
    >>> print(f"{queue.mean_wait():.4f} {queue.wait_ppf(0.99):.4f}")
    4.0000 21.9101
    >>> calls = stoclib.Queue(0.4, stats.lognorm(0.8, scale=174), servers=100, patience=120)
    >>> level, error = calls.service_level(20, return_error=True)
    >>> print(f"{calls.method} {level:.1f} {error < 0.01}")
    simulation 0.6 True
    """

    _effort = EFFORT
    _exact_is_slow = False  # whether an exact method was passed over for its cost

    def __init__(
        self,
        arrivals: Any,
        service: Any,
        servers: Any = 1,
        capacity: int | None = None,
        *,
        patience: Any = None,
        method: str = "auto",
        rng: Seed = 0,
    ) -> None:
        arrays.one_of(method, "method", ("auto", "exact", "simulation"))
        seed = rng if isinstance(rng, Integral) else int(arrays.random_key(rng))  # a copy must give the same answers
        self._station = Station.of(servers, capacity)
        self._demand = Demand(arrivals, service, patience, seed)
        self._given = {
            "arrivals": arrivals,
            "service": service,
            "servers": servers if isinstance(servers, Schedule) else self._station.servers,
            "capacity": self._station.capacity,
            "patience": patience,
            "method": method,
            "rng": seed,
        }
        self._check_stability()
        if not self._demand.source.size:
            self._station.check_size()
        if method == "exact" and self.method != "exact":
            raise ValueError(
                'only some measures of this queue have an exact method; method="auto" simulates the others'
            )

    @property
    def arrivals(self) -> Any:
        """The arrival process, as it was given.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0).arrivals
        0.8
        """
        return self._given["arrivals"]

    @property
    def service(self) -> Any:
        """The service time, as it was given.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0).service
        1.0
        """
        return self._given["service"]

    @property
    def servers(self) -> Any:
        """The number of servers, or their `Schedule`.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, servers=2).servers
        2
        """
        return self._given["servers"]

    @property
    def capacity(self) -> int | None:
        """The maximum number of customers in the system, or None if it is unlimited.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, capacity=10).capacity
        10
        """
        return self._station.capacity

    @property
    def load(self) -> float:
        """The arrival rate times the mean service time, divided by the mean number of servers.

        Examples
        --------
        >>> import stoclib
        >>> round(stoclib.Queue(0.8, 1.0, servers=2).load, 4)
        0.4
        """
        return self._demand.erlangs / float(self._station.levels.mean())

    @property
    def patience(self) -> Any:
        """The patience, as it was given, or None if nobody gives up.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, patience=5.0).patience
        5.0
        """
        return self._given["patience"]

    @property
    def method(self) -> str:
        """How the queue is solved: "exact" or "simulation".

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0).method, stoclib.Queue(0.8, 1.0, patience=5.0).method
        ('exact', 'simulation')
        """
        return "exact" if self._solved and self._solved.is_complete else "simulation"

    def loss(self, *, return_error: bool = False) -> Any:
        """Return the share of the arrivals that find the system full.

        Parameters
        ----------
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float
            The loss probability, which is 0 if the capacity is unlimited.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> print(f"{stoclib.Queue(1.0, stats.expon(), capacity=4).loss():.4f}")
        0.2000
        """
        return self._mean("loss", "the loss", return_error, is_zero=self.capacity is None)

    def abandonment(self, *, return_error: bool = False) -> Any:
        """Return the share of the arrivals that give up before their service starts.

        Parameters
        ----------
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float
            The share of all arrivals, which is 0 without a `patience`.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(20, stats.expon(scale=5), servers=100, patience=stats.expon(scale=2))
        >>> print(f"{queue.abandonment():.6f}")
        0.048811
        """
        is_zero = self._demand.is_patient or not self._station.has_waiting_room
        return self._mean("abandonment", "the share that gives up", return_error, is_zero)

    def service_level(self, t: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the share of all arrivals whose service starts within `t`. Those lost or who give up count against it.

        Parameters
        ----------
        t : float or array_like
            Times.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.service_level([0, 10]).round(4)
        array([0.2   , 0.8917])
        """
        times = arrays.floats(t, "t")
        is_asked = times >= 0
        asked = np.minimum(times[is_asked], _FOREVER)
        known = np.where(np.isnan(times), np.nan, 0.0)
        return self._filled(known, is_asked, methodcaller("service_level", asked), "the service level", return_error)

    def mean_wait(self, *, return_error: bool = False) -> Any:
        """Return the mean wait.

        Parameters
        ----------
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float
            The mean over all who are served, including those that do not wait.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> print(f"{queue.mean_wait():.4f}")
        4.0000
        """
        return self._mean("mean_wait", "the mean wait", return_error, is_zero=self._longest("wait") == 0)

    def wait_sf(self, t: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the probability of waiting longer than `t`. At 0, this is the probability of waiting at all.

        Parameters
        ----------
        t : float or array_like
            Times.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.wait_sf([0, 10]).round(4)
        array([0.8   , 0.1083])
        """
        return self._sf("wait", t, return_error)

    def wait_ppf(self, p: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the `p`-quantile of the wait. It is 0 if at least a share `p` of the served do not wait.

        Parameters
        ----------
        p : float or array_like
            Probabilities.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One time for each probability.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.wait_ppf([0.1, 0.99]).round(4)
        array([ 0.    , 21.9101])
        """
        return self._ppf("wait", p, return_error)

    def mean_response(self, *, return_error: bool = False) -> Any:
        """Return the mean response time, which is the wait plus the service time.

        Parameters
        ----------
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float
            The mean over all who are served.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> print(f"{queue.mean_response():.4f}")
        5.0000
        """
        return self._mean("mean_response", "the mean response time", return_error)

    def response_sf(self, t: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the probability that the wait and the service together take longer than `t`.

        Parameters
        ----------
        t : float or array_like
            Times.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.response_sf([0, 10]).round(4)
        array([1.    , 0.1353])
        """
        return self._sf("response", t, return_error)

    def response_ppf(self, p: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the `p`-quantile of the response time.

        Parameters
        ----------
        p : float or array_like
            Probabilities.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One time for each probability.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.response_ppf([0.5, 0.99]).round(4)
        array([ 3.4657, 23.0259])
        """
        return self._ppf("response", p, return_error)

    def mean_length(self, *, return_error: bool = False) -> Any:
        """Return the mean number of customers in the system: by Little's law, the arrival rate times the mean stay.

        Parameters
        ----------
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float
            The mean over time, including the customers in service and those who will give up.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> print(f"{queue.mean_length():.4f}")
        4.0000
        """
        return self._mean("mean_length", "the mean length", return_error)

    def length_pmf(self, n: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the share of the time with `n` customers in the system.

        Parameters
        ----------
        n : int or array_like of int
            Numbers of customers.
        return_error : bool
            Whether to return the pair of the value and its error, which is half the width of a 95% interval.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.length_pmf([0, 1, 2]).round(4)
        array([0.2  , 0.16 , 0.128])
        """
        lengths = arrays.integers(n, "n", -_LONGEST_LENGTH, _LONGEST_LENGTH)
        is_asked = (lengths >= 0) & (lengths <= (self.capacity or _LONGEST_LENGTH))
        question = methodcaller("length_pmf", lengths[is_asked])
        return self._filled(np.zeros(lengths.shape), is_asked, question, "the probability of a length", return_error)

    def __repr__(self) -> str:
        servers = f"{self._station.levels.min()} to " * self._station.is_scheduled + str(self._station.servers)
        return f"Queue(load={self.load:.6g}, servers={servers}, capacity={self.capacity})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Queue, **self._given), ()

    def _check_stability(self) -> None:
        if self._demand.may_keep_up(self._station):
            return
        if self._station.is_scheduled and self._demand.source.size:
            warn("unstable-queue", f"the load is {self.load:.3g} over the cycle, so a longer trace would wait longer")
            return
        raise UnstableQueue(
            f"the queue is unstable: its load is {self.load:.6g}, and must be below 1; give it at least "
            f"{self._demand.fewest_stable} servers, faster service, a capacity or a patience"
        )

    @cached_property
    def _solved(self) -> Solved | None:
        """The exact solution, if there is one to use."""
        method = self._given["method"]
        if method == "simulation":
            return None
        try:
            solution = self._demand.exact_solution(self._station, math.inf if method == "exact" else _QUICK_SECONDS)
        except NoExactMethod as reason:
            if method == "exact":
                raise ValueError(f'this queue has no exact method: {reason}; method="auto" simulates it') from None
            self._exact_is_slow = isinstance(reason, TooSlow)
            return None
        return Solved(solution, self._demand.service.mean)

    @cached_property
    def _simulated(self) -> Measures:
        demand = self._demand
        if demand.is_random:
            return Simulated(demand, self._station, self._effort)
        assert isinstance(demand.source, GapTrace)
        times = (each.for_each(demand.source.size, arrays.generator(0)) for each in (demand.service, demand.patience))
        return Replayed(Customers(demand.source.gaps, *times), self._station)

    def _estimate(self, question: Question, what: str) -> Answer:
        """Answer exactly if the solution can, and otherwise by simulation."""
        if self._solved:
            try:
                return question(self._solved)
            except NoExactMethod:
                if self._given["method"] == "exact":
                    raise
        found = question(self._simulated)
        warn_if_inaccurate(found, what, '; method="exact" may do better, given time' * self._exact_is_slow)
        return found

    def _mean(self, name: Mean, what: str, return_error: bool, is_zero: bool = False) -> Any:
        found = Answer(0.0) if is_zero else self._estimate(methodcaller("mean", name), what)
        value, error = (float(np.squeeze(number)) for number in found[:2])
        return (value, error) if arrays.flag(return_error, "return_error") else value

    def _filled(self, values: Floats, is_asked: Bools, question: Question, what: str, return_error: bool) -> Any:
        """Return `values`, with the answers to a `question` in the places that `is_asked` marks."""
        errors = np.where(np.isnan(values), np.nan, 0.0)
        if is_asked.any():
            values[is_asked], errors[is_asked] = self._estimate(question, what)[:2]
        if arrays.flag(return_error, "return_error"):
            return scalar_or_array(values), scalar_or_array(errors)
        return scalar_or_array(values)

    def _sf(self, kind: Time, t: ArrayLike, return_error: bool) -> Any:
        times = arrays.floats(t, "t")
        known = np.where(np.isnan(times), np.nan, times < 0)
        is_asked = (times >= 0) & (times < self._longest(kind))
        question = methodcaller("sf", kind, times[is_asked])
        return self._filled(known, is_asked, question, f"the probability of a longer {kind}", return_error)

    def _ppf(self, kind: Time, p: ArrayLike, return_error: bool) -> Any:
        beyond = 1 - arrays.probabilities(p)
        shortest = 0.0 if kind == "wait" else self._demand.service.support[0]
        longest = self._longest(kind)
        known = np.select([beyond == 0, np.isnan(beyond)], [longest, np.nan], shortest)
        is_asked = (beyond < 1) & (longest > shortest) & ((beyond > 0) | ((beyond == 0) & (not self._demand.is_random)))
        question = methodcaller("isf", kind, beyond[is_asked])
        return self._filled(known, is_asked, question, f"the quantile of the {kind}", return_error)

    def _longest(self, kind: Time) -> float:
        """Return a time that no wait or response exceeds."""
        longest_service = self._demand.service.support[1]
        longest_wait = self._demand.patience.support[1] if self._station.has_waiting_room else 0.0
        if longest_wait and self.capacity and not self._station.is_scheduled:
            longest_wait = min(longest_wait, (self.capacity - 1) // self._station.servers * longest_service)
        return longest_wait + (longest_service if kind == "response" else 0.0)
