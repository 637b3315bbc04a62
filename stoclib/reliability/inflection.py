"""EM for the inflection S-shaped model.

Its detection time is the largest of a geometric number of exponential times, so the parameters are two
probabilities and a rate, and the expected counts follow from the gradient of the log-likelihood.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em import fit_em, ranked
from ..fitting.options import Options
from ..fitting.problem import Expectation, Point, Problem, Space, normalised
from ..fitting.result import Fit
from ..phase_type import compression
from ..phase_type.data import Observations
from ..phase_type.distribution import PhaseType
from ..phase_type.fit import summarised
from .software import SoftwareReliability


class _Inflection(Space):
    """theta is (1, inflection) / (1 + inflection), and the rate in units of the time observed."""

    def __init__(self, data: Observations, end: float) -> None:
        self._data, self._end = data, end

    def model(self, theta: Floats) -> SoftwareReliability:
        inflection, rate = theta[1] / theta[0], theta[2]
        total = self._data.size * (1 + inflection * np.exp(-rate)) / -np.expm1(-rate)
        return SoftwareReliability(total, PhaseType([1.0], [[-rate / self._end]]), inflection)

    def n_params(self, start: Floats) -> int:
        return 2 + int(start[1] > 0)

    def project(self, theta: Floats) -> Floats:
        theta[0], theta[2] = max(theta[0], 1e-100), np.clip(theta[2], 1e-6, 1e12)
        normalised(theta[:2])
        return theta

    def loglik(self, inflection: Any, rate: Any) -> Any:
        """Return the log-likelihood with the best total; the arguments may be complex."""
        data = self._data
        low, high, counts = (data.intervals / [self._end, self._end, 1.0]).T

        def bend(t: Any) -> Any:
            return np.log(1 + inflection * np.exp(-rate * t))

        values, scale = data.values / self._end, np.log(1 + inflection) - np.log(-np.expm1(-rate)) + bend(1.0)
        of_values = (np.log(rate) - rate * values - 2 * bend(values)) @ data.weights
        of_counts = (np.log(-np.expm1(-rate * (high - low))) - rate * low - bend(low) - bend(high)) @ counts
        return of_values + of_counts + data.size * scale

    def expectation(self, theta: Floats) -> Expectation:
        inflection, rate, step = theta[1] / theta[0], theta[2], 1e-20
        by_rate = self.loglik(inflection, rate * (1 + 1j * step))
        by_inflection = self.loglik(inflection * (1 + 1j * step), rate).imag / step
        faults = self._data.size * (1 + inflection * np.exp(-rate)) / -np.expm1(-rate)
        draws = max(faults * (1 + inflection) + by_inflection * (1 + inflection), faults)
        time = (draws - by_rate.imag / step) / rate
        return Expectation(
            float(by_rate.real), np.array([faults, draws - faults, draws]), np.array([draws, draws, time])
        )


def fit_inflection(data: Observations, end: float, options: Options) -> Fit:
    """Fit faults observed until `end`. Many failure times are first reduced on the device."""
    space = _Inflection(summarised(data, compression.fine), end)

    def expect(points: Sequence[Point]) -> list[Expectation]:
        return [space.expectation(theta) for _, theta in points]

    if options.start is None:
        inflection, rate = _start(space)
    elif options.start.detection.phases == 1:
        inflection, rate = options.start.inflection, options.start.detection.exits[0] * end
    else:
        raise ValueError("start must have a detection time of one phase for the inflection S-shaped model")
    problem = Problem(expect, data.size, data.constant - data.value_weight * np.log(end), float(np.finfo(float).eps))
    return ranked(fit_em(problem, [(space, space.project(np.array([1.0, inflection, rate])))], options), searched=False)


def _start(space: _Inflection) -> tuple[float, float]:
    """EM crawls when the inflection is large, so a simplex search gets close first."""
    from scipy.optimize import minimize

    def loss(logs: Floats) -> float:
        return -float(space.loglik(*np.exp(logs)))

    grid = [
        np.array([turn * rate - 1, np.log(rate)])
        for rate in 2.0 ** np.arange(-1, 8)
        for turn in (0, 0.1, 0.3, 0.6, 0.9)
    ]
    best = minimize(loss, min(grid, key=loss), method="Nelder-Mead", bounds=[(-20, 200), (-10, 25)], tol=1e-8).x
    return float(np.exp(best[0])), float(np.exp(best[1]))
