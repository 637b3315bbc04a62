"""Stand in for a service law with the phase-type one that a queue can least tell from it.

A queue knows its service time S by the Laplace transform, and a long queue by the first terms of that: the moments.
So a CF1 is fitted by least squares to the transforms of the survival function and of its first two integrals,

    psi_k(s) = E[S^k phi_k(-s S)],        phi_k(z) = (exp(z) - the first k terms of its series) / z^k

A fit by likelihood would neglect the tail, which is what makes the waits.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, softmax

from .._arrays import Floats

_LOG_ODDS = np.arange(-25, 60, 0.04)  # of the quantiles that serve as quadrature nodes
_FAR_LOG_ODDS = 16.0  # the tail is matched as far as this quantile
_SHORTEST_TIME = 0.02  # in means
_POINTS_PER_DECADE = 4
_ANGLE = 1.4  # of the complex points; they see the shape of a law more sharply than the real ones
_WEIGHTS = (0.3, 1.0, 1.0)  # of the three transforms; the later ones see further into the tail
_FIRST_MOMENT_WEIGHT = 3.0  # the final one makes a narrow valley, along which a start would crawl
_MOMENT_WEIGHT = 100.0
_SERIES_TERMS = 18  # of phi, which cancels within the unit circle
_DIGITS = 9  # that two laws must share, in means, to share their fits
_MOST_EVALUATIONS = 70
_STEP = 1e-7  # of a finite difference
_WIDEST_LOG = 40.0  # of a rate or a weight
_KEPT_LAWS = 32

# Starts. A second moment between these two gets both kinds.
_REGULAR = 1.05
_VARIABLE = 2.0
_SLIGHT_SPREAD = 0.2  # of the logs of the rates, as equal ones would never part
_SLOWEST_POWER = 0.6  # the slowest phase lasts the longest time to this power
_TAIL_INDEX = 2.5


class ServiceDistribution:
    """A law of mean 1, given by its second moment and its quantiles at _LOG_ODDS."""

    def __init__(self, second_moment: float, quantiles: Floats) -> None:
        weights = expit(_LOG_ODDS) * expit(-_LOG_ODDS)
        weights /= weights.sum()
        quantiles = quantiles / (weights @ quantiles)
        self._second_moment = second_moment
        self._longest = max(float(np.interp(_FAR_LOG_ODDS, _LOG_ODDS, quantiles)), 2.0)

        count = math.ceil(_POINTS_PER_DECADE * math.log10(self._longest / _SHORTEST_TIME))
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
        return _shared(_rounded(1 + variance / mean**2), tuple(map(_rounded, quantiles.tolist())))

    def cf1(self, sizes: list[int]) -> tuple[Floats, Floats]:
        """Return the initial vector and the rates of a series of `sizes[-1]` phases, grown through the other sizes."""
        previous = None
        for phases in sizes:
            if phases not in self._fits:
                starts = [self._regular_start(phases)] if self._second_moment < _VARIABLE else []
                starts += [self._spread_start(phases)] if self._second_moment > _REGULAR else []
                starts += [] if previous is None else [_grown(previous, phases)]
                rough = min(
                    (self._optimised(start, _FIRST_MOMENT_WEIGHT) for start in starts), key=lambda fit: fit.cost
                )
                self._fits[phases] = self._optimised(rough.x, _MOMENT_WEIGHT).x
            previous = self._fits[phases]
        initial, rates = _series(self._fits[sizes[-1]])
        mean = initial @ _remaining(1 / rates)
        return initial, rates * mean

    def _regular_start(self, phases: int) -> Floats:
        """Phases of about one rate, entered where the mean that is left is about 1."""
        order = min(1 / (self._second_moment - 1), phases)
        rate = (order + phases) / 2
        means_left = np.arange(phases, 0, -1) / rate
        log_rates = math.log(rate) + np.linspace(-_SLIGHT_SPREAD, _SLIGHT_SPREAD, phases)
        return np.append(log_rates, -2 * (means_left - 1) ** 2)

    def _spread_start(self, phases: int) -> Floats:
        """Slow phases first, which are seldom entered."""
        log_rates = np.linspace(-_SLOWEST_POWER * math.log(self._longest), math.log(phases), phases)
        return np.append(log_rates, _TAIL_INDEX * np.minimum(log_rates, 0.0))

    def _optimised(self, start: Floats, moment_weight: float) -> Any:
        residuals = partial(self._residuals, moment_weight=moment_weight)

        def jacobian(parameters: Floats) -> Floats:
            shifted = residuals(parameters + _STEP * np.eye(parameters.size))
            return np.asarray((shifted - residuals(parameters)).T / _STEP)

        return least_squares(residuals, start, jacobian, max_nfev=_MOST_EVALUATIONS)

    def _residuals(self, parameters: Floats, moment_weight: float) -> Floats:
        """The errors of the logs of the transforms and of two moments, for each row of `parameters`."""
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


@lru_cache(_KEPT_LAWS)
def _shared(second_moment: float, quantiles: tuple[float, ...]) -> ServiceDistribution:
    return ServiceDistribution(second_moment, np.array(quantiles))


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _series(parameters: Floats) -> tuple[Floats, Floats]:
    """The parameters are the logs of the rates, and then those of the initial weights."""
    log_rates, log_weights = np.split(np.clip(parameters, -_WIDEST_LOG, _WIDEST_LOG), 2, axis=-1)
    return softmax(log_weights, axis=-1), np.exp(log_rates)


def _remaining(values: Floats) -> Floats:
    """Sum over each phase and those after it."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _grown(parameters: Floats, phases: int) -> Floats:
    """Spread a smaller fit over more phases, each as much faster as there are more."""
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
