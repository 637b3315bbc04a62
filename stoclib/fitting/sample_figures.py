"""Panels that compare a sample with any distribution that has SciPy's methods `pdf`, `cdf`, `sf` and `ppf`."""

from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from .figures import CURVE_POINTS, Area, Bars, Curve, Layer, Panel, Points
from .rounding import detection
from .rounding.detection import Request, ValueCounts
from .rounding.grid import Grid

_FARTHEST_TAIL = 1e-10  # tiny weights can reach further, to where a quantile's level rounds to 1
_SKEWED = 0.12  # times whose median is below this share of their maximum get a logarithmic axis


def panels(
    models: list[Any], x: Any, weights: Floats | None = None, *, are_times: bool = True, grid: Grid | None = None
) -> list[Panel]:
    """Return the density, the tails and the Q-Q plot of the sample `x`, with `weights` of the same shape (n,).

    Times (`are_times`) are not negative and have one tail; other values have two. `grid` says how the values were
    rounded. Without it, a grid is detected as in a fit.
    """
    x = arrays.floats(x, "data", 1)
    arrays.finite(x, "data")
    weights = np.ones(x.size) if weights is None else weights
    kept = np.flatnonzero(weights > 0)
    if not kept.size:
        raise ValueError("data is empty")
    order = kept[np.argsort(x[kept])]
    x, weights = x[order], weights[order]
    x = np.clip(x, *ValueCounts(x, weights).quantiles([_FARTHEST_TAIL, 1 - _FARTHEST_TAIL]))
    sample = ValueCounts(x, weights)

    value_counts = ValueCounts.of([x], weights)
    auto = Request.of("auto", "auto")
    if are_times:
        grid = grid or detection.grid_of_times(auto, value_counts, x[0] == 0, "data")
    else:
        grid = grid or detection.grid_of_reals(auto, value_counts)
    step = grid.step if grid else detection.step_of(value_counts) or detection.step_of(ValueCounts.of([x]))
    is_skewed = are_times and not grid and sample.quantiles(0.5) < _SKEWED * x[-1]
    density = log_density(models, sample, step) if is_skewed else _density(models, sample, step, grid)

    points, levels = _empirical_cdf(sample, grid)
    return [density, _tails(models, points, levels, are_times), _quantiles(models[0], points, levels, are_times)]


def histogram(sample: ValueCounts, step: float | None) -> tuple[Floats, Floats]:
    """Return the edges and the densities of equal bins, which leave out the far tails.

    The sample's values must be sorted. `step` is that of the grid which they lie on, if any.
    """
    low, lower_quartile, upper_quartile, high = sample.quantiles([0.002, 0.25, 0.75, 0.998])
    reach = 5 * (upper_quartile - lower_quartile) or np.inf
    limits = max(low, lower_quartile - reach), min(high, upper_quartile + reach)
    edges = np.histogram_bin_edges(sample.values, _bin_count(sample, step), limits)
    edges = _between_grid_values(edges, sample, step)
    counts, _ = np.histogram(sample.values, edges, weights=sample.counts)
    return edges, counts / np.diff(edges) / sample.size


def log_density(models: list[Any], sample: ValueCounts, step: float | None = None, title: str = "Density") -> Panel:
    """Return the density of the logarithm of times. Each exponential component is then a bump at its mean.

    The vertical axis shows the square root of the density, so that rare long times stay visible.
    """
    is_positive = sample.values > 0
    logs = np.log10(sample.values[is_positive])
    bins = _bin_count(sample, step)
    if _effective_size(sample, step) > 2000:  # enough for 12 bins in each decade
        bins = int(np.clip(12 * np.ptp(logs), bins, 200))
    edges = _between_grid_values(10 ** np.histogram_bin_edges(logs, bins), sample, step)
    edges = np.log10(edges[edges > 0])
    counts, _ = np.histogram(np.clip(logs, edges[0], edges[-1]), edges, weights=sample.counts[is_positive])
    bars = Bars(10**edges, counts / np.diff(edges) / sample.size)
    times = np.logspace(edges[0] - 0.3, edges[-1] + 0.1, CURVE_POINTS)
    curve = Curve(times, [model.pdf(times) * times * np.log(10) for model in models])
    return Panel(title, "time", "density per decade (square-root axis)", [bars, curve], "log", "sqrt", (0, None))


def ranks_to_draw(levels: Floats) -> Ints:
    """Return the indices of some of the ascending quantile `levels`: spread evenly, and ever denser at both ends."""
    lowest = np.geomspace(1, levels.size, 400).astype(int) - 1
    body = np.searchsorted(levels, np.linspace(levels[0], levels[-1], 200))
    return np.unique(np.concatenate([lowest, body, levels.size - 1 - lowest]))


def envelope(times: Floats, values: Any) -> Area:
    """Return the range of a long series in each of 500 slices of it, ignoring NaN."""
    starts = np.unique(np.linspace(0, times.size - 1, 500).astype(int))
    return Area(times[starts], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))


def _effective_size(sample: ValueCounts, step: float | None) -> float:
    """Return Kish's effective sample size. On a grid the weights may be counts of ties, which all count in full."""
    shares = sample.counts / sample.size
    return max(1 / float(shares @ shares), sample.size if step else 0.0)


