"""Panels that compare a reliability growth model with a log of faults."""

from typing import Any

import numpy as np

from ...fitting.figures import CURVE_POINTS, Bars, Curve, Panel, Points
from .fault_log import FaultLog


def panels(models: list[Any], log: FaultLog) -> list[Panel]:
    """Return the mean value function and the intensity. The model's curves go on a little beyond the log's end."""
    times = np.linspace(0, 1.15 * log.end, CURVE_POINTS)
    found = Points(log.times, np.cumsum(log.counts))
    mean_value = Curve(times, [model.mean_value(times) for model in models])
    counts: Any = log.counts
    edges = np.append(0, log.times)
    if log.has_failure_times:
        counts, edges = np.histogram(log.times, 25, (0, log.end))
    intensity = Curve(times[1:], [model.intensity(times[1:]) for model in models])  # it may be infinite at 0
    return [
        Panel("Mean value function", "time", "faults found", [found, mean_value]),
        Panel("Intensity", "time", "faults per unit of time", [Bars(edges, counts / np.diff(edges)), intensity]),
    ]
