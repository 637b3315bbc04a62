"""Density, tails and quantiles of a distribution against a sample."""

from functools import partial
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from ..phase_type.data import Observations, log_chances
from ..phase_type.distribution import PhaseType
from ..phase_type.grouped import Grouped
from .style import BARS, DOTS, LINE, Panel, finish


def panels(model: Any, data: Any) -> list[Panel]:
    """Return the panels that suit the data."""
    if isinstance(data, Grouped):
        return [partial(_grouped, model=model, data=data)]
    if hasattr(data, "num_censored"):
        return [partial(_survival, model=model, data=data)]
    if isinstance(data, Observations):  # weighted values
        x, weights = data.values, data.weights
    else:
        x, weights = arrays.floats(data, "data", 1), None
    arrays.finite(x, "data")
    if not x.size:
        raise ValueError("data is empty")
    shares = None if weights is None else weights[np.argsort(x)]
    x = np.sort(x)
    ranks = np.unique(np.geomspace(1, x.size, 400).astype(int)) - 1  # enough points to draw, dense in both tails
    ranks = np.unique([*ranks, *(x.size - 1 - ranks), *np.linspace(0, x.size - 1, 200).astype(int)])
    levels = (ranks + 0.5) / x.size if shares is None else ((np.cumsum(shares) - shares / 2) / shares.sum())[ranks]
    draw = log_histogram if isinstance(model, PhaseType) and x[-1] > 0 and x[x.size // 2] < 0.12 * x[-1] else _histogram
    return [
        partial(draw, model=model, x=x, weights=shares),
        *(partial(f, model=model, x=x[ranks], levels=levels) for f in (_tails, _quantiles)),
    ]


def _bins(size: int) -> int:
    return int(np.clip(2 * size**0.45, 5, 90))


def _histogram(axes: Any, model: Any, x: Floats, weights: Floats | None) -> None:
    low, lower, upper, high = np.quantile(x, [0.002, 0.25, 0.75, 0.998])
    reach = 5 * (upper - lower) or np.inf
    counts, edges = np.histogram(x, _bins(x.size), (max(low, lower - reach), min(high, upper + reach)), weights=weights)
    axes.stairs(counts / np.diff(edges) / (x.size if weights is None else weights.sum()), edges, **BARS)
    grid = np.linspace(edges[0], edges[-1], 400)
    axes.plot(grid, model.pdf(grid), **LINE)
    finish(axes, "Density", "value", "density")


def log_histogram(axes: Any, model: Any, x: Floats, weights: Floats | None = None, title: str = "Density") -> None:
    """Draw times that span decades: each exponential component is then a bump at its mean."""
    logs = np.log10(x[x > 0])
    bins = int(np.clip(12 * np.ptp(logs) * (x.size > 2000), _bins(x.size), 200))
    counts, edges = np.histogram(logs, bins, weights=None if weights is None else weights[x > 0])
    axes.stairs(counts / np.diff(edges) / (x.size if weights is None else weights.sum()), 10**edges, **BARS)
    grid = np.logspace(edges[0] - 0.3, edges[-1] + 0.1, 400)
    axes.plot(grid, model.pdf(grid) * grid * np.log(10), **LINE)
    finish(axes, title, "time", "density per decade (square-root axis)", xscale="log")
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))  # rare long times stay visible
    axes.set_ylim(bottom=0)


def _tails(axes: Any, model: Any, x: Floats, levels: Floats) -> None:
    centre = 0.0 if isinstance(model, PhaseType) else float(np.interp(0.5, levels, x))
    sides = [(1, 1 - levels, model.sf, "upper", "#3d5a80", "-"), (-1, levels, model.cdf, "lower", "#7fb069", "--")]
    for sign, beyond, chance, name, colour, dashes in sides:
        if (shown := (sign * (x - centre) > 0) & (beyond < (0.4 if centre else 1))).any():
            distance = sign * (x[shown] - centre)
            axes.plot(
                distance, beyond[shown], **{**DOTS, "color": colour, "label": f"data, {name}" if centre else "data"}
            )
            grid = np.geomspace(distance.min(), 1.2 * distance.max(), 200)
            axes.plot(
                grid, chance(centre + sign * grid), dashes, **{**LINE, "label": f"model, {name}" if centre else "model"}
            )
    axes.set(xscale="log", yscale="log", ylim=(min(levels[0], 1 - levels[-1]) / 4, 1.3))
    finish(axes, "Tails", "distance from the median" if centre else "value", "probability beyond")


def _quantiles(axes: Any, model: Any, x: Floats, levels: Floats) -> None:
    expected = model.ppf(levels)
    axes.plot(expected, x, **DOTS)
    axes.plot(expected, expected, **LINE)
    if isinstance(model, PhaseType) and x[0] > 0:
        axes.set(xscale="log", yscale="log")
    elif not isinstance(model, PhaseType) and np.ptp(x) > 200 * model.scale:
        for scale in (axes.set_xscale, axes.set_yscale):
            scale("symlog", linthresh=10 ** np.ceil(np.log10(3 * model.scale + abs(model.loc))))
    finish(axes, "Q-Q", "model quantile", "sample quantile")


def _grouped(axes: Any, model: Any, data: Grouped) -> None:
    seen, edges = Observations.grouped(data), data.breaks.copy()
    watched = np.exp(log_chances(model, *seen.window.T)).sum() if seen.missing.size else 1.0
    expected = seen.size / watched * np.exp(log_chances(model, edges[:-1], edges[1:]))
    if edges[-1] == np.inf:
        edges[-1] = edges[-2] + (np.diff(edges[:-1]).mean() if edges.size > 2 else 1.0)
    axes.stairs(np.nan_to_num(data.counts), edges, **BARS)
    axes.stairs(expected, edges, baseline=None, **LINE)
    for k in np.flatnonzero(np.isnan(data.counts)):
        axes.text((edges[k] + edges[k + 1]) / 2, 0, " missing", rotation=90, ha="center", va="bottom", color="grey")
    finish(axes, "Counts", "value", "count in the interval")


def _survival(axes: Any, model: Any, data: Any) -> None:
    """Kaplan and Meier's estimate. An interval that ends counts at its middle."""
    from scipy import stats

    seen = Observations.of(data)
    low, high, _ = seen.intervals.T
    exact = np.append(seen.values, (low + high)[high < np.inf] / 2)
    curve = stats.ecdf(stats.CensoredData(exact, right=low[high == np.inf])).sf
    axes.step(
        [0, *curve.quantiles], [1, *curve.probabilities], where="post", color=DOTS["color"], label="data (Kaplan-Meier)"
    )
    grid = np.linspace(0, 1.05 * curve.quantiles[-1], 400)
    axes.plot(grid, model.sf(grid), **LINE)
    finish(axes, "Survival", "time", "probability of lasting")
