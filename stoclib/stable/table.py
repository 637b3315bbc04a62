"""The table tier: a piecewise polynomial of one law, built by quadrature and checked against it.

The coordinate is y = sign(w) log(1 + |w| / unit), in which a power tail's logarithm is nearly a straight line.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from .._single import chebyshev_to_powers
from ..runtime import Buffer, Chunk, Field, Record, Target, empty_like, stream, target
from ..runtime.formulas import formula, survey
from . import kernels
from .kernels import Points, Quantity
from .shape import SMALL_ALPHA, has_z, zeta_parts

TERMS = 16
CELLS_PER_UNIT = 32  # of y; a cell is the narrowest panel
PANEL = Record(
    "Panel",
    Field("centre", "real"),
    Field("per_radius", "real"),
    Field("has_upper_tail", "real", "1 if `tail` is for the sf, and 0 if for the cdf"),
    Field("constant_term", "real", "0; -inf off the support; NaN where the table does not serve"),
    Field("density", "real", "the coefficients of powers of t", (TERMS,)),
    Field("tail", "real", shape=(TERMS,)),
)
_UNCOVERED = PANEL.rows(1, centre=0, per_radius=0, has_upper_tail=0, constant_term=np.nan, density=0, tail=0)

_NODES = chebyshev.chebpts2(TERMS)
_CHECKS = np.array([-0.99, -0.59, 0.0, 0.41, 0.95])  # halfway between nodes, where interpolation is worst
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T
_TO_POWERS = chebyshev_to_powers(TERMS)
_AT_CHECKS = np.vander(_CHECKS, TERMS, increasing=True).T
_TOLERANCES = {"float64": 2e-13, "float32": 1e-5}
_OVERFLOW_MARGIN = 1e3

# The first panels' edges on each side: narrow ones for the body, and then ever wider ones for the tail.
_EDGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6, 8, 16, 32, 64)
_EDGES_OF_THE_HEAVIEST = (*_EDGES, 128, 256)  # for alpha below 1/2, in float64
_LEAST_LOG_UNIT = {"float64": -18, "float32": -8}  # as a power of ten
# With more panels to split than this, those whose log-density is this large are given up: they are a light tail on its
# way to overflow.
_MANY_PANELS = 64
_HOPELESS_SIZE = 1e4
_LOOK_UP_NANOSECONDS = 40.0


@dataclass(frozen=True, eq=False)
class Table:
    """The arrays of `cl/stable/table.cl`, in the coordinate z if `is_z` and else x."""

    is_z: bool
    unit: float
    cells: Floats
    panels: Floats


class _Attempt(NamedTuple):
    """Polynomials for some panels."""

    panels: Floats  # a PANEL for each
    is_good: Any
    least_size: Floats  # of the log-density on each


def evaluate(points: Points, alpha: float, beta: float, what: tuple[int, ...]) -> list[Any]:
    """Return one or two quantities from the law's table; points it does not cover are integrated."""
    table = of(alpha, beta)
    high, low = origin(alpha, beta, points.is_z)
    arguments = {"loc": points.loc, "scale": points.scale, "origin": high, "origin_low": low, **kernels.wanted(what)}

    def run(chunk: Chunk) -> None:
        cells, panels = _on_device(chunk.target, table)
        kernel = chunk.target.kernel("stable/table", f"lookup_{len(what)}")
        chunk.launch(kernel, **arguments, unit=table.unit, half_cells=table.cells.size // 2, cells=cells, panels=panels)

    outputs = {f"out{k}": empty_like(points.x) for k in range(len(what))}
    stream(run, {"x": points.x}, outputs, _LOOK_UP_NANOSECONDS)
    results = list(outputs.values())
    _integrate_the_rest(results, points, alpha, beta, what)
    return results


def of(alpha: float, beta: float) -> Table:
    """Return the table of a law."""
    real = target().dtype.type
    return _build(target(), float(real(alpha)), float(real(beta)))


def origin(alpha: float, beta: float, is_z: bool) -> tuple[float, float]:
    """Return what to subtract from a standard value, which may be z, for w. It is the sum of two reals."""
    dtype = target().dtype
    alpha = float(dtype.type(alpha))
    sign = int(alpha < SMALL_ALPHA) - int(is_z and has_z(alpha, dtype))  # z = x - zeta
    if not sign:
        return 0.0, 0.0
    high, low = zeta_parts(alpha, float(dtype.type(beta)), dtype)
    return sign * high, sign * low


def _integrate_the_rest(results: list[Any], points: Points, alpha: float, beta: float, what: tuple[int, ...]) -> None:
    """Replace the NaNs of a look-up."""
    if not isinstance(points.x, Buffer):
        missing = np.flatnonzero(np.isnan(results[0]))
        if missing.size:
            integrated = kernels.evaluate(points.at(points.x[missing]), alpha, beta, what, None)
            for result, values in zip(results, integrated, strict=True):
                result[missing] = values
    elif survey(results[0]).nans:  # on the device, the other points become NaN, which costs the kernel nothing
        x = formula("isnan(found) ? x : NAN", found=results[0], x=points.x)
        for result, values in zip(results, kernels.evaluate(points.at(x), alpha, beta, what, None), strict=True):
            formula("isnan(found) ? x : found", out=result, found=result, x=values)


@lru_cache(maxsize=16)
def _on_device(target: Target, table: Table) -> tuple[Buffer, Buffer]:
    return target.upload(table.cells, name="cells"), target.upload(table.panels, name="panels")


@lru_cache(maxsize=16)
def _build(target: Target, alpha: float, beta: float) -> Table:
    """Halve panels until each passes its check; one that fails at a cell's width stays uncovered."""
    is_z = alpha < SMALL_ALPHA
    peak_width = 10.0 ** max(2 - 2 / alpha, _LEAST_LOG_UNIT[target.dtype.name])
    unit = peak_width if is_z else 1.0
    edges = np.array(_EDGES_OF_THE_HEAVIEST if alpha < 0.5 and target.dtype == np.float64 else _EDGES)
    low = np.append(edges[:-1], -edges[1:])
    high = np.append(edges[1:], -edges[:-1])
    half_cells = int(edges[-1]) * CELLS_PER_UNIT + 1
    cells = np.zeros(2 * half_cells)  # each says where its panel begins, so at first the uncovered one
    panels = [_UNCOVERED[0]]

    while low.size:
        centre = (low + high) / 2
        radius = (high - low) / 2
        y = centre[:, None] + radius[:, None] * np.append(_NODES, _CHECKS)
        attempt = _attempt(Points(np.sign(y) * unit * np.expm1(np.abs(y)), is_z), alpha, beta, centre, radius)
        for k in np.flatnonzero(attempt.is_good):
            own_cells = slice(half_cells + int(low[k] * CELLS_PER_UNIT), half_cells + int(high[k] * CELLS_PER_UNIT))
            cells[own_cells] = len(panels) * PANEL.size
            panels.append(attempt.panels[k])

        is_split = ~attempt.is_good & (radius * CELLS_PER_UNIT >= 1)
        if is_split.sum() > _MANY_PANELS:
            is_split &= attempt.least_size < _HOPELESS_SIZE
        low = np.append(low[is_split], centre[is_split])
        high = np.append(centre[is_split], high[is_split])
    return Table(is_z, unit, cells, np.concatenate(panels))


def _attempt(points: Points, alpha: float, beta: float, centre: Floats, radius: Floats) -> _Attempt:
    """Interpolate panels whose `points` are (panel, nodes and then checks)."""
    device = target()
    quantities = Quantity.LOGPDF, Quantity.LOGCDF, Quantity.LOGSF
    logs = kernels.evaluate(points.at(points.x.ravel()), alpha, beta, quantities, None)
    pdf, cdf, sf = (values.reshape(points.x.shape) for values in logs)
    has_upper_tail = sf.max(axis=1) < cdf.max(axis=1)
    values = np.stack([pdf, np.where(has_upper_tail[:, None], sf, cdf)], axis=1)  # (panel, function, point)
    is_outside = np.all(values == -np.inf, axis=(1, 2))
    values[is_outside] = 0.0

    with np.errstate(invalid="ignore", over="ignore"):
        series = values[..., :TERMS] @ _TO_SERIES
        powers = series @ _TO_POWERS
        error_at_checks = np.abs(powers @ _AT_CHECKS - values[..., TERMS:]).max(axis=2)
        error = np.maximum(error_at_checks, np.abs(series[..., -1]))
        rounding = 2 * device.eps * np.abs(powers).sum(axis=2)  # a sum is as inexact as its largest terms
        sizes = np.abs(values)
        allowed = _TOLERANCES[device.dtype.name] * np.maximum(1.0, sizes.min(axis=2))
        is_in_range = sizes.max(axis=2) < np.finfo(device.dtype).max / _OVERFLOW_MARGIN
        is_good = np.all((error <= allowed) & (rounding <= allowed) & is_in_range, axis=1)
    panels = PANEL.rows(
        centre.size,
        centre=centre,
        per_radius=1 / radius,
        has_upper_tail=has_upper_tail,
        constant_term=np.where(is_outside, -np.inf, 0.0),
        density=powers[:, 0],
        tail=powers[:, 1],
    )
    return _Attempt(panels, is_good, sizes[:, 0].min(axis=1))
