"""Checks of a bivariate chain's records, and warnings about its fit."""

from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting import checks
from ..fitting.messages import Message
from ..hmm.dwell import Records
from ..numerics import markov
from . import frames, sharp_stop
from .chain import BivariateChain
from .panel_family import STATES

_NOTABLE_SHARE = 0.02  # of a state's dwells in the first frame; the rates are off by about as much
_CROWDED_SHARE = 0.1  # of a state's dwells at a dead time of several frames
_MANY_DWELLS = 30  # of a single frame are notable, however long the record
_TOP_COUNTS = (5, 10, 20, 50)  # so many of the longest dwells are compared with nine times as many below them
_HAZARD_GROWTH = 1.5  # the factor by which the hazard may rise between those groups, as that of phases in series does
_SIGNIFICANT = 10.0  # a log-likelihood ratio that chance exceeds once in 100,000 times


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


def shortest_dwells(states: Ints, lengths: Floats, dead_time: float, is_exponential: bool = False) -> list[Message]:
    """Warn if the shortest complete dwells show frames or a dead time that the fit did not allow for.

    `is_exponential` says that the model has one hidden state in each observable one.
    """
    states, lengths = states[lengths > 0], lengths[lengths > 0]
    film = frames.find(states, lengths)
    if film is None:
        return _missed_dwells(states, lengths, dead_time, is_exponential)
    stop = sharp_stop.in_frames(states, frames.counted(lengths, film.interval))
    if stop is None and film.fewest == 1:
        is_notable = film.dwells >= 10 and film.share >= _NOTABLE_SHARE
        if not (is_notable or (film.dwells >= _MANY_DWELLS and not dead_time)):
            return _missed_dwells(states, lengths, dead_time, is_exponential)
        effect = "dead_time does not describe that" if dead_time else "the rates are too slow"
        text = (
            f"the dwells are whole frames of {film.interval:.6g}, and {film.share:.0%} of one state's last a single "
            f"frame: jumps between frames were missed, and {effect}; give method='sampled' and "
            f"interval={film.interval:.6g} (--interval), without dead_time or complete"
        )
        return [Message("filmed", text)]
    fewest = stop.length if stop else film.fewest
    excess = dead_time / film.interval - (fewest - 0.5)  # in frames; a longer dwell usually covers the fewest frames
    if abs(excess) <= 0.25:
        return []
    if excess > 0 and (film.share < _CROWDED_SHARE or states.max() >= STATES):
        return []
    if excess > 0 or stop:
        return [_merged_frames(states, lengths, film.interval, fewest, "")]
    return _missed_dwells(states, lengths, dead_time, is_exponential)


def shortest_frames(states: Ints, lengths: Floats, interval: float) -> list[Message]:
    """Warn if the complete dwells of a film show a longer interval than the given one, or lack the briefest dwells."""
    states, lengths = states[lengths > 0], lengths[lengths > 0]
    film = frames.find(states, lengths)
    is_coarser = film is not None and film.interval > 1.5 * interval
    seen_interval = film.interval if film and is_coarser else interval
    if stop := sharp_stop.in_frames(states, frames.counted(lengths, seen_interval)):
        return [_merged_frames(states, lengths, seen_interval, stop.length, ", in place of method and interval")]
    if not is_coarser:
        return []
    text = (
        f"the dwells are whole frames of {seen_interval:.6g}, which is {seen_interval / interval:.0f} times the given "
        f"interval, so the rates are too slow; give interval={seen_interval:.6g} (--interval)"
    )
    return [Message("filmed", text)]


def longest_dwells(states: Ints, lengths: Floats, is_complete: Any, sizes: Ints, advice: str = "") -> list[Message]:
    """Warn if the dwells of a state stop at a greatest value, as in bursts that were cut at a critical shut time.

    The first three arguments are (dwell,), for all records together. `sizes` is the number of dwells in each record.
    `advice` says how else to fit bursts.
    """
    firsts = np.cumsum(sizes) - sizes
    longest_record = np.add.reduceat(lengths, firsts).max()
    between_bursts = _state_between_bursts(states, lengths, is_complete, sizes)
    for state in np.flatnonzero(np.bincount(states[is_complete])).tolist():
        in_state = lengths[(states == state) & is_complete]
        greatest = in_state.max()
        longest_censored = lengths[(states == state) & ~is_complete].max(initial=0.0)
        if longest_censored >= greatest:  # the likelihood knows of longer dwells
            continue
        if state == between_bursts:
            sign = f"all {sizes.size} records begin and end in the other state"
        elif 2 * greatest < longest_record and _crowd_at_the_top(in_state):
            sign = f"{np.count_nonzero(in_state > 0.9 * greatest)} of {in_state.size} lie within 10% of it"
        else:
            continue
        closing = f"end each burst with a row in state {state} as long as the critical time, and leave out complete"
        text = (
            f"the dwells in state {state} stop at a greatest value, {greatest:.4g}, and {sign}: if the record was cut "
            "into bursts at longer dwells, the rates into and out of that state's slow part are wrong; fit the whole "
            f"record, with its long dwells, or {advice or closing}"
        )
        return [Message("truncated-dwells", text)]
    return []


