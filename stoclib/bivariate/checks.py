"""Checks of a bivariate chain's records, and warnings about its fit."""

import numpy as np

from .._arrays import Floats, Ints
from ..fitting import checks
from ..fitting.messages import Message
from ..hmm.dwell import Records
from ..numerics import markov
from .chain import BivariateChain
from .panel_family import STATES

_WINDOWS = np.array([1.05, 1.25, 1.5, 2.0])  # their upper ends, as multiples of the shortest dwell


def check_every_state_is_seen(paths: list[Ints], records: Records, states: int) -> None:
    """Refuse records in which some observable state never occurs."""
    seen = np.bincount(records.pairs[:, 0], minlength=states)
    if seen.all():
        return
    missing = int(seen.argmin())
    message = f"state {missing} is never seen in any row: states must be numbered from 0 to {seen.size - 1}"
    for path in paths:
        if path.max() > missing:
            row = np.argmax(path > missing)
            raise ValueError(f"{message}; row {row} has state {path[row]}")
    raise ValueError(message)


def sharp_stop(states: Ints, lengths: Floats) -> list[Message]:
    """Warn if complete dwells, which were fitted without a dead time, appear to have one.

    The sign is a sharp lower limit: some window that begins at the shortest dwell holds at least 30 dwells, and its
    lower half holds almost as many as its upper half.
    """
    for state in np.unique(states).tolist():
        in_state = lengths[(states == state) & (lengths > 0)]
        shortest = in_state.min(initial=np.inf)
        near = in_state[in_state < _WINDOWS[-1] * shortest, None] / shortest
        inside = (near < _WINDOWS).sum(axis=0)
        lower = (near < (1 + _WINDOWS) / 2).sum(axis=0)
        if ((inside >= 30) & (lower >= 0.42 * inside)).any():
            advice = f"give dead_time={_rounded_down(lengths[lengths > 0].min()):g} (--dead-time)"
            if states.max() >= STATES:
                advice = "dead_time corrects that for two states"
            text = (
                f"the dwells in state {state} stop sharply at {shortest:.4g}, so briefer ones were probably missed, "
                f"and the rates are then too slow; {advice}"
            )
            return [Message("missed-dwells", text)]
    return []


def unseen_rates(model: BivariateChain, dead_time: float) -> list[Message]:
    """Warn if the model has a state so brief, compared with the dead time, that the record can hardly show it."""
    fastest = float(markov.off_diagonal(model.generator).sum(axis=1).max())
    if not fastest * dead_time > 30.0:  # jumps per dead time
        return []
    text = (
        f"the fastest rates are not identified: a state lasts {1 / fastest:.3g} on average, far under the dead time; "
        "rely only on the slower ones, or fit fewer states"
    )
    return [Message("not-identified", text)]


def stationarity(model: BivariateChain, all_states: Ints, all_lengths: Floats, is_complete: Ints) -> list[Message]:
    """Warn if the model's long-run mean dwell in a state is far from the observed time there per jump out of it."""
    jumps = np.bincount(all_states[is_complete], minlength=model._sizes.size)
    _, exits = model._inner_and_exits()
    stationary = model.stationary()
    shares = np.bincount(model._observable_states, stationary)
    flows = np.bincount(model._observable_states, stationary * exits.sum(axis=1))
    for state in np.flatnonzero((jumps >= 10) & (flows > 0)).tolist():  # fewer dwells give no usable mean
        in_state = all_lengths[all_states == state]
        mean = in_state.sum() / jumps[state]
        model_mean = shares[state] / flows[state]
        if checks.is_far_from_the_mean(model_mean, mean, in_state.std(), in_state.size, None):
            text = (
                f"the record is not stationary, or too short to show its slowest changes: the model's long-run mean "
                f"dwell in state {state} is {model_mean:.4g}, but the data's is {mean:.4g}; fit each regime by itself, "
                "or a longer record"
            )
            return [Message("not-stationary", text)]
    return []


def _rounded_down(value: float) -> float:
    """Round down to three significant digits."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(np.floor(value / unit * (1 + 1e-9)) * unit)
