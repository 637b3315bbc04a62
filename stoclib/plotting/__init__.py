"""Draw a model against its data, its residuals, or a timeline."""

import io
import math
from functools import partial
from typing import Any

from .._arrays import Floats
from .._extras import optional
from ..arrivals.counts.data import Counts
from ..arrivals.erchmm import ERCHMM
from ..arrivals.map import BMAP, MAP
from ..arrivals.process import ArrivalProcess
from ..bivariate.chain import BivariateChain
from ..bivariate.missed import checked_dead_time
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from ..fitting.uncertainty.bootstrap import Bootstrap
from ..fitting.uncertainty.diagnosis import Diagnosis
from ..phase_type.distribution import PhaseType
from ..queues.queue import Queue
from ..reliability.growth.fault_log import FaultLog
from ..reliability.growth.software import SoftwareReliability
from ..reliability.trees.tree import FaultTree
from ..runtime import Timeline
from ..stable.law import Stable
from . import distributions, processes, residuals, timelines, traffic, trees
from .style import Panel

# Sizes in inches.
_PANEL_WIDTH = 4.4
_PANEL_HEIGHT = 3.3
_TITLE_HEIGHT = 0.3
_TIMELINE_WIDTH = 9.0
_TIMELINE_MARGINS = 1.2
_ROW_HEIGHT = 0.3
_MOST_COLUMNS = 3
_MOST_REPLICATES = 200  # that make a band


def plot(
    fit_or_model: Any, data: Any = None, *, bootstrap: Bootstrap | None = None, dead_time: float | None = None
) -> Any:
    """Draw a model against its data, the residuals of a diagnosis, or a timeline. It needs the extra `plot`.

    Parameters
    ----------
    fit_or_model : object
        A `Fit`, which shows its history too; a model; a `Queue`; a `FaultTree`; or what `bootstrap`, `diagnose` or
        `record` gave.
    data : object, optional
        What was fitted. Where that is two arguments, give the pair: (x, sizes), (states, durations) or (times, counts).
        A `Queue` may take gaps to replay, and a `FaultTree` times.
    bootstrap : Bootstrap, optional
        Gives the fit's curves pointwise 95% bands.
    dead_time : float, optional
        For a bare `BivariateChain`: draw its apparent densities. A fit knows its own.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`; a notebook shows it.

    Raises
    ------
    ValueError
        If the data are missing, or not of the model's kind.
    ImportError
        Without matplotlib.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lives = np.random.default_rng(0).exponential(2.0, 400)
    >>> stoclib.plot(stoclib.fit_phase_type(lives, 1), lives).savefig("fit.png")
    """
    if dead_time is not None:
        if not isinstance(fit_or_model, BivariateChain) or data is None or bootstrap is not None:
            raise ValueError("dead_time goes with a BivariateChain and its data; a fit knows its own")
        dead_time = checked_dead_time(dead_time, fit_or_model._sizes.size)
        return _grid(processes.dwell_panels([fit_or_model], data, dead_time, complete=False), "BivariateChain")
    if isinstance(fit_or_model, Timeline):
        if data is not None:
            raise ValueError("a timeline is plotted without data")
        rows = timelines.rows_of(fit_or_model)
        figure = _figure(_TIMELINE_WIDTH, _TIMELINE_MARGINS + _ROW_HEIGHT * len(rows))
        timelines.draw(figure.add_subplot(), rows)
        return figure
    if isinstance(fit_or_model, Queue):
        return _grid(traffic.queue_panels(fit_or_model, data), repr(fit_or_model))
    if isinstance(fit_or_model, FaultTree):
        return _grid(trees.panels(fit_or_model, data), repr(fit_or_model).strip("<>"))
    if isinstance(fit_or_model, Diagnosis):
        failed = ", ".join(name for name, check in fit_or_model.checks.items() if not check.ok)
        return _grid(residuals.panels(fit_or_model), f"Misfit in: {failed}" if failed else "No misfit shows")
    if isinstance(fit_or_model, Bootstrap):
        return _grid(*_panels_and_title(fit_or_model.fit, data, fit_or_model))
    return _grid(*_panels_and_title(fit_or_model, data, bootstrap))


def plot_with_residuals(fit: Fit, data: Any, bootstrap: Bootstrap | None, report: Diagnosis | None) -> Any:
    """Return one figure of all that `stoclib fit` has found."""
    panels, title = _panels_and_title(fit, data, bootstrap)
    return _grid(panels + (residuals.panels(report) if report else []), title)


def plot_replay(gaps: Floats, waits: Floats) -> Any:
    """Return a figure of the waits of a replayed trace."""
    return _grid(traffic.replay_panels(gaps, waits), f"{gaps.size} arrivals, replayed")


def _panels_and_title(fit_or_model: Any, data: Any, bootstrap: Bootstrap | None) -> tuple[list[Panel], str]:
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    model = fit.model if fit else fit_or_model
    if not isinstance(model, Stable | PhaseType | ArrivalProcess | BivariateChain | SoftwareReliability):
        raise ValueError(f"plot takes a Fit, its model, a Queue, a FaultTree or a timeline, not {type(model).__name__}")
    if data is None:
        raise ValueError("plot needs the data to compare the model with")
    if bootstrap is not None and not (isinstance(bootstrap, Bootstrap) and bootstrap.fit.model == model):
        raise ValueError("bootstrap must be what stoclib.bootstrap returned for this fit")
    panels = _panels([model, *(bootstrap.models[:_MOST_REPLICATES] if bootstrap else ())], data, fit)
    title = type(model).__name__
    if fit and fit.calibration is not None:
        title += f" of {fit.model._as_markovian().initial.size} states, fitted to the queues of the trace"
    elif fit:
        title += f": log-likelihood {fit.loglik:.8g}, AIC {fit.aic:.8g}"
        if fit.n_iter > 1:
            panels.append(lambda axes: processes.history(axes, fit))
    return panels, title


def _panels(models: list[Any], data: Any, fit: Fit | None) -> list[Panel]:
    model = models[0]
    request = Request(fit.resolution, fit.rounding) if fit and fit.resolution else Request.of("auto", "auto")
    if isinstance(model, ERCHMM | MAP) and isinstance(data, Counts):
        return traffic.count_panels(models, data)
    if fit and fit.calibration is not None:
        return traffic.trace_panels(models, data, request)
    if isinstance(model, Stable | PhaseType):
        return distributions.panels(models, data, request)
    if isinstance(model, ArrivalProcess):
        has_sizes = isinstance(model, BMAP) and isinstance(data, tuple)
        return processes.arrival_panels(models, data[0] if has_sizes else data, request)
    settings = (fit.settings if fit else None) or {}
    if isinstance(model, BivariateChain):
        return processes.dwell_panels(models, data, settings.get("dead_time", 0.0), settings.get("complete", False))
    return processes.fault_panels(models, FaultLog.of_data(data, settings.get("end")))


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
    figure = optional("matplotlib.figure", "plotting").Figure(figsize=(width, height), layout="constrained")
    figure._repr_png_ = partial(_as_png, figure)  # a notebook knows how to show a figure only once pyplot has made one
    return figure


def _as_png(figure: Any) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
