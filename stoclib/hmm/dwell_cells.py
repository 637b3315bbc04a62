"""A MAP on rounded gaps. A gap is a dwell up to the start of its cell, and then a jump that includes the cell:

    M = exp(D0 start) J,        J = W D1,        with W of the half cell or of a whole one (`fitting/rounding/cells.py`)

So the kernel sees two kinds of jump, and the host converts their expected counts to those of D0 and D1.
"""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid


class CellJumps:
    """The matrices J of MAPs with off-diagonal rates `hidden` and arrival rates `arrivals`.

    `jumps` has the shape (model, cell, state, state).
    """

    def __init__(self, hidden: Floats, arrivals: Floats, grid: Grid) -> None:
        self._hidden = hidden
        self._arrivals = arrivals
        self._grid = grid
        leaving = hidden.sum(axis=-1) + arrivals.sum(axis=-1)
        self._generator = (hidden - leaving[..., None] * np.eye(hidden.shape[-1])) * grid.step
        self._matrices = cells.matrices(self._generator, grid.rounding)
        self.jumps = self._matrices @ arrivals[:, None]

    def counts(self, group: list[int], jump_counts: Floats) -> tuple[Floats, Floats]:
        """Return the expected hidden transitions and arrivals within the cells, for the models in `group`.

        Both have the shape (model, state, state). The diagonal of the first holds the time spent in each state.
        """
        jumps = self.jumps[group]
        arrivals = self._arrivals[group]
        jumps_gradient = np.divide(jump_counts, jumps, out=np.zeros(jumps.shape), where=jumps > 0)
        jumps_gradient = np.nan_to_num(jumps_gradient, nan=0.0, posinf=0.0, neginf=0.0)  # the model failed its checks
        arrivals_gradient = (self._matrices[group].mT @ jumps_gradient).sum(axis=1)
        matrices_gradient = jumps_gradient @ arrivals[:, None].mT
        step_gradient = cells.matrices_adjoint(self._generator[group], matrices_gradient, self._grid.rounding)
        hidden_gradient = step_gradient * self._grid.step
        return hidden_gradient * (self._hidden[group] + np.eye(jumps.shape[-1])), arrivals_gradient * arrivals
