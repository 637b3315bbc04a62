"""The E-step on differences of rounded time stamps.

The chance of a whole cell is the density at its start, of a model whose initial vector a is a W instead
(`fitting/rounding/cells.py`). So the general E-step does the work on the device, and the host takes its expected starts
back through W. The cell of zero is one observation, however often it occurs, and needs no device.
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
        of_whole: Sequence[PathSums | None] = [PathSums.zeros(space) for space in spaces]
        if self._whole:
            of_whole = self._whole.sums(spaces, [model.with_a_whole_cell for model in models])
        of_others = self._others.sums(spaces, parameters) if self._others else map(PathSums.zeros, spaces)

        expectations = []
        for (space, theta), model, whole, others in zip(points, models, of_whole, of_others, strict=True):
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
        self._goals = space.edges[1::2]
        self._initial, self._rates = np.split(encoded, [space.phases])
        rates = np.zeros((space.phases, space.phases + 1))
        rates[self._sources, self._goals] = self._rates
        self._exits = rates[:, -1]
        self._generator = (rates[:, :-1] - np.diag(rates.sum(axis=1))) * step
        self._half, self._whole = cells.matrices(self._generator, "clock")
        self._at_the_cell = self._initial @ self._whole
        self._mass = max(float(self._at_the_cell.sum()), np.finfo(float).tiny)
        self.with_a_whole_cell = np.concatenate([self._at_the_cell / self._mass, self._rates])

    def sums(self, whole: PathSums, zeros: float) -> PathSums | None:
        """Return the sums of all cells, given the device's for the whole ones; None if zeros are impossible."""
        chance_of_zero = self._initial @ self._half @ self._exits
        if zeros and not chance_of_zero > 0:
            return None
        by_chance = zeros / chance_of_zero if zeros else 0.0
        by_start = np.divide(
            whole.starts, self._at_the_cell, out=np.zeros(self._initial.size), where=self._at_the_cell > 0
        )

        by_initial = self._whole @ by_start + by_chance * (self._half @ self._exits)
        by_exits = by_chance * (self._initial @ self._half)
        by_matrices = np.array([np.outer(self._initial, by_chance * self._exits), np.outer(self._initial, by_start)])
        by_generator = cells.by_generator(self._generator, by_matrices, "clock") * self._step
        by_rates = np.column_stack([by_generator, by_exits])[self._sources, self._goals]

        loglik = whole.loglik + whole.starts.sum() * math.log(self._mass)
        if zeros:
            loglik += zeros * math.log(chance_of_zero)
        times = whole.times + np.diag(by_generator)
        return PathSums(loglik, self._initial * by_initial, times, whole.jumps + self._rates * by_rates)
