"""The likelihood of values that were rounded to a grid."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from ..numerics.tails import tail_and_fraction
from .launches import Quantity
from .parameters import StableParameters

_NARROW = 0.01  # a cell with less than this fraction of its tail's probability is integrated, as subtraction cancels
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SLIDING_NODES, _SLIDING_WEIGHTS = np.polynomial.legendre.leggauss(12)


def log_probabilities(law: StableParameters, x: Floats, grid: Grid) -> Floats:
    """Return log(probability of the value's rounding cell / step) for each `x`. The parameters broadcast with `x`."""
    law._check_alpha()
    if grid.rounding != "clock":
        return _log_mean_densities(law, x - grid.below, grid.step)
    # The error of a difference of two rounded times is triangular: the mean of uniform cells that slide over one step.
    starts = x - grid.step + _along_a_new_axis((_SLIDING_NODES + 1) / 2 * grid.step, law, x)
    return _log_of_mean(_log_mean_densities(law, starts, grid.step), _SLIDING_WEIGHTS)


def _log_mean_densities(law: StableParameters, starts: Floats, step: float) -> Floats:
    """Return log(probability / step) of the cells that begin at `starts`, by subtraction in the smaller tail."""
    ends = starts + _along_a_new_axis(np.array([0.0, step]), law, starts)
    (logcdfs,) = law._evaluate_array(ends, (Quantity.LOGCDF,))
    (logsfs,) = law._evaluate_array(ends, (Quantity.LOGSF,))
    log_tails, fractions = tail_and_fraction(logcdfs, logsfs)
    with np.errstate(divide="ignore"):
        logs: Floats = np.asarray(log_tails + np.log(fractions / step))
    is_narrow = fractions < _NARROW
    if is_narrow.any():
        nodes = np.broadcast_to(starts, logs.shape)[is_narrow] + (_NODES[:, None] + 1) / 2 * step
        (logpdfs,) = law._selected(is_narrow)._evaluate_array(nodes, (Quantity.LOGPDF,))
        logs[is_narrow] = _log_of_mean(logpdfs, _WEIGHTS)
    return logs


def _along_a_new_axis(values: Floats, law: StableParameters, x: Any) -> Floats:
    return values.reshape(-1, *[1] * len(law._shape(np.shape(x))))


def _log_of_mean(logs: Floats, weights: Floats) -> Floats:
    """Return the logarithm of the mean of exp(`logs`) over the first axis, with Gauss-Legendre `weights`."""
    return np.asarray(np.logaddexp.reduce(logs + np.log(weights / 2).reshape(-1, *[1] * (logs.ndim - 1)), axis=0))
