"""Many random starting points for CF1 at once.

A fitted CF1 consists of runs of phases with equal rates, each entered at its first phase, its head. So a start cuts the
phases into runs at random, and assigns a quantile of the data to each run. The cuts and the quantile levels are the
same for all data sets of one size.
"""

from functools import lru_cache

import numpy as np
from scipy.special import expit

from .._arrays import Floats
from .compressed_sample import CompressedSample


def starts(phases: int, sample: CompressedSample, size: float, seed: int) -> Floats:
    """Return the starts for a sample of `size` observations, as (start, parameter). They still need projecting."""
    levels, next_levels, lengths, initial = _design(phases, round(np.log(2 * size + 2), 1), seed)
    path_means = sample.quantile(levels)
    rest = np.where(next_levels > 0, sample.quantile(next_levels), 0.0)
    means = np.maximum(path_means - rest, 0.01 * path_means) / lengths  # each run lengthens the path
    rates = np.exp(-0.02 * np.arange(phases)) / means  # EM would never separate exactly equal rates
    return np.hstack([initial[:, ::-1], rates[:, ::-1]])


@lru_cache(maxsize=64)
def _design(phases: int, widest_log_odds: float, seed: int) -> Floats:
    """Return four arrays of shape (start, phase), with the phases counted from the exit.

    The first has the level of the quantile that is to be the mean time from the head of the phase's run to the exit.
    The second has that level for the next run towards the exit, or 0 if there is none. The third has the length of the
    phase's run, and the fourth its unnormalised initial probability. A phase behind a head gets a tenth of a head's
    weight.
    """
    rng = np.random.default_rng([seed, phases])
    rows = []
    for _ in range(min(16 * phases, 64)):
        is_cut = rng.random(phases - 1) < 0.65
        heads = np.flatnonzero(np.append(is_cut, True))
        lengths = np.diff(heads, prepend=-1)
        log_odds = rng.normal(0, 1.5, heads.size)  # levels in the body of the data
        in_a_tail = rng.random(heads.size) < 0.4  # there, a few values may need a phase to themselves
        in_a_tail[rng.integers(heads.size)] = False
        log_odds[in_a_tail] = rng.uniform(-widest_log_odds, widest_log_odds, in_a_tail.sum())
        levels = np.sort(expit(log_odds))

        weights = levels * (1 - levels)
        initial = 0.1 * np.minimum(weights, np.append(1.0, weights[:-1])).repeat(lengths)
        initial[heads] = weights
        rows.append(
            [levels.repeat(lengths), np.append(0.0, levels[:-1]).repeat(lengths), lengths.repeat(lengths), initial]
        )
    return np.array(rows).transpose(1, 0, 2)
