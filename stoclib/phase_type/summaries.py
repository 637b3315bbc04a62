"""Observations of any kind, with a rule of `compression.py` in place of their many values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from . import compression
from .data import Observations

_CELLS_KEPT = 64  # from zero on, as they are


def summarised(data: Observations, rule: Callable[[Floats, Any], compression.WeightedValues]) -> Observations:
    """Apply a rule to the values, the entries, and the censoring times of each side. All else only merges ties."""
    low, high, counts = data.intervals.T
    is_right = high == np.inf
    is_left = (low == 0) & ~is_right
    is_inner = ~is_right & ~is_left
    inner, inner_counts = compression.merged(low[is_inner] + 1j * high[is_inner], counts[is_inner])
    lows, right_counts = rule(low[is_right], counts[is_right])
    highs, left_counts = rule(high[is_left], counts[is_left])
    intervals = [
        np.column_stack([inner.real, inner.imag, inner_counts]),
        np.column_stack([lows, np.full(lows.size, np.inf), right_counts]),
        np.column_stack([np.zeros(highs.size), highs, left_counts]),
    ]
    values, weights = _rule_of_cells(data, data.grid, rule) if data.grid else rule(data.values, data.weights)
    entries = np.column_stack(rule(*data.entries.T)) if data.entries.size else data.entries
    return replace(data, values=values, weights=weights, intervals=np.concatenate(intervals), entries=entries)


def _rule_of_cells(
    data: Observations, grid: Grid, rule: Callable[[Floats, Any], compression.WeightedValues]
) -> compression.WeightedValues:
    """A cell's chance is a smooth function of its value too, once it is clear of zero."""
    values, weights = compression.merged(data.values, data.weights)
    is_near = values < _CELLS_KEPT * grid.step
    far_values, far_weights = rule(values[~is_near], weights[~is_near])
    return np.append(values[is_near], far_values), np.append(weights[is_near], far_weights)
