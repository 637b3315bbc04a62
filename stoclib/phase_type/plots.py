"""Panels that compare a phase-type distribution with lifetimes, or with their counts in intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting import sample_figures
from ..fitting.figures import CURVE_POINTS, Bars, Curve, Panel, Points, Text
from ..numerics import TINY
from .compression import merged
from .data import Observations, log_probabilities
from .grouped import Grouped
from .kaplan_meier import kaplan_meier


def panels(models: list[Any], data: Observations) -> list[Panel]:
    """Return the density, the tail and the Q-Q plot; or, with censoring or late entry, the survival function.

    With late entry, the data's curve and the model's are both conditional on survival to the time where they begin.
    """
    if not data.intervals.size and not data.entries[:, 0].any():
        return sample_figures.panels(models, data.values, data.weights, grid=data.grid)
    origin, times, shares, _ = kaplan_meier(as_deaths(data), 0)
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
        observable = np.exp(log_probabilities(model, *seen.window.T)).sum() if seen.missing.size else 1.0
        counts = seen.size / observable * np.exp(log_probabilities(model, data.breaks[:-1], data.breaks[1:]))
        return np.append(counts, counts[-1])

    edges = data.breaks.copy()
    if edges[-1] == np.inf:
        edges[-1] = edges[-2] + (np.diff(edges[:-1]).mean() if edges.size > 2 else 1.0)
    bars = Bars(edges, np.nan_to_num(data.counts))
    curve = Curve(edges, [expected(model) for model in models], style="steps")
    notes = [Text((edges[k] + edges[k + 1]) / 2, 0, " missing") for k in np.flatnonzero(np.isnan(data.counts))]
    return [Panel("Counts", "value", "count in the interval", [bars, curve, *notes])]


def as_deaths(data: Observations) -> Observations:
    """Return the data as distinct times of death with their weights, and the right-censored lifetimes.

    A rounded value counts at the middle of its cell. Left- and interval-censored lifetimes are shared out by Turnbull's
    EM algorithm: each goes to the times within its interval, in proportion to the last estimate of their probabilities.
    """
    is_right_censored = data.intervals[:, 1] == np.inf
    censored = data.intervals[is_right_censored]
    low, high, counts = data.intervals[~is_right_censored].T
    ends = np.union1d(data.intervals[:, 0], high)
    middles = (ends[1:] + ends[:-1]) / 2
    values = data.values + ((data.grid.above - data.grid.below) / 2 if data.grid else 0.0)
    times, exact_deaths = merged(np.append(values, middles), np.append(data.explicit_weights, np.zeros(middles.size)))

    # At risk at a time are those who die or are censored from then on, less those who have yet to enter.
    ages, leaving = merged(*np.vstack([censored[:, ::2], data.entries * [1, -1]]).T)
    others_at_risk = _sums_to_the_end(np.append(leaving, 0.0))[np.searchsorted(ages, times)]
    first, stop = np.searchsorted(times, [low, high], side="right")
    masses = np.ones(times.size)
    for _ in range(50 if low.size else 1):  # enough for a picture
        totals = np.append(0.0, np.cumsum(masses))
        ratios = counts / np.maximum(totals[stop] - totals[first], 1e-12)
        changes = np.bincount(first, ratios, totals.size) - np.bincount(stop, ratios, totals.size)
        deaths = np.maximum(exact_deaths + masses * np.cumsum(changes)[:-1], 0.0)
        # A hazard of 1, while few have entered, would leave no probability for those who enter later.
        hazards = deaths / np.maximum(_sums_to_the_end(deaths) + others_at_risk, 1.01 * deaths + TINY)
        masses = hazards / (1 - hazards) * np.cumprod(1 - hazards)
    grid = data.grid._replace(rounding="nearest") if data.grid else None
    return replace(data, values=times[deaths > 0], weights=deaths[deaths > 0], intervals=censored, grid=grid)


def _sums_to_the_end(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]
