"""Reasons not to take a fitted bivariate chain at face value."""

import numpy as np

from .._arrays import Floats, Ints
from ..fitting import checks
from ..fitting.messages import Message
from ..numerics import markov
from .chain import BivariateChain
from .panel_family import STATES

_FEWEST_DWELLS = 10  # of a state, for its mean to be compared
# Dwells stop sharply if a window that begins at the least is crowded, and its lower half about as full as the upper.
_WINDOWS = np.array([1.05, 1.25, 1.5, 2.0])  # their ends, as multiples of the least
_CROWD = 30
_LOWER_SHARE = 0.42
_HARDLY_SEEN = 30.0  # jumps in a dead time


def sharp_stop(states: Ints, lengths: Floats) -> list[Message]:
    """Check complete dwells, fitted without a dead time, for one."""
    for state in np.unique(states).tolist():
        own = lengths[(states == state) & (lengths > 0)]
        least = own.min(initial=np.inf)
        near = own[own < _WINDOWS[-1] * least, None] / least
        inside = (near < _WINDOWS).sum(axis=0)
        lower = (near < (1 + _WINDOWS) / 2).sum(axis=0)
        if ((inside >= _CROWD) & (lower >= _LOWER_SHARE * inside)).any():
            advice = f"give dead_time={_rounded_down(lengths[lengths > 0].min()):g} (--dead-time)"
            if states.max() >= STATES:
                advice = "dead_time corrects that for two states"
            text = (
                f"the dwells in state {state} stop sharply at {least:.4g}, so briefer ones were probably missed, and "
                f"the rates are then too slow; {advice}"
            )
            return [Message("missed-dwells", text)]
    return []


def unseen_rates(model: BivariateChain, dead_time: float) -> list[Message]:
    """Check a model for states that the record can hardly show."""
    fastest = float(markov.off_diagonal(model.generator).sum(axis=1).max())
    if not fastest * dead_time > _HARDLY_SEEN:
        return []
    text = (
        f"the fastest rates are not identified: a state lasts {1 / fastest:.3g} on average, far under the dead time; "
        "rely only on the slower ones, or fit fewer states"
    )
    return [Message("not-identified", text)]


def stationarity(model: BivariateChain, all_states: Ints, all_lengths: Floats, is_complete: Ints) -> list[Message]:
    """Compare each state's mean dwell in the long run with the time spent there, per jump out of it."""
    jumps = np.bincount(all_states[is_complete], minlength=model._sizes.size)
    _, exits = model._inner_and_exits()
    stationary = model.stationary()
    shares = np.bincount(model._observable_states, stationary)
    flows = np.bincount(model._observable_states, stationary * exits.sum(axis=1))
    for state in np.flatnonzero((jumps >= _FEWEST_DWELLS) & (flows > 0)).tolist():
        own = all_lengths[all_states == state]
        mean = own.sum() / jumps[state]
        model_mean = shares[state] / flows[state]
        if checks.is_far_from_the_mean(model_mean, mean, own.std(), own.size, None):
            text = (
                f"the record is not stationary, or too short to show its slowest changes: the model's long-run mean "
                f"dwell in state {state} is {model_mean:.4g}, but the data's is {mean:.4g}; fit each regime by itself, "
                "or a longer record"
            )
            return [Message("not-stationary", text)]
    return []


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(np.floor(value / unit * (1 + 1e-9)) * unit)
