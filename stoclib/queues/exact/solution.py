"""What every exact method returns."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from ..._arrays import Floats, Ints
from ...numerics import TINY
from .costs import NoExactMethod

Survival = Callable[[Floats], Floats]


class Solution:
    """The steady state of a queue. Any measure may raise `NoExactMethod`.

    `loss` and `abandonment` are shares of all arrivals. Waits and responses are those of the served. `is_complete` is
    False if the method never has some of the measures. Arguments are one-dimensional, and may be empty.
    """

    loss = 0.0
    abandonment = 0.0
    is_complete = True
    mean_wait: float
    mean_length: float
    _mean_service: float

    def wait_sf(self, times: Floats) -> Floats:
        """Return the probability of waiting longer than each of the finite, non-negative `times`."""
        raise NoExactMethod("the distribution of the wait has no exact method for this service time")

    def response_sf(self, times: Floats) -> Floats:
        """Return the probability that wait and service together take longer than each of the `times`."""
        raise NoExactMethod("the distribution of the response time has no exact method for this service time")

    def length_pmf(self, lengths: Ints) -> Floats:
        """Return the stationary probability of each of the non-negative numbers in the system, `lengths`."""
        raise NoExactMethod("the distribution of the length has no exact method for this service time")

    def wait_isf(self, beyond: Floats) -> Floats:
        """Return the waits that are exceeded with the probabilities `beyond`, which are strictly between 0 and 1."""
        delay_probability = float(self.wait_sf(np.zeros(1))[0])
        return _inverse(self.wait_sf, beyond, self.mean_wait / max(delay_probability, TINY))

    def response_isf(self, beyond: Floats) -> Floats:
        """Return the response times that are exceeded with the probabilities `beyond`."""
        self.response_sf(np.zeros(0))  # a method that has no such distribution refuses here
        return _inverse(self.response_sf, beyond, self.mean_wait + self._mean_service)


def looked_up(pmf: Floats, lengths: Ints) -> Floats:
    """Return `pmf` at the non-negative `lengths`. It is 0 past its end."""
    return np.asarray(np.append(pmf, 0.0)[np.minimum(lengths, pmf.size)])


def _inverse(survival: Survival, beyond: Floats, typical: float) -> Floats:
    """Return the times at which `survival` falls to `beyond`. The search starts from a `typical` time."""

    def excess(times: Floats, log_beyond: Floats) -> Floats:
        """Return the error in the log of the survival function, which is nearly linear and so quick to solve."""
        return np.asarray(np.log(np.maximum(survival(times), TINY)) - log_beyond)

    times = np.zeros(beyond.size)
    is_positive = beyond < survival(np.zeros(1))[0]
    if is_positive.any():
        logs = np.log(np.maximum(beyond[is_positive], 2 * TINY))
        highest = max(typical, TINY)
        while excess(np.array([highest]), logs.min())[0] > -1e-6:  # the margin keeps the root inside, despite rounding
            highest *= 2.0
        roots = find_root(excess, (0.0, highest), args=(logs,), tolerances={"xrtol": 1e-13, "fatol": 1e-15})
        times[is_positive] = np.where(roots.success, roots.x, 0.0)  # it fails only within rounding of 0
    return times
