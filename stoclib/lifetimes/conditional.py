"""The distribution of a lifetime given its covariates, for one unit or for every row of some data."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from ..numerics.tails import tail_and_fraction
from ..phase_type.data import narrow_nodes
from ..runtime import target
from .baselines import Baseline, Logistic, Normal
from .transforms import ExponentialClock, LogarithmicClock, PowerClock

_TINIEST_TIME = 1e-300
_QUADRATURE_STEP = 0.05  # in log time. The trapezoidal rule is then exact for peaks as narrow as an Erlang's of 400
_AGES_AT_ONCE = 1024


class Conditional(NamedTuple):
    """A unit fails at the time t at which `log_speed` + log g(t) reaches a draw from the `baseline`.

    `log_speed` is a number, or an array that broadcasts against the times.
    """

    transform: PowerClock | LogarithmicClock | ExponentialClock
    baseline: Baseline
    log_speed: Any

    @np.errstate(all="ignore")
    def log_clock(self, t: Any) -> Floats:
        """Return v, the baseline's argument."""
        return np.asarray(self.log_speed + self.transform.log_clock(np.log(np.maximum(t, 0.0))))

    @np.errstate(all="ignore")
    def logsf(self, t: Any) -> Floats:
        """Return the log of the survival function."""
        return self.baseline.logsf(self.log_clock(t))

    @np.errstate(all="ignore")
    def logcdf(self, t: Any) -> Floats:
        """Return the log of the distribution function."""
        return self.baseline.logcdf(self.log_clock(t))

    def sf(self, t: Any) -> Floats:
        """Return the survival function."""
        return np.exp(self.logsf(t))

    def logpdf(self, t: Any) -> Floats:
        """Return the log-density."""
        logs = self._per_unit_of_time(self.baseline.logpdf, t)
        return np.where(np.isposinf(self.log_clock(t)) | np.isnan(logs) & ~np.isnan(t), -np.inf, logs)

    def log_hazard(self, t: Any) -> Floats:
        """Return the log of the hazard. At an infinite time it is that of the largest finite one."""
        return self._per_unit_of_time(self.baseline.log_hazard, np.minimum(t, np.finfo(float).max))

    @np.errstate(all="ignore")
    def log_probabilities(self, low: Floats, high: Floats) -> Floats:
        """Return the log-probability of each interval, from whichever tail is smaller."""
        ends = np.array([low, high])
        log_tails, fractions = tail_and_fraction(self.logcdf(ends), self.logsf(ends))
        result: Floats = log_tails + np.log(fractions)
        is_narrow, nodes = narrow_nodes(low, high)
        if nodes.size:
            log_densities = self.at_rows(is_narrow).logpdf(nodes)
            result[is_narrow] = np.logaddexp(*log_densities) + np.log((high - low)[is_narrow] / 2)
        return result

    def at_rows(self, rows: Any) -> "Conditional":
        """Return the distributions of some of the rows."""
        return self._replace(log_speed=self.log_speed[rows])

    def ppf(self, p: Any) -> Floats:
        """Return the quantiles of lower tail probabilities."""
        with np.errstate(divide="ignore"):
            return self._time_at(self.baseline.quantile(p, is_upper=False))

    def isf(self, p: Any) -> Floats:
        """Return the quantiles of upper tail probabilities."""
        with np.errstate(divide="ignore"):
            return self._time_at(self.baseline.quantile(p, is_upper=True))

    def rvs(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Return independent lifetimes."""
        with np.errstate(divide="ignore"):
            return self._time_at(self.baseline.draw(shape, rng))

    @np.errstate(all="ignore")
    def moment(self, power: int) -> float:
        """Return E[T^power], which may be infinite."""
        if isinstance(self.baseline, Normal | Logistic):
            return float(np.exp(self._log_classic_moment(power, -np.inf)))
        return float(self._residual_moments(power, np.zeros(1))[0]) if power else 1.0

    @np.errstate(all="ignore")
    def mean_residual_life(self, ages: Floats) -> Floats:
        """Return E[T - age | T > age] for ages that are not negative, as (age,)."""
        log_survival = self.logsf(ages)
        if isinstance(self.baseline, Normal | Logistic):
            means = np.exp(self._log_classic_moment(1, self.log_clock(ages)) - log_survival) - ages
        else:
            batches = np.array_split(ages, max(-(-ages.size // _AGES_AT_ONCE), 1))
            means = np.concatenate([self._residual_moments(1, batch) for batch in batches])
        # So far out, those differences have lost half of their digits, and the hazard hardly changes before the end.
        is_far = log_survival < -1 / math.sqrt(target().eps)
        return np.where(is_far & ~isinstance(self.transform, LogarithmicClock), np.exp(-self.log_hazard(ages)), means)

    @np.errstate(all="ignore")
    def _time_at(self, v: Floats) -> Floats:
        return np.asarray(np.exp(self.transform.log_time(v - self.log_speed)))

    @np.errstate(all="ignore")
    def _per_unit_of_time(self, log_rate_of_v: Any, t: Any) -> Floats:
        """Turn the log of a density or a hazard in v into that in t. At t = 0 it is the limit from above."""
        inside = np.maximum(t, _TINIEST_TIME)
        log_time = np.log(inside)
        logs = log_rate_of_v(self.log_clock(inside)) + self.transform.log_slope(log_time) - log_time
        power = self.baseline.order * self.transform.power_at_zero - 1  # of t, near 0
        if power:
            logs = np.where(t == 0, -power * np.inf, logs)
        return np.where(t < 0, -np.inf, logs)

    def _log_classic_moment(self, power: int, v: Any) -> Any:
        """Return log E[T^power; V > v], where T is a power of exp(V)."""
        assert isinstance(self.baseline, Normal | Logistic)
        exponent = self.transform.log_time(power)
        return self.baseline.log_partial_moment(exponent, v) - exponent * self.log_speed

    def _residual_moments(self, power: int, ages: Floats) -> Floats:
        """Return E[(T - age)^power | T > age], by the trapezoidal rule in the log of the clock time that is left."""
        baseline = self.baseline
        assert not isinstance(baseline, Normal | Logistic)
        decay = 1.0  # of the integrand, relative to the slowest rate
        if isinstance(self.transform, LogarithmicClock):
            decay -= power * np.exp(-self.log_speed - baseline.log_slowest)
            if decay <= 0:
                return np.full(ages.size, np.inf)
        farthest = (1000 + 10 * power / self.transform.power_at_zero) / decay
        nodes = np.arange(-40 - baseline.log_fastest, math.log(farthest) - baseline.log_slowest, _QUADRATURE_STEP)

        at_age = self.log_clock(ages)[:, None]
        at_failure = np.logaddexp(at_age, nodes)  # (age, node)
        log_ends = self.transform.log_time(at_failure - self.log_speed)
        log_lengths = log_ends + np.log(np.maximum(-np.expm1(np.log(ages)[:, None] - log_ends), 0.0))
        log_masses = baseline.logpdf(at_failure) + (nodes - at_failure) - baseline.logsf(at_age)
        return np.asarray(np.exp(special.logsumexp(power * log_lengths + log_masses, axis=1)) * _QUADRATURE_STEP)
