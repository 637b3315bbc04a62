"""Adaptive quadrature of many functions at once. Unlike SciPy's, it asks for all the nodes of a round in one call."""

from collections.abc import Callable

import numpy as np

from .._arrays import Floats
from .kronrod import gauss_kronrod

NODES, KRONROD, GAUSS = gauss_kronrod(15)

_MOST_HALVINGS = 45
_MOST_INTERVALS = 4000  # of one round; a function that needs more is noisy


def refined(function: Callable[[Floats], Floats], edges: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """Return the low and the high ends of ascending intervals on which the rule is accurate, and the whole integral.

    `function` takes flat points, and returns (point, ...). Each interval between `edges` is halved until its Gauss
    rule agrees with its Kronrod rule, to `tolerance` times the whole integral.
    """
    lows = edges[:-1]
    highs = edges[1:]
    total = np.zeros(())
    borders = [edges]
    for halvings in range(_MOST_HALVINGS + 1):
        centres = (lows + highs) / 2
        radii = (highs - lows)[:, None] / 2
        values = function((centres[:, None] + radii * NODES).ravel())
        values = values.reshape(lows.size, NODES.size, *values.shape[1:])
        pieces = np.einsum("in,in...->i...", radii * KRONROD, values)
        gaps = np.abs(np.einsum("in,in...->i...", radii * (KRONROD - GAUSS), values))

        is_split = (gaps > tolerance * np.abs(total + pieces.sum(axis=0))).reshape(lows.size, -1).any(axis=1)
        if halvings == _MOST_HALVINGS or 2 * is_split.sum() > _MOST_INTERVALS:
            is_split[:] = False
        total = total + pieces[~is_split].sum(axis=0)
        if not is_split.any():
            break
        borders.append(centres[is_split])
        lows = np.append(lows[is_split], centres[is_split])
        highs = np.append(centres[is_split], highs[is_split])
    ascending = np.unique(np.concatenate(borders))
    return ascending[:-1], ascending[1:], total
