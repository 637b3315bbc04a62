"""Starting rows for a search, for when McCulloch's estimate is poor or leaves data outside its support."""

import numpy as np

from .._arrays import Floats
from .estimate import ALPHA, BETA, IS_Z, LOC, LOG_SCALE, recast, varied
from .shape import SMALL_ALPHA, tangent
from .weighted import SortedSample

_NEARLY_NORMAL = (1.9, 1.98)  # quantiles cannot tell these from 2, where a search would find no slope in beta
_MOST_SKEW = 0.9  # on the bound, one tail is so light that a single value can outweigh all others
_FAIRLY_SKEWED = 0.5  # beyond this |beta|, a one-sided law may fit better; also the limit for a nearly normal start
_MARGINS = 10.0 ** np.arange(-15, 3)  # in units of the scale, between the end of the support and the data


def around(row: Floats, free: list[int], x: SortedSample) -> Floats:
    """Return McCulloch's `row` and a few alternatives to it, (row, 5)."""
    is_one_sided = abs(row[BETA]) == 1
    rows = row[None]
    if ALPHA in free and row[ALPHA] > _NEARLY_NORMAL[0]:
        rows = varied(row, ALPHA, _NEARLY_NORMAL)
    elif ALPHA in free and (LOC not in free or is_one_sided):
        rows = varied(row, ALPHA, [row[ALPHA], 0.5, 0.8, 1.2, 1.6])  # across the whole range
    if row[ALPHA] < SMALL_ALPHA and LOC in free:
        rows = np.concatenate([rows, varied(recast(row, True), LOC, x.densest())])

    if BETA in free:
        rows = rows.copy()
        rows[:, BETA] = np.clip(rows[:, BETA], -_MOST_SKEW, _MOST_SKEW)
    elif is_one_sided and LOC in free and row[ALPHA] < 1:
        rows = np.concatenate([rows, _covering_the_data(row, x.values)])
    return rows


def inside(row: Floats, free: list[int]) -> Floats:
    """Return McCulloch's `row`, moved away from the bounds, where the likelihood is flat or too steep for a search."""
    row = row.copy()
    if ALPHA in free:
        row[ALPHA] = min(row[ALPHA], _NEARLY_NORMAL[0])
    if BETA in free:
        most_skew = _FAIRLY_SKEWED if row[ALPHA] >= _NEARLY_NORMAL[0] else _MOST_SKEW
        row[BETA] = min(max(row[BETA], -most_skew), most_skew)
    return row


def may_be_one_sided(row: Floats, free: list[int]) -> bool:
    """Return whether a stable law with beta = ±1 may fit better than the local maximum at `row`."""
    return bool(BETA in free and row[ALPHA] < 1 and _FAIRLY_SKEWED < abs(row[BETA]) < 1)


def one_sided(row: Floats, free: list[int], x: Floats) -> list[tuple[Floats, list[int]]]:
    """Return rows with beta = ±1 and the parameters to optimise there, if they may fit better than `row`.

    With beta on its bound the support ends, so no probability is wasted beyond the data. The likelihood may fall on the
    way from `row` to the bound, so Newton's method alone would not get there.
    """
    if not may_be_one_sided(row, free):
        return []
    rows = varied(recast(row, True) if LOC in free else row, BETA, np.sign(row[BETA]))
    if LOC in free:
        rows = _covering_the_data(rows[0], x)
    return [(rows, [axis for axis in free if axis != BETA])]


def on_each_side_of_one(in_s0: Floats, s1_loc: float, free: list[int]) -> list[tuple[Floats, list[int]]]:
    """Return groups of rows with alpha below and above 1, for a fit whose S1 location is fixed at `s1_loc`.

    No search can cross alpha = 1 then, since S1 is discontinuous there. `in_s0` is an S0 row that matches the data.
    """
    groups = []
    for side in -1, 1:
        rows = varied(in_s0, ALPHA, 1 + side * np.geomspace(0.02, 0.85, 20))
        if BETA in free:  # beta must shift the peak from the fixed location to the data
            shifts = np.exp(in_s0[LOG_SCALE]) * tangent(rows[:, ALPHA])
            rows[:, BETA] = np.clip((in_s0[LOC] - s1_loc) / shifts, -_MOST_SKEW, _MOST_SKEW)
        rows[:, LOC] = s1_loc
        rows[:, IS_Z] = 1.0
        groups.append((rows, free))
    return groups


def _covering_the_data(row: Floats, x: Floats) -> Floats:
    """Return a one-sided stable law at several locations, each with all of `x` in its support."""
    nearest = x[0] if row[BETA] > 0 else x[-1]
    return varied(recast(row, True), LOC, nearest - row[BETA] * np.exp(row[LOG_SCALE]) * _MARGINS)
