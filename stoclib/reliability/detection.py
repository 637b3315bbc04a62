"""A time to find a fault that is not of phase type."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from .._model import Model
from .laws import LAWS

NAMES = ("gamma", "pareto", "weibull", "gompertz", "log-logistic", "truncated-normal", "log-normal")

_TINY = 1e-300
_HUGE = 1e300
_HALVINGS = 64  # of the logarithm's range, for a quantile


class DetectionTime(Model):
    """A classic law of the time to find a fault, by its `name`, with a `shape` and a `scale`.

    `docs/software-reliability.md` has each one's formula.
    """

    _fields = ("name", "shape", "scale")
    name: str
    shape: float
    scale: float

    def __init__(self, name: str, shape: float, scale: float) -> None:
        arrays.one_of(name, "name", NAMES)
        number = arrays.floats(shape, "shape", 0)
        (arrays.finite if LAWS[name].is_truncated else arrays.positive)(number, "shape")
        self._set(name=name, shape=number, scale=arrays.positive_number(scale, "scale"))

    @np.errstate(all="ignore")
    def pdf(self, t: ArrayLike) -> Any:
        """Return the density at `t`."""
        times = arrays.floats(t, "t")
        logs = LAWS[self.name].logpdf(np.clip(times / self.scale, _TINY, _HUGE), self.shape)
        return scalar_or_array(np.where(times < 0, 0.0, np.exp(logs - self._log_mass) / self.scale))

    def cdf(self, t: ArrayLike) -> Any:
        """Return the distribution function at `t`."""
        x = self._standardised(t)
        chances = np.exp(LAWS[self.name].log_chance(np.zeros(()), x, self.shape) - self._log_mass)
        return scalar_or_array(np.where(np.isnan(x), np.nan, np.minimum(chances, 1.0)))

    @np.errstate(all="ignore")
    def sf(self, t: ArrayLike) -> Any:
        """Return the survival function at `t`."""
        return np.exp(LAWS[self.name].logsf(self._standardised(t), self.shape) - self._log_mass)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`."""
        chances = arrays.probabilities(p)
        low = np.full(chances.shape, _TINY)
        high = np.full(chances.shape, _HUGE)
        for _ in range(_HALVINGS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_beyond = self.sf(middle) > chances
            low = np.where(is_beyond, middle, low)
            high = np.where(is_beyond, high, middle)
        return scalar_or_array(np.select([chances == 0, chances == 1, chances > 0], [np.inf, 0.0, high], np.nan))

    @property
    def _log_mass(self) -> Floats:
        """Of what a truncated law keeps."""
        with np.errstate(all="ignore"):
            return LAWS[self.name].logsf(np.zeros(()), self.shape)

    @np.errstate(over="ignore")
    def _standardised(self, t: ArrayLike) -> Floats:
        return np.asarray(np.maximum(arrays.floats(t, "t") / self.scale, 0.0))
