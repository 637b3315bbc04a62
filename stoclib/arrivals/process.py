"""The methods that all arrival processes share."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from .._model import TimeModel
from .dispersion import index_of_dispersion

if TYPE_CHECKING:
    from ..phase_type.distribution import PhaseType


class ArrivalProcess(TimeModel):
    """Moments and correlations of the stationary inter-arrival time, from a Markov renewal description."""

    def _renewal(self) -> tuple[Floats, Floats, Floats]:
        """Return the Markov renewal description at arrivals.

        That is the stationary vector, the transition matrix, and the transition matrix with each entry multiplied by
        the mean time of that transition.
        """
        raise NotImplementedError

    def _as_markovian(self) -> Any:
        """Return the same process as a `MAP` or a `BMAP`, which are subclasses of this class."""
        raise NotImplementedError

    def _faster(self, factor: float) -> Self:
        raise NotImplementedError

    def _survival(self, times: Floats) -> Floats:
        """Return the marginal survival function at a few times, computed on the host."""
        return self.marginal()._survival(times)

    def marginal(self) -> "PhaseType":
        """Return the distribution of the stationary inter-arrival time."""
        raise NotImplementedError

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment of the stationary inter-arrival time.

        Parameters
        ----------
        k : int
            The order.

        Returns
        -------
        float
            E[X^k], in the unit of time to that power.

        Raises
        ------
        ValueError
            If `k` is negative or not whole.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> print(f"{process.moment(2):.4f}")
        0.3259
        """
        return self.marginal().moment(k)

    def acf(self, lags: ArrayLike) -> Any:
        """Return the autocorrelation of the inter-arrival times.

        Parameters
        ----------
        lags : int or array_like of int
            The distances between the inter-arrival times, in arrivals.

        Returns
        -------
        float or ndarray
            One value for each lag.

        Raises
        ------
        ValueError
            If a lag is negative or not whole.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> process.acf([1, 10]).round(4)
        array([0.3405, 0.1228])
        """
        steps = arrays.integers(lags, "lags", 0, 1 << 62)
        stationary, transitions, timed = self._renewal()
        # covariance(k) = row decay^(k - 1) column. Centring the last two keeps small values at long lags accurate.
        means = timed.sum(axis=1)
        row = stationary @ timed
        decay = transitions - stationary
        column = means - stationary @ means
        variance = self.var()

        distinct, position = np.unique(steps, return_inverse=True)
        correlations = np.ones(distinct.size)
        reached = 1
        for index, lag in enumerate(distinct.tolist()):
            if lag:
                row = row @ np.linalg.matrix_power(decay, lag - reached)
                reached = lag
                correlations[index] = row @ column / variance
        return scalar_or_array(correlations[position].reshape(steps.shape))

    def idc(self, widths: ArrayLike) -> Any:
        """Return the index of dispersion: the variance over the mean of the count in a window.

        Parameters
        ----------
        widths : float or array_like
            The lengths of the windows, in the unit of time.

        Returns
        -------
        float or ndarray
            One value for each width. A Poisson process has 1.

        Raises
        ------
        ValueError
            If a width is negative.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> process.idc([0.1, 10]).round(3)
        array([ 1.446, 21.498])
        """
        windows = arrays.floats(widths, "widths")
        arrays.non_negative(windows, "widths")
        process = self._as_markovian()
        indices = index_of_dispersion(process._matrices, process._time_shares(), windows.ravel())
        return scalar_or_array(indices.reshape(windows.shape))

    def scaled(self, factor: float) -> Self:
        """Return the process with all its rates multiplied by `factor`.

        Parameters
        ----------
        factor : float
            The factor by which the arrival rate is multiplied.

        Returns
        -------
        MAP, BMAP or ERCHMM
            A model of the same kind.

        Raises
        ------
        ValueError
            If `factor` is not positive.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> print(f"{process.scaled(2).mean():.4f}")
        0.1250
        """
        speed = arrays.floats(factor, "factor", 0)
        arrays.positive(speed, "factor")
        return self._faster(float(speed))

    def thin(self, p: float) -> Any:
        """Return the process that keeps each arrival independently with probability `p`.

        Parameters
        ----------
        p : float
            The probability of keeping an arrival.

        Returns
        -------
        MAP or BMAP
            A BMAP if this process is a BMAP, and otherwise a MAP.

        Raises
        ------
        ValueError
            If `p` is outside (0, 1].

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> print(f"{process.thin(0.5).mean():.4f}")
        0.5000
        """
        probability = arrays.floats(p, "p", 0)
        arrays.require((probability > 0) & (probability <= 1), probability, "p", "above 0, and at most 1")
        return self._as_markovian()._thinned(float(probability))

    def superpose(self, other: Any) -> Any:
        """Return the superposition of this process and an independent one.

        Parameters
        ----------
        other : MAP, BMAP, ERCHMM, PhaseType or float
            An arrival process, the distribution of a renewal process's gaps, or a Poisson rate.

        Returns
        -------
        MAP or BMAP
            A BMAP if either process is a BMAP. Its states are the pairs of the two processes' states.

        Raises
        ------
        ValueError
            If `other` has none of those types, or the result would be too large.

        Examples
        --------
        >>> import stoclib
        >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
        >>> print(f"{1 / process.superpose(6.0).mean():.4f}")
        10.0000
        """
        return self._as_markovian()._superposed(other)
