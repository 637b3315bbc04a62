"""The baselines, as distributions of the log clock time v at which a unit fails.

Each has the log of its density, of its hazard and of both tails, and the quantiles. Far below 0, the distribution
function falls as exp(`order` * v).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Floats
from ..numerics.markov import reaches
from ..phase_type.distribution import PhaseType

# A phase-type distribution is evaluated between these log times, in the unit of its fastest phase. They are within the
# range of float32. Before the first, its functions are powers of the time; after the last, its hazard is constant.
_EARLIEST = -70.0
_LATEST = 70.0


class OnePhase:
    """The log of an exponential time: the smallest extreme value distribution."""

    order = 1.0

    def __init__(self, rate: float) -> None:
        self.log_fastest = self.log_slowest = math.log(rate)

    def log_hazard(self, v: Floats) -> Floats:
        """Return the log of the density over the survival function."""
        return v + self.log_fastest

    def logsf(self, v: Floats) -> Floats:
        """Return the log of the survival function."""
        return -np.exp(v + self.log_fastest)

    def logpdf(self, v: Floats) -> Floats:
        """Return the log-density."""
        return self.log_hazard(v) + self.logsf(v)

    def logcdf(self, v: Floats) -> Floats:
        """Return the log of the distribution function."""
        log_survival = self.logsf(v)
        early = np.where(log_survival > -1e-20, self.log_hazard(v), np.log(-np.expm1(log_survival)))
        return np.where(log_survival > -1, early, np.log1p(-np.exp(log_survival)))

    def quantile(self, p: Floats, is_upper: bool) -> Floats:
        """Return the v that has the probability `p` above it, or below it."""
        return np.asarray(np.log(-np.log(p) if is_upper else -np.log1p(-p)) - self.log_fastest)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Return independent variates."""
        return np.asarray(np.log(rng.standard_exponential(shape)) - self.log_fastest)


class SeveralPhases:
    """The log of a phase-type time."""

    def __init__(self, distribution: PhaseType) -> None:
        self._given = distribution
        self.log_fastest = math.log(-distribution.generator.diagonal().min())

    @cached_property
    def order(self) -> float:
        """The fewest phases on a path from the start to the failure."""
        count = 1.0
        is_reached = self._given.initial > 0
        while not self._given.exits[is_reached].any():
            is_reached |= (self._given.generator[is_reached] > 0).any(axis=0)
            count += 1
        return count

    @cached_property
    def log_slowest(self) -> float:
        """The log of the hazard that is reached in the end."""
        is_reached = reaches(self._given.generator.T, self._given.initial > 0)
        return math.log(-np.linalg.eigvals(self._given.generator[is_reached][:, is_reached]).real.max())

    def log_hazard(self, v: Floats) -> Floats:
        """Return the log of the density over the survival function."""
        log_time, before, _ = self._within_range(v)
        hazard = np.log(self._scaled.hazard(np.exp(log_time))) + v + self.log_fastest + (self.order - 1) * before
        return np.where(np.isneginf(hazard), self.logpdf(v), hazard) if np.isneginf(hazard).any() else hazard

    def logsf(self, v: Floats) -> Floats:
        """Return the log of the survival function."""
        log_time, before, after = self._within_range(v)
        return np.asarray(self._scaled.logsf(np.exp(log_time)) * np.exp(self.order * before + after))

    def logpdf(self, v: Floats) -> Floats:
        """Return the log-density."""
        log_time, before, after = self._within_range(v)
        return np.asarray(self._scaled.logpdf(np.exp(log_time)) * np.exp(after) + log_time + self.order * before)

    def logcdf(self, v: Floats) -> Floats:
        """Return the log of the distribution function."""
        log_time, before, _ = self._within_range(v)
        return np.asarray(self._scaled.logcdf(np.exp(log_time)) + self.order * before)

    def quantile(self, p: Floats, is_upper: bool) -> Floats:
        """Return the v that has the probability `p` above it, or below it."""
        return np.asarray(np.log(self._scaled.isf(p) if is_upper else self._scaled.ppf(p)) - self.log_fastest)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Return independent variates."""
        return np.asarray(np.log(self._scaled.rvs(shape, rng)) - self.log_fastest)

    @cached_property
    def _scaled(self) -> PhaseType:
        return PhaseType(self._given.initial, self._given.generator / -self._given.generator.diagonal().min())

    def _within_range(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the nearest log time that can be evaluated, and how far v is before it (<= 0) or after it (>= 0)."""
        log_time = v + self.log_fastest
        before = np.minimum(log_time - _EARLIEST, 0.0)
        return np.clip(log_time, _EARLIEST, _LATEST), before, np.maximum(log_time - _LATEST, 0.0)


class Normal:
    """The standard normal distribution."""

    order = math.inf

    def log_hazard(self, v: Floats) -> Floats:
        """Return the log of the density over the survival function."""
        late = -np.log(special.erfcx(v / math.sqrt(2)) * math.sqrt(math.pi / 2))
        return np.where(v > 0, late, self.logpdf(v) - self.logsf(v))

    def logsf(self, v: Floats) -> Floats:
        """Return the log of the survival function."""
        return self.logcdf(-v)

    def logpdf(self, v: Floats) -> Floats:
        """Return the log-density."""
        return -(v * v + math.log(2 * math.pi)) / 2

    def logcdf(self, v: Floats) -> Floats:
        """Return the log of the distribution function."""
        return np.asarray(special.log_ndtr(v))

    def quantile(self, p: Floats, is_upper: bool) -> Floats:
        """Return the v that has the probability `p` above it, or below it."""
        return np.asarray(-special.ndtri(p) if is_upper else special.ndtri(p))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Return independent variates."""
        return rng.standard_normal(shape)

    def log_partial_moment(self, power: Any, v: Any) -> Any:
        """Return log E[exp(power V); V > v]."""
        return power**2 / 2 + special.log_ndtr(power - v)


class Logistic:
    """The standard logistic distribution."""

    order = 1.0

    def log_hazard(self, v: Floats) -> Floats:
        """Return the log of the density over the survival function."""
        return self.logcdf(v)

    def logsf(self, v: Floats) -> Floats:
        """Return the log of the survival function."""
        return self.logcdf(-v)

    def logpdf(self, v: Floats) -> Floats:
        """Return the log-density."""
        return self.logcdf(v) + self.logcdf(-v)

    def logcdf(self, v: Floats) -> Floats:
        """Return the log of the distribution function."""
        return np.asarray(special.log_expit(v))

    def quantile(self, p: Floats, is_upper: bool) -> Floats:
        """Return the v that has the probability `p` above it, or below it."""
        return np.asarray(-special.logit(p) if is_upper else special.logit(p))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Return independent variates."""
        return rng.logistic(size=shape)

    def log_partial_moment(self, power: Any, v: Any) -> Any:
        """Return log E[exp(power V); V > v]."""
        if power >= 1:
            return np.full(np.shape(v), np.inf)
        share = special.betainc(1 - power, 1 + power, special.expit(-v))
        in_the_tail = (power - 1) * v - math.log(1 - power)  # where expit underflows
        return np.where(v > -_EARLIEST, in_the_tail, special.betaln(1 - power, 1 + power) + np.log(share))


Baseline = OnePhase | SeveralPhases | Normal | Logistic


def baseline_of(transform: str, distribution: PhaseType | None) -> Baseline:
    """Return the baseline of a model."""
    if distribution is None:
        return Normal() if transform == "lognormal" else Logistic()
    return OnePhase(distribution.exits[0]) if distribution.phases == 1 else SeveralPhases(distribution)
