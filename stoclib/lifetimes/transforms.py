"""The transforms of time, g(t). Each works in logarithms, because t^shape overflows long before its log does."""

from enum import IntEnum
from typing import Any

import numpy as np


class Code(IntEnum):
    """The number of each transform, as the kernel knows it."""

    IDENTITY = 0
    WEIBULL = 1
    PARETO = 2
    GOMPERTZ = 3
    LOGNORMAL = 4
    LOGLOGISTIC = 5


TRANSFORMS = tuple(code.name.lower() for code in Code)
WITHOUT_PHASES = ("lognormal", "loglogistic")

_LINEAR_BELOW = -40.0  # for a smaller log x, both log(1 + x) and e^x - 1 equal x to the last digit


class PowerClock:
    """g(t) = t^shape."""

    def __init__(self, shape: Any) -> None:
        self.shape = shape
        self.power_at_zero = shape

    def log_clock(self, log_time: Any) -> Any:
        """Return log g(t)."""
        return self.shape * log_time

    def log_slope(self, log_time: Any) -> Any:
        """Return the log of d log g / d log t."""
        return np.log(self.shape)

    def log_time(self, log_clock: Any) -> Any:
        """Invert `log_clock`."""
        return log_clock / self.shape


class LogarithmicClock:
    """g(t) = log(1 + t / shape)."""

    power_at_zero = 1.0

    def __init__(self, shape: Any) -> None:
        self._log_shape = np.log(shape)

    def log_clock(self, log_time: Any) -> Any:
        """Return log g(t)."""
        return _log_of_log1p(log_time - self._log_shape)

    def log_slope(self, log_time: Any) -> Any:
        """Return the log of d log g / d log t."""
        return -np.logaddexp(0.0, self._log_shape - log_time) - self.log_clock(log_time)

    def log_time(self, log_clock: Any) -> Any:
        """Invert `log_clock`."""
        return self._log_shape + _log_of_expm1(log_clock)


class ExponentialClock:
    """g(t) = (e^(shape t) - 1) / shape."""

    power_at_zero = 1.0

    def __init__(self, shape: Any) -> None:
        self._log_shape = np.log(shape)

    def log_clock(self, log_time: Any) -> Any:
        """Return log g(t)."""
        return _log_of_expm1(log_time + self._log_shape) - self._log_shape

    @np.errstate(all="ignore")
    def log_slope(self, log_time: Any) -> Any:
        """Return the log of d log g / d log t."""
        log_x = np.maximum(log_time + self._log_shape, _LINEAR_BELOW)
        return log_x - np.log(-np.expm1(-np.exp(log_x)))

    def log_time(self, log_clock: Any) -> Any:
        """Invert `log_clock`."""
        return _log_of_log1p(log_clock + self._log_shape) - self._log_shape


def transform_of(name: str, shape: Any) -> PowerClock | LogarithmicClock | ExponentialClock:
    """Return a transform. The shape of the log-normal is sigma, so its clock is t^(1 / sigma)."""
    if name == "pareto":
        return LogarithmicClock(shape)
    if name == "gompertz":
        return ExponentialClock(shape)
    if name == "identity":
        return PowerClock(1.0)
    return PowerClock(1 / shape if name == "lognormal" else shape)


@np.errstate(all="ignore")
def _log_of_log1p(log_x: Any) -> Any:
    return np.where(log_x < _LINEAR_BELOW, log_x, np.log(np.logaddexp(0.0, log_x)))


@np.errstate(all="ignore")
def _log_of_expm1(log_x: Any) -> Any:
    x = np.exp(log_x)
    return np.where(log_x < _LINEAR_BELOW, log_x, x + np.log(-np.expm1(-x)))
