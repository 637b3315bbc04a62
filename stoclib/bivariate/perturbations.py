"""Variations of a chain with a dead time, that EM could not reach. None bears on whether a fit is right."""

import numpy as np

from .._arrays import Floats
from ..hmm.dwell import Rates

_SHAKE = 1.0  # of the log of a rate
_REVIVED_SHARE = 0.01  # of a state's rate, at most, that goes to each of its rates
_LOG_GAINS = (1.5, 4.5)  # of the number of missed dwells, in an alias


def aliased(rates: Rates, dead_time: float, rng: np.random.Generator) -> Rates:
    """Make a brief state briefer and enter it more often, or the reverse, so that as many of its dwells are seen.

    A record with missed dwells usually has both a slow and a fast explanation, with a valley between them.
    """
    returns = rates.jumps.sum(axis=(1, 3)) * dead_time  # (observable state, hidden state)
    weights = np.minimum(returns, 1.0).ravel() ** 2 + np.finfo(float).tiny
    state, brief = np.unravel_index(rng.choice(weights.size, p=weights / weights.sum()), returns.shape)
    log_gain = rng.uniform(*_LOG_GAINS)
    if returns[state, brief] > log_gain + 1:
        log_gain = -log_gain
    speed_up = 1 + log_gain / max(returns[state, brief], np.finfo(float).eps)

    hidden = rates.hidden.copy()
    jumps = rates.jumps.copy()
    jumps[state, :, brief] *= speed_up
    jumps[:, state, :, brief] *= np.exp(log_gain)
    hidden[state, brief] *= speed_up / np.exp(log_gain)  # keeps the flow to its neighbours
    return Rates(rates.initial, hidden, jumps)


def shaken(rates: Rates, allowed: Rates, rng: np.random.Generator) -> Rates:
    """Let two hidden states exchange their speeds, and shake every rate."""
    speeds = rates.hidden.sum(axis=-1) + rates.jumps.sum(axis=(1, 3))
    factors = np.ones(speeds.shape)
    state = rng.integers(len(speeds))
    members = np.flatnonzero(allowed.hidden[state].sum(axis=-1) + allowed.jumps[state].sum(axis=(0, 2)))
    if members.size > 1:
        pair = rng.choice(members, 2, replace=False)
        factors[state, pair] = speeds[state, pair[::-1]] / speeds[state, pair]

    def shake(values: Floats, own_speeds: Floats) -> Floats:
        revived = _REVIVED_SHARE * own_speeds * rng.random(values.shape)
        return np.asarray(values * np.exp(_SHAKE * rng.standard_normal(values.shape)) + revived)

    hidden = shake(rates.hidden, speeds[..., None]) * factors[..., None]
    jumps = shake(rates.jumps, speeds[:, None, :, None]) * factors[:, None, :, None]
    return Rates(np.sign(allowed.initial), hidden, jumps)
