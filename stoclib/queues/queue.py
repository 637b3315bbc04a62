"""The queue of a Markov arrival process, in its steady state."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from ..fitting.messages import warn
from ..phase_type.distribution import PhaseType
from . import exact, system
from .approximate import Approximations, Measure, Service
from .arrivals import Arrivals

_PROMISED = 0.01  # the relative accuracy with a service law that is not phase-type
_SMALLEST_CHANCE = 1e-6  # of a wait or a length, for which that holds
_SMALLEST_LOSS = 1e-15
_PROBED_SERVICES = np.array([0.0, 0.5, 1.0, 2.0])  # waits at which approximations must agree, in mean service times
_PROBED_WAITS = np.array([1.0, 4.0])  # and in mean waits of those who wait
_BRACKET_GROWTH = 4.0
_QUANTILE_TOLERANCE = 1e-13
_TINY = 1e-300
_LONGEST_LENGTH = 1 << 62


class UnstableQueue(ValueError):
    """The load is 1 or more, and nothing limits the line."""


class Queue:
    """The steady state of a queue that serves in the order of arrival.

    A wait is that of an admitted arrival, until its service starts. A length is the number in the system, over time.

    Parameters
    ----------
    arrivals : MAP, ERCHMM, PhaseType or float
        A process; the law of independent gaps; or a Poisson rate.
    service : PhaseType, frozen SciPy distribution or float
        The service time, in the unit of the gaps. A `PhaseType` is solved exactly; any other law, or a constant time,
        to 1% or with a warning.
    servers : int
        How many work side by side.
    capacity : int, optional
        The most customers in the system, with those in service. An arrival beyond it is lost.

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
        self._law = _service_law(service)
        self._mean_service = _mean_of(self._law)
        if self.capacity is None and self.load >= 1:
            fewest = math.floor(self.load * self.servers) + 1
            raise UnstableQueue(
                f"the queue is unstable: its load is {self.load:.6g}, and must be below 1; give it at least {fewest} "
                "servers, faster service, or a capacity"
            )
        self._approximations: Approximations | None = None
        if isinstance(self._law, PhaseType):
            exact.check_size(self._arrivals.states, self._law.phases, self.servers, self.capacity)
        else:
            self._approximations = Approximations(self._arrivals, self._law, self.servers, self.capacity)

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
        """How many there are.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, servers=2).servers
        2
        """
        return self._given[2]

    @property
    def capacity(self) -> int | None:
        """The most customers in the system, or None.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.Queue(0.8, 1.0, capacity=10).capacity
        10
        """
        return self._given[3]

    @property
    def load(self) -> float:
        """The rate of arrivals, times the mean service time, over the servers.

        Examples
        --------
        >>> import stoclib
        >>> round(stoclib.Queue(0.8, 1.0, servers=2).load, 4)
        0.4
        """
        return self._arrivals.rate * self._mean_service / self.servers

    def loss(self) -> float:
        """Return the share of the arrivals that find the system full.

        Returns
        -------
        float
            It is 0 without a capacity.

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
        return min(float(self._answer("the loss", lambda solution: solution.loss, smallest=_SMALLEST_LOSS)), 1.0)

    def mean_wait(self) -> float:
        """Return the mean wait.

        Returns
        -------
        float
            In the unit of time. Those who do not wait count too.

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
        smallest = _SMALLEST_CHANCE * self._mean_service
        return float(self._answer("the mean wait", _mean_wait, smallest=smallest))

    def wait_sf(self, t: ArrayLike) -> Any:
        """Return the chance to wait longer than `t`. At 0, that is the chance to wait at all.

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
        found = self._answer("the chance of a wait", _survival_at(times[is_inside]), self._wait_probe)
        chances[is_inside] = np.minimum(found, 1.0)
        return scalar_or_array(chances)

    def wait_ppf(self, p: ArrayLike) -> Any:
        """Return the wait that a share `p` of the arrivals do not exceed. It is 0 if so many do not wait.

        Parameters
        ----------
        p : float or array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            A time for each.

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
            is_judged = flat >= _SMALLEST_CHANCE
            deeper = self._depth(_survival_at(waits[is_judged]), least=depth)
            if deeper > depth:
                waits = self._quantiles(flat, deeper)
            changes = np.abs(waits[is_judged] - self._quantiles(flat[is_judged], deeper - 1))
            scales = np.maximum(waits[is_judged], self._mean_service)
            _check("the quantile of the wait", float((changes / scales).max(initial=0.0)))
        return scalar_or_array(waits.reshape(beyond.shape))

    def mean_length(self) -> float:
        """Return the mean number in the system, by Little's law.

        Returns
        -------
        float
            Those in service count too.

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
        """Return the share of the time with `n` in the system.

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
        possible = lengths[lengths >= 0]
        chances[lengths >= 0] = self._answer("the chance of a length", _pmf_at(possible), self._length_probe)
        return scalar_or_array(chances)

    def __repr__(self) -> str:
        return f"Queue(load={self.load:.6g}, servers={self.servers}, capacity={self.capacity})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, self._given

    @cached_property
    def _exact(self) -> exact.Solution:
        assert isinstance(self._law, PhaseType)
        return exact.solve(self._arrivals, self._law, self.servers, self.capacity)

    def _wait_probe(self, solution: exact.Solution) -> Floats:
        return solution.wait_sf(self._probed_times)

    def _length_probe(self, solution: exact.Solution) -> Floats:
        waiting = self._probed_times * self.servers / self._mean_service
        return solution.length_pmf(np.append([0, 1], self.servers + np.ceil(waiting)).astype(np.int64))

    @cached_property
    def _probed_times(self) -> Floats:
        depth = self._depth(_mean_wait)
        of_those_who_wait = float(self._value(_mean_wait, depth)) / max(self._chance_to_wait(depth), _TINY)
        return np.append(_PROBED_SERVICES * self._mean_service, _PROBED_WAITS * of_those_who_wait)

    def _chance_to_wait(self, depth: int) -> float:
        return float(self._value(_survival_at(np.zeros(1)), depth)[0])

    def _depth(self, measure: Measure, smallest: float = _SMALLEST_CHANCE, least: int = 0) -> int:
        """Return how many approximations a measure needs."""
        return self._approximations.depth_for(measure, smallest, least) if self._approximations else 0

    def _value(self, measure: Measure, depth: int) -> Floats:
        if self._approximations:
            return self._approximations.value(measure, depth)
        return np.asarray(measure(self._exact))

    def _answer(
        self, what: str, measure: Measure, probe: Measure | None = None, smallest: float = _SMALLEST_CHANCE
    ) -> Floats:
        """Return a measure, and warn if it is doubtful. The `probe` guards against agreement by chance."""
        depth = self._depth(measure, smallest, least=self._depth(probe) if probe else 0)
        if self._approximations:
            _check(what, self._approximations.change(measure, depth, smallest))
        return self._value(measure, depth)

    def _quantiles(self, beyond: Floats, depth: int) -> Floats:
        def excess(times: Floats, log_beyond: Floats) -> Floats:
            """The log of the survival function is nearly straight, so its root is soon found."""
            chances = self._value(_survival_at(times), depth)
            return np.asarray(np.log(np.maximum(chances, _TINY)) - log_beyond)

        chance_to_wait = self._chance_to_wait(depth)
        waits = np.where(np.isnan(beyond), np.nan, 0.0)
        if chance_to_wait > 0:
            waits[beyond == 0] = self._longest_wait()
        is_inside = (beyond > 0) & (beyond < min(chance_to_wait, 1.0))
        if is_inside.any():
            logs = np.log(beyond[is_inside])
            highest = self._mean_service / self.servers
            while excess(np.array([highest]), logs.min())[0] > 0:
                highest *= _BRACKET_GROWTH
            roots = find_root(excess, (0.0, highest), args=(logs,), tolerances={"xrtol": _QUANTILE_TOLERANCE})
            waits[is_inside] = np.where(roots.success, roots.x, 0.0)  # it fails only within rounding of 0
        return waits

    def _longest_wait(self) -> float:
        if self.capacity is None or isinstance(self._law, PhaseType):
            return math.inf
        longest_service = self._law.mean if self._law.dist is None else float(self._law.dist.support()[1])
        return (self.capacity - 1) // self.servers * longest_service


