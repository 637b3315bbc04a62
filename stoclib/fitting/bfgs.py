"""BFGS within bounds, to maximise many log-likelihoods with exact gradients at once.

All runs advance in step, so one launch evaluates the next trial point of each. A run keeps an estimate B of its
negated Hessian, and moves by the solution of B move = gradient. A parameter that is pressed against a bound is left out
of that system (Nocedal and Wright, "Numerical Optimization", chapters 6 and 18).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Bools, Floats, Ints

# Takes the indices of some runs, (run,), and a point for each, (run, parameter). Returns the values and the gradients.
Objective: TypeAlias = Callable[[Ints, Floats], tuple[Floats, Floats]]

_SUFFICIENT_RISE = 1e-4  # the share of the rise that the slope predicts, which a move must achieve (Armijo)
_LEAST_CURVATURE = 0.2  # an update keeps this share of the curvature along its move, so B stays positive (Powell)
_CALM_MOVES = 2  # B may be wrong in a new direction, so one small gain does not prove convergence
_MOST_BACKTRACKS = 12
_RIDGE = 1e-12  # relative to B's diagonal; it keeps the system solvable where the function is flat
_LEAST_FIRST_CURVATURE = 0.1  # a first move is then 10 times the gradient at most


def positive_definite(information: Floats) -> Floats:
    """Return an observed information as `curvatures` for BFGS: every eigenvalue is made positive, and not tiny."""
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information))
    return np.asarray(directions * np.maximum(np.abs(curvatures), _LEAST_FIRST_CURVATURE) @ directions.T)


class BFGS:
    """Runs that maximise a function from each of `starts`, (run, parameter), between the bounds `low` and `high`.

    A run has converged once its moves gain, and promise, less than `least_gain`. No parameter changes by more than
    `longest_move` at once, so the parameters should have similar scales, as logarithms do. `curvatures` is a first
    estimate of B: a positive number, or (run, parameter, parameter). The number of observations is a fair guess.
    A value that is not finite counts as too low. A run whose start has such a value ends at once, at minus infinity.
    """

    def __init__(
        self,
        objective: Objective,
        starts: Floats,
        least_gain: Any,
        *,
        low: Any = -np.inf,
        high: Any = np.inf,
        curvatures: Any = 1.0,
        longest_move: float = 2.0,
    ) -> None:
        count, size = starts.shape
        self.objective = objective
        self.least_gains = np.array(np.broadcast_to(least_gain, count), float)
        self._low = np.broadcast_to(low, starts.shape)
        self._high = np.broadcast_to(high, starts.shape)
        self._longest_move = longest_move
        self._identity = np.eye(size)
        if np.ndim(curvatures) < 2:
            curvatures = np.reshape(curvatures, (-1, 1, 1)) * self._identity
        self.curvatures = np.array(np.broadcast_to(curvatures, (count, size, size)))
        self.points = np.clip(starts, self._low, self._high)
        self.values = np.full(count, -np.inf)
        self.gradients = np.zeros(starts.shape)
        self.iterations = np.zeros(count, np.int64)
        self.has_converged = np.zeros(count, bool)
        self.is_going = np.zeros(count, bool)
        self._moves = np.zeros(starts.shape)
        self._calm_moves = np.zeros(count, np.int64)
        self._backtracks = np.zeros(count, np.int64)
        # The runs that rose in each step, and their new values.
        self._log: list[tuple[Ints, Floats]] = [(np.empty(0, np.int64), np.empty(0))]
        self.restart(np.arange(count))

    def restart(self, runs: Ints) -> None:
        """Evaluate these runs again and let them go on, as after a change of `objective` or of `least_gains`."""
        values, gradients = self._evaluate(runs, self.points[runs])
        self.values[runs] = values
        self.gradients[runs] = gradients
        self.has_converged[runs] = False
        self.is_going[runs] = values > -np.inf
        self._calm_moves[runs] = 0
        self._backtracks[runs] = 0
        self._plan(runs, np.full(runs.size, np.inf))

    def run(self, max_iter: int, after_step: Callable[[], object] | None = None) -> None:
        """Step until every run has ended or has made `max_iter` iterations, or until `after_step` returns true."""
        while (runs := np.flatnonzero(self.is_going & (self.iterations < max_iter))).size:
            self.step(runs)
            if after_step and after_step():
                return

    @np.errstate(all="ignore")
    def step(self, runs: Ints) -> None:
        """Try the planned move of each of these runs. A move that gains too little is shortened for the next step."""
        trials = np.clip(self.points[runs] + self._moves[runs], self._low[runs], self._high[runs])
        moves = trials - self.points[runs]
        values, gradients = self._evaluate(runs, trials)
        gains = values - self.values[runs]
        predicted = (self.gradients[runs] * moves).sum(axis=1)
        has_risen = (gains > 0) & (gains >= _SUFFICIENT_RISE * predicted)
        if not has_risen.all():
            self._backtrack(runs[~has_risen], gains[~has_risen], predicted[~has_risen])

        risen = runs[has_risen]
        self._update(risen, moves[has_risen], self.gradients[risen] - gradients[has_risen])
        self.points[risen] = trials[has_risen]
        self.values[risen] = values[has_risen]
        self.gradients[risen] = gradients[has_risen]
        self.iterations[risen] += 1
        self._backtracks[risen] = 0
        self._log.append((risen, values[has_risen]))
        self._plan(risen, gains[has_risen])

    def history(self, run: int) -> Floats:
        """Return the value of one run after each of its iterations."""
        if len(self._log) > 1:  # join the steps once, and not for each run
            runs, values = (np.concatenate(column) for column in zip(*self._log, strict=True))
            self._log = [(runs, values)]
        runs, values = self._log[0]
        return np.asarray(values[runs == run])

    def _evaluate(self, runs: Ints, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.objective(runs, points)
        is_finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return np.where(is_finite, values, -np.inf), np.where(is_finite[:, None], gradients, 0.0)

    def _plan(self, runs: Ints, last_gains: Floats) -> None:
        """Set the next move of each run, and end those that have converged."""
        gradients = self.gradients[runs]
        is_lowest = self.points[runs] <= self._low[runs]
        is_highest = self.points[runs] >= self._high[runs]
        is_free = ~(is_lowest & (gradients <= 0) | is_highest & (gradients >= 0))
        moves = self._newton_moves(runs, is_free)
        is_blocked = is_lowest & (moves < 0) | is_highest & (moves > 0)
        if is_blocked.any():
            moves = self._newton_moves(runs, is_free & ~is_blocked)
        promised = (gradients * moves).sum(axis=1) / 2
        too_long = np.abs(moves).max(axis=1, keepdims=True, initial=0.0) / self._longest_move
        self._moves[runs] = moves / np.maximum(too_long, 1.0)

        is_calm = np.maximum(promised, last_gains) < self.least_gains[runs]
        self._calm_moves[runs] = (self._calm_moves[runs] + 1) * is_calm
        self._end(runs[(self._calm_moves[runs] >= _CALM_MOVES) & self.is_going[runs]])

    def _newton_moves(self, runs: Ints, is_free: Bools) -> Floats:
        """Return the move to the maximum of each quadratic model, with the parameters that are not free held."""
        curvatures = self.curvatures[runs] * (is_free[:, None] & is_free[..., None])
        ridge = _RIDGE * self.curvatures[runs].diagonal(axis1=1, axis2=2).max(axis=1, initial=0.0)
        curvatures += (ridge[:, None] + ~is_free)[..., None] * self._identity
        return np.asarray(np.linalg.solve(curvatures, (self.gradients[runs] * is_free)[..., None])[..., 0], float)

    def _update(self, runs: Ints, moves: Floats, changes: Floats) -> None:
        """Correct B so that it explains the `changes`, the decrease of each gradient over its move."""
        expected = (self.curvatures[runs] @ moves[..., None])[..., 0]
        expected_curvature = (expected * moves).sum(axis=1, keepdims=True)
        seen_curvature = (changes * moves).sum(axis=1, keepdims=True)
        is_damped = seen_curvature < _LEAST_CURVATURE * expected_curvature
        trust = (1 - _LEAST_CURVATURE) * expected_curvature / (expected_curvature - seen_curvature)
        changes = np.where(is_damped, trust * changes + (1 - trust) * expected, changes)
        added = changes / np.sqrt((changes * moves).sum(axis=1, keepdims=True))
        removed = expected / np.sqrt(expected_curvature)
        correction = added[:, None] * added[..., None] - removed[:, None] * removed[..., None]
        is_sound = np.isfinite(correction).all(axis=(1, 2))
        self.curvatures[runs[is_sound]] += correction[is_sound]

    def _backtrack(self, runs: Ints, gains: Floats, predicted: Floats) -> None:
        """Shorten each move to the top of the parabola through what was seen. End a run that can gain no more."""
        top = predicted / (2 * (predicted - gains))
        self._moves[runs] *= np.where(top > 0.1, np.minimum(top, 0.5), 0.1)[:, None]
        self._backtracks[runs] += 1
        is_negligible = (predicted >= 0) & (predicted < self.least_gains[runs])
        self._end(runs[is_negligible | (self._backtracks[runs] > _MOST_BACKTRACKS)])

    def _end(self, runs: Ints) -> None:
        self.is_going[runs] = False
        self.has_converged[runs] = True
