"""Draw a model against its data, its residuals, or a timeline."""

from typing import Any

from numpy.typing import ArrayLike

from .._arrays import Floats
from ..fitting.figures import Panel
from ..fitting.problem import FitProblem
from ..fitting.registry import as_fit, family_of, problem_of
from ..fitting.result import Fit
from ..fitting.uncertainty.bootstrap import Bootstrap
from ..fitting.uncertainty.diagnosis import Diagnosis
from ..queues.queue import Queue
from ..queues.schedule import Schedule
from ..reliability.trees.tree import FaultTree
from ..runtime import Timeline
from . import fits, queues, service_levels, timelines, trees
from .drawing import figure_of

_MOST_REPLICATES = 200  # more would take longer, and hardly change a band


def plot(
    fit_or_model: Any,
    data: Any = None,
    *,
    bootstrap: Bootstrap | None = None,
    dead_time: float | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    wait: float | None = None,
    service: Any = None,
) -> Any:
    """Draw a model against its data, the residuals of a diagnosis, or a timeline. It needs the extra `plot`.

    Parameters
    ----------
    fit_or_model : object
        A `Fit`, whose history is drawn too; a model; a `Queue`; a `Schedule`; a `FaultTree`; or the result of
        `bootstrap`, `diagnose` or `record`.
    data : object, optional
        The data that were fitted. If the fitter takes two arrays, give the pair: (x, sizes), (states, durations) or
        (times, counts). For a `Queue` or a `Schedule`, a trace of gaps or `Counts`. For a `FaultTree`, the times to
        show. A `MultiState` without data is drawn as a diagram of its states.
    bootstrap : Bootstrap, optional
        Gives the fit's curves pointwise 95% bands.
    dead_time : float, optional
        For a bare `BivariateChain`: draw its apparent densities. A `Fit` already has its dead time.
    weights, entry : array_like, optional
        As for `fit_phase_type`. A fit knows those of its own data, unless it was loaded from a file.
    wait : float, optional
        For a `Queue`: also draw its service level at this wait, against the servers or in each step of its schedule.
    service : optional
        For a `Schedule` and its trace: the service times, with which the load is drawn under the servers.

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
    if isinstance(fit_or_model, Bootstrap):
        fit_or_model, bootstrap = fit_or_model.fit, fit_or_model
    fit = as_fit(fit_or_model)
    family = family_of(fit)
    takes_a_dead_time = family and "dead_time" in family.arguments_beside_data and fit is not fit_or_model
    if dead_time is not None and not (takes_a_dead_time and data is not None):
        raise ValueError("dead_time goes with a BivariateChain and its data; a fit knows its own")
    if wait is not None and not isinstance(fit_or_model, Queue):
        raise ValueError("wait goes with a Queue")
    if service is not None and not (isinstance(fit_or_model, Schedule) and data is not None):
        raise ValueError("service goes with a Schedule and its trace")
    if family:
        if data is None and hasattr(fit.model, "_diagram"):
            return figure_of([fit.model._diagram()], "", inches=(6.6, 4.4))
        if data is None:
            raise ValueError("plot needs the data to compare the model with")
        problem = problem_of(fit, data, weights=weights, entry=entry, dead_time=dead_time)
        return figure_of(*_panels_and_title(fit, problem, bootstrap))
    if isinstance(fit_or_model, Timeline):
        if data is not None:
            raise ValueError("a timeline is plotted without data")
        return timelines.figure(fit_or_model)
    if isinstance(fit_or_model, Queue):
        return figure_of(
            queues.panels(fit_or_model, data) + service_levels.of_a_queue(fit_or_model, wait), repr(fit_or_model)
        )
    if isinstance(fit_or_model, Schedule):
        return figure_of(service_levels.of_a_schedule(fit_or_model, data, service), "", inches=(6.6, 3.3))
    if isinstance(fit_or_model, FaultTree):
        return figure_of(trees.panels(fit_or_model, data), repr(fit_or_model).strip("<>"))
    if isinstance(fit_or_model, Diagnosis):
        failed = ", ".join(name for name, check in fit_or_model.checks.items() if not check.ok)
        return figure_of(fits.residual_panels(fit_or_model), f"Misfit in: {failed}" if failed else "No misfit shows")
    raise ValueError(f"plot takes a Fit, its model, a Queue, a FaultTree or a timeline, not {type(fit.model).__name__}")


def plot_with_residuals(fit: Fit, problem: FitProblem, bootstrap: Bootstrap | None, report: Diagnosis | None) -> Any:
    """Return the figure of the command `stoclib fit`: the fit against its data, and then its residuals."""
    panels, title = _panels_and_title(fit, problem, bootstrap)
    return figure_of(panels + (fits.residual_panels(report) if report else []), title)


def plot_replay(gaps: Floats, waits: Floats, queue: Queue | None = None, wait: float | None = None) -> Any:
    """Return a figure of the waits of a replayed trace, and of the service level of its `queue` at a `wait`."""
    staffing = service_levels.of_a_queue(queue, wait) if queue else []
    return figure_of(queues.replay_panels(gaps, waits) + staffing, f"{gaps.size} arrivals, replayed")


def _panels_and_title(fit: Fit, problem: FitProblem, bootstrap: Bootstrap | None) -> tuple[list[Panel], str]:
    if bootstrap is not None and not (isinstance(bootstrap, Bootstrap) and bootstrap.fit.model == fit.model):
        raise ValueError("bootstrap must be what stoclib.bootstrap returned for this fit")
    panels = problem.panels([fit.model, *(bootstrap.models[:_MOST_REPLICATES] if bootstrap else ())])
    if fit.n_iter > 1:
        panels.append(fits.history_panel(fit))
    return panels, problem.title(fit) if fit.n_samples else type(fit.model).__name__
