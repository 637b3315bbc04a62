"""Piecewise polynomials for one stable law: the host half of `cl/stable/panels.cl`.

The coordinate is y = sign(w) log(1 + |w| / unit), in which a power tail's logarithm is nearly a straight line. Here w
is z below `SMALL_ALPHA`, and else x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ..numerics.scalars import chebyshev_to_powers
from ..runtime import Target, target
from .launches import StandardPoints
from .shape import SMALL_ALPHA, has_z, zeta_parts

TERMS = 16
CELLS_PER_UNIT = 32  # of y; a cell is the narrowest panel
NODES = chebyshev.chebpts2(TERMS)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, TERMS - 1)).T
TO_POWERS = chebyshev_to_powers(TERMS)

_LEAST_LOG_UNIT = {"float64": -18, "float32": -8}  # as a power of ten


@dataclass(frozen=True, eq=False)
class PanelTable:
    """The arrays that a kernel reads. `is_complete` says that accurate panels cover the whole range of edges."""

    unit: float
    cells: Floats
    panels: Floats
    is_complete: bool


class Attempt(NamedTuple):
    """The result of interpolating some panels: each one's record, whether it is accurate, and whether to halve it."""

    rows: Floats
    is_good: Any
    is_split: Any


def unit_of(alpha: float) -> float:
    """Return the approximate width of the density's peak."""
    if alpha >= SMALL_ALPHA:
        return 1.0
    return float(10.0 ** max(2 - 2 / alpha, _LEAST_LOG_UNIT[target().dtype.name]))


def w_at(y: Floats, alpha: float) -> Floats:
    """Return w, given the coordinate y."""
    return np.asarray(np.sign(y) * unit_of(alpha) * np.expm1(np.abs(y)))


def y_at(w: Floats, alpha: float) -> Floats:
    """Return the coordinate y, given w."""
    with np.errstate(over="ignore"):
        return np.asarray(np.sign(w) * np.log1p(np.abs(w) / unit_of(alpha)))


def origin(alpha: float, beta: float, is_z: bool) -> tuple[float, float]:
    """Return what to subtract from a standard value (z if `is_z`, else x) to get w, as the sum of two reals."""
    dtype = target().dtype
    alpha = float(dtype.type(alpha))
    sign = int(alpha < SMALL_ALPHA) - int(is_z and has_z(alpha, dtype))  # z = x - zeta
    if not sign:
        return 0.0, 0.0
    high, low = zeta_parts(alpha, float(dtype.type(beta)), dtype)
    return sign * high, sign * low


def coordinate(points: StandardPoints, alpha: float, beta: float) -> dict[str, float]:
    """Return the arguments from which a kernel finds w."""
    high, low = origin(alpha, beta, points.is_z)
    return {"loc": points.loc, "scale": points.scale, "origin": high, "origin_low": low}


@lru_cache(maxsize=32)
def on_device(target: Target, table: PanelTable) -> dict[str, Any]:
    """Return the arguments that give a kernel the table."""
    cells = target.upload(table.cells, name="cells")
    panels = target.upload(table.panels, name="panels")
    return {"unit": table.unit, "half_cells": table.cells.size // 2, "cells": cells, "panels": panels}


def subdivided(
    edges: Floats, alpha: float, uncovered: Floats, attempt: Callable[[Floats, Floats], Attempt]
) -> PanelTable:
    """Halve the panels between `edges` until each is good or given up. `attempt` takes their centres and radii."""
    low = edges[:-1]
    high = edges[1:]
    half_cells = int(np.abs(edges).max() * CELLS_PER_UNIT) + 1
    cells = np.zeros(2 * half_cells)  # the offset of each cell's panel; 0 is the `uncovered` panel
    rows = [uncovered[0]]
    is_complete = True
    while low.size:
        centre = (low + high) / 2
        tried = attempt(centre, (high - low) / 2)
        for k in np.flatnonzero(tried.is_good):
            its_cells = slice(half_cells + int(low[k] * CELLS_PER_UNIT), half_cells + int(high[k] * CELLS_PER_UNIT))
            cells[its_cells] = len(rows) * uncovered.size
            rows.append(tried.rows[k])
        is_complete &= bool(np.all(tried.is_good | tried.is_split))
        low = np.append(low[tried.is_split], centre[tried.is_split])
        high = np.append(centre[tried.is_split], high[tried.is_split])
    return PanelTable(unit_of(alpha), cells, np.concatenate(rows), is_complete)
