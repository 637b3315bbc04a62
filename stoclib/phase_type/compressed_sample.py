"""Roughly where the data lie, for making up starts."""

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from .data import Observations

_BEYOND_CENSORING = 1.3  # a guess at a life that is only known to be longer
_PLACES_IN_A_CELL = np.array([1, 3, 5, 7]) / 8
_LEAST_SHARE = 0.1  # of an even share


class CompressedSample:
    """Sorted `values` in the data's own unit, with `weights` that sum to 1. An interval counts as a value inside it."""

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
        """Return the weight of the data nearest to each of the ascending `means`; none is left empty."""
        borders = np.sqrt(means[1:] * means[:-1])
        shares: Floats = np.diff(np.interp(borders, self.values, self._levels), prepend=0.0, append=1.0)
        least = _LEAST_SHARE / means.size
        shares += np.minimum(least, least / means**3)  # in the tail, too small to move three moments
        return shares / float(shares.sum())


def typical_values(data: Observations) -> tuple[Floats, Floats]:
    """Return a value and a weight for each observation."""
    low, high, counts = data.intervals.T
    inside = np.where(high < np.inf, (low + high) / 2, _BEYOND_CENSORING * low)
    values = data.values
    weights = np.ones(values.size) if data.weights is None else data.weights
    if data.grid:
        values, weights = _within_cells(values, weights, data.grid)
    return np.append(values, inside), np.append(weights, counts)


def _within_cells(values: Floats, weights: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Share each rounded value's weight among a few places in its cell."""
    starts = grid.starts(values)
    places = starts + np.outer(_PLACES_IN_A_CELL, grid.ends(values) - starts)
    if grid.rounding == "clock" and values.any():  # where most are zero, the true ones are far shorter than a step
        places *= (values @ weights) / (places @ weights).mean()
    return places.ravel(), np.tile(weights / _PLACES_IN_A_CELL.size, _PLACES_IN_A_CELL.size)
