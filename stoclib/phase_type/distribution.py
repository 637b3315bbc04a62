"""The phase-type distribution."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats, Seed, Size, scalar_or_array
from .._model import TimeModel
from ..chain import simulation
from . import canonical, table
from .data import Observations
from .evaluation import DENSITY, LOG_ODDS, Evaluator


def checked_size(phases: int, what: str) -> int:
    """Refuse a distribution too large to hold as a dense matrix."""
    return arrays.count(phases, f"the number of phases of {what}", 1, _limits.PHASES)


class PhaseType(TimeModel):
    """The time until a Markov chain that starts as `initial` leaves the phases of `generator`.

    `exits` are the rates of leaving: what each row of `generator` lacks of a zero sum.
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
        exits[exits < 4e-16 * leaving] = 0.0  # the rounding of a row that sums to zero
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
        lengths, speeds = (arrays.integers(orders, "orders", 1, _limits.ERLANG_ORDER), arrays.floats(rates, "rates", 1))
        if lengths.shape != speeds.shape:
            raise ValueError(f"orders must have one entry per rate, {speeds.size}, but has shape {lengths.shape}")
        arrays.positive(speeds, "rates")
        initial, ends = np.zeros(checked_size(int(lengths.sum()), "the mixture")), np.cumsum(lengths)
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
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log-density at `x`."""
        return self._logarithm(x, 0)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the distribution function at `x`."""
        return np.exp(self.logcdf(x))

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the log of the distribution function at `x`."""
        return self._logarithm(x, 1)

    def sf(self, x: ArrayLike) -> Any:
        """Return the survival function at `x`."""
        return np.exp(self.logsf(x))

    def logsf(self, x: ArrayLike) -> Any:
        """Return the log of the survival function at `x`."""
        return self._logarithm(x, -1)

    def hazard(self, x: ArrayLike) -> Any:
        """Return the failure rate at `x`: the density over the survival function."""
        values = arrays.floats(x, "x")
        # Far out the two logarithms cancel to rounding, but there the rate has long been constant.
        values = np.minimum(values, self._horizon) if np.any(values > 1e4 * self.mean()) else values
        return np.exp(self.logpdf(values) - self.logsf(values))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantiles of lower tail probabilities `p`."""
        return self._quantiles(p, 1)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`."""
        return self._quantiles(p, -1)

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment."""
        powers = arrays.integers(k, "k", 0, 1000)
        row, moments = self.initial, [1.0]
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

    def rvs(self, size: Size = None, rng: Seed = None) -> Any:
        """Draw variates."""
        shape, generator = arrays.shape_of(size), arrays.generator(rng)
        count = math.prod(shape)
        if simulation.expected_jumps(self.generator, self.exits) > 1000:  # inversion is then quicker
            return self.isf(1 - generator.random(shape))
        starts = simulation.walk(np.ones(1), self.initial[None], count + 1, generator)[1:]
        times = simulation.absorption_times(
            self.generator, self.exits[:, None], starts, np.zeros(count, np.int32), generator
        )
        return scalar_or_array(times.reshape(shape))

    def loglik(self, data: Any, weights: ArrayLike | None = None) -> float:
        """Return the log-likelihood of values, `scipy.stats.CensoredData` or `Grouped` data."""
        return Observations.of(data, weights, allow_nan=True).loglik(self)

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
        m, n = self.phases, _checked(other, "other").phases
        size, both = checked_size(m * n + m + n, "the maximum"), self.minimum(other)
        rates, first, second = np.zeros((size, size)), slice(m * n, m * n + m), slice(m * n + m, size)
        rates[: m * n, : m * n], rates[first, first], rates[second, second] = (
            both.generator,
            self.generator,
            other.generator,
        )
        rates[: m * n, first] = np.kron(np.eye(m), other.exits[:, None])
        rates[: m * n, second] = np.kron(self.exits[:, None], np.eye(n))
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

    @property
    def _horizon(self) -> float:
        return 1e8 * float(self._occupation.sum(axis=1)[_markov.reaches(self.generator.T, self.initial > 0)].max())

    def _logarithm(self, x: ArrayLike, sign: int) -> Any:
        """The log of the density (`sign` 0), the cdf (1) or the sf (-1)."""
        values, evaluator, row = arrays.floats(x, "x"), self._evaluator, LOG_ODDS if sign else DENSITY
        result = table.tabulated(evaluator, values.ravel(), row, sign)
        if (left := np.flatnonzero(np.isnan(result))).size:
            with np.errstate(over="ignore", divide="ignore"):
                given = values.ravel()[left]
                steps, at_zero = given * evaluator.rate, np.log(self.initial @ self.exits / evaluator.rate)
            found = np.where(steps > 0, np.inf, -np.inf) if sign else np.where(given == 0, at_zero, -np.inf)
            inside = (steps > 0) & (steps < np.inf)
            found[inside] = evaluator.exact(steps[inside])[row]
            result[left] = np.where(np.isnan(given), np.nan, -np.logaddexp(0, -sign * found) if sign else found)
        result += 0.0 if sign else math.log(evaluator.rate)
        return scalar_or_array(result.reshape(values.shape))

    def _quantiles(self, p: ArrayLike, sign: int) -> Any:
        chances = arrays.floats(p, "p")
        arrays.require(~((chances < 0) | (chances > 1)), chances, "p", "in [0, 1]")
        with np.errstate(divide="ignore"):
            log_odds = sign * (np.log(chances.ravel()) - np.log1p(-chances.ravel()))
        result = np.maximum(log_odds, 0.0)
        if (inside := np.isfinite(log_odds)).any():
            result[inside] = table.quantiles(self._evaluator, log_odds[inside])
        return scalar_or_array(result.reshape(chances.shape))


def _checked(value: Any, name: str) -> PhaseType:
    if not isinstance(value, PhaseType):
        raise ValueError(f"{name} must be a PhaseType, not {type(value).__name__}")
    return value
