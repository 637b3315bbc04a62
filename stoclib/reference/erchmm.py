"""EM for the ER-CHMM, one sample at a time and in logarithms, so that nothing can underflow."""

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from .._arrays import Floats
from ..arrivals.erchmm import ERCHMM
from ..numerics.markov import stationary


def forward_backward(model: ERCHMM, x: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, the posterior as (sample, branch), and the expected transitions."""
    scaled = model.rates * x[:, None]
    log_density = xlogy(model.orders - 1, scaled) + np.log(model.rates) - scaled - gammaln(model.orders)
    with np.errstate(divide="ignore"):
        log_transitions = np.log(model.transitions)
        predicted = np.log(model.initial)

    loglik = 0.0
    forward = np.empty_like(log_density)
    for t in range(len(x)):
        forward[t] = predicted + log_density[t]
        total = np.logaddexp.reduce(forward[t])
        forward[t] -= total
        loglik += total
        predicted = np.logaddexp.reduce(forward[t, :, None] + log_transitions, axis=0)

    backward = np.zeros_like(log_density)
    for t in reversed(range(len(x) - 1)):
        backward[t] = np.logaddexp.reduce(log_transitions + log_density[t + 1] + backward[t + 1], axis=1)
        backward[t] -= backward[t].max()

    both = forward + backward
    posterior = np.exp(both - logsumexp(both, axis=1, keepdims=True))
    moves = np.zeros_like(log_transitions)
    if len(x) > 1:
        pairs = forward[:-1, :, None] + log_transitions + (log_density + backward)[1:, None, :]
        moves = np.exp(pairs - logsumexp(pairs, axis=(1, 2), keepdims=True)).sum(axis=0)
    return float(loglik), posterior, moves


def em_step(model: ERCHMM, traces: list[Floats], initial: str = "first") -> ERCHMM:
    """Return the model after one step: equations 12 to 14 of Brazenas, Horvath and Telek."""
    _, posteriors, each_moves = zip(*(forward_backward(model, x) for x in traces), strict=True)
    posterior = np.concatenate(posteriors)
    visits = posterior.sum(axis=0)
    times = np.concatenate(traces) @ posterior
    rates = np.divide(model.orders * visits, times, out=model.rates.copy(), where=visits > 0)

    moves = np.sum(each_moves, axis=0)
    leaving = moves.sum(axis=1, keepdims=True)
    transitions = np.divide(moves, leaving, out=model.transitions.copy(), where=leaving > 0)

    first = np.mean([trace[0] for trace in posteriors], axis=0)
    vectors = {"first": first, "mean": visits / visits.sum(), "stationary": stationary(transitions, first)}
    return ERCHMM(model.orders, rates, transitions, vectors[initial])
