"""The queue of a Markov arrival process, in its steady state."""

import math
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from ..fitting.messages import InfiniteValue, warn
from ..numerics import TINY
from ..phase_type.distribution import PhaseType
from . import exact, system
from .approximate import Approximations, Measure, Service
from .arrivals import Arrivals

_PROMISED_ACCURACY = 0.01  # relative, for a service distribution that is not phase-type
_SMALLEST_PROBABILITY = 1e-6  # that accuracy is promised for probabilities of waits and lengths down to this size
_SMALLEST_LOSS = 1e-15  # and for loss probabilities down to this size
_PROBED_SERVICES = np.array([0.0, 0.5, 1.0, 2.0])  # waits at which approximations must agree, in mean service times
_PROBED_WAITS = np.array([1.0, 4.0])  # more such waits, in units of the mean wait of delayed customers
_LONGEST_LENGTH = 1 << 62  # adding to a length must not overflow int64

_mean_wait: Measure = attrgetter("mean_wait")


class UnstableQueue(InfiniteValue):
    """The load is 1 or more, and the capacity is unlimited."""


class Queue:
    """The steady state of a first-come, first-served queue.

    A wait is the time from an admitted customer's arrival until its service starts. A length is the number of customers
    in the system, and its distribution is a time average.

    Parameters
    ----------
    arrivals : MAP, ERCHMM, PhaseType or float
        An arrival process, the distribution of independent gaps, or a Poisson rate.
    service : PhaseType, frozen SciPy distribution or float
        The service time, in the unit of the gaps. A `PhaseType` is solved exactly. Any other distribution, or a
        constant time, is solved to 1%, or else with a warning.
    servers : int
        The number of parallel servers.
    capacity : int, optional
        The maximum number of customers in the system, including those in service. Further arrivals are lost.

    Raises
    ------
    ValueError
        If there is no capacity and the load is 1 or more, or the queue is past the :ref:`limits <limits>`.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
    >>> print(f"{queue.mean_wait():.4f} {queue.wait_ppf(0.99):.4f}")
    4.0000 21.9101
    """

    def __init__(self, arrivals: Any, service: Any, servers: int = 1, capacity: int | None = None) -> None:
        self._given = (arrivals, service, *system.servers_and_capacity(servers, capacity))
        self._arrivals = Arrivals.of(arrivals)
        self._service = _checked_service(service)
        self._mean_service = _mean_of(self._service)
        if self.capacity is None and self.load >= 1:
            fewest = math.floor(self.load * self.servers) + 1
            raise UnstableQueue(
                f"the queue is unstable: its load is {self.load:.6g}, and must be below 1; give it at least {fewest} "
                "servers, faster service, or a capacity"
            )
        self._approximations: Approximations | None = None
        if isinstance(self._service, PhaseType):
            exact.check_size(self._arrivals.states, self._service.phases, self.servers, self.capacity)
        else:
            self._approximations = Approximations(self._arrivals, self._service, self.servers, self.capacity)

    @property
    def arrivals(self) -> Any:
        """The arrival process, as it was given.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0).arrivals
        0.8
        """
        return self._given[0]

    @property
    def service(self) -> Any:
        """The service time, as it was given.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0).service
        1.0
        """
        return self._given[1]

    @property
    def servers(self) -> int:
        """The number of servers.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, servers=2).servers
        2
        """
        return self._given[2]

    @property
    def capacity(self) -> int | None:
        """The maximum number of customers in the system, or None if it is unlimited.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, capacity=10).capacity
        10
        """
        return self._given[3]

    @property
    def load(self) -> float:
        """The arrival rate times the mean service time, divided by the number of servers.

        Examples
        --------
        >>> import stoclib
        >>> round(stoclib.Queue(0.8, 1.0, servers=2).load, 4)
        0.4
        """
        return self._arrivals.rate * self._mean_service / self.servers

    def loss(self) -> float:
        """Return the fraction of the arrivals that find the system full.

        Returns
        -------
        float
            The loss probability, which is 0 if the capacity is unlimited.

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> print(f"{stoclib.Queue(1.0, stats.expon(), capacity=4).loss():.4f}")
        0.2000
        """
        if self.capacity is None:
            return 0.0
        return min(float(self._answer("the loss", attrgetter("loss"), smallest=_SMALLEST_LOSS)), 1.0)

    def mean_wait(self) -> float:
        """Return the mean wait.

        Returns
        -------
        float
            The mean over all admitted arrivals, including those that do not wait.

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> print(f"{queue.mean_wait():.4f}")
        4.0000
        """
        smallest = _SMALLEST_PROBABILITY * self._mean_service
        return float(self._answer("the mean wait", _mean_wait, smallest=smallest))

    def wait_sf(self, t: ArrayLike) -> Any:
        """Return the probability of waiting longer than `t`. At 0, this is the probability of waiting at all.

        Parameters
        ----------
        t : float or array_like
            Times.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.wait_sf([0, 10]).round(4)
        array([0.8   , 0.1083])
        """
        times = arrays.floats(t, "t")
        chances = np.where(np.isnan(times), np.nan, times < 0)
        is_inside = (times >= 0) & (times < np.inf)
        found = self._answer("the probability of a wait", _survival_at(times[is_inside]), self._wait_probe)
        chances[is_inside] = np.minimum(found, 1.0)
        return scalar_or_array(chances)

    def wait_ppf(self, p: ArrayLike) -> Any:
        """Return the `p`-quantile of the wait. It is 0 if at least a fraction `p` of the arrivals do not wait.

        Parameters
        ----------
        p : float or array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            One time for each probability.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.wait_ppf([0.1, 0.99]).round(4)
        array([ 0.    , 21.9101])
        """
        beyond = 1 - arrays.probabilities(p)
        flat = beyond.ravel()
        depth = self._depth(self._wait_probe)
        waits = self._quantiles(flat, depth)
        if self._approximations:
            is_checked = flat >= _SMALLEST_PROBABILITY
            deeper = self._depth(_survival_at(waits[is_checked]), min_depth=depth)
            if deeper > depth:
                waits = self._quantiles(flat, deeper)
            changes = np.abs(waits[is_checked] - self._quantiles(flat[is_checked], deeper - 1))
            scales = np.maximum(waits[is_checked], self._mean_service)
            _warn_if_inaccurate("the quantile of the wait", float((changes / scales).max(initial=0.0)))
        return scalar_or_array(waits.reshape(beyond.shape))

    def mean_length(self) -> float:
        """Return the mean number in the system, by Little's law.

        Returns
        -------
        float
            The mean, including the customers in service.

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> print(f"{queue.mean_length():.4f}")
        4.0000
        """
        return self._arrivals.rate * (1 - self.loss()) * (self.mean_wait() + self._mean_service)

    def length_pmf(self, n: ArrayLike) -> Any:
        """Return the fraction of the time with `n` customers in the system.

        Parameters
        ----------
        n : int or array_like of int
            Numbers of customers.

        Returns
        -------
        float or ndarray
            One value for each entry of the argument.

        Warns
        -----
        FitWarning
            If the service time is approximated, and the answer may be off by over 1%.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> queue = stoclib.Queue(arrivals=0.8, service=stats.expon())
        >>> queue.length_pmf([0, 1, 2]).round(4)
        array([0.2  , 0.16 , 0.128])
        """
        lengths = arrays.integers(n, "n", -_LONGEST_LENGTH, _LONGEST_LENGTH)
        chances = np.zeros(lengths.shape)
        measure = methodcaller("length_pmf", lengths[lengths >= 0])
        chances[lengths >= 0] = self._answer("the probability of a length", measure, self._length_probe)
        return scalar_or_array(chances)

    def __repr__(self) -> str:
        return f"Queue(load={self.load:.6g}, servers={self.servers}, capacity={self.capacity})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, self._given

    @cached_property
    def _exact(self) -> exact.Solution:
        assert isinstance(self._service, PhaseType)
        return exact.solve(self._arrivals, self._service, self.servers, self.capacity)

    def _wait_probe(self, solution: exact.Solution) -> Floats:
        return solution.wait_sf(self._probed_times)

    def _length_probe(self, solution: exact.Solution) -> Floats:
        waiting = self._probed_times * self.servers / self._mean_service
        return solution.length_pmf(np.append([0, 1], self.servers + np.ceil(waiting)).astype(np.int64))

    @cached_property
    def _probed_times(self) -> Floats:
        """The waits at which successive approximations must agree."""
        depth = self._depth(_mean_wait)
        conditional_wait = float(self._value(_mean_wait, depth)) / max(self._delay_probability(depth), TINY)
        return np.append(_PROBED_SERVICES * self._mean_service, _PROBED_WAITS * conditional_wait)

    def _delay_probability(self, depth: int) -> float:
        return float(self._value(_survival_at(np.zeros(1)), depth)[0])

    def _depth(self, measure: Measure, smallest: float = _SMALLEST_PROBABILITY, min_depth: int = 0) -> int:
        """Return how many approximations a measure needs."""
        return self._approximations.depth_for(measure, smallest, min_depth) if self._approximations else 0

    def _value(self, measure: Measure, depth: int) -> Floats:
        if self._approximations:
            return self._approximations.value(measure, depth)
        return np.asarray(measure(self._exact))

    def _answer(
        self, what: str, measure: Measure, probe: Measure | None = None, smallest: float = _SMALLEST_PROBABILITY
    ) -> Floats:
        """Return a measure, and warn if it may be inaccurate.

        The `probe` is a second measure that must converge too, in case approximations agree by accident.
        """
        depth = self._depth(measure, smallest, min_depth=self._depth(probe) if probe else 0)
        if self._approximations:
            _warn_if_inaccurate(what, self._approximations.change(measure, depth, smallest))
        return self._value(measure, depth)

    def _quantiles(self, beyond: Floats, depth: int) -> Floats:
        """Return the waits that are exceeded with the probabilities `beyond`."""

        def excess(times: Floats, log_beyond: Floats) -> Floats:
            """Return the error in the log of the survival function, which is nearly linear and so quick to solve."""
            chances = self._value(_survival_at(times), depth)
            return np.asarray(np.log(np.maximum(chances, TINY)) - log_beyond)

        delay_probability = self._delay_probability(depth)
        waits = np.where(np.isnan(beyond), np.nan, 0.0)
        if delay_probability > 0:
            waits[beyond == 0] = self._longest_wait()
        is_inside = (beyond > 0) & (beyond < min(delay_probability, 1.0))
        if is_inside.any():
            logs = np.log(beyond[is_inside])
            highest = self._mean_service / self.servers
            while excess(np.array([highest]), logs.min())[0] > 0:
                highest *= 4.0
            roots = find_root(excess, (0.0, highest), args=(logs,), tolerances={"xrtol": 1e-13})
            waits[is_inside] = np.where(roots.success, roots.x, 0.0)  # it fails only within rounding of 0
        return waits

    def _longest_wait(self) -> float:
        if self.capacity is None or isinstance(self._service, PhaseType):
            return math.inf
        longest_service = self._service.mean if self._service.dist is None else float(self._service.dist.support()[1])
        return (self.capacity - 1) // self.servers * longest_service


