"""Density, tails and quantiles of a distribution against a sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats, Ints
from ..fitting.rounding import detection
from ..fitting.rounding.detection import Request, Tally
from ..fitting.rounding.grid import Grid
from ..phase_type import compression
from ..phase_type.data import Observations, log_chances, log_chances_on_grid
from ..phase_type.distribution import PhaseType
from ..phase_type.grouped import Grouped
from ..phase_type.kaplan_meier import kaplan_meier
from ..stable import cells
from .style import BARS, CURVE_POINTS, DOTS, LINE, SECOND_COLOUR, Panel, band, curve, finish

_TAIL_DOTS = 400  # at each end, spaced geometrically
_BODY_DOTS = 200
_SKEWED = 0.12  # the median over the largest value, below which times are drawn on a logarithmic axis
_FEWEST_BINS = 5
_MOST_BINS = 90
_BINS_EXPONENT = 0.45  # of the sample's size
_SHOWN_LEVELS = (0.002, 0.998)
_SHOWN_SPREADS = 5  # beyond each quartile, at most
_BINS_PER_DECADE = 12  # for a large sample
_LARGE_SAMPLE = 2000
_MOST_LOG_BINS = 200
_LOG_MARGINS = (-0.3, 0.1)  # decades
_TAIL_LEVEL = 0.4  # each of two tails is drawn from here outwards
_BEYOND_THE_DATA = 1.2
_TAIL_MARGINS = (0.25, 1.3)  # of the least probability, and of 1
_WIDE = 200  # scales; a sample that spans more gets logarithmic ends
_LINEAR_SCALES = 3
_SURVIVAL_MARGIN = 1.05


def panels(models: list[Any], data: Any, request: Request) -> list[Panel]:
    """Return the panels that suit the data. `request` says how they were rounded, if the fit knows.

    The first of `models` is the fit's, and any others are its replicates.
    """
    if isinstance(data, Grouped):
        return [partial(_grouped, models=models, data=data)]
    if hasattr(data, "num_censored"):
        return [partial(_survival, models=models, data=Observations.of(data))]
    is_weighted = isinstance(data, Observations)
    if is_weighted and data.entries.size:
        return [partial(_survival, models=models, data=data)]
    x = data.values if is_weighted else arrays.floats(data, "data", 1)
    arrays.finite(x, "data")
    if not x.size:
        raise ValueError("data is empty")
    order = np.argsort(x)
    x = x[order]
    weights = data.weights[order] if is_weighted else np.ones(x.size)

    tally = Tally.of([x], weights)
    if isinstance(models[0], PhaseType):
        grid = detection.grid_of_times(request, tally, x[0] == 0, "data")
    else:
        grid = detection.grid_of_reals(request, tally)
    step = grid.step if grid else detection.step_of(tally)
    density = partial(_histogram, step=step, grid=grid)
    if isinstance(models[0], PhaseType) and x[x.size // 2] < _SKEWED * x[-1] and not grid:
        density = partial(log_histogram, step=step)

    shown = ranks_to_draw(x.size)
    levels = ((np.cumsum(weights) - weights / 2) / weights.sum())[shown]
    points = x[shown]
    if grid:
        points, levels = _at_the_borders(points, Tally(x, weights), grid)
    return [
        partial(density, models=models, x=x, weights=weights),
        partial(_tails, models=models, x=points, levels=levels),
        partial(_quantiles, models=models, x=points, levels=levels),
    ]


def _at_the_borders(values: Floats, tally: Tally, grid: Grid) -> tuple[Floats, Floats]:
    """Rounded values show the distribution function only between their cells, and a clock's only roughly."""
    values = np.unique(values)
    levels = 1 - tally.shares_beyond(values + grid.step / 2)
    borders = values + (grid.step / 2 if grid.rounding == "clock" else grid.above)
    inside = levels < 1
    return (borders[inside], levels[inside]) if inside.any() else (borders, np.full(borders.size, 0.5))


