"""Evaluate one stable law from a table: piecewise polynomials, built by quadrature and checked against it."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer, Chunk, Field, Record, Target, empty_like, stream, target
from ..runtime.formulas import formula, survey
from . import launches, panels
from .launches import Quantity, StandardPoints
from .panels import CELLS_PER_UNIT, NODES, TERMS, TO_POWERS, TO_SERIES, Attempt, PanelTable
from .shape import SMALL_ALPHA

PANEL = Record(
    "Panel",
    Field("centre", "real"),
    Field("per_radius", "real"),
    Field("has_upper_tail", "real", "1 if `tail` is for the sf, and 0 if for the cdf"),
    Field("constant_term", "real", "0; -inf off the support; NaN where the table is not valid"),
    Field("density", "real", "the coefficients of powers of t", (TERMS,)),
    Field("tail", "real", shape=(TERMS,)),
)
_UNCOVERED = PANEL.rows(1, centre=0, per_radius=0, has_upper_tail=0, constant_term=np.nan, density=0, tail=0)

_CHECKS = np.array([-0.99, -0.59, 0.0, 0.41, 0.95])  # halfway between nodes, where interpolation is worst
_AT_CHECKS = np.vander(_CHECKS, TERMS, increasing=True).T
_TOLERANCES = {"float64": 2e-13, "float32": 1e-5}  # on a logarithm's error: absolute up to a size of 1, then relative

# The first panels' edges on each side: narrow ones for the body, and then ever wider ones for the tail.
_EDGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6, 8, 16, 32, 64)
_EDGES_OF_THE_HEAVIEST = (*_EDGES, 128, 256)  # for alpha below 1/2, in float64
_LOOK_UP_NANOSECONDS = 40.0


def evaluate(points: StandardPoints, alpha: float, beta: float, what: tuple[int, ...]) -> list[Any]:
    """Return one or two quantities from the stable law's table. Quadrature replaces the NaNs where it has no panel."""
    table = of(alpha, beta)
    arguments = {**panels.coordinate(points, alpha, beta), **launches.wanted(what)}

    def run(chunk: Chunk) -> None:
        kernel = chunk.target.kernel("stable/table", f"lookup_{len(what)}")
        chunk.launch(kernel, **arguments, **panels.on_device(chunk.target, table))

    outputs = {f"out{k}": empty_like(points.x) for k in range(len(what))}
    stream(run, {"x": points.x}, outputs, _LOOK_UP_NANOSECONDS)
    results = list(outputs.values())

    if not isinstance(points.x, Buffer):
        missing = np.flatnonzero(np.isnan(results[0]))
        if missing.size:
            integrated = launches.evaluate(points._replace(x=points.x[missing]), alpha, beta, what, None)
            for result, values in zip(results, integrated, strict=True):
                result[missing] = values
    elif survey(results[0]).nans:  # on the device, the other points become NaN, which costs the kernel nothing
        x = formula("isnan(found) ? x : NAN", found=results[0], x=points.x)
        for result, values in zip(
            results, launches.evaluate(points._replace(x=x), alpha, beta, what, None), strict=True
        ):
            formula("isnan(found) ? x : found", out=result, found=result, x=values)
    return results


def of(alpha: float, beta: float) -> PanelTable:
    """Return the table of a standard stable law, from the cache if possible."""
    real = target().dtype.type
    return _build(target(), float(real(alpha)), float(real(beta)))


@lru_cache(maxsize=16)
def _build(target: Target, alpha: float, beta: float) -> PanelTable:
    edges = np.array(_EDGES_OF_THE_HEAVIEST if alpha < 0.5 and target.dtype == np.float64 else _EDGES)
    return panels.subdivided(np.append(-edges[:0:-1], edges), alpha, _UNCOVERED, partial(_attempt, alpha, beta))


def _attempt(alpha: float, beta: float, centre: Floats, radius: Floats) -> Attempt:
    """Interpolate the panels with these centres and radii at their nodes, and check them between the nodes.

    If many panels need splitting, those with a huge log-density are given up: they are a light tail on its way to
    overflow.
    """
    y = centre[:, None] + radius[:, None] * np.append(NODES, _CHECKS)
    points = StandardPoints(panels.w_at(y, alpha).ravel(), alpha < SMALL_ALPHA)
    device = target()
    quantities = Quantity.LOGPDF, Quantity.LOGCDF, Quantity.LOGSF
    logs = launches.evaluate(points, alpha, beta, quantities, None)
    pdf, cdf, sf = (values.reshape(y.shape) for values in logs)
    has_upper_tail = sf.max(axis=1) < cdf.max(axis=1)
    values = np.stack([pdf, np.where(has_upper_tail[:, None], sf, cdf)], axis=1)  # (panel, function, point)
    is_outside = np.all(values == -np.inf, axis=(1, 2))
    values[is_outside] = 0.0

    with np.errstate(invalid="ignore", over="ignore"):
        series = values[..., :TERMS] @ TO_SERIES
        powers = series @ TO_POWERS
        error_at_checks = np.abs(powers @ _AT_CHECKS - values[..., TERMS:]).max(axis=2)
        error = np.maximum(error_at_checks, np.abs(series[..., -1]))
        rounding = 2 * device.eps * np.abs(powers).sum(axis=2)  # a sum is as inexact as its largest terms
        sizes = np.abs(values)
        allowed = _TOLERANCES[device.dtype.name] * np.maximum(1.0, sizes.min(axis=2))
        is_in_range = sizes.max(axis=2) < np.finfo(device.dtype).max / 1e3  # a margin against overflow
        is_good = np.all((error <= allowed) & (rounding <= allowed) & is_in_range, axis=1)
    rows = PANEL.rows(
        centre.size,
        centre=centre,
        per_radius=1 / radius,
        has_upper_tail=has_upper_tail,
        constant_term=np.where(is_outside, -np.inf, 0.0),
        density=powers[:, 0],
        tail=powers[:, 1],
    )
    is_split = ~is_good & (radius * CELLS_PER_UNIT >= 1)
    if is_split.sum() > 64:
        is_split &= sizes[:, 0].min(axis=1) < 1e4
    return Attempt(rows, is_good, is_split)
