"""The likelihood of values that were rounded to a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from ..numerics.tails import tail_and_share

if TYPE_CHECKING:
    from .law import Stable

_NARROW = 0.01  # the share of its tail that a cell may hold and be better integrated than subtracted
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SLIDING_NODES, _SLIDING_WEIGHTS = np.polynomial.legendre.leggauss(12)


def log_chances(law: "Stable", x: Floats, grid: Grid) -> Floats:
    """Return the log of each value's probability, over the step. The law's parameters broadcast with `x`."""
    if grid.rounding != "clock":
        return _of_cells(law, x - grid.below, grid.step)
    # A triangle is the mean of boxes, which slide over one step.
    starts = x - grid.step + _along_a_new_axis((_SLIDING_NODES + 1) / 2 * grid.step, law, x)
    return _mean_of_logs(_of_cells(law, starts, grid.step), _SLIDING_WEIGHTS)


def _of_cells(law: "Stable", starts: Floats, step: float) -> Floats:
    """Subtract in whichever tail is smaller."""
    ends = starts + _along_a_new_axis(np.array([0.0, step]), law, starts)
    log_tails, shares = tail_and_share(law.logcdf(ends), law.logsf(ends))
    with np.errstate(divide="ignore"):
        logs: Floats = np.asarray(log_tails + np.log(shares / step))
    is_narrow = shares < _NARROW
    if is_narrow.any():
        chosen = law._at(is_narrow)
        nodes = np.broadcast_to(starts, logs.shape)[is_narrow] + (_NODES[:, None] + 1) / 2 * step
        logs[is_narrow] = _mean_of_logs(chosen.logpdf(nodes), _WEIGHTS)
    return logs


def _along_a_new_axis(values: Floats, law: "Stable", x: Any) -> Floats:
    return values.reshape(-1, *[1] * len(law._shape(np.shape(x))))


def _mean_of_logs(logs: Floats, weights: Floats) -> Floats:
    """The logarithm of a Gauss rule's mean over the first axis."""
    return np.asarray(np.logaddexp.reduce(logs + np.log(weights / 2).reshape(-1, *[1] * (logs.ndim - 1)), axis=0))
