"""Recognise filmed records: the state was seen only at equally spaced times, so every dwell is whole frames."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints

_TOLERANCE = 0.15  # frames; time stamps with few digits, or from an uneven camera, are off by less
_WHOLE_SHARE = 0.95  # of the dwells must be whole frames; by chance, 0.3 of them are
_FEWEST_DWELLS = 20  # fewer could be whole frames by chance
_LONGEST_JUDGED = 64  # frames; in a longer dwell, a small error in the frame adds up
_MOST_FRAMES_IN_THE_SHORTEST = 5


class Frames(NamedTuple):
    """The `interval` between frames, and the `fewest` frames that dwells have.

    So many `dwells` are that short in the state where they are commonest, and they are a `share` of its dwells.
    """

    interval: float
    fewest: int
    dwells: int
    share: float


def are_whole(lengths: Floats, interval: float) -> bool:
    """Return whether nearly all positive lengths are one or more whole frames."""
    frames = lengths[lengths > 0] / interval
    is_whole = (np.abs(frames - np.rint(frames)) < _TOLERANCE) & (frames > 0.5)
    return bool(is_whole.sum() >= _WHOLE_SHARE * frames.size)


def counted(lengths: Floats, interval: float) -> Ints:
    """Return the frames in each dwell. Each is rounded by itself, so that errors in the frames' times do not add up."""
    return np.asarray(np.maximum(np.rint(lengths.astype(float) / interval), 1), np.int64)


def find(states: Ints, lengths: Floats) -> Frames | None:
    """Return the frames of complete dwells of positive length, or None if they were not filmed."""
    if lengths.size < _FEWEST_DWELLS:
        return None
    rank = 2 + lengths.size // 500  # a few stray dwells may be shorter than a frame
    short = float(np.partition(lengths, rank)[rank])
    short = float(np.median(lengths[np.abs(lengths / short - 1) < _TOLERANCE]))
    for divisor in range(1, _MOST_FRAMES_IN_THE_SHORTEST + 1):
        interval = _refined(lengths, short / divisor)
        if interval is None:
            continue
        numbers = np.rint(lengths / interval)
        fewest = max(int(np.partition(numbers, 2)[2]), 1)
        counts = np.bincount(states, numbers == fewest)
        shares = counts / np.maximum(np.bincount(states), _FEWEST_DWELLS)
        state = shares.argmax()
        return Frames(interval, fewest, int(counts[state]), float(shares[state]))
    return None


def _refined(lengths: Floats, interval: float) -> float | None:
    """Refine a guess of the interval by least squares, on ever longer dwells. Return None if they are not whole."""
    for reach in (8, 24, _LONGEST_JUDGED):
        near = lengths[lengths < (reach + 0.5) * interval]
        numbers = np.rint(near / interval)
        interval = float(numbers @ near / (numbers @ numbers))
        if near.size >= _FEWEST_DWELLS and not are_whole(near, interval):
            return None
    if near.size < _FEWEST_DWELLS or np.unique(numbers).size < 3:  # two nearly constant lengths are no film
        return None
    return interval
