"""What to tell the user about recordings of dwells: why a model cannot be used, and how they seem to have been made."""

from collections.abc import Sequence

import numpy as np

from ..bivariate import checks
from ..bivariate.panel_family import STATES
from ..fitting.messages import Message
from .dwell_layout import Layout
from .dwell_passes import ExactPass, Mechanism, pass_over
from .dwell_recording import Recording

_FOR_BURSTS = "give the critical_time, as Dwells.cut does"
_FOR_FRAMES = ". That is for fit_bivariate: give fit_multistate the frames as Visits"


def require_known_states(recording: Recording, layout: Layout, whose: str) -> None:
    """Refuse a recording that the model's observable states do not match. `whose` names it."""
    labels = layout.labels.tolist()
    is_unknown = ~np.isin(recording.states, labels)
    if is_unknown.any():
        dwell = int(is_unknown.argmax())
        raise ValueError(
            f"{recording.place(dwell)} of {whose} has state {recording.states[dwell]}, but the model's states are "
            f"seen as {labels}"
        )
    if (recording.dead_time or recording.critical_time) and labels != list(range(STATES)):
        raise ValueError(
            f"a dead_time or a critical_time is for two observable states, 0 for shut and 1 for open, but the model's "
            f"states are seen as {labels}"
        )


def require_a_likelihood(recording: Recording, mechanism: Mechanism, whose: str) -> None:
    """Raise an error that says why a recording has no likelihood, if it has none."""
    layout = mechanism.layout
    on_devices = pass_over(recording, layout)
    fastest = np.abs(mechanism.generator).max()
    if not fastest <= on_devices.fastest_rate:
        raise ValueError(
            f"a state of the model is left at the rate {fastest:.3g}, but the limit for {whose} is "
            f"{on_devices.fastest_rate:.3g}: are the rates in the unit of the durations?"
        )
    if on_devices.run(mechanism.generator[None], wants_gradient=False)[0].loglik > -np.inf:
        return
    at = f", at the covariates {dict(recording.covariates)}" if recording.covariates else ""
    if not isinstance(on_devices, ExactPass):
        raise ValueError(
            f"the model cannot make the dwells of {whose}{at}: some jump that they need has no link, or the rates are "
            "so fast that no dwell would outlast the dead time"
        )
    record, dwell = on_devices.first_impossible(mechanism.generator)
    dwell = recording.firsts[record] + min(dwell, recording.counts[record] - 1)
    goal = "out of it" if recording.is_last[dwell] else f"to state {recording.states[dwell + 1]}"
    raise ValueError(
        f"{recording.place(dwell)} of {whose} is in state {recording.states[dwell]}, and the model forbids the jump "
        f"{goal}{at}"
    )


def signs_of_recording(recordings: Sequence[Recording], layout: Layout) -> list[Message]:
    """Warn if the dwells show a dead time or a critical time that was not given. Conditions are pooled."""
    messages = []
    for dead_time in dict.fromkeys(each.dead_time for each in recordings):
        alike = [each for each in recordings if each.dead_time == dead_time]
        states = np.concatenate([each.states[each.is_complete] for each in alike])
        lengths = np.concatenate([each.lengths[each.is_complete] for each in alike])
        is_exponential = bool(layout.sizes.max() == 1 and len(alike) == 1 and not alike[0].critical_time)
        if states.size:
            messages += checks.shortest_dwells(states, lengths, dead_time, is_exponential)
    for each in recordings:
        if not each.critical_time and each.is_complete.any():
            messages += checks.longest_dwells(each.states, each.lengths, each.is_complete, each.counts, _FOR_BURSTS)
    first_of_each = {message.code: message for message in reversed(messages)}
    if filmed := first_of_each.get("filmed"):
        first_of_each["filmed"] = Message("filmed", filmed + _FOR_FRAMES * ("method='sampled'" in filmed))
    return list(first_of_each.values())
