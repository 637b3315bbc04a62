"""Reasons not to take a fitted arrival process at face value."""

import math
from typing import Any

from ..fitting import checks
from ..fitting.messages import Message
from ..hmm import gaps
from ..hmm.events import Events

_ADVICE = "try more states, or if the trace is not stationary fit each regime by itself; look at stoclib.plot(fit, x)"


def problems(model: Any, events: Events) -> list[Message]:
    """Return the warnings for a finished fit."""
    return checks.below_the_grid(model, events.grid) + (_stationarity(model, events) or _marginal(model, events))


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
    seen = checks.Survival.of(events.value_counts, events.grid)
    return checks.contradiction(seen, model._survival(seen.borders(events.grid)), _ADVICE)
