"""Chains in detailed balance: in the long run, as many jumps go along each link as come back."""

from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.space import SLOWEST_RATE, Expectation
from ..hmm.dwell_space import ABSENT, DwellSpace, Pattern

_NEWTON_STEPS = 30
_SETTLED = 1e-10  # of a step, in logarithms
_LONGEST_STEP = 2.0
_RIDGE = 1e-12  # of the largest weight: a link without any still has a say
_PRIOR_TIME = 1e-100  # at the current rates, for a state that is never visited


class Links:
    """For each pair of joint states with a rate between them: its `ends`, and the `parameters` of its two rates."""

    def __init__(self, pattern: Pattern) -> None:
        states, _, size, _ = pattern.jumps.shape
        blocks = pattern.jumps.copy()
        blocks[np.arange(states), np.arange(states)] = pattern.hidden
        numbers = blocks.transpose(0, 2, 1, 3).reshape(states * size, -1)
        first, second = np.nonzero(np.triu(numbers != ABSENT))
        self.parameters: Ints = states * size + np.array([numbers[first, second], numbers[second, first]])
        self.differences = np.eye(states * size)[second] - np.eye(states * size)[first]  # (link, state)
        self.cycles = len(first) - int(np.linalg.matrix_rank(self.differences))

    def potential_differences(self, weights: Floats, pulls: Floats) -> Floats:
        """Return the differences of a potential that come nearest to pulls / weights, by weighted least squares."""
        laplacian = self.differences.T * (weights + _RIDGE * weights.max()) @ self.differences
        ridge = _RIDGE * _RIDGE * weights.max() + _RIDGE * laplacian.diagonal()  # the potential's level is arbitrary
        return np.asarray(self.differences @ np.linalg.solve(laplacian + np.diag(ridge), self.differences.T @ pulls))


class ReversibleSpace(DwellSpace):
    """Detailed balance holds where the log of each link's ratio of rates is a difference of one potential."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._links = Links(self.pattern)
        self._jumps = np.ones(self._links.parameters.shape[1])  # along each link, as the last E-step found

    def n_params(self, start: Floats) -> int:
        return super().n_params(start) - self._links.cycles

    def project(self, theta: Floats) -> Floats:
        """The links that are used least give way."""
        theta = super().project(theta)
        there, back = np.log(theta[self._links.parameters])
        weights = self._jumps + _RIDGE * self._jumps.max()
        ratios = self._links.potential_differences(self._jumps, weights * (there - back))
        return self._within_bounds(theta, (there + back) / 2 + ratios / 2 * np.array([[1.0], [-1.0]]))

    def maximise(self, theta: Floats, expectation: Expectation) -> Floats:
        """The jumps along a link are shared between its two directions by a potential, as in a logistic regression."""
        links = self._links
        times = expectation.exposure[links.parameters] + _PRIOR_TIME
        counts = expectation.counts[links.parameters] + _PRIOR_TIME * theta[links.parameters]
        self._jumps = counts.sum(axis=0)
        log_odds = np.zeros(self._jumps.size)
        for _ in range(_NEWTON_STEPS):
            shares = 1 / (1 + np.exp(-log_odds))
            step = links.potential_differences(self._jumps * shares * (1 - shares), counts[0] - self._jumps * shares)
            length = np.abs(step).max()
            log_odds += step * min(1.0, _LONGEST_STEP / max(length, _SETTLED))
            if length < _SETTLED:
                break
        logs = np.log(self._jumps / times) - np.logaddexp(0.0, log_odds * np.array([[-1.0], [1.0]]))
        _, all_counts, exposure = expectation
        free = DwellSpace.project(self, np.divide(all_counts, exposure, out=theta.copy(), where=exposure > 0))
        return self._within_bounds(free, logs)

    def _within_bounds(self, theta: Floats, logs: Floats) -> Floats:
        """Set the rates from their (direction, link) logs. Both rates of a link move together, to keep their ratio."""
        logs = logs + np.maximum(np.log(SLOWEST_RATE) - logs.min(axis=0), 0.0)
        theta[self._links.parameters] = np.exp(logs - np.maximum(logs.max(axis=0) - np.log(self._fastest), 0.0))
        return theta
