"""Panels that compare a phase-type distribution with lifetimes, or with their counts in intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting import sample_figures
from ..fitting.figures import CURVE_POINTS, Bars, Curve, Panel, Points, Text
from .compression import merged
from .data import Observations, log_chances
from .grouped import Grouped
from .kaplan_meier import kaplan_meier


def panels(models: list[Any], data: Observations) -> list[Panel]:
    """Return the density, the tail and the Q-Q plot; or, with censoring or late entry, the survival function.

    With late entry, the data's curve and the model's are both conditional on survival to the time where they begin.
    """
    if not data.intervals.size and not data.entries[:, 0].any():
        return sample_figures.panels(models, data.values, data.weights, grid=data.grid)
    origin, times, shares = _survival_estimate(data)
    steps = Points(np.append(origin, times), np.append(1.0, shares), "data (Kaplan-Meier)", "steps")
    last = max(times.max(initial=origin), data.intervals[:, 0].max(initial=0.0))
    x = np.linspace(origin, last + 0.05 * (last - origin), CURVE_POINTS)
    curve = Curve(x, [np.exp(model.logsf(x) - model.logsf(origin)) for model in models])
    label = f"survival probability, from {origin:.4g}" if origin else "survival probability"
    return [Panel("Survival", "time", label, [steps, curve])]


def grouped_panels(models: list[Any], data: Grouped) -> list[Panel]:
    """Return the observed and the expected count in each interval. An infinite interval gets the mean width."""
    seen = Observations.grouped(data)

    def expected(model: Any) -> Floats:
        observable = np.exp(log_chances(model, *seen.window.T)).sum() if seen.missing.size else 1.0
        counts = seen.size / observable * np.exp(log_chances(model, data.breaks[:-1], data.breaks[1:]))
        return np.append(counts, counts[-1])

    edges = data.breaks.copy()
    if edges[-1] == np.inf:
        edges[-1] = edges[-2] + (np.diff(edges[:-1]).mean() if edges.size > 2 else 1.0)
    bars = Bars(edges, np.nan_to_num(data.counts))
    curve = Curve(edges, [expected(model) for model in models], style="steps")
    notes = [Text((edges[k] + edges[k + 1]) / 2, 0, " missing") for k in np.flatnonzero(np.isnan(data.counts))]
    return [Panel("Counts", "value", "count in the interval", [bars, curve, *notes])]


def _survival_estimate(data: Observations) -> tuple[float, Floats, Floats]:
    """Return the time at which the Kaplan-Meier curve begins, the times of its steps, and its value after each step.

    A rounded value counts at the middle of its cell. Left- and interval-censored lifetimes are shared out by Turnbull's
    EM algorithm: each goes to the times within its interval, in proportion to the steps of the previous curve.
    """
    is_right_censored = data.intervals[:, 1] == np.inf
    low, high, counts = data.intervals[~is_right_censored].T
    ends = np.union1d(data.intervals[:, 0], high)
    middles = (ends[1:] + ends[:-1]) / 2
    values = data.values + ((data.grid.above - data.grid.below) / 2 if data.grid else 0.0)
    weights = np.ones(values.size) if data.weights is None else data.weights
    times, exact_deaths = merged(np.append(values, middles), np.append(weights, np.zeros(middles.size)))
    grid = data.grid._replace(rounding="nearest") if data.grid else None
    data = replace(data, intervals=data.intervals[is_right_censored], grid=grid)

    first, stop = np.searchsorted(times, [low, high], side="right")
    masses = np.ones(times.size)
    for _iteration in range(50):  # by then the picture no longer changes
        totals = np.append(0.0, np.cumsum(masses))
        ratios = counts / np.maximum(totals[stop] - totals[first], 1e-12)
        changes = np.bincount(first, ratios, totals.size) - np.bincount(stop, ratios, totals.size)
        deaths = exact_deaths + masses * np.cumsum(changes)[:-1]
        origin, steps, shares, *_ = kaplan_meier(replace(data, values=times[deaths > 0], weights=deaths[deaths > 0]), 0)
        if not low.size or not steps.size:
            break
        mass_per_death = -np.diff(shares, prepend=1.0) / deaths[np.searchsorted(times, steps)]
        masses = deaths * np.interp(times, steps, mass_per_death)
    return origin, steps, shares
