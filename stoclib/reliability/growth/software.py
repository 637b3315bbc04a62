"""Software reliability growth: faults are found as a non-homogeneous Poisson process."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ..._arrays import Floats, Seed
from ..._model import Model
from ...phase_type.distribution import PhaseType
from .detection_time import DetectionTime


class SoftwareReliability(Model):
    """A Poisson number of faults, each found after an independent time.

    That time has the distribution function G / (1 + `inflection` (1 - G)), where G is that of `detection`. One phase
    gives the Goel-Okumoto model, and with `inflection` above 0 the inflection S-shaped one.

    Parameters
    ----------
    total_faults : float
        The mean number of faults.
    detection : PhaseType or DetectionTime
        The distribution of the time to detect one fault.
    inflection : float
        Values above 0 bend the distribution function into an S shape.

    Raises
    ------
    ValueError
        If `total_faults` is not positive, or `inflection` is negative.

    Examples
    --------
    >>> import stoclib
    >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
    >>> print(f"{model.mean_value(10):.1f} {model.residual_faults(10):.1f}")
    63.2 36.8
    """

    _fields = ("total_faults", "detection", "inflection")
    total_faults: float
    detection: PhaseType | DetectionTime
    inflection: float

    def __init__(self, total_faults: float, detection: PhaseType | DetectionTime, inflection: float = 0.0) -> None:
        total = arrays.positive_number(total_faults, "total_faults")
        bend = arrays.floats(inflection, "inflection", 0)
        arrays.non_negative(bend, "inflection")
        if not isinstance(detection, PhaseType | DetectionTime):
            raise ValueError(f"detection must be a PhaseType or a DetectionTime, not {type(detection).__name__}")
        self._set(total_faults=total, detection=detection, inflection=bend)

    def mean_value(self, t: ArrayLike) -> Any:
        """Return the expected number of faults found by time `t`.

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
        >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
        >>> model.mean_value([10, 30]).round(1)
        array([63.2, 95. ])
        """
        return self.total_faults * self.detection.cdf(t) / self._bend(t)

    def intensity(self, t: ArrayLike) -> Any:
        """Return the rate at which faults are found at time `t`.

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
        >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
        >>> model.intensity([0, 30]).round(2)
        array([10. ,  0.5])
        """
        return self.total_faults * (1 + self.inflection) * self.detection.pdf(t) / self._bend(t) ** 2

    def residual_faults(self, t: ArrayLike) -> Any:
        """Return the expected number of faults that remain at time `t`.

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
        >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
        >>> model.residual_faults([10, 30]).round(1)
        array([36.8,  5. ])
        """
        return self.total_faults * (1 + self.inflection) * self.detection.sf(t) / self._bend(t)

    def reliability(self, duration: ArrayLike, after: ArrayLike = 0.0) -> Any:
        """Return the probability of no failure for `duration`, from time `after` on.

        Parameters
        ----------
        duration : float or array_like
            The length of the period without failure.
        after : float or array_like
            The time since testing began. It broadcasts with `duration`.

        Returns
        -------
        float or ndarray
            In the broadcast shape.

        Raises
        ------
        ValueError
            If `duration` is negative.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
        >>> print(f"{model.reliability(1, after=50):.3f}")
        0.938
        """
        length = arrays.floats(duration, "duration")
        start = arrays.floats(after, "after")
        arrays.require(~(length < 0), length, "duration", "non-negative")
        return np.exp(-self._expected(start, start + length))

    def simulate(self, rng: Seed = None) -> Floats:
        """Return the failure times of one program, in order, until its last fault is found.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same draws on every device, up to rounding.

        Returns
        -------
        ndarray of shape (faults,)
            The failure times, whose number is random too.

        Examples
        --------
        >>> import stoclib
        >>> model = stoclib.SoftwareReliability(100, stoclib.PhaseType([1], [[-0.1]]))
        >>> 60 < model.simulate(rng=0).size < 140
        True
        """
        generator = arrays.generator(rng)
        found = generator.random(generator.poisson(self.total_faults))
        return np.sort(self.detection.isf((1 - found) / (1 + self.inflection * found)))

    def _expected(self, start: Floats, stop: Floats) -> Any:
        """Return the expected faults in an interval, as a difference of faults found or left, whichever are fewer."""
        found = self.mean_value(stop)
        left = self.residual_faults(start)
        expected = np.where(found < left, found - self.mean_value(start), left - self.residual_faults(stop))
        return np.maximum(expected, 0.0)

    def _bend(self, t: ArrayLike) -> Any:
        return 1 + self.inflection * self.detection.sf(t) if self.inflection else 1.0
