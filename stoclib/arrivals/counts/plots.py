"""Panels that compare an arrival process with counts in consecutive intervals."""

from typing import Any

import numpy as np

from ..._arrays import Floats, Ints
from ...fitting import sample_figures
from ...fitting.figures import Bars, Curve, Panel, Points
from ...fitting.rounding.detection import ValueCounts
from . import probabilities
from .data import Counts

FEWEST_WINDOWS = 50  # the widest window of a dispersion curve fits this often into the data, so its variance is sound


def panels(models: list[Any], data: Counts) -> list[Panel]:
    """Return the counts over time, their index of dispersion, and their distribution."""
    over_time = time_scale_panels(models, data)
    ordered = np.sort(data._known_counts).astype(float)
    edges, heights = sample_figures.histogram(ValueCounts(ordered, np.ones(ordered.size)), 1.0)
    counts = np.unique(np.linspace(edges[0] + 0.5, edges[-1] - 0.5, 200).round().astype(np.int64))
    curve = Curve(counts, [_pmf(model, counts, data.width) for model in models])
    layers = Bars(edges, heights), curve
    return [*over_time, Panel("Distribution", "arrivals in an interval", "probability", layers, "integer")]


def time_scale_panels(models: list[Any], data: Counts) -> list[Panel]:
    """Return the counts over time beside the model's mean, and their index of dispersion."""
    data._check_fittable()
    times = data.width * np.arange(len(data), dtype=float)
    mean = Curve(times[[0, -1]], [np.full(2, data.width / model.mean()) for model in models])
    over_time = Panel("Counts", "time", "arrivals in an interval", [sample_figures.envelope(times, data.counts), mean])
    intervals = np.unique(np.geomspace(1, max(data.known.sum() / FEWEST_WINDOWS, 1), 24).astype(np.int64))
    return [over_time, dispersion_panel(models, intervals.astype(float) * data.width, data._dispersion(intervals))]


def dispersion_panel(models: list[Any], widths: Floats, observed: Floats) -> Panel:
    """Return the `observed` index of dispersion and the model's, for windows of the given `widths`."""
    layers = Points(widths, observed, style="large dots"), Curve(widths, [model.idc(widths) for model in models])
    return Panel("Dispersion", "window", "variance over mean of the count", layers, "log", "log")


def _pmf(model: Any, counts: Ints, width: float) -> Floats:
    """Return the probability of each of the ascending `counts` in an interval of the stationary process."""
    process = model._as_markovian()
    matrices, log_factors = probabilities.count_matrices(process._rates().scaled(width), counts)
    return np.asarray(matrices.sum(axis=-1) @ process._time_shares() * np.exp(log_factors))