def ranks_to_draw(size: int) -> Ints:
    lowest = np.geomspace(1, size, _TAIL_DOTS).astype(int) - 1
    body = np.linspace(0, size - 1, _BODY_DOTS).astype(int)
    return np.unique(np.concatenate([lowest, body, size - 1 - lowest]))


def _bins(size: int) -> int:
    return int(np.clip(2 * size**_BINS_EXPONENT, _FEWEST_BINS, _MOST_BINS))


def _histogram(axes: Any, models: list[Any], x: Floats, weights: Floats, step: float | None, grid: Grid | None) -> None:
    lower_quartile, upper_quartile = np.quantile(x, [1 / 4, 3 / 4])
    reach = _SHOWN_SPREADS * (upper_quartile - lower_quartile) or np.inf
    low, high = np.clip(np.quantile(x, _SHOWN_LEVELS), lower_quartile - reach, upper_quartile + reach)
    edges = _between_cells(np.histogram_bin_edges(x, _bins(x.size), (low, high)), x, step)
    counts, _ = np.histogram(x, edges, weights=weights)
    axes.stairs(counts / np.diff(edges) / weights.sum(), edges, **BARS)
    if grid:  # the model's values, rounded like the data
        stride = max(round((edges[-1] - edges[0]) / grid.step / CURVE_POINTS), 1)
        values = np.arange(edges[0] + grid.step / 2, edges[-1], stride * grid.step)
        log_chances_of = log_chances_on_grid if isinstance(models[0], PhaseType) else cells.log_chances
        curve(axes, values, models, lambda model: np.exp(log_chances_of(model, values, grid)), marker=".")
    else:
        values = np.linspace(edges[0], edges[-1], CURVE_POINTS)
        curve(axes, values, models, lambda model: model.pdf(values))
    finish(axes, "Density", "value", "density")


def _between_cells(edges: Floats, x: Floats, step: float | None) -> Floats:
    """Move the edges of bins to midway between values of a grid. Else some bins hold more of those, like a comb."""
    if not step:
        return edges
    origin = x[x.size // 2] + step / 2
    numbers = (edges - origin) / step
    return np.asarray(origin + step * np.unique([np.floor(numbers[0]), *np.rint(numbers[1:-1]), np.ceil(numbers[-1])]))


def log_histogram(
    axes: Any,
    models: list[Any],
    x: Floats,
    weights: Floats | None = None,
    title: str = "Density",
    step: float | None = None,
) -> None:
    """Draw times that span decades: each exponential component is then a bump at its mean."""
    if weights is None:
        weights = np.ones(x.size)
    logs = np.log10(x[x > 0])
    bins = _bins(x.size)
    if x.size > _LARGE_SAMPLE:
        bins = int(np.clip(_BINS_PER_DECADE * np.ptp(logs), bins, _MOST_LOG_BINS))
    edges = _between_cells(10 ** np.histogram_bin_edges(logs, bins), x, step)
    edges = np.log10(edges[edges > 0])
    counts, _ = np.histogram(np.clip(logs, edges[0], edges[-1]), edges, weights=weights[x > 0])
    axes.stairs(counts / np.diff(edges) / weights.sum(), 10**edges, **BARS)
    first, last = edges[[0, -1]] + _LOG_MARGINS
    grid = np.logspace(first, last, CURVE_POINTS)
    curve(axes, grid, models, lambda model: model.pdf(grid) * grid * np.log(10))
    finish(axes, title, "time", "density per decade (square-root axis)", xscale="log")
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))  # rare long times stay visible
    axes.set_ylim(bottom=0)


def _tails(axes: Any, models: list[Any], x: Floats, levels: Floats) -> None:
    if isinstance(models[0], PhaseType):
        _tail(axes, x, 1 - levels, models, PhaseType.sf, "")
        label = "value"
    else:
        median = float(np.interp(0.5, levels, x))
        upper = 1 - levels < _TAIL_LEVEL
        lower = levels < _TAIL_LEVEL
        _tail(axes, x[upper] - median, 1 - levels[upper], models, lambda model, far: model.sf(median + far), ", upper")
        _tail(axes, median - x[lower], levels[lower], models, lambda model, far: model.cdf(median - far), ", lower")
        label = "distance from the median"
    least = min(levels[0], 1 - levels[-1])
    axes.set(xscale="log", yscale="log", ylim=np.multiply([least, 1], _TAIL_MARGINS))
    finish(axes, "Tails", label, "probability beyond")


