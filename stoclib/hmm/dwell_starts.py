"""Starts for a chain of dwells and jumps, and perturbations of a fitted one that EM could not reach.

The constants were found by trial on traffic traces and ion-channel records. None bears on whether a fit is right.
"""

import numpy as np

from .._arrays import Floats
from . import gaps
from .dwell import NO_JUMP, Rates, Records

_PRIOR_JUMPS = 0.5  # added to the count of each kind of jump, so that none is impossible
_JUMP_CONCENTRATION = 1.5
# The share of a state's rate that goes to hidden moves is random, within one of these ranges.
_FEW_HIDDEN_MOVES = (0.02, 0.2)
_MANY_HIDDEN_MOVES = (0.02, 0.7)
# Means that are spread by their logarithms lie between the first tenth of the dwells and the last three-thousandth.
_SHORTEST_PART = 10
_LONGEST_PART = 3000
_RANGE_MARGIN = 1.01  # keeps that range open for constant data
_LEAST_SUM = 1e-100  # a rate is divided by it, and must not overflow

_CHANCE_OF_A_STAGE = 0.5
_CHANCE_OF_A_STAGE_BEFORE_THE_FASTEST = 0.3
# A stage and the state behind it take as long together as that state did alone: 1/3 + 1/1.5 = 1.
_STAGE_SPEED = 3.0
_SPEED_BEHIND_A_STAGE = 1.5
_LOG_SPEEDS_OF_A_COPY = (1, 4)  # faster or slower than the original
_REVIVED_SHARE = 0.01  # of a state's rate, at most, that goes to each of its rates


def start(records: Records, allowed: Rates, rng: np.random.Generator, number: int) -> Rates:
    """Give each hidden state a mean among its observable state's dwell times, and somewhere to go.

    Starts alternate between bands of the data and logarithmic spreads, and in pairs between few and many hidden moves.
    """
    times, states, kinds = records.table
    size = allowed.initial.shape[1]
    exists = (allowed.initial + allowed.hidden.sum(axis=-1) + allowed.jumps.sum(axis=(1, 3))) > 0
    means = np.ones(allowed.initial.shape)
    for state, is_real in enumerate(exists):
        own_times = np.sort(times[(states == state) & (times > 0)])
        if own_times.size:
            means[state, is_real] = _means(own_times, int(is_real.sum()), rng, number)

    shape = allowed.jumps.shape[:2]
    pairs = (states * shape[1] + kinds)[kinds != NO_JUMP]
    frequencies = _PRIOR_JUMPS + np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)
    stickiness = rng.uniform(0, 2 * size)
    has_many_moves = number // 2 % 2 == 1
    hidden_shares = rng.uniform(*(_MANY_HIDDEN_MOVES if has_many_moves else _FEW_HIDDEN_MOVES), means.shape)
    hidden = (allowed.hidden > 0) * rng.gamma(1.0, size=allowed.hidden.shape)
    weights = rng.gamma(_JUMP_CONCENTRATION, size=allowed.jumps.shape) + stickiness * np.eye(size)
    jumps = (allowed.jumps > 0) * weights * frequencies[..., None, None]

    hidden *= (hidden_shares / means / np.maximum(hidden.sum(axis=-1), _LEAST_SUM))[..., None]
    jumps *= (1 / means / np.maximum(jumps.sum(axis=(1, 3)), _LEAST_SUM))[:, None, :, None]
    return Rates(np.sign(allowed.initial), hidden, jumps)


def perturbed(rates: Rates, allowed: Rates, rng: np.random.Generator) -> Rates:
    """Give one hidden state a new job beside another, and revive the rates that EM has killed."""
    hidden = rates.hidden.copy()
    jumps = rates.jumps.copy()
    state = rng.choice(np.flatnonzero(np.count_nonzero(allowed.initial, axis=1) > 1))
    new, old = rng.choice(np.flatnonzero(allowed.initial[state]), 2, replace=False)
    entering = jumps[:, state] if len(hidden) > 1 else jumps[0]
    block = hidden[state], jumps[state], entering

    draw = rng.random()
    if draw < _CHANCE_OF_A_STAGE:
        speeds = hidden[state].sum(axis=-1) + jumps[state].sum(axis=(0, 2))
        speeds[new] = 0.0
        if draw < _CHANCE_OF_A_STAGE_BEFORE_THE_FASTEST:
            old = int(speeds.argmax())
        _make_stage(*block, new, old, speeds[old])
    else:
        sign = rng.choice([-1, 1])
        _make_copy(*block, new, old, np.exp(sign * rng.uniform(*_LOG_SPEEDS_OF_A_COPY)))

    leaving = hidden.sum(axis=-1) + jumps.sum(axis=(1, 3))
    hidden += _REVIVED_SHARE * leaving[..., None] * rng.random(hidden.shape)
    jumps += _REVIVED_SHARE / jumps.shape[1] * leaving[:, None, :, None] * rng.random(jumps.shape)
    return Rates(np.sign(allowed.initial), hidden, jumps)


def _means(times: Floats, count: int, rng: np.random.Generator, number: int) -> Floats:
    if number % 2 == 0:
        return gaps.band_means(times, count, rng, even=number == 0)
    # Dwell times span decades, and the longest are too rare to get a band of their own.
    shortest = times[times.size // _SHORTEST_PART]
    longest = times[-1 - times.size // _LONGEST_PART] * _RANGE_MARGIN
    return np.exp(np.sort(rng.uniform(np.log(shortest), np.log(longest), count)))


def _make_stage(hidden: Floats, leaving: Floats, entering: Floats, new: int, old: int, speed: float) -> None:
    """Make `new` a stage that every jump into `old` passes first, as a recorder's dead time needs."""
    entering[..., new] += entering[..., old]
    entering[..., old] = 0.0
    hidden[:, new] = 0.0
    hidden[new] = 0.0
    leaving[:, new] = 0.0
    hidden[new, old] = _STAGE_SPEED * speed
    hidden[old] *= _SPEED_BEHIND_A_STAGE
    leaving[:, old] *= _SPEED_BEHIND_A_STAGE


def _make_copy(hidden: Floats, leaving: Floats, entering: Floats, new: int, old: int, factor: float) -> None:
    """Make `new` a copy of `old` that is `factor` times as fast. A slow copy is entered seldom."""
    share = 0.5 * min(factor, 1)
    entering[..., new] = share * entering[..., old]
    hidden[:, new] = share * hidden[:, old]
    hidden[new] = factor * hidden[old]
    leaving[:, new] = factor * leaving[:, old]
