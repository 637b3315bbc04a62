"""Chains in detailed balance: in the long run, the jumps between two states are equally frequent in both directions."""

from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.space import SLOWEST_RATE, Expectation
from ..hmm.dwell_space import ABSENT, DwellSpace, Pattern
from .blocks import padded_matrix

_TOLERANCE = 1e-10  # on the length of a Newton step in the log-odds
_RIDGE = 1e-12  # relative to the largest weight, so that a link of weight zero still counts
_PRIOR_TIME = 1e-100  # a pseudo-observation at the current rates, which an unvisited state then keeps


class Links:
    """The links of a pattern: the pairs of joint states with a rate between them.

    `parameters`, of shape (2, links), has the positions in theta of each link's forward and backward rate.
    `differences` is the incidence matrix, and `cycles` the number of independent cycles.
    """

    def __init__(self, pattern: Pattern) -> None:
        numbers = padded_matrix(pattern.hidden, pattern.jumps)
        joint_states = len(numbers)
        first, second = np.nonzero(np.triu(numbers != ABSENT))
        self.parameters: Ints = joint_states + np.array([numbers[first, second], numbers[second, first]])
        self.differences = np.eye(joint_states)[second] - np.eye(joint_states)[first]  # (link, state)
        self.cycles = len(first) - int(np.linalg.matrix_rank(self.differences))

    def potential_differences(self, weights: Floats, weighted_targets: Floats) -> Floats:
        """Fit a potential on the states by weighted least squares, and return its difference along each link.

        The differences approximate `weighted_targets / weights`.
        """
        laplacian = self.differences.T * (weights + _RIDGE * weights.max()) @ self.differences
        ridge = _RIDGE * _RIDGE * weights.max() + _RIDGE * laplacian.diagonal()  # the potential's level is arbitrary
        potential = np.linalg.solve(laplacian + np.diag(ridge), self.differences.T @ weighted_targets)
        return np.asarray(self.differences @ potential)


class ReversibleSpace(DwellSpace):
    """The parameters of a reversible chain.

    Detailed balance holds if the log-ratio of each link's two rates is the difference of a potential between its ends.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._links = Links(self.pattern)
        self._jumps = np.ones(self._links.parameters.shape[1])  # along each link, as the last E-step found

    def n_params(self, start: Floats) -> int:
        return super().n_params(start) - self._links.cycles

    def project(self, theta: Floats) -> Floats:
        """Restore detailed balance. The links with the fewest expected jumps change the most."""
        theta = super().project(theta)
        forward, backward = np.log(theta[self._links.parameters])
        weights = self._jumps + _RIDGE * self._jumps.max()
        ratios = self._links.potential_differences(self._jumps, weights * (forward - backward))
        return self._within_bounds(theta, (forward + backward) / 2 + ratios / 2 * np.array([[1.0], [-1.0]]))

    def maximise(self, theta: Floats, expectation: Expectation) -> Floats:
        """Return the M-step under detailed balance.

        A potential splits the jumps along each link between its two directions, so this is a logistic regression.
        """
        links = self._links
        times = expectation.exposure[links.parameters] + _PRIOR_TIME
        counts = expectation.counts[links.parameters] + _PRIOR_TIME * theta[links.parameters]
        self._jumps = counts.sum(axis=0)
        log_odds = np.zeros(self._jumps.size)
        for _ in range(30):  # Newton's method
            shares = 1 / (1 + np.exp(-log_odds))
            step = links.potential_differences(self._jumps * shares * (1 - shares), counts[0] - self._jumps * shares)
            length = np.abs(step).max()
            log_odds += step * min(1.0, 2.0 / max(length, _TOLERANCE))  # long steps are cut short
            if length < _TOLERANCE:
                break
        logs = np.log(self._jumps / times) - np.logaddexp(0.0, log_odds * np.array([[-1.0], [1.0]]))
        _, all_counts, exposure = expectation
        free = DwellSpace.project(self, np.divide(all_counts, exposure, out=theta.copy(), where=exposure > 0))
        return self._within_bounds(free, logs)

    def _within_bounds(self, theta: Floats, logs: Floats) -> Floats:
        """Set the rates from `logs`, of shape (2, links). A bound moves both rates of a link, to keep their ratio."""
        logs = logs + np.maximum(np.log(SLOWEST_RATE) - logs.min(axis=0), 0.0)
        theta[self._links.parameters] = np.exp(logs - np.maximum(logs.max(axis=0) - np.log(self._fastest), 0.0))
        return theta
