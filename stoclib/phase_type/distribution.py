"""The phase-type distribution."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _exponentials, _limits, _markov, _single
from .._arrays import Floats, Seed, Size, scalar_or_array
from .._model import TimeModel
from ..chain import simulation
from ..coarse.detection import Request
from ..runtime import Target, Values, device_arrays, target
from ..runtime.device_arrays import is_device_array
from . import canonical, on_device, single, table
from .data import Observations
from .evaluation import DENSITY, LOG_ODDS, Evaluator

_ROW_ROUNDING = 4e-16  # of a row that sums to zero, relative to its diagonal
_MOST_SIMULATED_JUMPS = 1000  # past this many for a variate, inverting the cdf is quicker
# Far out the log-density and the log of the sf cancel to rounding, but there the failure rate has long been constant.
_FAR_IN_MEANS = 1e4  # from here on it is worth asking how far that is
_HORIZON_IN_MEANS = 1e8  # of the slowest phase that is reached


def checked_size(phases: int, what: str) -> int:
    """Refuse a distribution too large to hold as a dense matrix."""
    return arrays.count(phases, f"the number of phases of {what}", 1, _limits.PHASES)


class PhaseType(TimeModel):
    """The time until a Markov chain that starts as `initial` leaves the phases of `generator`.

    `exits` are the rates of leaving: what each row of `generator` lacks of a zero sum. The functions of `x` and
    `p` also take a `pyopencl.array.Array`, and then return one.
    """

    _fields = ("initial", "generator")
    initial: Floats
    generator: Floats
    exits: Floats

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        matrix = _markov.square(generator, "generator")
        _markov.check_rates(matrix, "generator")
        leaving = -np.diag(matrix)
        arrays.require((matrix < 0) | (np.eye(len(matrix)) == 0), matrix, "generator", "negative on its diagonal")
        exits = np.array([-math.fsum(row[row != 0]) for row in matrix])
        if (exits < 0).any():
            matrix = _markov.balanced(matrix, np.maximum(exits, 0), "generator", "0 or less")
        exits[exits < _ROW_ROUNDING * leaving] = 0.0
        _markov.check_exits(matrix, exits, "generator", "absorption")
        self._set(initial=_markov.probabilities(initial, "initial", len(matrix)), generator=matrix, exits=exits)

    @classmethod
    def cf1(cls, initial: ArrayLike, rates: ArrayLike) -> "PhaseType":
        """Return phases in series, entered anywhere and left from the last. CF1 proper has ascending rates."""
        speeds = arrays.floats(rates, "rates", 1)
        checked_size(speeds.size, "a series")
        arrays.positive(speeds, "rates")
        return cls(*canonical.form(1, arrays.floats(initial, "initial"), speeds))

    @classmethod
    def hyper_erlang(cls, weights: ArrayLike, orders: ArrayLike, rates: ArrayLike) -> "PhaseType":
        """Return a mixture of Erlang distributions: branch i has `orders[i]` phases of rate `rates[i]`."""
        lengths = arrays.integers(orders, "orders", 1, _limits.ERLANG_ORDER)
        speeds = arrays.floats(rates, "rates", 1)
        if lengths.shape != speeds.shape:
            raise ValueError(f"orders must have one entry per rate, {speeds.size}, but has shape {lengths.shape}")
        arrays.positive(speeds, "rates")
        initial = np.zeros(checked_size(int(lengths.sum()), "the mixture"))
        ends = np.cumsum(lengths)
        initial[ends - lengths] = _markov.probabilities(weights, "weights", speeds.size)
        onward = speeds.repeat(lengths)
        onward[ends - 1] = 0.0
        return cls(initial, np.diag(onward[:-1], 1) - np.diag(speeds.repeat(lengths)))

    @classmethod
    def mixture(cls, parts: Sequence["PhaseType"], weights: ArrayLike) -> "PhaseType":
        """Return the distribution that is each of `parts` with its probability in `weights`."""
        from scipy.linalg import block_diag

        parts = [_checked(part, f"parts[{i}]") for i, part in enumerate(parts)]
        checked_size(sum(part.phases for part in parts), "the mixture")
        shares = _markov.probabilities(weights, "weights", len(parts))
        initial = np.concatenate([share * part.initial for share, part in zip(shares, parts, strict=True)])
        return cls(initial, block_diag(*(part.generator for part in parts)))

    @property
    def phases(self) -> int:
        """The number of phases."""
        return self.initial.size

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`."""
        return self._evaluate(x, 0, as_logarithm=False)

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log-density at `x`."""
        return self._evaluate(x, 0, as_logarithm=True)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the distribution function at `x`."""
        return self._evaluate(x, 1, as_logarithm=False)

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the log of the distribution function at `x`."""
        return self._evaluate(x, 1, as_logarithm=True)

    def sf(self, x: ArrayLike) -> Any:
        """Return the survival function at `x`."""
        return self._evaluate(x, -1, as_logarithm=False)

    def logsf(self, x: ArrayLike) -> Any:
        """Return the log of the survival function at `x`."""
        return self._evaluate(x, -1, as_logarithm=True)

    def hazard(self, x: ArrayLike) -> Any:
        """Return the failure rate at `x`: the density over the survival function."""
        if is_device_array(x):
            return on_device.hazard(self, x)
        values = arrays.floats(x, "x")
        if np.any(values > _FAR_IN_MEANS * self.mean()):
            values = np.minimum(values, self._horizon)
        return np.exp(self.logpdf(values) - self.logsf(values))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantiles of lower tail probabilities `p`."""
        return self._quantiles(p, 1)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`."""
        return self._quantiles(p, -1)

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment."""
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
        """Return the median."""
        return float(self.ppf(0.5))

    def support(self) -> tuple[float, float]:
        """Return the ends of the support."""
        return 0.0, math.inf

    def rvs(self, size: Size = None, rng: Seed = None, *, out: Any = None) -> Any:
        """Draw variates. With `out`, a device array or a NumPy one, draw them into that and return it."""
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
        """Return the log-likelihood of values, `scipy.stats.CensoredData` or `Grouped` data, as a fit has it."""
        request = Request.of(resolution, rounding)
        return Observations.of(data, weights, entry, allow_nan=True).on_grid(request).loglik(self)

    def convolve(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the sum of independent times."""
        checked_size(self.phases + _checked(other, "other").phases, "the sum")
        onward = np.outer(self.exits, other.initial)
        generator = np.block([[self.generator, onward], [np.zeros_like(onward.T), other.generator]])
        return PhaseType(np.append(self.initial, np.zeros(other.phases)), generator)

    def minimum(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the smaller of independent times."""
        checked_size(self.phases * _checked(other, "other").phases, "the minimum")
        both = np.kron(self.generator, np.eye(other.phases)) + np.kron(np.eye(self.phases), other.generator)
        exits = np.add.outer(self.exits, other.exits).ravel()
        return PhaseType(np.kron(self.initial, other.initial), _markov.with_diagonal(both, exits))

    def maximum(self, other: "PhaseType") -> "PhaseType":
        """Return the distribution of the larger of independent times."""
        m = self.phases
        n = _checked(other, "other").phases
        size = checked_size(m * n + m + n, "the maximum")
        both = self.minimum(other)
        # The phases while both run, and then those of the first alone and of the second alone.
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
        return PhaseType(np.append(both.initial, np.zeros(m + n)), _markov.with_diagonal(rates, exits))

    def canonical(self, form: int = 1) -> "PhaseType":
        """Return an acyclic distribution as CF1 (a series), CF2 (a branching first phase) or CF3 (Coxian)."""
        arrays.one_of(form, "form", (1, 2, 3))
        return PhaseType(*canonical.form(form, *canonical.series_of(self.initial, self.generator, self.exits)))

    @cached_property
    def _occupation(self) -> Floats:
        return _markov.occupation(_markov.off_diagonal(self.generator), self.exits)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.initial, self.generator, self.exits)

    @cached_property
    def _readers(self) -> dict[Target, single.Reader]:
        return defaultdict(partial(single.Reader, self._evaluator))

    @property
    def _horizon(self) -> float:
        is_reached = _markov.reaches(self.generator.T, self.initial > 0)
        return _HORIZON_IN_MEANS * float(self._occupation.sum(axis=1)[is_reached].max())

    def _phases_at(self, times: Floats) -> Floats:
        """The chance of each phase at a few times, along a last axis, without a device."""
        rates = np.zeros((self.phases + 1, self.phases + 1))
        rates[:-1] = np.column_stack([_markov.off_diagonal(self.generator), self.exits])
        rows = _exponentials.distributions(np.append(self.initial, 0.0), rates, np.ravel(times))
        return rows[:, :-1].reshape(*np.shape(times), self.phases)

    def _survival(self, times: Floats) -> Floats:
        return np.asarray(self._phases_at(times).sum(axis=-1))

    def _mean_beyond(self, time: float) -> float:
        """The mean of what is left of the time after that, counting 0 if nothing is."""
        return float(self._phases_at(np.array(time)) @ self._occupation.sum(axis=1))

    def _evaluate(self, x: ArrayLike, sign: int, as_logarithm: bool) -> Any:
        """The density (`sign` 0), the cdf (1) or the sf (-1)."""
        number = _single.number_in(x)
        logarithm = None if number is None else self._readers[target()].logarithm(number, sign)
        if logarithm is not None:
            return _single.shaped_like(x, logarithm if as_logarithm else math.exp(logarithm))
        if is_device_array(x):
            return on_device.evaluate(self, x, sign, as_logarithm)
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
                at_zero = np.log(self.initial @ self.exits / evaluator.rate)
            logs = np.where(x == 0, at_zero, -np.inf)
            logs[is_inside] = evaluator.exact(steps[is_inside])[DENSITY]
        return np.where(np.isnan(x), np.nan, logs)

    def _quantiles(self, p: ArrayLike, sign: int) -> Any:
        number = _single.number_in(p)
        quantile = None if number is None else self._readers[target()].quantile(number, sign)
        if quantile is not None:
            return _single.shaped_like(p, quantile)
        if is_device_array(p):
            return on_device.quantiles(self, p, sign)
        chances = arrays.probabilities(p)
        with np.errstate(divide="ignore"):
            log_odds = sign * (np.log(chances.ravel()) - np.log1p(-chances.ravel()))
        x = np.maximum(log_odds, 0.0)  # right for the ends, and for NaN
        is_inside = np.isfinite(log_odds)
        if is_inside.any():
            x[is_inside] = table.quantiles(self._evaluator, log_odds[is_inside])
        return scalar_or_array(x.reshape(chances.shape))

    def _draw_into(self, times: Values, rng: np.random.Generator) -> None:
        if simulation.expected_jumps(self.generator, self.exits) <= _MOST_SIMULATED_JUMPS:
            starts = simulation.draw_states(self.initial, times, rng)
            simulation.absorb_into(times, self.generator, self.exits[:, None], starts, rng)
        elif isinstance(times, np.ndarray):
            times[:] = self.isf(1 - rng.random(times.size))
        else:
            chances = target().upload(1 - rng.random(times.size), name="uniform variates")
            on_device.quantiles_into(times, self._evaluator, chances, -1)


def _checked(value: Any, name: str) -> PhaseType:
    if not isinstance(value, PhaseType):
        raise ValueError(f"{name} must be a PhaseType, not {type(value).__name__}")
    return value
