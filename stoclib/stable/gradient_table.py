"""Piecewise polynomials for the derivatives of one stable log-density, over the range of the given points."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer, Chunk, Field, Record, Target, stream, target
from ..runtime.formulas import survey
from . import differences, panels
from .launches import StandardPoints
from .panels import NODES, TERMS, TO_POWERS, TO_SERIES, Attempt, PanelTable

COLUMNS = 5  # the derivatives with respect to x, alpha, beta, loc and scale
PANEL = Record(
    "Panel",
    Field("centre", "real"),
    Field("per_radius", "real"),
    Field("y_gradient", "real", "the coefficients of powers of t; NaN where the table is not valid", (TERMS,)),
    Field("alpha_gradient", "real", shape=(TERMS,)),
    Field("beta_gradient", "real", shape=(TERMS,)),
)
_UNCOVERED = PANEL.rows(1, centre=0, per_radius=0, y_gradient=np.nan, alpha_gradient=0, beta_gradient=0)

_EDGES_OF_ONE_SIDE = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3.5, 5, 8, 12, 20, 32, 48, 64])
_EDGES = np.append(-_EDGES_OF_ONE_SIDE[:0:-1], _EDGES_OF_ONE_SIDE)
_TOLERANCES = {"float64": 5e-10, "float32": 3e-4}  # above the noise of the differences
_NARROWEST_RADIUS = 1 / 16
_MARGIN = 1e-4  # added to the range of y, since the kernel rounds differently
_LOOK_UP_NANOSECONDS = 60.0


class Shifts(NamedTuple):
    """The derivatives of w with respect to alpha, beta and log(scale), at a constant (x - loc) / scale."""

    with_alpha: Any
    with_beta: Any
    with_log_scale: Any


def evaluate(points: StandardPoints, alpha: float, beta: float, shifts: Shifts, scale: float) -> tuple[Any, bool]:
    """Return the gradients, flattened from (point, COLUMNS), and whether the table covered all the points.

    The gradients are those of a stable law with this `scale`. The row of a point that is not covered begins with NaN.
    """
    arguments = panels.coordinate(points, alpha, beta)
    with np.errstate(over="ignore"):
        extremes = (np.array(_extremes(points.x)) - points.loc) / points.scale - arguments["origin"]
    lowest, highest = panels.y_at(extremes, alpha) + np.array([-_MARGIN, _MARGIN])
    first = np.searchsorted(_EDGES[1:-1], np.fmax(lowest, _EDGES[0]))
    last = np.searchsorted(_EDGES[1:-1], np.fmin(highest, _EDGES[-1])) + 1
    real = target().dtype.type
    table = _build(target(), float(real(alpha)), float(real(beta)), int(first), int(last))

    def run(chunk: Chunk) -> None:
        kernel = chunk.target.kernel("stable/gradient", "gradient")
        chunk.launch(
            kernel, **arguments, **shifts._asdict(), per_scale=1 / scale, **panels.on_device(chunk.target, table)
        )

    size = points.x.size * COLUMNS
    out = target().empty(size) if isinstance(points.x, Buffer) else np.empty(size)
    stream(run, {"x": points.x}, {"out": out}, _LOOK_UP_NANOSECONDS, COLUMNS)
    return out, table.is_complete and bool(_EDGES[0] < lowest and highest < _EDGES[-1])


def _extremes(x: Any) -> tuple[float, float]:
    """Return the minimum and the maximum of an array or a buffer. Both are NaN if any value is."""
    if not isinstance(x, Buffer):
        return x.min(), x.max()
    found = survey(x)
    return (np.nan, np.nan) if found.nans else (found.lowest, found.highest)


@lru_cache(maxsize=16)
def _build(target: Target, alpha: float, beta: float, first: int, last: int) -> PanelTable:
    return panels.subdivided(_EDGES[first : last + 1], alpha, _UNCOVERED, partial(_attempt, alpha, beta))


def _attempt(alpha: float, beta: float, centre: Floats, radius: Floats) -> Attempt:
    """Interpolate the derivatives on the panels with these centres and radii, and judge their accuracy."""
    w = panels.w_at(centre[:, None] + radius[:, None] * NODES, alpha).ravel()
    at_nodes = differences.derivatives(w, np.full(w.size, alpha), np.full(w.size, beta))
    with np.errstate(invalid="ignore", over="ignore"):
        at_nodes[:, 0] *= panels.unit_of(alpha) + np.abs(w)  # dw / dy
        values = at_nodes.reshape(centre.size, TERMS, -1).mT  # (panel, derivative, node)
        series = values @ TO_SERIES
        powers = series @ TO_POWERS
        error = np.abs(series[..., -2:]).max(axis=2)  # estimated by the last two Chebyshev coefficients
        allowed = _TOLERANCES[target().dtype.name] * np.maximum(1.0, np.abs(values).min(axis=2))
        is_accurate = np.all(error <= allowed, axis=1)
        is_in_range = np.abs(powers).sum(axis=(1, 2)) < np.finfo(target().dtype).max
    # Where the density is 0 the differences give zeros, and the support may begin between two nodes.
    is_in_the_support = np.asarray(values.any(axis=1))
    is_good = is_accurate & is_in_range & is_in_the_support.all(axis=1)
    is_split = ~is_good & is_in_range & is_in_the_support.any(axis=1) & (radius > _NARROWEST_RADIUS)
    is_split &= radius * panels.CELLS_PER_UNIT % 1 == 0  # each half is made of whole cells
    y_gradient, alpha_gradient, beta_gradient = powers.swapaxes(0, 1)
    rows = PANEL.rows(
        centre.size,
        centre=centre,
        per_radius=1 / radius,
        y_gradient=y_gradient,
        alpha_gradient=alpha_gradient,
        beta_gradient=beta_gradient,
    )
    return Attempt(rows, is_good, is_split)
