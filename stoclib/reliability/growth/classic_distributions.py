"""The classic distributions of the time to detect a fault (Okamura and Dohi, Table 2), with a scale of 1.

Each is given by the logs of its density, distribution function and survival function, as functions of x and a shape.
Some extend below 0, and are truncated there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ..._arrays import Floats
from ...numerics.tails import tail_and_fraction

Function: TypeAlias = Callable[[Floats, Any], Floats]

_LOG_ROOT_OF_2_PI = math.log(2 * math.pi) / 2
_LINEAR_BELOW = -36.0  # where 1 - exp(-e^z) is e^z, to rounding


class ClassicDistribution(NamedTuple):
    """A distribution's three log-functions, and its properties.

    The shape of a truncated distribution is its centre, which may have either sign. Any other shape is positive, and
    some distributions have none.
    """

    logpdf: Function
    logcdf: Function
    logsf: Function
    is_truncated: bool = False
    has_shape: bool = True
    takes_zeros: bool = False  # whether the density at 0 is always finite and positive

    @np.errstate(all="ignore")
    def log_probability(self, low: Any, high: Any, shape: Any) -> Floats:
        """Return the log-probability of an interval, from whichever tail is smaller."""
        logcdfs = self.logcdf(low, shape), self.logcdf(high, shape)
        logsfs = self.logsf(low, shape), self.logsf(high, shape)
        log_tails, shares = tail_and_fraction(logcdfs, logsfs)
        return np.where(log_tails > -np.inf, log_tails + np.log(shares), -np.inf)


class _Standard(NamedTuple):
    """The three log-functions of a standard variable Z on the whole real line."""

    logpdf: Callable[[Floats], Floats]
    logcdf: Callable[[Floats], Floats]
    logsf: Callable[[Floats], Floats]

    def mirrored(self) -> "_Standard":
        return _Standard(lambda z: self.logpdf(-z), lambda z: self.logsf(-z), lambda z: self.logcdf(-z))

    def truncated(self) -> ClassicDistribution:
        """Return the distribution of shape + Z, marked as truncated at 0."""
        return ClassicDistribution(
            lambda x, shape: self.logpdf(x - shape),
            lambda x, shape: self.logcdf(x - shape),
            lambda x, shape: self.logsf(x - shape),
            is_truncated=True,
            takes_zeros=True,
        )

    def exponentiated(self) -> ClassicDistribution:
        """Return the distribution of exp(Z / shape)."""
        return ClassicDistribution(
            lambda x, shape: self.logpdf(shape * np.log(x)) + np.log(shape / x),
            lambda x, shape: self.logcdf(shape * np.log(x)),
            lambda x, shape: self.logsf(shape * np.log(x)),
        )


_NORMAL = _Standard(lambda z: -z * z / 2 - _LOG_ROOT_OF_2_PI, special.log_ndtr, lambda z: special.log_ndtr(-z))
_LOGISTIC = _Standard(
    lambda z: special.log_expit(z) + special.log_expit(-z), special.log_expit, lambda z: special.log_expit(-z)
)
_GUMBEL_OF_MINIMA = _Standard(
    lambda z: z - np.exp(z),
    lambda z: np.where(z < _LINEAR_BELOW, z, np.log(-np.expm1(-np.exp(z)))),
    lambda z: -np.exp(z),
)
_GAMMA = ClassicDistribution(
    lambda x, shape: special.xlogy(shape - 1, x) - x - special.gammaln(shape),
    lambda x, shape: np.log(special.gammainc(shape, x)),
    lambda x, shape: np.log(special.gammaincc(shape, x)),
)

DISTRIBUTIONS = {
    "goel-okumoto": ClassicDistribution(
        lambda x, _: -x, lambda x, _: np.log(-np.expm1(-x)), lambda x, _: -x, has_shape=False, takes_zeros=True
    ),
    "delayed-s": ClassicDistribution(
        lambda x, _: np.log(x) - x, lambda x, _: _GAMMA.logcdf(x, 2), lambda x, _: np.log1p(x) - x, has_shape=False
    ),
    "inflection-s": _LOGISTIC.truncated(),
    "gamma": _GAMMA,
    "pareto": ClassicDistribution(
        lambda x, shape: np.log(shape) - (shape + 1) * np.log1p(x),
        lambda x, shape: np.log(-np.expm1(-shape * np.log1p(x))),
        lambda x, shape: -shape * np.log1p(x),
        takes_zeros=True,
    ),
    "weibull": _GUMBEL_OF_MINIMA.exponentiated(),
    "gompertz": _GUMBEL_OF_MINIMA.mirrored().truncated(),
    "log-logistic": _LOGISTIC.exponentiated(),
    "truncated-normal": _NORMAL.truncated(),
    "log-normal": _NORMAL.exponentiated(),
}
