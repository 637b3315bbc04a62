"""Rows to start a search from, for where McCulloch's estimate is poor or leaves data off its support."""

import numpy as np

from .._arrays import Floats
from .estimate import ALPHA, BETA, LOC, LOG_SCALE, recast, varied
from .shape import SMALL_ALPHA

_NEARLY_NORMAL = (1.9, 1.98)  # quantiles cannot tell these from 2, where a search would find no slope in beta
_ACROSS_THE_RANGE = (0.5, 0.8, 1.2, 1.6)
_MOST_SKEW = 0.9  # on the bound, one tail is so light that a single value can outweigh all others
_MARGINS = 10.0 ** np.arange(-15, 3)  # in scales, between the end of the support and the data


def around(row: Floats, free: list[int], x: Floats) -> Floats:
    """Return McCulloch's `row` and a few beside it. `x` is sorted."""
    is_one_sided = abs(row[BETA]) == 1
    rows = row[None]
    if ALPHA in free and row[ALPHA] > _NEARLY_NORMAL[0]:
        rows = varied(row, ALPHA, _NEARLY_NORMAL)
    elif ALPHA in free and (LOC not in free or is_one_sided):
        rows = varied(row, ALPHA, [row[ALPHA], *_ACROSS_THE_RANGE])
    if row[ALPHA] < SMALL_ALPHA and LOC in free:
        rows = np.concatenate([rows, varied(recast(row, True), LOC, _densest(x))])

    if BETA in free:
        rows = rows.copy()
        rows[:, BETA] = np.clip(rows[:, BETA], -_MOST_SKEW, _MOST_SKEW)
    elif is_one_sided and LOC in free and row[ALPHA] < 1:
        rows = np.concatenate([rows, holding_the_data(row, x)])
    return rows


def holding_the_data(row: Floats, x: Floats) -> Floats:
    """Return a one-sided law at several locations, each with all of `x` in its support."""
    nearest = x[0] if row[BETA] > 0 else x[-1]
    return varied(recast(row, True), LOC, nearest - row[BETA] * np.exp(row[LOG_SCALE]) * _MARGINS)


def _densest(x: Floats) -> float:
    """The middle of the shortest interval that holds a few values."""
    span = max(2, int(np.sqrt(x.size) / 2))
    if x.size <= span:
        return float(x[0])
    return float(x[np.argmin(x[span:] - x[:-span]) + span // 2])