def servers_needed(arrivals: Any, service: Any, wait: float, p: float = 0.99) -> int:
    """Return the fewest servers with which a share `p` of the arrivals wait no longer than `wait`.

    Parameters
    ----------
    arrivals : MAP, ERCHMM, PhaseType or float
        A process; the law of independent gaps; or a Poisson rate.
    service : PhaseType, frozen SciPy distribution or float
        The service time, in the unit of the gaps. A `PhaseType` is solved exactly; any other law, or a constant time,
        to 1% or with a warning.
    wait : float
        The longest acceptable wait, in the unit of time.
    p : float
        The share of the arrivals that must wait no longer.

    Returns
    -------
    int
        The fewest for which `Queue.wait_ppf(p)` is at most `wait`.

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
        depth = queue._depth(measure, least=queue._depth(queue._wait_probe))
        return bool(queue._value(measure, depth)[0] <= 1 - share)

    # Steps that grow from the last unstable number, and then bisection. Large steps could pass the size limit.
    too_few = math.floor(Arrivals.of(arrivals).rate * _mean_of(_service_law(service)))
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


def _service_law(service: Any) -> PhaseType | Service:
    if isinstance(service, PhaseType):
        return service
    if arrays.is_number(service):
        return Service(arrays.positive_number(service, "service"))
    if not system.is_law(service):
        advice = "; for measured times, pass the model of `fit_phase_type`" if hasattr(service, "__len__") else ""
        raise ValueError(
            "service must be a PhaseType, a frozen SciPy distribution or a constant time, not "
            f"{type(service).__name__}{advice}"
        )
    law = Service.of(service)
    return law.as_phase_type() or law


def _mean_of(law: PhaseType | Service) -> float:
    return law.mean() if isinstance(law, PhaseType) else law.mean


def _check(what: str, change: float) -> None:
    if change > _PROMISED:
        warn(
            "inaccurate",
            f"{what} may be off by {change:.0%}: the service time is approximated by phases, and the answer still "
            "changes with their number; fewer arrival states or servers leave room for more, or use `replay` of a "
            "simulated trace",
        )


def _mean_wait(solution: exact.Solution) -> float:
    return solution.mean_wait


def _survival_at(times: Floats) -> Measure:
    return lambda solution: solution.wait_sf(times)


def _pmf_at(lengths: Any) -> Measure:
    return lambda solution: solution.length_pmf(lengths)
