"""Panels for what happens in order: correlations, dwell times, faults, and the fit itself."""

from functools import partial
from typing import Any

import numpy as np

from ..bivariate.chain import BivariateChain, dwell_records
from ..chain.events import split_records
from ..fitting.result import Fit
from ..reliability.software import SoftwareReliability
from ..reliability.software_fit import FaultLog
from . import distributions
from .style import BARS, DOTS, LINE, Panel, finish


def arrival_panels(model: Any, x: Any) -> list[Panel]:
    """Return those of the marginal distribution, and the autocorrelation."""
    traces = [trace for trace, _ in split_records(x, "data")]
    everything = np.concatenate(traces, dtype=float)

    def autocorrelation(axes: Any) -> None:
        lags = np.unique(np.geomspace(1, np.clip(max(map(len, traces)) // 10, 1, 1000), 40).astype(int))
        centred = [trace - everything.mean() for trace in traces]
        found = [sum(c[lag:] @ c[:-lag] for c in centred) / (everything.size * everything.var() or 1.0) for lag in lags]
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.plot(lags, found, **{**DOTS, "markersize": 7})
        axes.plot(lags, model.acf(lags), **LINE)
        finish(axes, "Autocorrelation", "lag", "correlation", xscale="log")

    return [*distributions.panels(model.marginal(), everything), autocorrelation]


def dwell_panels(model: BivariateChain, data: Any) -> list[Panel]:
    """Return a histogram of the complete dwells in each observable state."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError("data must be the pair (states, durations)")
    records, paths = dwell_records(data[0], data[1], model._sizes.size)
    heads = [np.flatnonzero(np.diff(path, prepend=-1)) for path in paths]
    states = np.concatenate([path[at][:-1] for path, at in zip(paths, heads, strict=True)])
    dwells = np.concatenate(
        [np.add.reduceat(times, at)[:-1] for times, at in zip(records.events.times, heads, strict=True)]
    )
    if not dwells.any():
        raise ValueError("data has no complete dwell to draw")
    return [
        partial(
            distributions.log_histogram,
            model=model.dwell_time(state),
            x=dwells[states == state],
            title=f"Dwell times in state {state}",
        )
        for state in np.unique(states[dwells > 0]).tolist()
    ]


def fault_panels(model: SoftwareReliability, data: Any) -> list[Panel]:
    """Return the mean value function and the intensity, over the faults found."""
    paired = isinstance(data, tuple | list) and len(data) in (2, 3) and np.ndim(data[0]) == 1
    log = FaultLog.of(*data) if paired else FaultLog.of(data)
    grid = np.linspace(0, 1.15 * log.end, 400)

    def cumulative(axes: Any) -> None:
        axes.plot(log.times, np.cumsum(log.counts), **DOTS)
        axes.plot(grid, model.mean_value(grid), **LINE)
        finish(axes, "Mean value function", "time", "faults found")

    def intensity(axes: Any) -> None:
        counts, edges = (
            np.histogram(log.times, 25, (0, log.end))
            if log.starts is log.times
            else (log.counts, np.append(0, log.times))
        )
        axes.stairs(counts / np.diff(edges), edges, **BARS)
        axes.plot(grid, model.intensity(grid), **LINE)
        finish(axes, "Intensity", "time", "faults per unit of time")

    return [cumulative, intensity]


def history(axes: Any, fit: Fit) -> None:
    """Draw the log-likelihood at each iteration."""
    axes.plot(np.arange(1, fit.n_iter + 1), fit.history, marker=".", markersize=4, color=DOTS["color"])
    axes.xaxis.get_major_locator().set_params(integer=True)
    finish(axes, "History", "iteration", "log-likelihood")
