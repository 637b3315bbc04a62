"""Starts for a chain of dwells and jumps, and perturbations of a fitted one that EM could not reach.

The constants were found by trial on traffic traces and ion-channel records. They affect only the search.
"""

import numpy as np

from .._arrays import Floats
from . import gaps
from .dwell import NO_JUMP, Rates, Records

_PRIOR_JUMPS = 0.5  # added to the count of each kind of jump, so that none is impossible
_LEAST_SUM = 1e-100  # larger than TINY, because a rate is divided by it and must not overflow
_REVIVED_SHARE = 0.01  # the largest fraction of a state's total rate that a perturbation adds to each of its rates


def start(records: Records, allowed: Rates, rng: np.random.Generator, number: int) -> Rates:
    """Return the random start with this `number`. Each hidden state gets a mean dwell time, and random transitions.

    The means come alternately from bands of the observable state's sorted dwell times, and from a log-uniform
    distribution. Pairs of starts alternate between low and high rates of hidden transitions.
    """
    times, states, kinds = records.table
    size = allowed.initial.shape[1]
    exists = (allowed.initial + allowed.hidden.sum(axis=-1) + allowed.jumps.sum(axis=(1, 3))) > 0
    means = np.ones(allowed.initial.shape)
    for state, is_real in enumerate(exists):
        dwell_times = np.sort(times[(states == state) & (times > 0)])
        if dwell_times.size:
            means[state, is_real] = _means(dwell_times, int(is_real.sum()), rng, number)

    shape = allowed.jumps.shape[:2]
    pairs = (states * shape[1] + kinds)[kinds != NO_JUMP]
    frequencies = _PRIOR_JUMPS + np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)
    stickiness = rng.uniform(0, 2 * size)
    has_many_moves = number // 2 % 2 == 1
    hidden_shares = rng.uniform(0.02, 0.7 if has_many_moves else 0.2, means.shape)  # of each state's total rate
    hidden = (allowed.hidden > 0) * rng.gamma(1.0, size=allowed.hidden.shape)
    weights = rng.gamma(1.5, size=allowed.jumps.shape) + stickiness * np.eye(size)
    jumps = (allowed.jumps > 0) * weights * frequencies[..., None, None]

    hidden *= (hidden_shares / means / np.maximum(hidden.sum(axis=-1), _LEAST_SUM))[..., None]
    jumps *= (1 / means / np.maximum(jumps.sum(axis=(1, 3)), _LEAST_SUM))[:, None, :, None]
    return Rates(np.sign(allowed.initial), hidden, jumps)


def perturbed(rates: Rates, allowed: Rates, rng: np.random.Generator) -> Rates:
    """Return a randomly perturbed copy of `rates`, in which rates that EM has driven to zero are positive again.

    One hidden state is reassigned: it becomes either a stage before another state (often the fastest), or a faster or
    slower copy of another state.
    """
    hidden = rates.hidden.copy()
    jumps = rates.jumps.copy()
    state = rng.choice(np.flatnonzero(np.count_nonzero(allowed.initial, axis=1) > 1))
    new, old = rng.choice(np.flatnonzero(allowed.initial[state]), 2, replace=False)
    entering = jumps[:, state] if len(hidden) > 1 else jumps[0]
    block = hidden[state], jumps[state], entering

    draw = rng.random()
    if draw < 0.5:
        total_rates = hidden[state].sum(axis=-1) + jumps[state].sum(axis=(0, 2))
        total_rates[new] = 0.0
        if draw < 0.3:
            old = int(total_rates.argmax())
        _make_stage(*block, new, old, total_rates[old])
    else:
        sign = rng.choice([-1, 1])
        _make_copy(*block, new, old, np.exp(sign * rng.uniform(1, 4)))

    leaving = hidden.sum(axis=-1) + jumps.sum(axis=(1, 3))
    hidden += _REVIVED_SHARE * leaving[..., None] * rng.random(hidden.shape)
    jumps += _REVIVED_SHARE / jumps.shape[1] * leaving[:, None, :, None] * rng.random(jumps.shape)
    return Rates(np.sign(allowed.initial), hidden, jumps)


def _means(times: Floats, count: int, rng: np.random.Generator, number: int) -> Floats:
    """Return `count` random means for the sorted dwell `times`: band means if `number` is even, else log-uniform.

    Dwell times span decades, and the longest are too rare to fill a band. So the log-uniform means range from the 10%
    quantile to the quantile that one dwell in 3,000 exceeds.
    """
    if number % 2 == 0:
        return gaps.band_means(times, count, rng, even=number == 0)
    shortest = times[times.size // 10]
    longest = times[-1 - times.size // 3000] * 1.01  # keeps the range open for constant data
    return np.exp(np.sort(rng.uniform(np.log(shortest), np.log(longest), count)))


def _make_stage(hidden: Floats, leaving: Floats, entering: Floats, new: int, old: int, rate: float) -> None:
    """Make `new` a stage that every jump into `old` passes first, which imitates a recorder's dead time.

    The two states together take as long as `old`, with its total `rate`, did alone: 1/3 + 1/1.5 = 1.
    """
    entering[..., new] += entering[..., old]
    entering[..., old] = 0.0
    hidden[:, new] = 0.0
    hidden[new] = 0.0
    leaving[:, new] = 0.0
    hidden[new, old] = 3.0 * rate
    hidden[old] *= 1.5
    leaving[:, old] *= 1.5


def _make_copy(hidden: Floats, leaving: Floats, entering: Floats, new: int, old: int, factor: float) -> None:
    """Make `new` a copy of `old` that is `factor` times as fast. A slow copy is entered seldom."""
    share = 0.5 * min(factor, 1)
    entering[..., new] = share * entering[..., old]
    hidden[:, new] = share * hidden[:, old]
    hidden[new] = factor * hidden[old]
    leaving[:, new] = factor * leaving[:, old]
