"""Reasons not to take a fitted arrival process at face value."""

import math
from typing import Any

from ..fitting import checks
from ..fitting.messages import Message
from ..fitting.rounding import strays
from ..hmm import gaps
from ..hmm.events import Events

_ADVICE = "try more states, or if the trace is not stationary fit each regime by itself; look at stoclib.plot(fit, x)"
_DISPERSION_OF_COUNTS = (0.5, 4.0)  # the variance over the mean, which is 1 for Poisson counts


def problems(model: Any, events: Events) -> list[Message]:
    """Return the warnings for a finished fit."""
    misfit = _stationarity(model, events) or _marginal(model, events)
    cause = _counts_as_gaps(events) if misfit else []
    return cause + checks.below_the_grid(model, events.grid) + misfit


def _counts_as_gaps(events: Events) -> list[Message]:
    """Return a warning if the gaps are whole numbers that vary about as much as Poisson counts.

    Gaps from a coarse clock may do so too, so this is only offered as the cause of a misfit.
    """
    values, counts = events.value_counts
    if counts[values % 1 != 0].sum() > 0.01 * counts.sum():  # a few missing counts may have been interpolated
        return []
    mean = events.value_counts.mean
    variance = counts @ (values - mean) ** 2 / counts.sum()
    least, most = _DISPERSION_OF_COUNTS
    if not least * mean < variance < most * mean:
        return []
    text = (
        f"the values of x are whole numbers with a mean of {mean:.4g} and a variance of {variance:.4g}, like counts, "
        "but were taken as the gaps between arrivals; if they count the arrivals in intervals, give "
        "stoclib.Counts(x, width) to fit_map"
    )
    return [Message("counts-as-gaps", text)]


def _stationarity(model: Any, events: Events) -> list[Message]:
    """Return a warning if the model's long-run mean gap is far from the data's.

    At a maximum of the likelihood, the states that the trace visits reproduce its mean. So the model's mean differs
    only if, in the long run, it spends its time in other states.
    """
    values, counts = events.value_counts
    deviation = math.sqrt(counts @ (values / events.mean - 1) ** 2 / events.value_counts.size) * events.mean
    model_mean = model.mean()
    if not checks.is_far_from_the_mean(model_mean, events.mean, deviation, events.size, events.grid):
        return []
    means = f"the model's long-run mean gap is {model_mean:.4g}, but the data's is {events.mean:.4g}"
    if gaps.zeros(events):
        text = f"{means}; if the zeros come from a clock, give its tick as `resolution`, or fit them as batches"
        return [Message("misfit", text)]
    text = (
        f"the trace is not stationary, or too short to show its slowest changes: {means}; fit each regime by itself, "
        "or a longer trace"
    )
    return [Message("not-stationary", text)]


def _marginal(model: Any, events: Events) -> list[Message]:
    """Return a warning if the data contradict the model's marginal distribution of a gap."""
    if gaps.zeros(events):  # no model has an atom at zero
        return []
    seen = checks.Survival.of(strays.moved_to_the_grid(events.value_counts, events.grid), events.grid)
    return checks.contradiction(seen, model._survival(seen.borders(events.grid)), _ADVICE)
