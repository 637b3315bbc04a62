"""Perturbed restarts for a chain with a dead time, which EM could not reach by itself.

They affect only which optimum is found, and not the correctness of a fit.
"""

import numpy as np

from .._arrays import Floats
from ..hmm.dwell import Rates


def aliased(rates: Rates, dead_time: float, rng: np.random.Generator) -> Rates:
    """Make a brief state briefer and more often entered, or the reverse, keeping the number of its dwells seen.

    A record with missed dwells usually has both a slow and a fast explanation, which are separate local maxima.
    """
    returns = rates.jumps.sum(axis=(1, 3)) * dead_time  # (observable state, hidden state)
    weights = np.minimum(returns, 1.0).ravel() ** 2 + np.finfo(float).tiny
    state, brief = np.unravel_index(rng.choice(weights.size, p=weights / weights.sum()), returns.shape)
    log_gain = rng.uniform(1.5, 4.5)  # the log of the factor by which the missed dwells multiply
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
    """Swap the total rates (`speeds`) of two hidden states, and multiply every rate by a log-normal factor."""
    speeds = rates.hidden.sum(axis=-1) + rates.jumps.sum(axis=(1, 3))
    factors = np.ones(speeds.shape)
    state = rng.integers(len(speeds))
    members = np.flatnonzero(allowed.hidden[state].sum(axis=-1) + allowed.jumps[state].sum(axis=(0, 2)))
    if members.size > 1:
        pair = rng.choice(members, 2, replace=False)
        factors[state, pair] = speeds[state, pair[::-1]] / speeds[state, pair]

    def shake(values: Floats, source_speeds: Floats) -> Floats:
        revived = 0.01 * source_speeds * rng.random(values.shape)  # lets a vanished rate grow again
        return np.asarray(values * np.exp(rng.standard_normal(values.shape)) + revived)

    hidden = shake(rates.hidden, speeds[..., None]) * factors[..., None]
    jumps = shake(rates.jumps, speeds[:, None, :, None]) * factors[:, None, :, None]
    return Rates(np.sign(allowed.initial), hidden, jumps)
