"""A MAP on rounded gaps. A gap is a dwell up to the start of its cell, and then a jump that includes the cell:

    M = exp(D0 start) J,        J = W D1,        with W of the half cell or of a whole one (`fitting/rounding/cells.py`)

So the kernel sees two kinds of jump, and the host takes their expected counts back to D0 and D1.
"""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid


class CellJumps:
    """The `jumps`, as (model, cell, state, state), of models with `hidden` rates and rates of `arrivals`."""

    def __init__(self, hidden: Floats, arrivals: Floats, grid: Grid) -> None:
        self._hidden = hidden
        self._arrivals = arrivals
        self._grid = grid
        leaving = hidden.sum(axis=-1) + arrivals.sum(axis=-1)
        self._generator = (hidden - leaving[..., None] * np.eye(hidden.shape[-1])) * grid.step
        self._matrices = cells.matrices(self._generator, grid.rounding)
        self.jumps = self._matrices @ arrivals[:, None]

    def counts(self, group: list[int], jump_counts: Floats) -> tuple[Floats, Floats]:
        """Return what some models do within the cells: hidden moves with times on the diagonal, and arrivals."""
        jumps = self.jumps[group]
        arrivals = self._arrivals[group]
        by_jumps = np.divide(jump_counts, jumps, out=np.zeros(jumps.shape), where=jumps > 0)
        by_jumps = np.nan_to_num(by_jumps, nan=0.0, posinf=0.0, neginf=0.0)  # of a model that failed its checks
        by_arrivals = (self._matrices[group].mT @ by_jumps).sum(axis=1)
        by_matrices = by_jumps @ arrivals[:, None].mT
        by_hidden = cells.by_generator(self._generator[group], by_matrices, self._grid.rounding) * self._grid.step
        return by_hidden * (self._hidden[group] + np.eye(jumps.shape[-1])), by_arrivals * arrivals
