"""Tell events from quoted dates, where a timestamp stands at an unusual place on its line.

An event's time fits among the times of the sure events around it, which are those with a timestamp in the usual place.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints

USUAL = 0  # the code of the usual place

_DAY = 86400
_SLACK = (1, 3600)  # seconds: the least and the most disorder that is allowed for
_REACH_GAPS = 20  # beyond an end of the log, the next event is within this many mean gaps,
_LEAST_REACH = 600  # or within this many seconds
_REACH_OF_ONE = 31 * _DAY  # a single sure event has no mean gap
_LONGEST_PAUSE = 365 * _DAY  # beyond an end of the log, a time within this may follow a pause
_NEW_LAYOUT = 20  # this many different times in one place, after the last sure event, show a new layout
_EVENT_SHARE = 0.9  # a place holds events if this share of its times fit,
_QUOTE_SHARE = 0.5  # and quoted dates if less than this share do

Mask = NDArray[np.bool_]


def judge(times: Ints, places: NDArray[Any]) -> tuple[Mask, Mask]:
    """Return which of n timestamps are events, and which are near their neighbours in time, each of shape (n,).

    `times` is in seconds, and is overwritten. `places` holds a code for each place, and `USUAL` at least once.
    """
    is_sure = places == USUAL
    if np.sign(np.diff(times[is_sure])).sum() < 0:  # newest first
        np.negative(times, out=times)
    _add_new_layout(times, places, is_sure)
    slack, reach = _slack_and_reach(times[is_sure])
    distances = _distances(times, is_sure)
    is_event = distances <= slack
    is_near = distances <= max(reach, _DAY)
    del distances

    first, last = np.flatnonzero(is_sure)[[0, -1]]
    is_event[:first] = _follows(-times[:first], -times[first], slack, reach)
    is_event[last + 1 :] = _follows(times[last + 1 :], times[last], slack, reach)

    inner = slice(first, last)
    may_be_pause = ~np.isin(places, np.unique(places[inner][~is_near[inner]]))  # unless the place quotes far dates
    may_be_pause &= (times > times[first] - _LONGEST_PAUSE) & (times < times[last] + _LONGEST_PAUSE)
    is_near[:first] |= may_be_pause[:first] & (times[:first] < times[first])
    is_near[last:] |= may_be_pause[last:] & (times[last:] > times[last])

    # Between sure events, the lines of one place vouch for each other, or show that a fit is mere chance.
    near = np.bincount(places[inner][is_near[inner]], minlength=places.max() + 1)
    fitting = np.bincount(places[inner][is_event[inner]], minlength=near.size)
    is_near |= is_event
    is_event |= is_near & (fitting > _EVENT_SHARE * near)[places]
    is_event &= (fitting >= _QUOTE_SHARE * near)[places]
    return is_event | is_sure, is_near


def _add_new_layout(times: Ints, places: NDArray[Any], is_sure: Mask) -> None:
    """Mark as sure the lines of a layout that takes over after the last sure event."""
    tail = slice(np.flatnonzero(is_sure)[-1] + 1, None)
    if places[tail].size < _NEW_LAYOUT:
        return
    is_new = places[tail] == np.bincount(places[tail]).argmax()
    is_new &= times[tail] >= times[is_sure.argmax()] - _DAY
    if np.count_nonzero(np.diff(times[tail][is_new]) > 0) >= _NEW_LAYOUT:
        is_sure[tail] = is_new


def _slack_and_reach(sure_times: Ints) -> tuple[float, float]:
    """Return by how many seconds an event may be out of order, and how long a gap beyond an end of the log may be."""
    steps = np.diff(sure_times)
    if not steps.size:
        return _SLACK[0], _REACH_OF_ONE
    slack = np.clip(-steps.min(), *_SLACK)
    return float(slack), max(_LEAST_REACH, _REACH_GAPS * float(np.abs(steps).mean()))


def _distances(times: Ints, is_sure: Mask) -> Ints:
    """Return how far each time is outside the interval between the sure events before and after it, or 0."""
    sizes = np.diff(np.flatnonzero(is_sure), prepend=0, append=times.size)  # of the runs that share an interval
    ends = np.pad(times[is_sure], 1, mode="edge")
    distances = np.repeat(np.minimum(ends[:-1], ends[1:]), sizes)
    np.maximum(distances, times, out=distances)
    ends = np.maximum(ends[:-1], ends[1:])
    np.minimum(distances, np.repeat(ends, sizes), out=distances)
    distances -= times
    return np.asarray(np.abs(distances, out=distances))


def _follows(times: Ints, end: int, slack: float, reach: float) -> Mask:
    """Return which times carry the log on from its last sure event at `end`, with no gap longer than `reach`."""
    is_later = times >= end - slack
    chain = np.append(end, times[is_later])
    chain.sort()
    is_break = np.append(np.diff(chain) > reach, True)
    return np.asarray(is_later & (times <= chain[is_break.argmax()]))
