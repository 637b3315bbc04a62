"""The table tier: a piecewise polynomial of one law, built by quadrature and checked against it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ..runtime import Buffer, Chunk, Target, stream, target
from . import kernels
from .kernels import Points, Quantity
from .shape import SMALL_ALPHA, has_z, zeta_parts

_TERMS = 16
_CELLS_PER_UNIT = 32  # a cell is the narrowest panel
_NODES = chebyshev.chebpts2(_TERMS)
_CHECKS = np.array([-0.99, -0.59, 0.0, 0.41, 0.95])  # halfway between nodes, where interpolation is worst
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _TERMS - 1 - k)) for k, row in enumerate(np.eye(_TERMS))])
_AT_CHECKS = np.vander(_CHECKS, _TERMS, increasing=True).T


@dataclass(frozen=True, eq=False)
class _Table:
    """The arrays of `cl/stable/table.cl`, in the coordinate z if `is_z` and else x."""

    is_z: bool
    unit: float
    cells: Floats
    panels: Floats


def evaluate(points: Points, alpha: float, beta: float, what: tuple[int, ...]) -> list[Floats]:
    """Return one or two quantities from the law's table; points it does not cover are integrated."""
    dtype = target().dtype
    table = _build(target(), float(dtype.type(alpha)), float(dtype.type(beta)))
    origin = (0.0, 0.0)
    if bool(points.is_z and has_z(alpha, dtype)) != table.is_z:
        high, low = zeta_parts(float(dtype.type(alpha)), float(dtype.type(beta)), dtype)
        origin = (high, low) if table.is_z else (-high, -low)

    def run(chunk: Chunk) -> None:
        program = chunk.target.program("stable/table")
        arguments = *map(int, what), points.loc, points.scale, *origin, table.unit
        grid = table.cells.size // 2, float(_CELLS_PER_UNIT), *_on_device(chunk.target, table)
        chunk.launch(program, f"lookup_{len(what)}", chunk.spans, *arguments, *grid)

    results = stream(run, points.x.size, [points.x], len(what), 40.0)
    missing = np.flatnonzero(np.isnan(results[0]))
    if missing.size:
        for result, values in zip(results, kernels.evaluate(points[missing], alpha, beta, what, None), strict=True):
            result[missing] = values
    return results


@lru_cache(maxsize=16)
def _on_device(target: Target, table: _Table) -> tuple[Buffer, Buffer]:
    return target.upload(table.cells), target.upload(table.panels)


@lru_cache(maxsize=16)
def _build(target: Target, alpha: float, beta: float) -> _Table:
    """Halve panels until each passes its check; one that fails at a cell's width stays uncovered."""
    single = target.dtype == np.float32
    is_z = alpha < SMALL_ALPHA
    unit = 10.0 ** max(2 - 2 / alpha, -8 if single else -18) if is_z else 1.0
    edges = np.append(
        np.arange(0, 2, 0.25), [2, 2.5, 3, 4, 6, *2.0 ** np.arange(3, 7 if single or alpha >= 0.5 else 9)]
    )
    low, high = np.append(edges[:-1], -edges[1:]), np.append(edges[1:], -edges[:-1])
    half_cells = int(edges[-1]) * _CELLS_PER_UNIT + 1
    cells = np.zeros(2 * half_cells)
    panels = [np.append([0.0, 0.0, 0.0, np.nan], np.zeros(2 * _TERMS))]  # the uncovered one

    while low.size:
        centre, radius = (low + high) / 2, (high - low) / 2
        y = centre[:, None] + radius[:, None] * np.append(_NODES, _CHECKS)
        points = Points((np.sign(y) * unit * np.expm1(np.abs(y))).ravel(), is_z)
        logs = kernels.evaluate(points, alpha, beta, (Quantity.LOGPDF, Quantity.LOGCDF, Quantity.LOGSF), None)
        pdf, cdf, sf = (values.reshape(y.shape) for values in logs)
        upper = sf.max(axis=1) < cdf.max(axis=1)
        values = np.stack([pdf, np.where(upper[:, None], sf, cdf)], axis=1)

        outside = np.all(values == -np.inf, axis=(1, 2))
        values[outside] = 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            series = values[..., :_TERMS] @ _TO_SERIES
            powers = series @ _TO_POWERS
            error = np.maximum(np.abs(powers @ _AT_CHECKS - values[..., _TERMS:]).max(axis=2), np.abs(series[..., -1]))
            size = np.abs(values)
            allowed = (1e-5 if single else 2e-13) * np.maximum(1.0, size.min(axis=2))
            # A sum is as inexact as its largest terms, and must not overflow.
            exact = (error <= allowed) & (2 * target.eps * np.abs(powers).sum(axis=2) <= allowed)
            good = np.all(exact & (size.max(axis=2) < np.finfo(target.dtype).max / 1e3), axis=1)
        for k in np.flatnonzero(good):
            first, end = (half_cells + int(edge[k] * _CELLS_PER_UNIT) for edge in (low, high))
            cells[first:end] = len(panels) * panels[0].size
            head = [centre[k], 1 / radius[k], upper[k], -np.inf if outside[k] else 0.0]
            panels.append(np.append(head, powers[k]))
        split = ~good & (radius * _CELLS_PER_UNIT >= 1)
        if split.sum() > 64:  # a light tail on its way to overflow: not worth a table
            split &= np.minimum(size[:, 0].min(axis=1), 1e5) < 1e4
        low, high = np.append(low[split], centre[split]), np.append(centre[split], high[split])
    return _Table(is_z, unit, cells, np.concatenate(panels))
