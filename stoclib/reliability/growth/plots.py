"""Panels that compare a reliability growth model with a log of faults."""

from typing import Any

import numpy as np

from ...fitting.figures import CURVE_POINTS, Bars, Curve, Panel, Points
from .fault_log import FaultLog


def panels(models: list[Any], log: FaultLog) -> list[Panel]:
    """Return the mean value function and the intensity. The model's curves go on a little beyond the log's end.

    The faults found, in the data and in the model, leave out the unknown periods.
    """
    times = np.linspace(0, 1.15 * log.end, CURVE_POINTS)
    found = Points(log.times, np.cumsum(log.counts))
    mean_value = Curve(times, [log.expected_found(model, times) for model in models])
    edges = np.union1d(log.starts, log.times)
    counts: Any = np.full(edges.size - 1, np.nan)  # an unknown period gets no bar
    if log.has_failure_times:
        counts, edges = np.histogram(log.times, 25, (0, log.end))
    else:
        counts[np.searchsorted(edges, log.starts)] = log.counts
    intensity = Curve(times[1:], [model.intensity(times[1:]) for model in models])  # it may be infinite at 0
    label = "faults found in the known periods" if log.unknown.size else "faults found"
    return [
        Panel("Mean value function", "time", label, [found, mean_value]),
        Panel("Intensity", "time", "faults per unit of time", [Bars(edges, counts / np.diff(edges)), intensity]),
    ]
