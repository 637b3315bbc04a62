"""Find a length below which dwells stop sharply, but for a few strays: the sign of a dead time.

Two explanations of a state's shortest dwells are compared by their likelihoods. In one, the hazard steps up at some
length. In the other, it rises smoothly, as for phases in series, which make brief dwells rare too.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints

_WINDOWS = (40, 200, 1000)  # so many of a state's shortest dwells are examined
_FEWEST_DWELLS = 10  # in a state
_CONTRAST = 10.0  # the log-likelihood ratio of a step to a constant hazard; about a dozen dwells are then missing
_SHORT_RECORD = 100  # dwells; a longer record offers more steps by chance, and needs more contrast
_NOTABLE_SHARE = 0.01  # of a state's dwells must be missing; the rates are off by about as much
_STRAY_SHARE = 0.1  # of the dwells that should lie below a stop may still be there
_LEAST_RATIO = 1.02  # of a stop to a given dead time, which may have been rounded down
_LEAST_HAZARD = 0.6  # of the mean hazard beyond a step; a lower one is the foot of a peak
_SHAPES = np.geomspace(0.5, 200, 150)  # of the Weibull distributions that stand for a smooth hazard
_SCORES = np.linspace(-4.5, 3.5, 400)  # of the window's end, in the log-normal ones that do so too
_EVIDENCE = 8.0  # the log-likelihood ratio of the step to the smooth hazard, for a short record
_EVIDENCE_PER_DWELL = 0.02  # more for each dwell in the window, since a smooth hazard may have another form
_FEWEST_AT_A_FRAME = 12  # dwells just above a stop in a film
_LEVEL = 0.8  # they must be this share of the dwells that follow, or the counts are still rising
_LONGEST_STOP = 64  # frames


class Stop(NamedTuple):
    """The dwells in a `state` stop at this `length`."""

    state: int
    length: float


class _HazardStep(NamedTuple):
    """The best step in one state's hazard, at a `length` below which so many dwells are `missing`.

    `evidence` is its log-likelihood ratio to a smooth hazard, and `contrast` is that to a constant one.
    """

    evidence: float
    contrast: float
    length: float
    missing: float


def find(states: Ints, lengths: Floats, dead_time: float, is_exponential: bool) -> Stop | None:
    """Return where complete dwells of positive length stop, if that is clearly above the `dead_time`.

    If the model `is_exponential` in every state, it has no smooth rise, and a step need only fit better.
    """
    by_state = {state: lengths[states == state] for state in np.flatnonzero(np.bincount(states)).tolist()}
    least_contrast = _CONTRAST + math.log(max(lengths.size / _SHORT_RECORD, 1))
    for window in _WINDOWS:
        steps = {state: _best_step(dwells, window, dead_time) for state, dwells in by_state.items()}
        found = sorted(((step, state) for state, step in steps.items() if step), reverse=True)
        if not found:
            continue
        (evidence, contrast, length, missing), state = found[0]
        for other, _ in found[1:2]:  # a dead time is common to the states, so a second one may confirm it
            if abs(other.length - length) < length * 3 / min(missing, other.missing):
                evidence += other.evidence
                contrast += other.contrast
                length = min(length, other.length)
        needed = (0.0 if is_exponential else _EVIDENCE) + _EVIDENCE_PER_DWELL * window
        if contrast > least_contrast and evidence > needed:
            return Stop(state, length)
    return None


def in_frames(states: Ints, frames: Ints) -> Stop | None:
    """Return the number of frames, 2 or more, at which the complete dwells of a film stop."""
    for state in np.flatnonzero(np.bincount(states)).tolist():
        counts = np.bincount(np.minimum(frames[states == state], 2 * _LONGEST_STOP), minlength=2 * _LONGEST_STOP)
        below = np.cumsum(counts) - counts
        fewest = np.arange(2, _LONGEST_STOP)
        width = np.maximum(fewest // 4, 1)
        at_the_stop = below[fewest + width] - below[fewest]
        following = below[fewest + 2 * width] - below[fewest + width]
        is_sharp = (below[fewest] <= _STRAY_SHARE / 2 * counts[fewest]) & (at_the_stop >= _LEVEL * following)
        is_notable = at_the_stop >= max(_FEWEST_AT_A_FRAME, _NOTABLE_SHARE * counts.sum())
        stops = fewest[is_sharp & is_notable & (counts[fewest] > 0)]
        if stops.size:
            return Stop(state, int(stops[0]))
    return None


def _best_step(dwells: Floats, window: int, dead_time: float) -> _HazardStep | None:
    """Return the best-fitting step among the `window` shortest dwells. The others are censored at the last of these."""
    size = dwells.size
    if size < _FEWEST_DWELLS or (window > _WINDOWS[0] and 2 * window > size):
        return None
    count = min(window, size)
    last = np.partition(dwells, count - 1)[count - 1]
    recorded = np.sort(dwells[dwells <= last * (1 + 1e-6)])
    count = recorded.size
    times, grid = _without_ties(recorded, dwells)

    # Each of the first dwells may be the stop. Those before it are then strays.
    exposures = np.cumsum(np.diff(times, prepend=dead_time) * (size - np.arange(count)))
    strays = np.arange(count // 4)
    before = exposures[strays]
    after = exposures[-1] - before
    is_possible = (before > 0) & (after > 0) & (recorded[strays] > _LEAST_RATIO * dead_time + 0.75 * grid)
    strays, before, after = strays[is_possible], before[is_possible], after[is_possible]
    hazards = (count - strays) / after
    missing = hazards * before
    is_sharp = (strays <= _STRAY_SHARE * missing) & (missing >= max(2.0, _NOTABLE_SHARE * size))
    is_level = hazards * (dwells.mean() - recorded[strays]) >= _LEAST_HAZARD
    is_sharp &= is_level | ((strays == 0) & (window > _WINDOWS[0]))
    if not is_sharp.any():
        return None
    logliks = strays * np.log(np.maximum(strays, 1) / before) + (count - strays) * np.log(hazards)
    best = np.argmax(np.where(is_sharp, logliks, -np.inf))
    smooth = max(_weibull_loglik(times, size, dead_time), _lognormal_loglik(times, size, dead_time))
    evidence = logliks[best] - count - smooth
    contrast = logliks[best] - count * math.log(count / exposures[-1])
    return _HazardStep(float(evidence), float(contrast), float(recorded[strays[best]]), float(missing[best]))


def _without_ties(ascending: Floats, dwells: Floats) -> tuple[Floats, float]:
    """Spread equal lengths evenly over one step of their grid. Also return that step, or 0 if ties are rare."""
    is_new = np.diff(ascending, prepend=0.0) > 1e-6 * ascending
    if is_new.mean() > 0.9:
        return ascending, 0.0
    firsts = np.flatnonzero(is_new)
    following = dwells[dwells > ascending[-1]].min(initial=2 * ascending[-1])
    grid = float(np.diff(ascending[firsts], append=following).min())
    sizes = np.diff(firsts, append=ascending.size)
    ranks = np.arange(ascending.size) - firsts.repeat(sizes)
    return ascending + grid * ranks / sizes.repeat(sizes), grid


def _weibull_loglik(times: Floats, size: int, dead_time: float) -> float:
    """Return the greatest log-likelihood of the first `times` of `size` under a Weibull distribution."""
    sample = times[:: max(times.size // _WINDOWS[-1], 1)]  # ties may fill the window, and a sample gives the same means
    logs = np.log(sample / times[-1])
    powers = np.exp(np.maximum(_SHAPES[:, None] * logs, -700.0)).mean(axis=1)
    exposures = times.size * powers + size - times.size - size * (dead_time / times[-1]) ** _SHAPES
    per_dwell = np.log(times.size * _SHAPES / exposures) - np.log(times[-1]) + (_SHAPES - 1) * logs.mean()
    return float(times.size * (per_dwell.max() - 1))


def _lognormal_loglik(times: Floats, size: int, dead_time: float) -> float:
    """The same for a log-normal distribution. Its spread is chosen as if there were no dead time."""
    logs = np.log(times / times[-1])
    mean = logs.mean()
    square = np.mean(logs**2)
    precisions = (np.sqrt((_SCORES * mean) ** 2 + 4 * square) - _SCORES * mean) / (2 * square)  # 1 / sigma
    squared_scores = square * precisions**2 + 2 * mean * precisions * _SCORES + _SCORES**2
    per_dwell = np.log(precisions / math.sqrt(2 * math.pi)) - squared_scores / 2 - np.log(times).mean()
    logliks = times.size * per_dwell + (size - times.size) * _log_normal_tail(_SCORES)
    if dead_time:
        logliks -= size * _log_normal_tail(_SCORES + precisions * math.log(dead_time / times[-1]))
    return float(logliks.max())


def _log_normal_tail(scores: Floats) -> Floats:
    """Return the log of the standard normal survival function, without SciPy, which is slow to load."""
    return np.log([math.erfc(score / math.sqrt(2)) / 2 for score in scores.tolist()])
