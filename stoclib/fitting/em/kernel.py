"""Runs of accelerated EM, as the columns of one array. Their steps are taken in `cl/fitting/iterate.cl`."""

from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from .host import WINDOW
from .lanes import VECTORS, LaneBatch, Number

_EARLIER = slice(len(Number), len(Number) + WINDOW)  # the log-likelihoods of the last iterations, oldest first


class Runs:
    """Where each run of `size` parameters stands. `states` is (number, run)."""

    def __init__(self, states: Floats, size: int) -> None:
        self.states = states
        self._size = size

    @classmethod
    def start(cls, cohort: LaneBatch, sets: Ints, theta: Floats) -> "Runs":
        """Return runs that begin at the columns of `theta`, each on the data set of its number."""
        size, count = theta.shape
        runs = cls(np.zeros((cohort.state_size, count)), size)
        runs.states[Number.SET] = sets
        runs.states[Number.STRETCH] = 1.0
        runs.vector("root")[...] = np.sqrt(theta)
        first_matrix = _EARLIER.stop + len(VECTORS) * size
        runs.states[first_matrix : first_matrix + size * size : size + 1] = 1.0
        runs.move_to(cohort)
        return runs

    def __getitem__(self, chosen: Any) -> "Runs":
        return Runs(self.states[:, chosen], self._size)

    def __setitem__(self, chosen: Any, others: "Runs") -> None:
        self.states[:, chosen] = others.states

    @property
    def sets(self) -> Ints:
        """The number of each one's data set."""
        return np.asarray(self.states[Number.SET], int)

    @property
    def theta(self) -> Floats:
        """The parameters, as (size, run)."""
        return np.square(self.vector("root"))

    @property
    def loglik(self) -> Floats:
        """The log-likelihoods, once the runs have advanced."""
        return np.asarray(self.states[Number.CURRENT_LOGLIK])

    @property
    def is_doubtful(self) -> Any:
        """Which have come near the end of the kernels' range."""
        return self.states[Number.IS_DOUBTFUL] != 0

    @property
    def has_converged(self) -> Any:
        """Which are stuck, or have gained too little over their last iterations."""
        with np.errstate(invalid="ignore"):
            gains = self.loglik - self.states[_EARLIER.start]
        return (self.states[Number.IS_STUCK] != 0) | (gains < self.states[Number.LEAST_GAIN])

    def vector(self, name: str) -> Floats:
        """Return one of VECTORS, as a view of (size, run)."""
        first = _EARLIER.stop + VECTORS.index(name) * self._size
        return self.states[first : first + self._size]

    def move_to(self, cohort: LaneBatch) -> None:
        """Begin again where they stand, on other data of the same sets. What they know of the curvature stays."""
        sets = self.sets
        self.states[[Number.ROWS, Number.LONGEST_TIME, Number.PER_FASTEST]] = cohort.heads[:, sets]
        self.states[[Number.ITERATIONS, Number.IS_STUCK]] = 0.0
        self.states[Number.IS_FRESH] = 1.0
        self.states[_EARLIER] = -np.inf
        self.vector("fastest")[...] = cohort.fastest[:, sets]

    def advance(self, cohort: LaneBatch, until: int, tol: float) -> tuple[Ints, Floats]:
        """Take every run to iteration `until`, or until it gains less than `tol` for each observation.

        Returns the run and the log-likelihood of each iteration.
        """
        self.states[Number.LEAST_GAIN] = max(tol, cohort.eps) * cohort.sizes[self.sets]
        risers = [np.empty(0, int)]
        logliks = [np.empty(0)]
        while True:
            may_iterate = ~self.has_converged & (self.states[Number.ITERATIONS] < until)
            live = np.flatnonzero(may_iterate | (self.states[Number.IS_FRESH] != 0))
            if not live.size:
                return np.concatenate(risers), np.concatenate(logliks)
            columns, found = cohort.climb(self.states, live, until)
            risers.append(columns)
            logliks.append(found)