def servers_needed(arrivals: Any, service: Any, wait: float, p: float = 0.99) -> int:
    """Return the fewest servers with which a fraction `p` of the arrivals wait no longer than `wait`.

    Parameters
    ----------
    arrivals : MAP, ERCHMM, PhaseType or float
        An arrival process, the distribution of independent gaps, or a Poisson rate.
    service : PhaseType, frozen SciPy distribution or float
        The service time, in the unit of the gaps. A `PhaseType` is solved exactly. Any other distribution, or a
        constant time, is solved to 1%, or else with a warning.
    wait : float
        The longest acceptable wait, in the unit of time.
    p : float
        The fraction of the arrivals that must wait no longer than `wait`.

    Returns
    -------
    int
        The smallest number of servers for which `Queue.wait_ppf(p)` is at most `wait`.

    Raises
    ------
    ValueError
        If no number is enough, or the queue is past the :ref:`limits <limits>`.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> stoclib.servers_needed(arrivals=10.0, service=stats.expon(), wait=0.5, p=0.99)
    15
    """
    limit = arrays.floats(wait, "wait", 0)
    arrays.non_negative(limit, "wait")
    share = arrays.floats(p, "p", 0)
    arrays.require((share >= 0) & (share < 1), share, "p", "at least 0, and below 1")

    def is_enough(servers: int) -> bool:
        queue = Queue(arrivals, service, servers)
        measure = _survival_at(limit[None])
        depth = queue._depth(measure, min_depth=queue._depth(queue._wait_probe))
        return bool(queue._value(measure, depth)[0] <= 1 - share)

    # Take growing steps from the largest unstable number, then bisect. Large steps could exceed the size limit.
    too_few = math.floor(Arrivals.of(arrivals).rate * _mean_of(_checked_service(service)))
    step = 1
    while not is_enough(too_few + step):
        too_few += step
        step += step // 2 + 1
    enough = too_few + step
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    Queue(arrivals, service, enough).wait_sf(limit)  # for its warning
    return enough


def _checked_service(service: Any) -> PhaseType | Service:
    if isinstance(service, PhaseType):
        return service
    if arrays.is_number(service):
        return Service(arrays.positive_number(service, "service"))
    if not system.is_distribution(service):
        advice = "; for measured times, pass the model of `fit_phase_type`" if hasattr(service, "__len__") else ""
        raise ValueError(
            "service must be a PhaseType, a frozen SciPy distribution or a constant time, not "
            f"{type(service).__name__}{advice}"
        )
    distribution = Service.of(service)
    return distribution.as_phase_type() or distribution


def _mean_of(distribution: PhaseType | Service) -> float:
    return distribution.mean() if isinstance(distribution, PhaseType) else distribution.mean


def _warn_if_inaccurate(what: str, change: float) -> None:
    if change > _PROMISED_ACCURACY:
        warn(
            "inaccurate",
            f"{what} may be off by {change:.0%}: the service time is approximated by phases, and the answer still "
            "changes with their number; fewer arrival states or servers allow more phases, or use `replay` of a "
            "simulated trace",
        )


def _survival_at(times: Floats) -> Measure:
    return methodcaller("wait_sf", times)
