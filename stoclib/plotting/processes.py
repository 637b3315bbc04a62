"""Panels for what happens in order: correlations, dwell times, faults, and the fit itself."""

from functools import partial
from typing import Any

import numpy as np

from ..bivariate.apparent_dwell import ApparentDwell
from ..bivariate.chain import BivariateChain
from ..bivariate.observations import all_dwells, dwell_records
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from ..fitting.uncertainty.arrivals import pair
from ..hmm.events import split_records
from ..reliability.growth.fault_log import FaultLog
from ..reliability.growth.software import SoftwareReliability
from . import distributions
from .style import BARS, CURVE_POINTS, DOTS, LARGE_DOTS, Panel, curve, finish

_LAGS = 40  # that are drawn
_LONGEST_LAG = 1000
_VALUES_PER_LAG = 10  # at the least, for the longest
_BEYOND_THE_LOG = 1.15
_INTENSITY_BINS = 25
_ZERO_LINE = {"color": "grey", "linewidth": 0.6}


def arrival_panels(models: list[Any], x: Any, request: Request) -> list[Panel]:
    """Return those of the marginal distribution, and the autocorrelation."""
    traces = [trace for trace, _ in split_records(x, "data")]
    everything = np.concatenate(traces, dtype=float)

    def autocorrelation(axes: Any) -> None:
        longest = np.clip(max(map(len, traces)) // _VALUES_PER_LAG, 1, _LONGEST_LAG)
        lags = np.unique(np.geomspace(1, longest, _LAGS).astype(int))
        centred = [trace - everything.mean() for trace in traces]
        products = [sum(trace[lag:] @ trace[:-lag] for trace in centred) for lag in lags]
        axes.axhline(0, **_ZERO_LINE)
        axes.plot(lags, np.divide(products, everything.size * everything.var() or 1.0), **LARGE_DOTS)
        curve(axes, lags, models, lambda model: model.acf(lags))
        finish(axes, "Autocorrelation", "lag", "correlation", xscale="log")

    return [*distributions.panels([model.marginal() for model in models], everything, request), autocorrelation]


def dwell_panels(models: list[BivariateChain], data: Any, dead_time: float, complete: bool) -> list[Panel]:
    """Return a histogram of the complete dwells in each observable state, under their true or apparent densities."""
    given_states, durations = pair(data, "(states, durations)")
    records, paths = dwell_records(given_states, durations, models[0]._sizes.size)
    states, lengths, is_complete = all_dwells(paths, records.events.times, complete)
    is_shown = is_complete & (lengths > 0)
    if not is_shown.any():
        raise ValueError("data has no complete dwell to draw")
    panels: list[Panel] = []
    for state in np.unique(states[is_shown]).tolist():
        laws: list[Any]
        if dead_time:
            title = f"Apparent dwell times in state {state}"
            laws = [ApparentDwell(model._apparent_rates(in_equilibrium=True), dead_time, state) for model in models]
        else:
            title = f"Dwell times in state {state}"
            laws = [model.dwell_time(state) for model in models]
        own_lengths = lengths[is_complete & (states == state)]
        panels.append(partial(distributions.log_histogram, models=laws, x=own_lengths, title=title))
    return panels


def fault_panels(models: list[SoftwareReliability], log: FaultLog) -> list[Panel]:
    """Return the mean value function and the intensity, over the faults found."""
    grid = np.linspace(0, _BEYOND_THE_LOG * log.end, CURVE_POINTS)

    def cumulative(axes: Any) -> None:
        axes.plot(log.times, np.cumsum(log.counts), **DOTS)
        curve(axes, grid, models, lambda model: model.mean_value(grid))
        finish(axes, "Mean value function", "time", "faults found")

    def intensity(axes: Any) -> None:
        counts: Any = log.counts
        edges = np.append(0, log.times)
        if log.has_failure_times:
            counts, edges = np.histogram(log.times, _INTENSITY_BINS, (0, log.end))
        axes.stairs(counts / np.diff(edges), edges, **BARS)
        curve(axes, grid[1:], models, lambda model: model.intensity(grid[1:]))
        finish(axes, "Intensity", "time", "faults per unit of time")

    return [cumulative, intensity]


def history(axes: Any, fit: Fit) -> None:
    """Draw how far the log-likelihood still was from its last value, so that late iterations show too."""
    gaps = np.abs(fit.history[-1] - fit.history[:-1])
    shown = np.flatnonzero(gaps > 0)
    axes.plot(shown + 1, gaps[shown], marker=".", color=DOTS["color"])
    axes.xaxis.get_major_locator().set_params(integer=True)
    finish(axes, "History", "iteration", "log-likelihood below the final one", yscale="log" if shown.size else "linear")
