"""The Erlang continuous-time hidden Markov model."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints, Seed, Size, scalar_or_array
from ..fitting.rounding.detection import Request
from ..hmm import simulation
from ..hmm.cluster import ClusterEvents, ClusterTrace
from ..hmm.events import Events, per_record
from ..hmm.passes import Encoded, Route, Runner, forward_backward
from ..hmm.trace import Trace
from ..numerics import markov
from . import erlang_pass
from .counts.data import Counts
from .process import ArrivalProcess

if TYPE_CHECKING:
    from ..phase_type.distribution import PhaseType
    from .map import MAP


def checked_orders(orders: ArrayLike) -> Ints:
    """Return Erlang orders as an array."""
    checked = arrays.integers(orders, "orders", 1, _limits.ERLANG_ORDER)
    if checked.ndim != 1 or not checked.size:
        raise ValueError(f"orders must list the order of each branch, as in (1, 2, 3), not {orders!r}")
    arrays.count(checked.size, "the number of branches", 1, _limits.BRANCHES)
    return checked


class ERCHMM(ArrivalProcess):
    """Inter-arrival times drawn from Erlang branches, between which a hidden Markov chain moves.

    Parameters
    ----------
    orders : array_like of int, of shape (branches,)
        The Erlang order of each branch.
    rates : array_like of shape (branches,)
        The rate of each branch's phases, so that its mean is its order over its rate.
    transitions : array_like of shape (branches, branches)
        The probability of each next branch. Rows add up to 1.
    initial : array_like of shape (branches,), optional
        The distribution of the first sample's branch; by default, the stationary distribution. It affects only
        `loglik` and `posterior`.

    Raises
    ------
    ValueError
        If the shapes differ, an order or a rate is not positive, or a row is not a probability distribution.

    Examples
    --------
    >>> import stoclib
    >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
    >>> print(f"{model.mean():.4f} {model.acf(1):.4f}")
    1.4167 0.1419
    """

    _fields = ("orders", "rates", "transitions", "initial")
    orders: Ints
    rates: Floats
    transitions: Floats
    initial: Floats

    def __init__(
        self, orders: ArrayLike, rates: ArrayLike, transitions: ArrayLike, initial: ArrayLike | None = None
    ) -> None:
        order = checked_orders(orders)
        rate = arrays.floats(rates, "rates", 1)
        if rate.size != order.size:
            raise ValueError(f"rates must have one entry per order, {order.size}, but has {rate.size}")
        arrays.positive(rate, "rates")
        matrix = markov.probabilities(markov.square(transitions, "transitions", order.size), "transitions")
        first = markov.stationary(matrix) if initial is None else markov.probabilities(initial, "initial", order.size)
        self._set(orders=order, rates=rate, transitions=matrix, initial=first)

    def loglik(self, x: Any, *, resolution: float | str = 0, rounding: str | None = "auto") -> float:
        """Return the log-likelihood of inter-arrival times or of counts.

        Parameters
        ----------
        x : array_like of shape (n,), list of them, or Counts
            The times between arrivals, in the unit of the rates. A list holds independent traces.
        resolution : float or "auto"
            The step of the grid that the values lie on; 0 treats them as exact. With a grid, the result is the sum of
            log(probability / resolution).
        rounding : {"auto", "nearest", "down", "up", "clock"}
            How the values were rounded: see :ref:`rounded-values`.

        Returns
        -------
        float
            The log-likelihood, which is -inf if the data are impossible under the model.

        Raises
        ------
        ValueError
            If a time is negative or infinite.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> round(model.loglik([3.0, 0.2, 0.3]), 4)
        -3.0913
        """
        if isinstance(x, Counts):
            return self.to_map().loglik(x)
        return self._loglik_of(Events.checked(x, allow_nan=True).on_grid(Request.of(resolution, rounding)))

    def posterior(self, x: Any) -> Any:
        """Return each sample's branch probabilities, given its whole trace.

        Parameters
        ----------
        x : array_like of shape (n,), or list of them
            The times between arrivals.

        Returns
        -------
        ndarray of shape (n, branches), or list of them
            Each row adds up to 1.

        Raises
        ------
        ValueError
            If a time is negative or not finite, or the trace is impossible.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> model.posterior([3.0, 0.2, 0.3]).round(2)
        array([[1.  , 0.  ],
               [0.37, 0.63],
               [0.29, 0.71]])
        """
        loglik, rows = self._pass(Events.checked(x), "posterior")
        if loglik == -np.inf:
            raise ValueError("x has likelihood zero under this model, so it has no posterior")
        return per_record(x, rows)

    def rvs(self, size: Size = None, rng: Seed = None) -> Any:
        """Simulate consecutive inter-arrival times of the stationary process.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default, one value is drawn.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.

        Returns
        -------
        float or ndarray
            The times, in order along the flattened array.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> print(f"{model.rvs(1_000_000, rng=0).mean():.1f}")
        1.4
        """
        shape = arrays.shape_of(size)
        generator = arrays.generator(rng)
        branches = simulation.walk(self._weights, self.transitions, int(np.prod(shape)), generator)
        return scalar_or_array(simulation.erlang_times(branches, self.orders, self.rates, generator).reshape(shape))

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment of the stationary inter-arrival time.

        Parameters
        ----------
        k : int
            The order.

        Returns
        -------
        float
            E[X^k], in the unit of time to that power.

        Raises
        ------
        ValueError
            If `k` is negative or not whole.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> print(f"{model.moment(2):.4f}")
        5.3646
        """
        powers = arrays.integers(k, "k", 0, _limits.MOMENT)
        weights = self._weights
        is_visited = weights > 0
        with np.errstate(over="ignore"):
            # A branch's k-th moment is order (order + 1) ... (order + k - 1) / rate^k.
            factors = (self.orders + np.arange(powers.max(initial=0))[:, None]) / self.rates
            branch_moments = np.cumprod(factors[:, is_visited], axis=0)
            moments = np.append(1.0, branch_moments @ weights[is_visited])
        return scalar_or_array(np.asarray(moments[powers]))

    def marginal(self) -> "PhaseType":
        """Return the distribution of the stationary inter-arrival time, which is hyper-Erlang.

        Returns
        -------
        PhaseType
            A distribution with `sum(orders)` phases.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> model.marginal().initial.round(4)
        array([0.6667, 0.3333, 0.    ])
        """
        from ..phase_type.distribution import PhaseType

        return PhaseType.hyper_erlang(self._weights, self.orders, self.rates)

    def to_map(self) -> "MAP":
        """Return the same process as a MAP with `sum(orders)` states.

        Returns
        -------
        MAP
            An equivalent process, which gives the same likelihoods and the same queues.

        Raises
        ------
        ValueError
            If the MAP would have too many states to hold as a matrix.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
        >>> model.to_map().D0.shape
        (3, 3)
        """
        from .map import MAP

        d0 = self.marginal().generator
        last = np.cumsum(self.orders) - 1
        first = last + 1 - self.orders
        d1 = np.zeros_like(d0)
        d1[np.ix_(last, first)] = self.rates[:, None] * self.transitions
        initial = np.zeros(len(d0))
        initial[first] = self.initial
        return MAP(d0, d1, initial)

    @property
    def _weights(self) -> Floats:
        return markov.stationary(self.transitions, self.initial)

    def _renewal(self) -> tuple[Floats, Floats, Floats]:
        return self._weights, self.transitions, (self.orders / self.rates)[:, None] * self.transitions

    def _survival(self, times: Floats) -> Floats:
        """Return the survival function. An Erlang time exceeds t if its Poisson process has too few events by t."""
        survival = np.zeros(times.shape)
        for order, rate, weight in zip(self.orders, self.rates, self._weights, strict=True):
            means = np.maximum(rate * times, np.finfo(float).tiny)
            log_ratios = np.log(means)[..., None] - np.log(np.arange(1, order))  # log P(k events) / P(k - 1 events)
            probabilities = np.exp(np.cumsum(log_ratios, axis=-1) - means[..., None])
            survival += weight * (np.exp(-means) + probabilities.sum(axis=-1))
        return survival

    def _theta(self, unit: float) -> Floats:
        return np.concatenate([self.transitions.ravel(), self.initial, self.rates * unit])

    def _as_markovian(self) -> "MAP":
        return self.to_map()

    def _faster(self, factor: float) -> "ERCHMM":
        return ERCHMM(self.orders, self.rates * factor, self.transitions, self.initial)

    def _loglik_of(self, events: Events) -> float:
        return self._pass(events)[0]

    def _pass(self, events: Events, record: str = "") -> tuple[float, Any]:
        """Return the log-likelihood, and a vector for each sample if `record` names one."""
        branches = self.orders.size
        if np.isnan(events.unit):
            return np.nan, None
        if not events.size:
            return 0.0, np.empty((0, branches))
        orders = tuple(self.orders.tolist())
        family = erlang_pass.family_of([orders], events)
        trace: Runner
        if isinstance(events, ClusterEvents):
            trace = ClusterTrace(events, family)
        else:
            trace = Trace(events, family, reals_per_event=branches if record else 1)

        def encode(_: list[int], logarithmic: bool) -> Encoded:
            return erlang_pass.encode([orders], [self._theta(events.unit)], logarithmic, trace.dtype, events)

        (outcome,) = forward_backward(trace, family, [Route()], encode, record)
        return outcome.loglik - events.size * float(np.log(events.unit)), outcome.record
