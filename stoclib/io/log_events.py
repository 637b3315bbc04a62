"""Tell events from quoted dates, where a timestamp stands at an unusual place on its line.

The sure events are the lines with a timestamp in the usual place, or after a logger's header. Another line is an event
if its time fits among theirs. If it does not fit, the look of its text decides.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Ints
from .log_context import Look

USUAL = 0  # the code of the usual place

_DAY = 86400
_ROWS_AT_ONCE = 1 << 14  # limits the memory for intermediate results
_SLACK = (1, 3600)  # seconds: the least and the most disorder that is allowed for
_REACH_GAPS = 20  # beyond an end of the log, the next event is within this many mean gaps,
_LEAST_REACH = 600  # or within this many seconds
_REACH_OF_ONE = 31 * _DAY  # a single sure event has no mean gap
_LONGEST_PAUSE = 365 * _DAY  # a time further than this from all sure events is a quoted date
_NEW_LAYOUT = 20  # this many different times in one place, after the last sure event, show a new layout
_EVENT_SHARE = 0.9  # a place holds events if this share of its times fit,
_QUOTE_SHARE = 0.5  # and quoted dates if less than this share do

Mask = NDArray[np.bool_]


def judge(times: Ints, places: NDArray[Any], looks: NDArray[Any]) -> tuple[Mask, Mask]:
    """Return which of n timestamps are events, and for which the answer is in doubt, each of shape (n,).

    `times` is in seconds, and is overwritten. `places` holds a code for each place, and `USUAL` at least once. `looks`
    holds a `Look` for each timestamp.
    """
    is_usual = places == USUAL
    is_possible = times >= times[is_usual].min() - _LONGEST_PAUSE
    is_possible &= times <= times[is_usual].max() + _LONGEST_PAUSE
    is_sure = is_possible & (looks == Look.EVENT)
    may_be_event = looks != Look.QUOTE
    fits, is_near = _fit(times, places, is_sure, is_possible & may_be_event)
    is_event = fits | (may_be_event & (is_possible | is_near))
    return is_event, ~fits & (may_be_event | is_near)


def _fit(times: Ints, places: NDArray[Any], is_sure: Mask, is_likely: Mask) -> tuple[Mask, Mask]:
    """Return which times fit among the sure events, and which are near their neighbours.

    If the sure events show no direction in time, the likely ones do.
    """
    direction = _direction(times[is_sure]) or _direction(times[is_likely])
    if direction < 0:  # newest first
        np.negative(times, out=times)
    _add_new_layout(times, places, is_sure)
    disorder, reach = _disorder_and_reach(times[is_sure])
    slack = float(np.clip(disorder, *_SLACK))
    distances = _distances(times, is_sure)
    is_event = distances <= slack
    is_near = distances <= max(reach, _DAY, disorder)
    del distances

    first, last = np.flatnonzero(is_sure)[[0, -1]]
    is_event[:first] = _follows(-times[:first], -times[first], slack, reach)
    is_event[last + 1 :] = _follows(times[last + 1 :], times[last], slack, reach)

    inner = slice(first, last)
    far = np.bincount(places[inner][~is_near[inner]], minlength=places.max() + 1)
    may_be_pause = (far == 0)[places]  # unless the place quotes far dates
    may_be_pause &= (times > times[first] - _LONGEST_PAUSE) & (times < times[last] + _LONGEST_PAUSE)
    is_near[:first] |= may_be_pause[:first]
    is_near[last:] |= may_be_pause[last:]

    # Between sure events, the lines of one place vouch for each other, or show that a fit is mere chance.
    near = np.bincount(places[inner][is_near[inner]], minlength=far.size)
    fitting = np.bincount(places[inner][is_event[inner]], minlength=near.size)
    is_near |= is_event
    is_event |= is_near & (fitting > _EVENT_SHARE * near)[places]
    is_event &= (fitting >= _QUOTE_SHARE * near)[places]
    return is_event | is_sure, is_near


def _direction(times: Ints) -> int:
    """Return the number of steps forward minus the number of steps back."""
    return int(np.count_nonzero(times[1:] > times[:-1])) - int(np.count_nonzero(times[1:] < times[:-1]))


def _add_new_layout(times: Ints, places: NDArray[Any], is_sure: Mask) -> None:
    """Mark as sure the lines of a layout that takes over after the last sure event."""
    tail = slice(np.flatnonzero(is_sure)[-1] + 1, None)
    if places[tail].size < _NEW_LAYOUT:
        return
    is_new = places[tail] == np.bincount(places[tail]).argmax()
    is_new &= times[tail] >= times[is_sure.argmax()] - _DAY
    if np.count_nonzero(np.diff(times[tail][is_new]) > 0) >= _NEW_LAYOUT:
        is_sure[tail] = is_new


def _disorder_and_reach(sure_times: Ints) -> tuple[float, float]:
    """Return the largest step back in seconds, and how long a gap beyond an end of the log may be."""
    steps = np.diff(sure_times)
    if not steps.size:
        return 0, _REACH_OF_ONE
    disorder = float(-steps.min())
    return disorder, max(_LEAST_REACH, _REACH_GAPS * float(np.abs(steps, out=steps).mean()))


def _distances(times: Ints, is_sure: Mask) -> NDArray[np.float32]:
    """Return how far each time is outside the interval between the sure events before and after it, or 0."""
    sure_times = times[is_sure]
    distances = np.zeros(times.size, np.float32)
    passed = 0  # sure events before the block
    for start in range(0, times.size, _ROWS_AT_ONCE):
        block = slice(start, start + _ROWS_AT_ONCE)
        counts = passed + np.cumsum(is_sure[block])
        passed = counts[-1]
        before = sure_times.take(counts - 1, mode="clip")
        after = sure_times.take(counts, mode="clip")
        nearest = np.clip(times[block], np.minimum(before, after), np.maximum(before, after))
        distances[block] = np.abs(times[block] - nearest)
    return distances


def _follows(times: Ints, end: int, slack: float, reach: float) -> Mask:
    """Return which times carry the log on from its last sure event at `end`, with no gap longer than `reach`."""
    is_later = times >= end - slack
    chain = np.append(end, times[is_later])
    chain.sort()
    is_break = np.append(np.diff(chain) > reach, True)
    return np.asarray(is_later & (times <= chain[is_break.argmax()]))