def _bin_count(sample: ValueCounts, step: float | None) -> int:
    return int(np.clip(2 * _effective_size(sample, step) ** 0.45, 5, 90))


def _between_grid_values(edges: Floats, sample: ValueCounts, step: float | None) -> Floats:
    """Move the edges to midway between the values of a grid. Otherwise the histogram would look like a comb."""
    if not step:
        return edges
    origin = sample.quantiles(0.5) + step / 2
    numbers = (edges - origin) / step
    return np.asarray(origin + step * np.unique([np.floor(numbers[0]), *np.rint(numbers[1:-1]), np.ceil(numbers[-1])]))


def _density(models: list[Any], sample: ValueCounts, step: float | None, grid: Grid | None) -> Panel:
    edges, heights = histogram(sample, step)
    if grid:
        stride = max(round((edges[-1] - edges[0]) / grid.step / CURVE_POINTS), 1)
        x = np.arange(edges[0] + grid.step / 2, edges[-1], stride * grid.step)
        curve = Curve(x, [_rounded_pmf(model, x, grid) / grid.step for model in models], style="marked")
    else:
        x = np.linspace(edges[0], edges[-1], CURVE_POINTS)
        curve = Curve(x, [model.pdf(x) for model in models])
    return Panel("Density", "value", "density", [Bars(edges, heights), curve])


def _rounded_pmf(model: Any, x: Floats, grid: Grid) -> Floats:
    """Return the probability of each rounded value. For a clock, it is averaged over the phase of the ticks."""
    nodes, weights = np.polynomial.legendre.leggauss(24 if grid.rounding == "clock" else 1)
    phases = (grid.below + grid.above - grid.step) * (nodes[:, None] + 1) / 2
    starts = x - grid.below + phases
    return np.asarray(weights / 2 @ (model.cdf(starts + grid.step) - model.cdf(starts)))


def _empirical_cdf(sample: ValueCounts, grid: Grid | None) -> tuple[Floats, Floats]:
    """Return some points, and the sample's distribution function there.

    Rounded values show that function only at the borders of their cells, and those of a clock only roughly.
    """
    totals = np.cumsum(sample.counts)
    levels = (totals - sample.counts / 2) / totals[-1]
    shown = ranks_to_draw(levels)
    shown = shown[np.minimum(levels, 1 - levels)[shown] > _FARTHEST_TAIL]
    if not grid:
        return sample.values[shown], levels[shown]
    values = np.unique(sample.values[shown])
    levels = totals[np.searchsorted(sample.values, values + grid.step / 2, side="right") - 1] / totals[-1]
    borders = values + (grid.step / 2 if grid.rounding == "clock" else grid.above)
    inside = levels < 1
    return (borders[inside], levels[inside]) if inside.any() else (borders, np.full(borders.size, 0.5))


def _tails(models: list[Any], x: Floats, levels: Floats, are_times: bool) -> Panel:
    """Return the survival function of times, or both tails of other values by their distance from the median."""
    centre = 0.0 if are_times else float(np.interp(0.5, levels, x))
    layers: list[Layer] = []
    upper = (x > centre) & (are_times | (levels > 0.6))
    if upper.any():
        side = "" if are_times else ", upper"
        distances = _spanning(x[upper] - centre)
        layers.append(Points(x[upper] - centre, 1 - levels[upper], f"data{side}"))
        layers.append(Curve(distances, [model.sf(centre + distances) for model in models], f"model{side}"))
    lower = (x < centre) & (levels < 0.4)
    if lower.any():
        distances = _spanning(centre - x[lower])
        layers.append(Points(centre - x[lower], levels[lower], "data, lower", "green dots"))
        layers.append(Curve(distances, [model.cdf(centre - distances) for model in models], "model, lower", "dashed"))
    label = "value" if are_times else "distance from the median"
    smallest = min(levels[0], 1 - levels[-1])
    return Panel("Tails", label, "probability beyond", layers, "log", "log", (smallest / 4, 1.3))


def _spanning(distances: Floats) -> Floats:
    """Return the points of a curve on a logarithmic axis, up to a little beyond the data."""
    return np.geomspace(distances.min(), 1.2 * distances.max(), CURVE_POINTS, dtype=float)


def _quantiles(model: Any, x: Floats, levels: Floats, are_times: bool) -> Panel:
    expected = model.ppf(levels)
    panel = Panel("Q-Q", "model quantile", "sample quantile", [Points(expected, x), Curve(expected, [expected])])
    if are_times:
        return panel._replace(xscale="log", yscale="log") if x[0] > 0 else panel
    lower_quartile, median, upper_quartile = model.ppf([0.25, 0.5, 0.75])
    scale = (upper_quartile - lower_quartile) / 2
    if np.ptp(x) <= 200 * scale:  # in a wider range, the outliers would squeeze all other points into one spot
        return panel
    linear_range = 10 ** np.ceil(np.log10(3 * scale + abs(median)))
    return panel._replace(xscale="symlog", yscale="symlog", linear_range=linear_range)
