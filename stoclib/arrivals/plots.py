"""Panels that compare an arrival process with traces of inter-arrival times."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting import sample_figures
from ..fitting.figures import Curve, Panel, Points
from ..fitting.rounding.grid import Grid


def panels(models: list[Any], traces: list[Floats], grid: Grid | None) -> list[Panel]:
    """Return the panels of the marginal distribution, and the autocorrelation. Without a `grid`, one is detected."""
    gaps = np.concatenate(traces, dtype=float)
    marginal = sample_figures.panels([model.marginal() for model in models], gaps, grid=grid)
    longest_lag = np.clip(max(map(len, traces)) // 10, 1, 1000)
    lags = np.unique(np.geomspace(1, longest_lag, 40).astype(int))
    centred = [trace - gaps.mean() for trace in traces]
    products = [sum(trace[lag:] @ trace[:-lag] for trace in centred) for lag in lags]
    zero = Curve(lags, [np.zeros(lags.size)], "", "guide")
    points = Points(lags, np.divide(products, gaps.size * gaps.var() or 1.0), style="large dots")
    curve = Curve(lags, [model.acf(lags) for model in models])
    return [*marginal, Panel("Autocorrelation", "lag", "correlation", [zero, points, curve], "log")]
