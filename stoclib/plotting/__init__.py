"""Draw a model against its data, or a timeline."""

import math
from typing import Any

from .._arrays import Floats
from .._extras import optional
from ..arrivals.erchmm import ERCHMM
from ..arrivals.map import BMAP, MAP
from ..arrivals.process import ArrivalProcess
from ..bivariate.chain import BivariateChain
from ..coarse.detection import Request
from ..counts.data import Counts
from ..fitting.result import Fit
from ..phase_type.distribution import PhaseType
from ..queues.queue import Queue
from ..reliability.software import SoftwareReliability
from ..runtime import Timeline
from ..stable.law import Stable
from . import distributions, processes, timelines, traffic
from .style import Panel

# Sizes in inches.
_PANEL_WIDTH = 4.4
_PANEL_HEIGHT = 3.3
_TITLE_HEIGHT = 0.3
_TIMELINE_WIDTH = 9.0
_TIMELINE_MARGINS = 1.2
_ROW_HEIGHT = 0.3
_MOST_COLUMNS = 3


def plot(fit_or_model: Any, data: Any = None) -> Any:
    """Return a matplotlib `Figure` that compares a model with `data`; for a `Fit`, with its history too.

    `data` is what was fitted. Where that is two arguments, give them as a pair: (x, sizes),
    (states, durations) or (times, counts). A timeline from `record` takes no data, and a `Queue` may take
    gaps to replay.
    """
    if isinstance(fit_or_model, Timeline):
        if data is not None:
            raise ValueError("a timeline is plotted without data")
        rows = timelines.rows_of(fit_or_model)
        figure = _figure(_TIMELINE_WIDTH, _TIMELINE_MARGINS + _ROW_HEIGHT * len(rows))
        timelines.draw(figure.add_subplot(), rows)
        return figure
    if isinstance(fit_or_model, Queue):
        return _grid(traffic.queue_panels(fit_or_model, data), repr(fit_or_model))

    model = fit_or_model.model if isinstance(fit_or_model, Fit) else fit_or_model
    request = Request.of("auto", "auto")
    if isinstance(fit_or_model, Fit) and fit_or_model.resolution:
        request = Request(fit_or_model.resolution, fit_or_model.rounding)
    is_traffic = isinstance(fit_or_model, Fit) and fit_or_model.calibration is not None
    panels = _panels(model, data, request, is_traffic)
    title = type(model).__name__
    if is_traffic:
        title += f" of {model._as_markovian().initial.size} states, fitted to the queues of the trace"
    elif isinstance(fit_or_model, Fit):
        title += f": log-likelihood {fit_or_model.loglik:.8g}, AIC {fit_or_model.aic:.8g}"
        if fit_or_model.n_iter > 1:
            panels.append(lambda axes: processes.history(axes, fit_or_model))
    return _grid(panels, title)


def plot_replay(gaps: Floats, waits: Floats) -> Any:
    """Return a figure of the waits of a replayed trace."""
    return _grid(traffic.replay_panels(gaps, waits), f"{gaps.size} arrivals, replayed")


def _panels(model: Any, data: Any, request: Request, is_traffic: bool) -> list[Panel]:
    if not isinstance(model, Stable | PhaseType | ArrivalProcess | BivariateChain | SoftwareReliability):
        raise ValueError(
            f"plot takes a Fit, a model that can be fitted, a Queue or a timeline, not {type(model).__name__}"
        )
    if data is None:
        raise ValueError("plot needs the data to compare the model with")
    if isinstance(model, ERCHMM | MAP) and isinstance(data, Counts):
        return traffic.count_panels(model, data)
    if isinstance(model, ERCHMM | MAP) and is_traffic:
        return traffic.trace_panels(model, data, request)
    if isinstance(model, Stable | PhaseType):
        return distributions.panels(model, data, request)
    if isinstance(model, ArrivalProcess):
        has_sizes = isinstance(model, BMAP) and isinstance(data, tuple)
        return processes.arrival_panels(model, data[0] if has_sizes else data, request)
    if isinstance(model, BivariateChain):
        return processes.dwell_panels(model, data)
    return processes.fault_panels(model, data)


def _grid(panels: list[Panel], title: str) -> Any:
    is_square = len(panels) == 2 * 2
    columns = 2 if is_square else min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure = _figure(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows + _TITLE_HEIGHT)
    figure.suptitle(title)
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index))
    return figure


def _figure(width: float, height: float) -> Any:
    return optional("matplotlib.figure", "plotting").Figure(figsize=(width, height), layout="constrained")