def _tail(
    axes: Any, distances: Floats, beyond: Floats, models: list[Any], chance: Callable[[Any, Floats], Floats], side: str
) -> None:
    shown = distances > 0
    if not shown.any():
        return
    dots = {**DOTS, "label": f"data{side}"}
    line = {**LINE, "label": f"model{side}"}
    if side == ", lower":
        dots["color"] = SECOND_COLOUR
        line["linestyle"] = "--"
    axes.plot(distances[shown], beyond[shown], **dots)
    grid = np.geomspace(distances[shown].min(), _BEYOND_THE_DATA * distances.max(), CURVE_POINTS)
    curve(axes, grid, models, lambda model: chance(model, grid), **line)


def _quantiles(axes: Any, models: list[Any], x: Floats, levels: Floats) -> None:
    model = models[0]
    expected = model.ppf(levels)
    axes.plot(expected, x, **DOTS)
    axes.plot(expected, expected, **LINE)
    if isinstance(models[0], PhaseType):
        if x[0] > 0:
            axes.set(xscale="log", yscale="log")
    elif np.ptp(x) > _WIDE * model.scale:
        linear_range = 10 ** np.ceil(np.log10(_LINEAR_SCALES * model.scale + abs(model.loc)))
        axes.set_xscale("symlog", linthresh=linear_range)
        axes.set_yscale("symlog", linthresh=linear_range)
    finish(axes, "Q-Q", "model quantile", "sample quantile")


def _grouped(axes: Any, models: list[Any], data: Grouped) -> None:
    seen = Observations.grouped(data)
    edges = data.breaks.copy()

    def expected(model: Any) -> Floats:
        watched = np.exp(log_chances(model, *seen.window.T)).sum() if seen.missing.size else 1.0
        return np.asarray(seen.size / watched * np.exp(log_chances(model, data.breaks[:-1], data.breaks[1:])))

    if edges[-1] == np.inf:
        edges[-1] = edges[-2] + (np.diff(edges[:-1]).mean() if edges.size > 2 else 1.0)
    axes.stairs(np.nan_to_num(data.counts), edges, **BARS)
    axes.stairs(expected(models[0]), edges, baseline=None, **LINE)
    band(axes, edges, models, lambda model: np.append(expected(model), 0.0), step="post")
    for k in np.flatnonzero(np.isnan(data.counts)):
        axes.text(
            (edges[k] + edges[k + 1]) / 2, 0, " missing", rotation="vertical", ha="center", va="bottom", color="grey"
        )
    finish(axes, "Counts", "value", "count in the interval")


def _survival(axes: Any, models: list[Any], data: Observations) -> None:
    """Kaplan and Meier's estimate. An interval that ends counts at its middle."""
    low, high, _ = data.intervals.T
    ends = high < np.inf
    weights = np.ones(data.values.size) if data.weights is None else data.weights
    times, deaths = compression.merged(
        np.append(data.values, (low + high)[ends] / 2), np.append(weights, np.ones(ends.sum()))
    )
    seen = kaplan_meier(replace(data, values=times, weights=deaths, intervals=data.intervals[~ends]), fewest_at_risk=0)
    axes.step(
        [seen.origin, *seen.times], [1, *seen.shares], where="post", color=DOTS["color"], label="data (Kaplan-Meier)"
    )
    last = max(times.max(initial=0.0), low.max(initial=0.0))
    grid = np.linspace(seen.origin, _SURVIVAL_MARGIN * last, CURVE_POINTS)
    curve(axes, grid, models, lambda model: np.exp(model.logsf(grid) - model.logsf(seen.origin)))
    finish(
        axes,
        "Survival",
        "time",
        f"probability of lasting, from {seen.origin:.4g}" if seen.origin else "probability of lasting",
    )
