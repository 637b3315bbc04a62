"""Draw a model against its data, its residuals, or a timeline."""

from typing import Any

from .._arrays import Floats
from ..fitting.figures import Panel
from ..fitting.result import Fit
from ..fitting.uncertainty.bootstrap import Bootstrap
from ..fitting.uncertainty.diagnosis import Diagnosis
from ..queues.queue import Queue
from ..reliability.trees.tree import FaultTree
from ..runtime import Timeline
from . import fits, queues, timelines, trees
from .drawing import figure_of

_MOST_REPLICATES = 200  # more would take longer, and hardly change a band


def plot(
    fit_or_model: Any, data: Any = None, *, bootstrap: Bootstrap | None = None, dead_time: float | None = None
) -> Any:
    """Draw a model against its data, the residuals of a diagnosis, or a timeline. It needs the extra `plot`.

    Parameters
    ----------
    fit_or_model : object
        A `Fit`, whose history is drawn too; a model; a `Queue`; a `FaultTree`; or the result of `bootstrap`,
        `diagnose` or `record`.
    data : object, optional
        The data that were fitted. If the fitter takes two arrays, give the pair: (x, sizes), (states, durations) or
        (times, counts). For a `Queue`, inter-arrival times to replay. For a `FaultTree`, the times to show.
    bootstrap : Bootstrap, optional
        Gives the fit's curves pointwise 95% bands.
    dead_time : float, optional
        For a bare `BivariateChain`: draw its apparent densities. A `Fit` already has its dead time.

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
    >>> lifetimes = np.random.default_rng(0).exponential(2.0, 400)
    >>> stoclib.plot(stoclib.fit_phase_type(lifetimes, 1), lifetimes).savefig("fit.png")
    """
    if dead_time is not None:
        return figure_of(*_panels_and_title(fit_or_model, data, bootstrap, dead_time))
    if isinstance(fit_or_model, Timeline):
        if data is not None:
            raise ValueError("a timeline is plotted without data")
        return timelines.figure(fit_or_model)
    if isinstance(fit_or_model, Queue):
        return figure_of(queues.panels(fit_or_model, data), repr(fit_or_model))
    if isinstance(fit_or_model, FaultTree):
        return figure_of(trees.panels(fit_or_model, data), repr(fit_or_model).strip("<>"))
    if isinstance(fit_or_model, Diagnosis):
        failed = ", ".join(name for name, check in fit_or_model.checks.items() if not check.ok)
        return figure_of(fits.residual_panels(fit_or_model), f"Misfit in: {failed}" if failed else "No misfit shows")
    if isinstance(fit_or_model, Bootstrap):
        return figure_of(*_panels_and_title(fit_or_model.fit, data, fit_or_model))
    return figure_of(*_panels_and_title(fit_or_model, data, bootstrap))


def plot_with_residuals(fit: Fit, data: Any, bootstrap: Bootstrap | None, report: Diagnosis | None) -> Any:
    """Return the figure of the command `stoclib fit`: the fit against its data, and then its residuals."""
    panels, title = _panels_and_title(fit, data, bootstrap)
    return figure_of(panels + (fits.residual_panels(report) if report else []), title)


def plot_replay(gaps: Floats, waits: Floats) -> Any:
    """Return a figure of the waits of a replayed trace."""
    return figure_of(queues.replay_panels(gaps, waits), f"{gaps.size} arrivals, replayed")


def _panels_and_title(
    fit_or_model: Any, data: Any, bootstrap: Bootstrap | None, dead_time: float | None = None
) -> tuple[list[Panel], str]:
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    model = fit.model if fit else fit_or_model
    if bootstrap is not None and not (isinstance(bootstrap, Bootstrap) and bootstrap.fit.model == model):
        raise ValueError("bootstrap must be what stoclib.bootstrap returned for this fit")
    panels = _family_panels([model, *(bootstrap.models[:_MOST_REPLICATES] if bootstrap else ())], data, fit, dead_time)
    title = type(model).__name__
    if fit and fit.calibration is not None:
        title += f" of {model._as_markovian().initial.size} states, fitted to the queues of the trace"
    elif fit:
        title += f": log-likelihood {fit.loglik:.8g}, AIC {fit.aic:.8g}"
        if fit.n_iter > 1:
            panels.append(fits.history_panel(fit))
    return panels, title


def _family_panels(models: list[Any], data: Any, fit: Fit | None, dead_time: float | None) -> list[Panel]:
    """Parse the data for the model's family, and return that family's panels."""
    from dataclasses import replace

    from .. import BMAP, BivariateChain, Counts, Grouped, PhaseType, SoftwareReliability, Stable
    from ..arrivals import plots as arrivals
    from ..arrivals.counts import plots as counts
    from ..arrivals.process import ArrivalProcess
    from ..bivariate import missed, observations
    from ..bivariate import plots as bivariate
    from ..fitting.rounding.grid import Grid
    from ..fitting.uncertainty.arrivals import pair
    from ..hmm.events import split_records
    from ..phase_type import plots as phase_type
    from ..phase_type.data import Observations
    from ..queues.traffic import plots as traffic
    from ..reliability.growth import plots as growth
    from ..reliability.growth.fault_log import FaultLog
    from ..stable import plots as stable

    model = models[0]
    settings = (fit.settings if fit else None) or {}
    if dead_time is not None:
        if not isinstance(model, BivariateChain) or data is None or fit or len(models) > 1:
            raise ValueError("dead_time goes with a BivariateChain and its data; a fit knows its own")
        settings = {"dead_time": missed.checked_dead_time(dead_time, model._sizes.size)}
    if not isinstance(model, Stable | PhaseType | ArrivalProcess | BivariateChain | SoftwareReliability):
        raise ValueError(f"plot takes a Fit, its model, a Queue, a FaultTree or a timeline, not {type(model).__name__}")
    if data is None:
        raise ValueError("plot needs the data to compare the model with")
    grid = Grid(fit.resolution, fit.rounding or "nearest") if fit and fit.resolution else None
    if fit and fit.calibration is not None:
        return traffic.panels(models, data)
    if isinstance(model, Stable):
        return stable.panels(models, data, grid)
    if isinstance(model, PhaseType) and isinstance(data, Grouped):
        return phase_type.grouped_panels(models, data)
    if isinstance(model, PhaseType):
        lifetimes = Observations.of(data, **((fit._beside_data if fit else None) or {}))
        return phase_type.panels(models, replace(lifetimes, grid=grid or lifetimes.grid))
    if isinstance(model, ArrivalProcess):
        if isinstance(data, Counts) and not isinstance(model, BMAP):
            return counts.panels(models, data)
        gaps = data[0] if isinstance(model, BMAP) and isinstance(data, tuple) else data
        return arrivals.panels(models, [trace for trace, _ in split_records(gaps, "data")], grid)
    if isinstance(model, BivariateChain):
        states, durations = pair(data, "(states, durations)")
        records, paths = observations.dwell_records(states, durations, model._sizes.size)
        dwells = observations.all_dwells(paths, records.events.times, settings.get("complete", False))
        return bivariate.panels(models, *dwells, settings.get("dead_time", 0.0))
    return growth.panels(models, FaultLog.of_data(data, settings.get("end")))