def _state_between_bursts(states: Ints, lengths: Floats, is_complete: Any, sizes: Ints) -> int | None:
    """Return the one of two states in which no record begins or ends, if chance cannot explain that."""
    lasts = np.cumsum(sizes) - 1
    outer = int(states[0])
    if states.max() >= STATES or np.unique(sizes).size < 3:  # a set number of jumps also sets the last state
        return None
    if (states[lasts] != outer).any() or (states[lasts - sizes + 1] != outer).any():
        return None
    share_of_time = lengths[states == outer].sum() / lengths.sum()
    chance_of_ending_there = 0.5 if is_complete[-1] else share_of_time
    return 1 - outer if chance_of_ending_there**sizes.size < np.exp(-2 * _SIGNIFICANT) else None


def _crowd_at_the_top(lengths: Floats) -> bool:
    """Return whether the longest dwells lie much closer together than an exponential tail allows.

    In such a tail, k times the distance from the k-th longest to the next is exponential, with the same mean for all k.
    """
    most = min(10 * _TOP_COUNTS[-1], lengths.size // 2)
    if most < 10 * _TOP_COUNTS[0]:
        return False
    descending = np.sort(np.partition(lengths, -most - 1)[-most - 1 :])[::-1]
    distances = -np.diff(descending)
    spacings = np.arange(1, most + 1) * distances
    step = distances[distances > 1e-6 * descending[0]].min(initial=descending[0])  # rounding hides this much in a tie
    for count in _TOP_COUNTS:
        if 10 * count > most:
            break
        top = _HAZARD_GROWTH * (spacings[:count].mean() + step)
        rest = spacings[count : 10 * count].mean()
        if top < rest and count * (10 * np.log((top + 9 * rest) / 10 / rest) - np.log(top / rest)) > _SIGNIFICANT:
            return True
    return False


def _missed_dwells(states: Ints, lengths: Floats, dead_time: float, is_exponential: bool) -> list[Message]:
    """Warn if complete dwells appear to have a longer dead time than the given one, which may be 0."""
    stop = sharp_stop.find(states, lengths, dead_time, is_exponential)
    if stop is None:
        return []
    is_just_under = (lengths < stop.length) & (lengths > 0.98 * stop.length)  # in another state, so no stray
    least = lengths[is_just_under].min(initial=stop.length)
    given = f", above the dead_time of {dead_time:g}" if dead_time else ""
    text = (
        f"the dwells in state {stop.state} stop sharply at {least:.4g}{given}, so briefer ones were probably missed, "
        f"and the rates are then too slow; {_dead_time_advice(states, lengths, _rounded_down(least), '')}"
    )
    if is_exponential:
        text += "; if none were missed, the dwells are not exponential, so fit more hidden states"
    return [Message("missed-dwells", text)]


def _merged_frames(states: Ints, lengths: Floats, interval: float, fewest: float, instead: str) -> Message:
    """Return the warning for a film whose dwells of under `fewest` frames were removed."""
    advice = _dead_time_advice(states, lengths, (fewest - 0.5) * interval, f", which is half a frame less{instead}")
    text = (
        f"the dwells are whole frames of {interval:.6g}, and stop sharply at {fewest:g} frames: briefer ones were "
        f"probably removed; {advice}"
    )
    return Message("filmed", text)


def _dead_time_advice(states: Ints, lengths: Floats, dead_time: float, remark: str) -> str:
    """Return how to fit with this dead time, which no dwell may be under."""
    if states.max() >= STATES:
        return "dead_time corrects that for two states"
    advice = f"give dead_time={dead_time:.6g} (--dead-time){remark}"
    strays = np.count_nonzero(lengths < dead_time * (1 - 1e-6))
    if not strays:
        return advice
    which = "the 1 dwell" if strays == 1 else f"each of the {strays} dwells"
    return f"join {which} under {dead_time:.6g} to the dwells before and after it, and then {advice}"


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


def stationarity(
    model: BivariateChain, all_states: Ints, all_lengths: Floats, is_complete: Ints, exit_rates: Floats
) -> list[Message]:
    """Warn if the model's long-run mean dwell in a state is far from the observed time there per jump out of it.

    `exit_rates` is (joint state,): the rate at which each is seen to leave its observable state.
    """
    jumps = np.bincount(all_states[is_complete], minlength=model._sizes.size)
    stationary = model.stationary()
    shares = np.bincount(model._observable_states, stationary)
    flows = np.bincount(model._observable_states, stationary * exit_rates)
    for state in np.flatnonzero((jumps >= 10) & (flows > 0)).tolist():  # fewer dwells give no usable mean
        if _is_censored_at_a_limit(all_lengths, all_states == state, is_complete):
            continue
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


def _is_censored_at_a_limit(lengths: Floats, is_in_state: Any, is_complete: Any) -> bool:
    """Return whether a state's longest dwells were all cut off at one length, so that the data have no mean for it.

    That is so if bursts end with a row of the critical time. A record that never jumps is no burst.
    """
    follows_a_jump = np.append(False, is_complete[:-1])
    censored = lengths[is_in_state & ~is_complete & follows_a_jump]
    greatest = max(censored.max(initial=0.0), lengths[is_in_state & is_complete].max())
    return bool(np.count_nonzero(censored >= greatest * (1 - 1e-6)) > 1)


def _rounded_down(value: float) -> float:
    """Round down to three significant digits."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(np.floor(value / unit * (1 + 1e-9)) * unit)
