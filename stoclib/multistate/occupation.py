"""The expected times that a chain spends in its states. `rates` is a generator without its diagonal."""

import math

import numpy as np

from .._arrays import Bools, Floats
from ..numerics import exponentials, markov

_TERMS = 20  # of the series for at most one step of the uniformised chain, beside one for each state


def times_until(rates: Floats, horizon: float) -> Floats:
    """Return the integral of P(t) from 0 to a finite `horizon`, by doubling and without subtraction."""
    stochastic, rate = exponentials.uniformised(rates)
    doublings = max(math.frexp(rate)[1] + math.frexp(horizon)[1], 0)
    step = math.ldexp(horizon, -doublings)

    # The uniformised chain makes k jumps with a Poisson chance, and each of its k + 1 stays lasts step / (k + 1).
    chance = math.exp(-rate * step)
    power = np.eye(len(rates))
    powers_so_far = np.zeros(rates.shape)
    probabilities = np.zeros(rates.shape)
    shares = np.zeros(rates.shape)  # of the step, in each state
    for jumps in range(_TERMS + len(rates)):
        powers_so_far += power
        probabilities += chance * power
        shares += chance / (jumps + 1) * powers_so_far
        power = power @ stochastic
        chance *= rate * step / (jumps + 1)

    for _ in range(doublings):
        shares = (shares + probabilities @ shares) / 2
        probabilities = probabilities @ probabilities
        probabilities /= probabilities.sum(axis=1, keepdims=True)
    return shares * horizon


def total_times(rates: Floats) -> Floats:
    """Return the integral of P(t) over all time. It is infinite for a recurrent state that can be reached."""
    reaches = _reachability(rates)
    is_transient = (reaches & ~reaches.T).any(axis=1)
    times = np.where(reaches, np.inf, 0.0)
    if is_transient.any():
        block = np.ix_(is_transient, is_transient)
        times[block] = markov.occupation(rates[block], rates[np.ix_(is_transient, ~is_transient)].sum(axis=1))
    return times


def passage_times(rates: Floats, is_target: Bools) -> Floats:
    """Return the mean time from each state to the first visit to a target: infinite if that may never come."""
    times = total_times(rates * ~is_target[:, None])
    return np.asarray(times[:, ~is_target].sum(axis=1))


def _reachability(rates: Floats) -> Bools:
    """Return whether each state can reach each other one, or is it."""
    return np.transpose([markov.reaches(rates, target) for target in np.eye(len(rates), dtype=bool)])
