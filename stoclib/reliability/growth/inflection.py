"""EM for the inflection S-shaped model.

Its detection time is the largest of a geometric number of exponential times, so the parameters are two
probabilities and a rate, and the expected counts follow from the gradient of the log-likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...fitting.em.effort import NO_SELECTION
from ...fitting.em.engine import Candidate
from ...fitting.em.problem import search_by_e_steps
from ...fitting.em.space import EStep, Expectation, Point, Space, normalised
from ...fitting.options import Options
from ...fitting.result import Fit
from ...phase_type import compression
from ...phase_type.data import Observations
from ...phase_type.distribution import PhaseType
from ...phase_type.summaries import summarised
from .software import SoftwareReliability

_COMPLEX_STEP = 1e-20  # f'(x) = Im f(x + i h) / h subtracts nothing, so h can be tiny


class _Inflection(Space):
    """The model's parameter space, and its E-step.

    theta holds the two probabilities (1, inflection) / (1 + inflection), and then the rate. The unit of time is the
    length of the fault log.
    """

    def __init__(self, data: Observations, end: float) -> None:
        self._data = data
        self._end = end
        self._window = data.window / end

    def model(self, theta: Floats) -> SoftwareReliability:
        inflection, rate = _inflection_and_rate(theta)
        return SoftwareReliability(self._total(inflection, rate), PhaseType([1.0], [[-rate / self._end]]), inflection)

    def n_params(self, start: Floats) -> int:
        return 2 + int(start[1] > 0)

    def project(self, theta: Floats) -> Floats:
        theta[0] = max(theta[0], 1e-100)  # the inflection is divided by it
        theta[2] = np.clip(theta[2], 1e-6, 1e12)
        normalised(theta[:2])
        return theta

    def loglik(self, inflection: Any, rate: Any) -> Any:
        """Return the log-likelihood, maximised over the total number of faults. The arguments may be complex."""
        data = self._data
        values = data.values / self._end
        low, high, counts = (data.intervals / [self._end, self._end, 1.0]).T
        log_densities = np.log(rate) - rate * values - 2 * _log_divisor(inflection, rate, values)
        log_masses = _log_masses(inflection, rate, low, high)
        return log_densities @ data.weights + log_masses @ counts - data.size * self._log_found(inflection, rate)

    def expectation(self, theta: Floats) -> Expectation:
        inflection, rate = _inflection_and_rate(theta)
        with_complex_rate = self.loglik(inflection, rate * (1 + 1j * _COMPLEX_STEP))
        log_rate_gradient = with_complex_rate.imag / _COMPLEX_STEP
        log_inflection_gradient = self.loglik(inflection * (1 + 1j * _COMPLEX_STEP), rate).imag / _COMPLEX_STEP

        faults = self._total(inflection, rate)
        draws = max(faults * (1 + inflection) + log_inflection_gradient * (1 + inflection), faults)
        time = (draws - log_rate_gradient) / rate
        counts = np.array([faults, draws - faults, draws])
        return Expectation(float(with_complex_rate.real), counts, np.array([draws, draws, time]))

    def _total(self, inflection: float, rate: float) -> float:
        """Return the total number of faults for which the expected number in the log equals the number found."""
        return float(self._data.size * np.exp(-self._log_found(inflection, rate) - np.log1p(inflection)))

    def _log_found(self, inflection: Any, rate: Any) -> Any:
        """Return `_log_masses` for the whole time in which faults were counted."""
        logs = _log_masses(inflection, rate, *self._window.T)
        largest = logs.real.max()
        return largest + np.log(np.exp(logs - largest).sum())


def fit_inflection(data: Observations, end: float, options: Options) -> list[Fit]:
    """Return a list with the one fit to faults observed until `end`. A long log is first compressed on the device."""
    space = _Inflection(summarised(data, compression.fine), end)

    def expect(points: Sequence[Point]) -> list[Expectation]:
        return [space.expectation(theta) for _, theta in points]

    if options.start is None:
        inflection, rate = _start(space)
    elif options.start.detection.phases == 1:
        inflection = options.start.inflection
        rate = options.start.detection.exits[0] * end
    else:
        raise ValueError("start must have a detection time of one phase for the inflection S-shaped model")
    e_step = EStep(expect, data.size, data.constant - data.value_weight * np.log(end), float(np.finfo(float).eps))
    candidate = Candidate.of(space, [space.project(np.array([1.0, inflection, rate]))])
    fits = search_by_e_steps([candidate], e_step, None, NO_SELECTION, options)
    return [replace(fit, engine="host: the E-step has a closed form") for fit in fits]


def _log_divisor(inflection: Any, rate: Any, t: Floats) -> Any:
    return np.log(1 + inflection * np.exp(-rate * t))


def _log_masses(inflection: Any, rate: Any, low: Floats, high: Floats) -> Any:
    """Return the log of each interval's probability over 1 + `inflection`, a factor that cancels in the likelihood."""
    log_divisors = _log_divisor(inflection, rate, low) + _log_divisor(inflection, rate, high)
    return np.log(-np.expm1(-rate * (high - low))) - rate * low - log_divisors


def _inflection_and_rate(theta: Floats) -> tuple[float, float]:
    return theta[1] / theta[0], theta[2]


def _start(space: _Inflection) -> tuple[float, float]:
    """Return a starting inflection and rate from the Nelder-Mead method, as EM is slow for a large inflection."""
    from scipy.optimize import minimize

    def loss(logs: Floats) -> float:
        return -float(space.loglik(*np.exp(logs)))

    steepest_times = 0, 0.1, 0.3, 0.6, 0.9  # where the mean value function may be steepest
    grid = [np.array([time * rate - 1, np.log(rate)]) for rate in 2.0 ** np.arange(-1, 8) for time in steepest_times]
    best = minimize(loss, min(grid, key=loss), method="Nelder-Mead", bounds=[(-20, 200), (-10, 25)], tol=1e-8)
    inflection, rate = np.exp(best.x).tolist()
    return inflection, rate
