"""Compress observations of any kind, with the quadrature rules of `compression.py`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.rounding.grid import Grid
from . import compression
from .data import Observations

Compressor = Callable[[Floats, Any], compression.WeightedValues]  # takes values and their weights


def summarised(data: Observations, rule: Compressor) -> Observations:
    """Return `data` compressed by the quadrature `rule`.

    The values, the ages at entry, and the left- and right-censoring times are each compressed separately. Of the other
    intervals, only identical ones are merged.
    """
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
    values, weights = _compressed_cells(data, data.grid, rule) if data.grid else rule(data.values, data.weights)
    entries = np.column_stack(rule(*data.entries.T)) if data.entries.size else data.entries
    return replace(data, values=values, weights=weights, intervals=np.concatenate(intervals), entries=entries)


def _compressed_cells(data: Observations, grid: Grid, rule: Compressor) -> compression.WeightedValues:
    """Compress rounded values, but keep those within 64 steps of zero.

    Further out, the probability of a cell is a smooth function of its value, as the quadrature rule requires.
    """
    values, weights = compression.merged(data.values, data.weights)
    is_near = values < 64 * grid.step
    far_values, far_weights = rule(values[~is_near], weights[~is_near])
    return np.append(values[is_near], far_values), np.append(weights[is_near], far_weights)
