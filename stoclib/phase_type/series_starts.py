"""Starts for CF1, many at once.

A fitted CF1 is runs of equal rates, entered at their heads. So a start cuts the phases into runs at random, and gives
each a place among the data. The cuts and the places are the same for all data sets of one size.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._arrays import Floats
from .compressed_sample import CompressedSample

_STARTS_PER_PHASE = 16
_MOST_STARTS = 64
_CHANCE_OF_A_CUT = 0.65
_BODY = 1.5  # the spread of the log-odds of a place in the body
_CHANCE_OF_A_TAIL = 0.4  # where a few values may have a phase to themselves
_LEAST_SHARE = 0.1  # of a head's weight, for each phase behind it
_TILT = 0.02  # between equal rates, which EM would never part
_LEAST_GROWTH = 0.01  # of the mean of a path, from one head to the next


class _Design(NamedTuple):
    """Arrays of (start, phase), with the phases counted from the exit."""

    levels: Floats  # of the quantile that is the mean of the path from the head of the phase's run
    levels_before: Floats  # the same of the run that follows it, or 0
    lengths: Floats  # of its run
    initial: Floats


def starts(phases: int, sample: CompressedSample, size: float, seed: int) -> Floats:
    """Return a row of theta for each start, to be projected."""
    design = _design(phases, round(np.log(2 * size + 2), 1), seed)
    path_means = sample.quantile(design.levels)
    rest = np.where(design.levels_before > 0, sample.quantile(design.levels_before), 0.0)
    means = np.maximum(path_means - rest, _LEAST_GROWTH * path_means) / design.lengths
    rates = np.exp(-_TILT * np.arange(phases)) / means
    return np.hstack([design.initial[:, ::-1], rates[:, ::-1]])


@lru_cache(maxsize=64)
def _design(phases: int, widest_log_odds: float, seed: int) -> _Design:
    rng = np.random.default_rng([seed, phases])
    rows = []
    for _ in range(min(_STARTS_PER_PHASE * phases, _MOST_STARTS)):
        heads = np.flatnonzero(np.append(rng.random(phases - 1) < _CHANCE_OF_A_CUT, True))
        lengths = np.diff(heads, prepend=-1)
        log_odds = rng.normal(0, _BODY, heads.size)
        in_a_tail = rng.random(heads.size) < _CHANCE_OF_A_TAIL
        in_a_tail[rng.integers(heads.size)] = False
        log_odds[in_a_tail] = rng.uniform(-widest_log_odds, widest_log_odds, in_a_tail.sum())
        levels = np.sort(expit(log_odds))

        weights = levels * (1 - levels)
        initial = _LEAST_SHARE * np.minimum(weights, np.append(1.0, weights[:-1])).repeat(lengths)
        initial[heads] = weights
        rows.append(
            [levels.repeat(lengths), np.append(0.0, levels[:-1]).repeat(lengths), lengths.repeat(lengths), initial]
        )
    return _Design(*np.array(rows).transpose(1, 0, 2))
