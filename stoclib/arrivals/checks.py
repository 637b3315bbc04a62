"""Reasons not to take a fitted arrival process at face value."""

import math
from dataclasses import replace
from typing import Any

from ..fitting import checks
from ..fitting.options import Options
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.cluster import ClusterEvents
from ..hmm.events import Events
from ..runtime.remote import here_or_there

_LEAST_CORRECTION = 1.005  # of a mean, as a ratio
_MOST_CORRECTION = 1.25  # a larger difference has another cause
_ADVICE = "try more states, or if the trace is not stationary fit each regime by itself; look at stoclib.plot(fit, x)"


def reviewed(fit: Fit, events: Events, options: Options) -> Fit:
    """Return the fit of `events` with its grid and its warnings, and issue those."""
    messages = checks.notice(events.grid, "x") + gaps.zeros(events)
    if checks.is_finished(fit, options):
        fit = _at_the_pace_of_the_clock(fit, events, options)
        messages += checks.convergence(fit) + checks.below_the_grid(fit.model, events.grid)
        messages += _stationarity(fit.model, events) or _marginal(fit.model, events)
    return checks.announced(checks.on_grid(fit, events.grid), messages)


def _at_the_pace_of_the_clock(fit: Fit, events: Events, options: Options) -> Fit:
    """Scale a model to the mean that a coarse clock gives almost exactly.

    The likelihood takes each gap to begin anywhere in its tick, so it does not know that their errors cancel.
    """
    grid = events.grid
    if grid is None or grid.rounding != "clock" or grid.step < events.mean:
        return fit
    factor = fit.model.mean() / events.mean
    if not _LEAST_CORRECTION < max(factor, 1 / factor) < _MOST_CORRECTION:
        return fit
    model = fit.model._faster(factor)
    executor = None if isinstance(events, ClusterEvents) else options.executor
    return replace(fit, model=model, loglik=here_or_there(model._loglik_of, events, executor))


def _stationarity(model: Any, events: Events) -> list[str]:
    """At a maximum, the states that the trace visits have its mean. So the model's differs if it visits others."""
    values, counts = events.tally
    deviation = math.sqrt(counts @ (values / events.mean - 1) ** 2 / events.tally.size) * events.mean
    model_mean = model.mean()
    if not checks.is_far_from_the_mean(model_mean, events.mean, deviation, events.size, events.grid):
        return []
    means = f"the model's long-run mean gap is {model_mean:.4g}, but the data's is {events.mean:.4g}"
    if gaps.zeros(events):
        return [f"{means}; if the zeros come from a clock, give its tick as `resolution`, or fit them as batches"]
    return [
        f"the trace is not stationary, or too short to show its slowest changes: {means}; fit each regime by itself, "
        "or a longer trace"
    ]


def _marginal(model: Any, events: Events) -> list[str]:
    if gaps.zeros(events):  # no model has an atom there
        return []
    seen = checks.Survival.of(events.tally, events.grid)
    return checks.contradiction(seen, model._survival(seen.borders(events.grid)), _ADVICE)
