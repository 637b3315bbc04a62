"""Adaptive Gauss-Kronrod quadrature of many functions at once.

Unlike SciPy's `quad`, it asks for the nodes of all unfinished intervals in one call, so one launch can evaluate them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .kronrod import gauss_kronrod

NODES, KRONROD, GAUSS = gauss_kronrod(15)

_MOST_HALVINGS = 45  # by then, the nodes of an interval are only a few rounding errors apart
_MOST_INTERVALS = 4000  # for each integral in one round; a function that needs more is noisy


def integrals(
    function: Callable[[Floats, Ints], tuple[Floats, Any]], lows: Floats, highs: Floats, owners: Ints, tolerance: float
) -> tuple[Floats, Floats, bool]:
    """Return the integrals, (integral, ...), the points at which intervals were halved, and whether all converged.

    Interval k runs from `lows[k]` to `highs[k]`, and is part of integral `owners[k]`. `function` takes the nodes,
    (interval, node), and the intervals' owners. It returns the integrand, (interval, node, ...), and the absolute error
    that rounding causes in each interval's integral. An interval is halved until its Gauss and Kronrod rules agree to
    within that error plus `tolerance` times the whole integral.
    """
    count = int(owners.max()) + 1
    finished = np.zeros(())
    cuts = np.empty(0)
    for halvings in range(_MOST_HALVINGS + 1):
        centres = (lows + highs) / 2
        radii = (highs - lows)[:, None] / 2
        values, rounding = function(centres[:, None] + radii * NODES, owners)
        pieces = np.einsum("in,in...->i...", radii * KRONROD, values)
        errors = np.abs(np.einsum("in,in...->i...", radii * (KRONROD - GAUSS), values))

        totals = finished + _sums_by_owner(pieces, owners, count)
        is_split = (errors > tolerance * np.abs(totals[owners]) + rounding).reshape(lows.size, -1).any(axis=1)
        if not is_split.any() or halvings == _MOST_HALVINGS or 2 * is_split.sum() > _MOST_INTERVALS * count:
            break
        finished = finished + _sums_by_owner(pieces[~is_split], owners[~is_split], count)
        cuts = np.append(cuts, centres[is_split])
        lows = np.append(lows[is_split], centres[is_split])
        highs = np.append(centres[is_split], highs[is_split])
        owners = np.tile(owners[is_split], 2)
    return totals, cuts, not is_split.any()


def refined(function: Callable[[Floats], Floats], edges: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """Integrate one `function` over the intervals between `edges`. It takes flat points, and returns (point, ...).

    Returns the low and the high ends of ascending intervals on which the Kronrod rule is accurate, and the integral.
    """

    def on_intervals(nodes: Floats, _: Ints) -> tuple[Floats, float]:
        values = function(nodes.ravel())
        return values.reshape(*nodes.shape, *values.shape[1:]), 0.0

    totals, cuts, _ = integrals(on_intervals, edges[:-1], edges[1:], np.zeros(edges.size - 1, int), tolerance)
    ascending = np.union1d(edges, cuts)
    return ascending[:-1], ascending[1:], totals[0]


def _sums_by_owner(pieces: Floats, owners: Ints, count: int) -> Floats:
    sums = np.zeros((count, *pieces.shape[1:]))
    np.add.at(sums, owners, pieces)
    return sums
