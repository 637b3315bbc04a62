"""Approximate a service distribution by the phase-type distribution that behaves most like it in a queue.

A queue depends on its service time S through the Laplace transform, and a long queue mainly through the moments. So a
CF1 is fitted by least squares to the transforms of the survival function and of its first two integrals,

    psi_k(s) = E[S^k phi_k(-s S)],        phi_k(z) = (exp(z) - the first k terms of its series) / z^k

A maximum-likelihood fit would neglect the tail, which causes the long waits.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, softmax

from .._arrays import Floats

_LOG_ODDS = np.arange(-25, 60, 0.04)  # the quadrature nodes are the quantiles at these log-odds
_FAR_LOG_ODDS = 16.0  # the tail is matched as far as this quantile
_SHORTEST_TIME = 0.02  # in units of the mean
_ANGLE = 1.4  # the argument of the complex points, which resolve a distribution's shape better than real points
_WEIGHTS = (0.3, 1.0, 1.0)  # one for each transform; the later transforms are more sensitive to the tail
_INITIAL_MOMENT_WEIGHT = 3.0  # the final weight makes a narrow valley, in which a start would converge slowly
_MOMENT_WEIGHT = 100.0  # in the final fit, which must match the first two moments almost exactly
_SERIES_TERMS = 18  # phi is summed as a series within the unit circle, where its closed form cancels
_MAX_LOG = 40.0  # bounds the log of a rate or of an initial weight

_SLIGHT_SPREAD = 0.2  # separates the log-rates, since equal rates would stay equal
_SLOWEST_POWER = 0.6  # the mean of the slowest phase is the longest time, raised to this power
_TAIL_INDEX = 2.5  # the probability of entering a slow phase is proportional to its rate, raised to this power


class ServiceDistribution:
    """A distribution of mean 1, defined by its second moment and its `given` quantiles at `_LOG_ODDS`."""

    def __init__(self, second_moment: float, given: tuple[float, ...]) -> None:
        weights = expit(_LOG_ODDS) * expit(-_LOG_ODDS)
        weights /= weights.sum()
        quantiles = np.array(given) / (weights @ given)
        self._second_moment = second_moment
        self._longest = max(float(np.interp(_FAR_LOG_ODDS, _LOG_ODDS, quantiles)), 2.0)

        count = math.ceil(4 * math.log10(self._longest / _SHORTEST_TIME))  # 4 points per decade
        sizes = np.geomspace(1 / self._longest, 1 / _SHORTEST_TIME, count)
        self._points = np.concatenate([sizes, sizes * np.exp(1j * _ANGLE)])
        arguments = -self._points[:, None] * quantiles
        self._transforms = np.array([_phi(k, arguments) @ (weights * quantiles**k) for k in (1, 2, 3)])
        self._fits: dict[int, Floats] = {}

    @staticmethod
    def of(dist: Any, mean: float, variance: float) -> "ServiceDistribution":
        """Return a frozen SciPy distribution in units of its mean."""
        with np.errstate(all="ignore"):
            lower = dist.ppf(expit(_LOG_ODDS[_LOG_ODDS < 0]))
            upper = dist.isf(expit(-_LOG_ODDS[_LOG_ODDS >= 0]))
        quantiles = np.concatenate([lower, upper]) / mean
        quantiles = np.maximum.accumulate(np.where(np.isfinite(quantiles), quantiles, 0.0))  # some fail far out
        return _cached_distribution(_rounded(1 + variance / mean**2), tuple(map(_rounded, quantiles.tolist())))

    def cf1(self, sizes: list[int]) -> tuple[Floats, Floats]:
        """Return the initial vector and the rates of a CF1 of `sizes[-1]` phases. Each size's fit starts the next.

        A distribution of low variance also gets a start with nearly equal rates, and one of high variance a start with
        widely spread rates. Those in between get both.
        """
        previous = None
        for phases in sizes:
            if phases not in self._fits:
                starts = [self._regular_start(phases)] if self._second_moment < 2.0 else []
                starts += [self._spread_start(phases)] if self._second_moment > 1.05 else []
                starts += [] if previous is None else [_grown(previous, phases)]
                rough_fits = [self._optimised(start, _INITIAL_MOMENT_WEIGHT) for start in starts]
                rough = min(rough_fits, key=lambda fit: fit.cost)
                self._fits[phases] = self._optimised(rough.x, _MOMENT_WEIGHT).x
            previous = self._fits[phases]
        initial, rates = _series(self._fits[sizes[-1]])
        mean = initial @ _remaining(1 / rates)
        return initial, rates * mean

    def _regular_start(self, phases: int) -> Floats:
        """Return a start with nearly equal rates, which is entered where the remaining mean is about 1."""
        order = min(1 / (self._second_moment - 1), phases)
        rate = (order + phases) / 2
        means_left = np.arange(phases, 0, -1) / rate
        log_rates = math.log(rate) + np.linspace(-_SLIGHT_SPREAD, _SLIGHT_SPREAD, phases)
        return np.append(log_rates, -2 * (means_left - 1) ** 2)

    def _spread_start(self, phases: int) -> Floats:
        """Return a start with widely spread rates, whose slow phases come first and are seldom entered."""
        log_rates = np.linspace(-_SLOWEST_POWER * math.log(self._longest), math.log(phases), phases)
        return np.append(log_rates, _TAIL_INDEX * np.minimum(log_rates, 0.0))

    def _optimised(self, start: Floats, moment_weight: float) -> Any:
        residuals = partial(self._residuals, moment_weight=moment_weight)

        def jacobian(parameters: Floats) -> Floats:
            step = 1e-7  # for forward differences
            shifted = residuals(parameters + step * np.eye(parameters.size))
            return np.asarray((shifted - residuals(parameters)).T / step)

        return least_squares(residuals, start, jacobian, max_nfev=70)

    def _residuals(self, parameters: Floats, moment_weight: float) -> Floats:
        """Return the errors in the logs of the transforms and of two moments, for each row of `parameters`."""
        initial, rates = _series(parameters)
        # For a series, psi_k(s) = initial (s I - T)^-1 (-T)^(1 - k) 1.
        columns = [np.ones(rates.shape)]
        for _ in range(2):
            columns.append(_remaining(columns[-1] / rates))
        times = np.empty((*rates.shape, self._points.size), complex)
        inflow: Any = 0.0
        for phase in range(rates.shape[-1]):
            rate = rates[..., phase, None]
            times[..., phase, :] = (initial[..., phase, None] + inflow) / (self._points + rate)
            inflow = rate * times[..., phase, :]
        transforms = np.stack(columns, axis=-2) @ times

        errors = np.log(transforms / self._transforms) * np.array(_WEIGHTS)[:, None]
        errors = errors.reshape(*rates.shape[:-1], -1)
        mean = (initial * columns[1]).sum(axis=-1, keepdims=True)
        second = 2 * (initial * columns[2]).sum(axis=-1, keepdims=True)
        moments = [moment_weight * np.log(mean), moment_weight * np.log(second / self._second_moment)]
        return np.concatenate([errors.real, errors.imag, *moments], axis=-1)


_cached_distribution = lru_cache(32)(ServiceDistribution)


def _rounded(value: float) -> float:
    """Round to 9 digits, so that distributions that differ only in scale share their cached fits."""
    return float(f"{value:.9g}")


def _series(parameters: Floats) -> tuple[Floats, Floats]:
    """Return a CF1's initial vector and rates. The parameters are the log-rates, and then the log-weights."""
    log_rates, log_weights = np.split(np.clip(parameters, -_MAX_LOG, _MAX_LOG), 2, axis=-1)
    return softmax(log_weights, axis=-1), np.exp(log_rates)


def _remaining(values: Floats) -> Floats:
    """Return the sum of `values` over each phase and all later phases."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _grown(parameters: Floats, phases: int) -> Floats:
    """Interpolate a smaller fit onto more phases, raising the rates in proportion to keep the mean."""
    log_rates, log_weights = np.split(parameters, 2)
    old = np.linspace(0, 1, log_rates.size)
    new = np.linspace(0, 1, phases)
    return np.append(np.interp(new, old, log_rates) + math.log(phases / old.size), np.interp(new, old, log_weights))


def _phi(k: int, z: Any) -> Any:
    is_small = np.abs(z) < 1
    large = np.where(is_small, -1.0, z)
    closed = np.exp(large)
    for j in range(k):
        closed = (closed - 1 / math.factorial(j)) / large
    series = np.polyval([1 / math.factorial(j + k) for j in reversed(range(_SERIES_TERMS))], z * is_small)
    return np.where(is_small, series, closed)
