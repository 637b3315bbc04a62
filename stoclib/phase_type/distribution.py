"""The phase-type distribution."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Seed, Size, scalar_or_array
from .._model import TimeModel
from ..fitting.rounding.detection import Request
from ..hmm import simulation
from ..numerics import exponentials, markov, scalars
from ..runtime import Target, Values, device_arrays, target
from ..runtime.device_arrays import is_device_array
from . import canonical, on_device, single, table
from .data import Observations
from .evaluation import DENSITY, LOG_ODDS, Evaluator

_ROW_ROUNDING = 4e-16  # the relative rounding error of a row sum, below which an exit rate is 0
_MAX_SIMULATED_JUMPS = 1000  # per variate; with more jumps, inverting the cdf is quicker


def checked_size(phases: int, what: str) -> int:
    """Refuse a distribution too large to hold as a dense matrix."""
    return arrays.count(phases, f"the number of phases of {what}", 1, _limits.PHASES)


class PhaseType(TimeModel):
    """The time until a Markov chain on transient phases is absorbed.

    Parameters
    ----------
    initial : array_like of shape (phases,)
        The probability of starting in each phase.
    generator : array_like of shape (phases, phases)
        The rates between the phases, with minus the total rate of each phase on the diagonal.

    Attributes
    ----------
    exits : ndarray of shape (phases,)
        The absorption rate of each phase, which is minus its row sum in `generator`.

    Raises
    ------
    ValueError
        If `initial` is not a probability distribution, a rate is negative, or absorption is not certain.

    Examples
    --------
    >>> import stoclib
    >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
    >>> print(f"{dist.mean():.4f} {dist.ppf(0.99):.4f}")
    1.0000 3.3192
    """

    _fields = ("initial", "generator")
    initial: Floats
    generator: Floats
    exits: Floats

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        matrix = markov.square(generator, "generator")
        markov.check_rates(matrix, "generator")
        leaving = -np.diag(matrix)
        arrays.require((matrix < 0) | (np.eye(len(matrix)) == 0), matrix, "generator", "negative on its diagonal")
        exits = np.array([-math.fsum(row[row != 0]) for row in matrix])
        if (exits < 0).any():
            matrix = markov.balanced(matrix, np.maximum(exits, 0), "generator", "0 or less")
        exits[exits < _ROW_ROUNDING * leaving] = 0.0
        markov.check_exits(matrix, exits, "generator", "absorption")
        self._set(initial=markov.probabilities(initial, "initial", len(matrix)), generator=matrix, exits=exits)

    @classmethod
    def cf1(cls, initial: ArrayLike, rates: ArrayLike) -> "PhaseType":
        """Return a series of phases that is entered at any phase and left from the last.

        The canonical form CF1 has ascending rates, but this method accepts any order.

        Parameters
        ----------
        initial : array_like of shape (phases,)
            The probability of entering at each phase.
        rates : array_like of shape (phases,)
            The rate at which each phase moves to the next.

        Returns
        -------
        PhaseType
            A distribution with a bidiagonal generator.

        Raises
        ------
        ValueError
            If `initial` is not a probability distribution, or a rate is not positive.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.PhaseType.cf1([0.5, 0.5], [1, 4]).mean():.4f}")
        0.7500
        """
        speeds = arrays.floats(rates, "rates", 1)
        checked_size(speeds.size, "a series")
        arrays.positive(speeds, "rates")
        return cls(*canonical.form(1, arrays.floats(initial, "initial"), speeds))

    @classmethod
    def hyper_erlang(cls, weights: ArrayLike, orders: ArrayLike, rates: ArrayLike) -> "PhaseType":
        """Return a mixture of Erlang distributions.

        Parameters
        ----------
        weights : array_like of shape (branches,)
            The probability of each branch.
        orders : array_like of int, of shape (branches,)
            The number of phases in each branch.
        rates : array_like of shape (branches,)
            The rate of the phases in each branch.

        Returns
        -------
        PhaseType
            A distribution with `sum(orders)` phases.

        Raises
        ------
        ValueError
            If `weights` is not a probability distribution, or an order or a rate is not positive.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.PhaseType.hyper_erlang([0.5, 0.5], [1, 3], [1, 1]).mean():.4f}")
        2.0000
        """
        lengths = arrays.integers(orders, "orders", 1, _limits.ERLANG_ORDER)
        speeds = arrays.floats(rates, "rates", 1)
        if lengths.shape != speeds.shape:
            raise ValueError(f"orders must have one entry per rate, {speeds.size}, but has shape {lengths.shape}")
        arrays.positive(speeds, "rates")
        initial = np.zeros(checked_size(int(lengths.sum()), "the mixture"))
        ends = np.cumsum(lengths)
        initial[ends - lengths] = markov.probabilities(weights, "weights", speeds.size)
        onward = speeds.repeat(lengths)
        onward[ends - 1] = 0.0
        return cls(initial, np.diag(onward[:-1], 1) - np.diag(speeds.repeat(lengths)))

    @classmethod
    def mixture(cls, parts: Sequence["PhaseType"], weights: ArrayLike) -> "PhaseType":
        """Return the mixture of `parts` with the probabilities `weights`.

        Parameters
        ----------
        parts : sequence of PhaseType
            The distributions.
        weights : array_like of shape (parts,)
            The probability of each part.

        Returns
        -------
        PhaseType
            A distribution with the phases of all the parts.

        Raises
        ------
        ValueError
            If `weights` is not a probability distribution over the parts.

        Examples
        --------
        >>> import stoclib
        >>> first, second = stoclib.PhaseType([1], [[-1]]), stoclib.PhaseType([1], [[-3]])
        >>> print(f"{stoclib.PhaseType.mixture([first, second], [0.25, 0.75]).mean():.4f}")
        0.5000
        """
        from scipy.linalg import block_diag

        parts = [_checked(part, f"parts[{i}]") for i, part in enumerate(parts)]
        checked_size(sum(part.phases for part in parts), "the mixture")
        shares = markov.probabilities(weights, "weights", len(parts))
        initial = np.concatenate([share * part.initial for share, part in zip(shares, parts, strict=True)])
        return cls(initial, block_diag(*(part.generator for part in parts)))

    @property
    def phases(self) -> int:
        """The number of phases.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.PhaseType.hyper_erlang([0.5, 0.5], [1, 3], [1, 1]).phases
        4
        """
        return self.initial.size

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.pdf([0.5, 2]).round(4)
        array([0.7358, 0.1465])
        """
        return self._evaluate(x, 0, as_logarithm=False)

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log-density at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.logpdf([5, 400]).round(2)
        array([  -7.  , -792.62])
        """
        return self._evaluate(x, 0, as_logarithm=True)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the distribution function at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.cdf([0.5, 2]).round(4)
        array([0.2642, 0.9084])
        """
        return self._evaluate(x, 1, as_logarithm=False)

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the log of the distribution function at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.logcdf([1e-10, 2]).round(4)
        array([-45.3586,  -0.096 ])
        """
        return self._evaluate(x, 1, as_logarithm=True)

    def sf(self, x: ArrayLike) -> Any:
        """Return the survival function at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.sf([0.5, 2]).round(4)
        array([0.7358, 0.0916])
        """
        return self._evaluate(x, -1, as_logarithm=False)

    def logsf(self, x: ArrayLike) -> Any:
        """Return the log of the survival function at `x`.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.logsf([5, 400]).round(2)
        array([  -7.6 , -793.31])
        """
        return self._evaluate(x, -1, as_logarithm=True)

    def hazard(self, x: ArrayLike) -> Any:
        """Return the failure rate at `x`: the density over the survival function.

        Parameters
        ----------
        x : array_like or device array
            Times, in the unit of the rates.

        Returns
        -------
        float, ndarray or device array
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.hazard([0.5, 2]).round(4)
        array([1. , 1.6])
        """
        if is_device_array(x):
            return on_device.hazard(self._evaluator, x, self._horizon)
        values = arrays.floats(x, "x")
        if np.any(values > 1e4 * self.mean()):  # otherwise the horizon is not worth computing
            values = np.minimum(values, self._horizon)
        return np.exp(self.logpdf(values) - self.logsf(values))

    def mean_residual_life(self, t: ArrayLike) -> Any:
        """Return the mean of the lifetime that is left to a unit that has survived to `t`.

        Parameters
        ----------
        t : array_like
            The ages, in the unit of the rates.

        Returns
        -------
        float or ndarray
            E[X - t | X > t], in the shape of `t`.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.mean_residual_life([0, 0.5, 1000]).round(4)
        array([1.    , 0.75  , 0.5002])
        """
        given = arrays.floats(t, "t")
        # The difference of logarithms loses digits in proportion to the age, while the result nears its limit as one
        # over the age. The two errors meet here.
        latest = self._longest_mean / math.sqrt(target().eps)
        ages = np.clip(given, 0.0, latest)
        # The integral of the sf from t on is the mean times the sf of the equilibrium distribution.
        means = self.mean() * np.exp(self._equilibrium.logsf(ages) - self.logsf(ages))
        return scalar_or_array(np.asarray(means - np.minimum(given, 0.0)))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantiles of lower tail probabilities `p`.

        Parameters
        ----------
        p : array_like or device array
            Probabilities.

        Returns
        -------
        float, ndarray or device array
            One quantile for each probability.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.ppf([0.5, 0.99]).round(4)
        array([0.8392, 3.3192])
        """
        return self._quantiles(p, 1)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`.

        Parameters
        ----------
        p : array_like or device array
            Probabilities.

        Returns
        -------
        float, ndarray or device array
            One quantile for each probability.

        Raises
        ------
        ValueError
            If a probability is outside [0, 1].

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.isf([0.5, 1e-20]).round(4)
        array([ 0.8392, 24.9916])
        """
        return self._quantiles(p, -1)

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment.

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
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{dist.moment(3):.4f}")
        3.0000
        """
        powers = arrays.integers(k, "k", 0, _limits.MOMENT)
        # The n-th is n! alpha U^n 1, with the occupation times U. `row` is alpha U^n, scaled to stay in range.
        row = self.initial
        moments = [1.0]
        for n in range(1, int(powers.max(initial=0)) + 1):
            row = row @ self._occupation
            moments.append(moments[-1] * n * float(row.sum()))
            row = row / row.sum()
        return scalar_or_array(np.asarray(np.array(moments)[powers]))

    def median(self) -> float:
        """Return the median.

        Returns
        -------
        float
            The median, in the unit of time.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{dist.median():.4f}")
        0.8392
        """
        return float(self.ppf(0.5))

    def support(self) -> tuple[float, float]:
        """Return the ends of the support.

        Returns
        -------
        low, high : float
            Zero and infinity.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> dist.support()
        (0.0, inf)
        """
        return 0.0, math.inf

    def rvs(self, size: Size = None, rng: Seed = None, *, out: Any = None) -> Any:
        """Draw independent variates.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default, one value is drawn.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.
        out : array or device array, optional
            An array to draw into, which is then returned.

        Returns
        -------
        float, ndarray or device array
            The times.

        Examples
        --------
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> print(f"{dist.rvs(1_000_000, rng=0).mean():.2f}")
        1.00
        """
        shape = arrays.shape_of(size) if out is None else arrays.shape_to_fill(size, out)
        generator = arrays.generator(rng)
        if is_device_array(out):
            with device_arrays.opened(out, "out") as given:
                self._draw_into(given.flat(shape), generator)
            return out
        times = np.empty(shape)
        self._draw_into(times.reshape(-1), generator)
        if out is None:
            return scalar_or_array(times)
        out[...] = times
        return out

    def loglik(
        self,
        data: Any,
        weights: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        resolution: float | str = 0,
        rounding: str | None = "auto",
    ) -> float:
        """Return the log-likelihood of data, as `fit_phase_type` defines it.

        Parameters
        ----------
        data : array_like of shape (n,), scipy.stats.CensoredData, Grouped or LifeData
            The times, in any one unit. A `LifeData` has its own weights and entries, and must have no covariates.
        weights : array_like of shape (n,), optional
            How many times each value counts.
        entry : array_like of shape (n,), optional
            The age at which each lifetime came under observation (left truncation). Shorter lifetimes were not seen.
        resolution : float or "auto"
            The step of the grid that the values lie on; 0 treats them as exact. With a grid, the result is the sum of
            log(probability / resolution).
        rounding : {"auto", "nearest", "down", "up", "clock"}
            How the values were rounded: see :ref:`rounded-values`.

        Returns
        -------
        float
            The log-likelihood. For `Grouped` data it includes the multinomial constant.

        Raises
        ------
        ValueError
            If a time is negative or infinite.

        Examples
        --------
        >>> from scipy import stats
        >>> import stoclib
        >>> dist = stoclib.PhaseType([1, 0], [[-2, 2], [0, -2]])
        >>> round(dist.loglik(stats.CensoredData(uncensored=[0.5, 1.2], right=[2.0])), 4)
        -3.5288
        """
        request = Request.of(resolution, rounding)
        return Observations.of(data, weights, entry, allow_nan=True).on_grid(request).loglik(self)

    def convolve(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the sum of independent times.

        Parameters
        ----------
        other : PhaseType
            The other time, in the same unit.

        Returns
        -------
        PhaseType
            A distribution with `self.phases + other.phases` phases.

        Raises
        ------
        ValueError
            If the result would have over 4,096 phases.

        Examples
        --------
        >>> import stoclib
        >>> first, second = stoclib.PhaseType([1], [[-1]]), stoclib.PhaseType([1], [[-3]])
        >>> print(f"{first.convolve(second).mean():.4f}")
        1.3333
        """
        checked_size(self.phases + _checked(other, "other").phases, "the sum")
        onward = np.outer(self.exits, other.initial)
        generator = np.block([[self.generator, onward], [np.zeros_like(onward.T), other.generator]])
        return PhaseType(np.append(self.initial, np.zeros(other.phases)), generator)

    def minimum(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the smaller of independent times.

        Parameters
        ----------
        other : PhaseType
            The other time, in the same unit.

        Returns
        -------
        PhaseType
            A distribution with `self.phases * other.phases` phases.

        Raises
        ------
        ValueError
            If the result would have over 4,096 phases.

        Examples
        --------
        >>> import stoclib
        >>> first, second = stoclib.PhaseType([1], [[-1]]), stoclib.PhaseType([1], [[-3]])
        >>> print(f"{first.minimum(second).mean():.4f}")
        0.2500
        """
        checked_size(self.phases * _checked(other, "other").phases, "the minimum")
        both = np.kron(self.generator, np.eye(other.phases)) + np.kron(np.eye(self.phases), other.generator)
        exits = np.add.outer(self.exits, other.exits).ravel()
        return PhaseType(np.kron(self.initial, other.initial), markov.with_diagonal(both, exits))

    def maximum(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the larger of independent times.

        Parameters
        ----------
        other : PhaseType
            The other time, in the same unit.

        Returns
        -------
        PhaseType
            A distribution with a phase for each pair of phases, and one for each phase of either time alone.

        Raises
        ------
        ValueError
            If the result would have over 4,096 phases.

        Examples
        --------
        >>> import stoclib
        >>> first, second = stoclib.PhaseType([1], [[-1]]), stoclib.PhaseType([1], [[-3]])
        >>> print(f"{first.maximum(second).mean():.4f}")
        1.0833
        """
        m = self.phases
        n = _checked(other, "other").phases
        size = checked_size(m * n + m + n, "the maximum")
        both = self.minimum(other)
        # First come the phases in which both times run, then those of the first alone, then those of the second alone.
        together = slice(m * n)
        first = slice(m * n, m * n + m)
        second = slice(m * n + m, size)
        rates = np.zeros((size, size))
        rates[together, together] = both.generator
        rates[together, first] = np.kron(np.eye(m), other.exits[:, None])
        rates[together, second] = np.kron(self.exits[:, None], np.eye(n))
        rates[first, first] = self.generator
        rates[second, second] = other.generator
        exits = np.concatenate([np.zeros(m * n), self.exits, other.exits])
        return PhaseType(np.append(both.initial, np.zeros(m + n)), markov.with_diagonal(rates, exits))

    def canonical(self, form: int = 1) -> "PhaseType":
        """Return an acyclic distribution in a canonical form.

        Parameters
        ----------
        form : {1, 2, 3}
            CF1 is a series, CF2 has a branching first phase, and CF3 is Coxian.

        Returns
        -------
        PhaseType
            The same distribution.

        Raises
        ------
        ValueError
            If the phases have a cycle.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.PhaseType([0.5, 0.5], [[-1, 0], [0, -2]]).canonical().initial.round(4)
        array([0.25, 0.75])
        """
        arrays.one_of(form, "form", (1, 2, 3))
        return PhaseType(*canonical.form(form, *canonical.series_of(self.initial, self.generator, self.exits)))

    @cached_property
    def _occupation(self) -> Floats:
        return markov.occupation(markov.off_diagonal(self.generator), self.exits)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.initial, self.generator, self.exits)

    @cached_property
    def _readers(self) -> dict[Target, single.OctaveReader]:
        return defaultdict(partial(single.OctaveReader, self._evaluator))

    @property
    def _horizon(self) -> float:
        """The time beyond which the failure rate is taken as constant.

        Far in the tail, logpdf - logsf loses all its digits. The horizon is a large multiple of the mean time to
        absorption from the slowest reachable phase.
        """
        return 1e8 * self._longest_mean

    @cached_property
    def _longest_mean(self) -> float:
        """The mean time to absorption from the slowest reachable phase."""
        is_reached = markov.reaches(self.generator.T, self.initial > 0)
        return float(self._occupation.sum(axis=1)[is_reached].max())

    @cached_property
    def _equilibrium(self) -> "PhaseType":
        """The distribution with the density sf / mean. Its initial vector is the share of time in each phase."""
        times = self.initial @ self._occupation
        return PhaseType(times / times.sum(), self.generator)

    def _phases_at(self, times: Floats) -> Floats:
        """Return the probability of each phase at a few times, along a new last axis, computed on the host."""
        rates = np.zeros((self.phases + 1, self.phases + 1))
        rates[:-1] = np.column_stack([markov.off_diagonal(self.generator), self.exits])
        rows = exponentials.distributions(np.append(self.initial, 0.0), rates, np.ravel(times))
        return rows[:, :-1].reshape(*np.shape(times), self.phases)

    def _survival(self, times: Floats) -> Floats:
        return np.asarray(self._phases_at(times).sum(axis=-1))

    def _mean_beyond(self, time: float) -> float:
        """Return E[max(X - time, 0)]."""
        return float(self._phases_at(np.array(time)) @ self._occupation.sum(axis=1))

    def _evaluate(self, x: ArrayLike, sign: int, as_logarithm: bool) -> Any:
        """Return the density (`sign` 0), the cdf (1) or the sf (-1), or its logarithm."""
        number = scalars.number_in(x)
        logarithm = None if number is None else self._readers[target()].logarithm(number, sign)
        if logarithm is not None:
            return scalars.shaped_like(x, logarithm if as_logarithm else math.exp(logarithm))
        if is_device_array(x):
            return on_device.evaluate(self._evaluator, x, sign, as_logarithm)
        values = arrays.floats(x, "x")
        flat = values.ravel()
        logs = table.tabulated(self._evaluator, flat, LOG_ODDS if sign else DENSITY, sign)
        missing = np.flatnonzero(np.isnan(logs))
        if missing.size:
            logs[missing] = self._exact_logarithm(flat[missing], sign)
        if not sign:
            logs += math.log(self._evaluator.rate)  # from the density per step
        if not as_logarithm:
            np.exp(logs, out=logs)
        return scalar_or_array(logs.reshape(values.shape))

    def _exact_logarithm(self, x: Floats, sign: int) -> Floats:
        evaluator = self._evaluator
        with np.errstate(over="ignore"):
            steps = x * evaluator.rate
        is_inside = (steps > 0) & (steps < np.inf)
        if sign:
            log_odds = np.where(steps > 0, np.inf, -np.inf)
            log_odds[is_inside] = evaluator.exact(steps[is_inside])[LOG_ODDS]
            logs = -np.logaddexp(0, -sign * log_odds)
        else:
            with np.errstate(divide="ignore"):
                at_zero = np.log(evaluator.density_at_zero / evaluator.rate)
            logs = np.where(x == 0, at_zero, -np.inf)
            logs[is_inside] = evaluator.exact(steps[is_inside])[DENSITY]
        return np.where(np.isnan(x), np.nan, logs)

    def _quantiles(self, p: ArrayLike, sign: int) -> Any:
        number = scalars.number_in(p)
        quantile = None if number is None else self._readers[target()].quantile(number, sign)
        if quantile is not None:
            return scalars.shaped_like(p, quantile)
        if is_device_array(p):
            return on_device.quantiles(self._evaluator, p, sign)
        probabilities = arrays.probabilities(p)
        with np.errstate(divide="ignore"):
            log_odds = sign * (np.log(probabilities.ravel()) - np.log1p(-probabilities.ravel()))
        x = np.maximum(log_odds, 0.0)  # already correct for p = 0, p = 1 and NaN
        is_inside = np.isfinite(log_odds)
        if is_inside.any():
            x[is_inside] = table.quantiles(self._evaluator, log_odds[is_inside])
        return scalar_or_array(x.reshape(probabilities.shape))

    def _draw_into(self, times: Values, rng: np.random.Generator) -> None:
        if simulation.expected_jumps(self.generator, self.exits) <= _MAX_SIMULATED_JUMPS:
            starts = simulation.draw_states(self.initial, times, rng)
            simulation.absorb_into(times, self.generator, self.exits[:, None], starts, rng)
        elif isinstance(times, np.ndarray):
            times[:] = self.isf(1 - rng.random(times.size))
        else:
            probabilities = target().upload(1 - rng.random(times.size), name="uniform variates")
            on_device.quantiles_into(times, self._evaluator, probabilities, -1)


def _checked(value: Any, name: str) -> PhaseType:
    if not isinstance(value, PhaseType):
        raise ValueError(f"{name} must be a PhaseType, not {type(value).__name__}")
    return value
