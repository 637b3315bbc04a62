"""What every arrival process offers, given its MAP representation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats, scalar_or_array
from .._model import TimeModel

if TYPE_CHECKING:
    from ..phase_type.distribution import PhaseType


class ArrivalProcess(TimeModel):
    """Moments and correlations of the stationary inter-arrival time, from a Markov renewal description."""

    def _renewal(self) -> tuple[Floats, Floats, Floats]:
        """The stationary state at arrivals, its transitions, and the same weighted by the mean time taken."""
        raise NotImplementedError

    def marginal(self) -> "PhaseType":
        """Return the distribution of the stationary inter-arrival time."""
        raise NotImplementedError

    def moment(self, k: ArrayLike) -> Any:
        """Return the k-th raw moment of the stationary inter-arrival time."""
        return self.marginal().moment(k)

    def acf(self, lags: ArrayLike) -> Any:
        """Return the autocorrelation of inter-arrival times at each of `lags`."""
        steps = arrays.integers(lags, "lags", 0, 1 << 62)
        weights, transitions, timed = self._renewal()
        # Centring the matrix and the vector keeps small correlations at long lags accurate.
        decay, means = transitions - weights, timed.sum(axis=1)
        row, column, reached = weights @ timed, means - weights @ means, 1
        distinct, position = np.unique(steps, return_inverse=True)
        found, variance = np.ones(distinct.size), self.var()
        for index, lag in enumerate(distinct.tolist()):
            if lag:
                row, reached = row @ np.linalg.matrix_power(decay, lag - reached), lag
                found[index] = row @ column / variance
        return scalar_or_array(found[position].reshape(steps.shape))
