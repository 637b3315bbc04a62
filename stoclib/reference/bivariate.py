"""Mark and Ephraim's EM step, one jump at a time, with two matrix exponentials for each."""

import numpy as np
from scipy.linalg import expm

from .._arrays import Floats, Ints
from ..bivariate.chain import BivariateChain
from ..numerics.markov import with_diagonal
from .phase_type import van_loan


def forward(model: BivariateChain, states: Ints, durations: Floats) -> tuple[float, list[Floats], list[Floats]]:
    """Return the log-likelihood, the filter at the start of each sojourn, and the matrix of the jump that ends it."""
    inside = [model._observable_states == state for state in states]
    filters = [model.initial[inside[0]] / model.initial[inside[0]].sum()]
    jumps = []
    loglik = 0.0
    for k, duration in enumerate(durations):
        stays = k + 1 == len(states) or states[k + 1] == states[k]
        jumps.append(np.eye(filters[k].size) if stays else model.generator[np.ix_(inside[k], inside[k + 1])])
        vector = filters[k] @ expm(model.generator[np.ix_(inside[k], inside[k])] * duration) @ jumps[k]
        filters.append(vector / vector.sum())
        loglik += np.log(vector.sum())
    return loglik, filters, jumps


def em_step(model: BivariateChain, records: list[tuple[Ints, Floats]], tied: bool = False) -> BivariateChain:
    """Return the model after one step. `tied` pools the hidden rates of the observable states, as in an MMMP."""
    generator = model.generator
    owners = model._observable_states
    counts = np.zeros_like(generator)
    times = np.zeros(len(generator))
    initial = np.zeros(len(generator))
    for states, durations in records:
        _, filters, jumps = forward(model, states, durations)
        backward = np.ones(filters[-1].size)
        for k in reversed(range(len(states))):
            here = owners == states[k]
            block = generator[np.ix_(here, here)]
            ending = jumps[k] @ backward
            transition, integral = van_loan(block, np.outer(ending, filters[k]), durations[k])
            likelihood = filters[k] @ transition @ ending
            counts[np.ix_(here, here)] += block * integral.T / likelihood
            times[here] += np.diag(integral) / likelihood
            if k + 1 < len(states) and states[k + 1] != states[k]:
                there = owners == states[k + 1]
                counts[np.ix_(here, there)] += np.outer(filters[k] @ transition, backward) * jumps[k] / likelihood
            backward = transition @ ending / likelihood
        initial[owners == states[0]] += filters[0] * backward / len(records)
    rates = counts / times[:, None]
    if tied:
        blocks = [np.ix_(owners == state, owners == state) for state in np.unique(owners)]
        pooled = sum(counts[block] for block in blocks) / sum(times[block[0]] for block in blocks)
        for block in blocks:
            rates[block] = pooled
    return BivariateChain(with_diagonal(rates), model.hidden, initial)
