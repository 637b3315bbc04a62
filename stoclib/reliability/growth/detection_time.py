"""The distributions of the time to detect a fault that are not phase-type."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ..._arrays import Floats, scalar_or_array
from ..._model import Model
from ...numerics import TINY
from .classic_distributions import DISTRIBUTIONS

NAMES = ("gamma", "pareto", "weibull", "gompertz", "log-logistic", "truncated-normal", "log-normal")

_HUGE = 1e300


class DetectionTime(Model):
    """A classic distribution of the time to detect a fault.

    Parameters
    ----------
    name : {"gamma", "pareto", "weibull", "log-logistic", "log-normal", "truncated-normal", "gompertz"}
        The family. :doc:`/software-reliability` has each one's formula.
    shape : float
        The shape parameter.
    scale : float
        The scale parameter, in the unit of time.

    Raises
    ------
    ValueError
        If the name is unknown, or a parameter is out of its range.

    Examples
    --------
    >>> import stoclib
    >>> detection = stoclib.DetectionTime("weibull", shape=2.0, scale=10.0)
    >>> print(f"{stoclib.SoftwareReliability(100, detection).mean_value(10):.1f}")
    63.2
    """

    _fields = ("name", "shape", "scale")
    name: str
    shape: float
    scale: float

    def __init__(self, name: str, shape: float, scale: float) -> None:
        arrays.one_of(name, "name", NAMES)
        number = arrays.floats(shape, "shape", 0)
        (arrays.finite if DISTRIBUTIONS[name].is_truncated else arrays.positive)(number, "shape")
        self._set(name=name, shape=number, scale=arrays.positive_number(scale, "scale"))

    @np.errstate(all="ignore")
    def pdf(self, t: ArrayLike) -> Any:
        """Return the density at `t`.

        Parameters
        ----------
        t : float or array_like
            Times since testing began.

        Returns
        -------
        float or ndarray
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> detection = stoclib.DetectionTime("weibull", shape=2.0, scale=10.0)
        >>> print(f"{detection.pdf(10):.4f}")
        0.0736
        """
        times = arrays.floats(t, "t")
        logs = DISTRIBUTIONS[self.name].logpdf(np.clip(times / self.scale, TINY, _HUGE), self.shape)
        return scalar_or_array(np.where(times < 0, 0.0, np.exp(logs - self._log_mass) / self.scale))

    def cdf(self, t: ArrayLike) -> Any:
        """Return the distribution function at `t`.

        Parameters
        ----------
        t : float or array_like
            Times since testing began.

        Returns
        -------
        float or ndarray
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> detection = stoclib.DetectionTime("weibull", shape=2.0, scale=10.0)
        >>> print(f"{detection.cdf(10):.4f}")
        0.6321
        """
        x = self._standardised(t)
        chances = np.exp(DISTRIBUTIONS[self.name].log_probability(np.zeros(()), x, self.shape) - self._log_mass)
        return scalar_or_array(np.where(np.isnan(x), np.nan, np.minimum(chances, 1.0)))

    @np.errstate(all="ignore")
    def sf(self, t: ArrayLike) -> Any:
        """Return the survival function at `t`.

        Parameters
        ----------
        t : float or array_like
            Times since testing began.

        Returns
        -------
        float or ndarray
            One value for each time.

        Examples
        --------
        >>> import stoclib
        >>> detection = stoclib.DetectionTime("weibull", shape=2.0, scale=10.0)
        >>> print(f"{detection.sf(10):.4f}")
        0.3679
        """
        return np.exp(DISTRIBUTIONS[self.name].logsf(self._standardised(t), self.shape) - self._log_mass)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantiles of upper tail probabilities `p`.

        Parameters
        ----------
        p : float or array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            One time for each probability.

        Examples
        --------
        >>> import stoclib
        >>> detection = stoclib.DetectionTime("weibull", shape=2.0, scale=10.0)
        >>> print(f"{detection.isf(0.5):.4f}")
        8.3255
        """
        chances = arrays.probabilities(p)
        low = np.full(chances.shape, TINY)
        high = np.full(chances.shape, _HUGE)
        for _ in range(64):  # bisection in log t, to full precision
            middle = np.sqrt(low) * np.sqrt(high)
            is_beyond = self.sf(middle) > chances
            low = np.where(is_beyond, middle, low)
            high = np.where(is_beyond, high, middle)
        return scalar_or_array(np.select([chances == 0, chances == 1, chances > 0], [np.inf, 0.0, high], np.nan))

    @property
    def _log_mass(self) -> Floats:
        """The log of the probability above 0, by which a truncated distribution is normalised."""
        with np.errstate(all="ignore"):
            return DISTRIBUTIONS[self.name].logsf(np.zeros(()), self.shape)

    @np.errstate(over="ignore")
    def _standardised(self, t: ArrayLike) -> Floats:
        return np.asarray(np.maximum(arrays.floats(t, "t") / self.scale, 0.0))
