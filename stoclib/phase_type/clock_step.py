"""The E-step on differences of rounded time stamps.

The probability of a whole cell is the density at the cell's start, under a model whose initial vector a is replaced by
a W (`fitting/rounding/cells.py`). So the general E-step does the work on the device, and the host propagates its
expected starts back through W. The cell of zero is a single observation, however often it occurs, and needs no device.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em.space import Expectation
from ..fitting.rounding import cells
from .data import Observations
from .general_step import GeneralStep, PathSums
from .spaces import PhaseSpace


class ClockStep:
    """Like `GeneralStep`, for data whose values lie on the grid of a clock."""

    def __init__(self, data: Observations, unit: float) -> None:
        assert data.grid is not None
        assert data.weights is not None
        self._step = data.grid.step / unit
        is_zero = data.values < data.grid.zero_below
        self._zeros = float(data.weights[is_zero].sum())
        whole = Observations(data.grid.starts(data.values[~is_zero]), data.weights[~is_zero])
        self._whole = GeneralStep(whole, unit) if whole.rows else None
        others = replace(data, values=np.empty(0), weights=None, grid=None)
        self._others = GeneralStep(others, unit) if others.rows else None
        self.offset = self._others.offset if self._others else 0.0

    def __call__(self, points: Sequence[Any]) -> list[Expectation]:
        spaces = [space for space, _ in points]
        parameters = [space.encode(theta) for space, theta in points]
        models = [_Cells(space, encoded, self._step) for space, encoded in zip(spaces, parameters, strict=True)]
        whole_sums: Sequence[PathSums | None] = [PathSums.zeros(space) for space in spaces]
        if self._whole:
            whole_sums = self._whole.sums(spaces, [model.whole_cell_parameters for model in models])
        other_sums = self._others.sums(spaces, parameters) if self._others else map(PathSums.zeros, spaces)

        expectations = []
        for (space, theta), model, whole, others in zip(points, models, whole_sums, other_sums, strict=True):
            sums = whole and model.sums(whole, self._zeros)
            if sums is None or others is None:
                expectations.append(Expectation.impossible(theta))
            else:
                expectations.append(space.expectation(*sums.plus(others)))
        return expectations


class _Cells:
    """One model, with its matrices W."""

    def __init__(self, space: PhaseSpace, encoded: Floats, step: float) -> None:
        self._step = step
        self._sources = space.edges[::2]
        self._targets = space.edges[1::2]
        self._initial, self._rates = np.split(encoded, [space.phases])
        rates = np.zeros((space.phases, space.phases + 1))
        rates[self._sources, self._targets] = self._rates
        self._exits = rates[:, -1]
        self._generator = (rates[:, :-1] - np.diag(rates.sum(axis=1))) * step
        self._half, self._whole = cells.matrices(self._generator, "clock")
        self._cell_initial = self._initial @ self._whole
        self._mass = max(float(self._cell_initial.sum()), np.finfo(float).tiny)
        self.whole_cell_parameters = np.concatenate([self._cell_initial / self._mass, self._rates])

    def sums(self, whole: PathSums, zeros: float) -> PathSums | None:
        """Return the sums of all cells, given the sums of the whole cells; None if there are impossible zeros."""
        zero_probability = self._initial @ self._half @ self._exits
        if zeros and not zero_probability > 0:
            return None
        zero_probability_gradient = zeros / zero_probability if zeros else 0.0
        start_gradient = np.divide(
            whole.starts, self._cell_initial, out=np.zeros(self._initial.size), where=self._cell_initial > 0
        )

        initial_gradient = self._whole @ start_gradient + zero_probability_gradient * (self._half @ self._exits)
        exits_gradient = zero_probability_gradient * (self._initial @ self._half)
        half_gradient = np.outer(self._initial, zero_probability_gradient * self._exits)
        matrices_gradient = np.array([half_gradient, np.outer(self._initial, start_gradient)])
        generator_gradient = cells.matrices_adjoint(self._generator, matrices_gradient, "clock") * self._step
        rates_gradient = np.column_stack([generator_gradient, exits_gradient])[self._sources, self._targets]

        loglik = whole.loglik + whole.starts.sum() * math.log(self._mass)
        if zeros:
            loglik += zeros * math.log(zero_probability)
        times = whole.times + np.diag(generator_gradient)
        return PathSums(loglik, self._initial * initial_gradient, times, whole.jumps + self._rates * rates_gradient)
