"""A rough picture of the data's distribution, from which starting points are made."""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from .data import Observations

_POSITIONS_IN_A_CELL = np.array([1, 3, 5, 7]) / 8


class CompressedSample:
    """Sorted `values` in multiples of `unit`, with `weights` that sum to 1.

    An interval is represented by one value inside it.
    """

    def __init__(self, data: Observations, unit: float) -> None:
        values, weights = typical_values(data)
        order = np.argsort(values)
        values = values[order] / unit
        self.values = np.maximum(values, values[values > 0].min() / 2)
        self.weights = weights[order] / weights.sum()
        self._levels = np.cumsum(self.weights) - self.weights / 2

    def quantile(self, p: Floats | float) -> Floats:
        """Return interpolated quantiles."""
        return np.asarray(np.exp(np.interp(p, self._levels, np.log(self.values))))

    def shares(self, means: Floats) -> Floats:
        """Return the fraction of the data that is nearest to each of the ascending `means`. All are positive."""
        borders = np.sqrt(means[1:] * means[:-1])
        shares: Floats = np.diff(np.interp(borders, self.values, self._levels), prepend=0.0, append=1.0)
        least = 0.1 / means.size  # a tenth of an equal share
        shares += np.minimum(least, least / means**3)  # in the tail, too little to change the first three moments
        return shares / float(shares.sum())


def typical_values(data: Observations) -> tuple[Floats, Floats]:
    """Return representative values and their weights.

    A finite interval is represented by its midpoint, and a right-censored lifetime by 1.3 times its censoring time.
    """
    low, high, counts = data.intervals.T
    inside = np.where(high < np.inf, (low + high) / 2, 1.3 * low)
    values = data.values
    weights = data.explicit_weights
    if data.grid:
        values, weights = _within_cells(values, weights, data.grid)
    return np.append(values, inside), np.append(weights, counts)


def _within_cells(values: Floats, weights: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Spread the weight of each rounded value over four positions in its cell."""
    starts = grid.starts(values)
    positions = starts + np.outer(_POSITIONS_IN_A_CELL, grid.ends(values) - starts)
    if grid.rounding == "clock" and values.any():  # if most are zero, the true times are far below a step
        positions *= (values @ weights) / (positions @ weights).mean()
    return positions.ravel(), np.tile(weights / _POSITIONS_IN_A_CELL.size, _POSITIONS_IN_A_CELL.size)
