"""EM for the ER-CHMM, one sample at a time and in logarithms, so that nothing can underflow."""

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from .._arrays import Floats
from .._markov import stationary
from ..arrivals.erchmm import ERCHMM


def forward_backward(model: ERCHMM, x: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, each sample's branch posterior, and the expected transitions."""
    r, rates = model.orders, model.rates
    log_f = xlogy(r - 1, rates * x[:, None]) + np.log(rates) - rates * x[:, None] - gammaln(r)
    with np.errstate(divide="ignore"):
        log_p, log_initial = np.log(model.transitions), np.log(model.initial)
    a, b, loglik = np.empty_like(log_f), np.zeros_like(log_f), 0.0
    for u in range(len(x)):
        a[u] = log_f[u] + (np.logaddexp.reduce(a[u - 1, :, None] + log_p, axis=0) if u else log_initial)
        loglik += (scale := np.logaddexp.reduce(a[u]))
        a[u] -= scale
    for u in range(len(x) - 2, -1, -1):
        b[u] = np.logaddexp.reduce(log_p + log_f[u + 1] + b[u + 1], axis=1)
        b[u] -= b[u].max()
    posterior = np.exp(a + b - logsumexp(a + b, axis=1, keepdims=True))
    moves = np.zeros_like(log_p)
    if len(x) > 1:
        pairs = a[:-1, :, None] + log_p + (log_f + b)[1:, None, :]
        moves = np.exp(pairs - logsumexp(pairs, axis=(1, 2), keepdims=True)).sum(axis=0)
    return float(loglik), posterior, moves


def em_step(model: ERCHMM, traces: list[Floats], initial: str = "first") -> ERCHMM:
    """Return the model after one step: equations 12 to 14 of Brazenas, Horvath and Telek."""
    _, posteriors, each_moves = zip(*(forward_backward(model, x) for x in traces), strict=True)
    posterior, moves = np.concatenate(posteriors), np.sum(each_moves, axis=0)
    visits, leaving = posterior.sum(axis=0), moves.sum(axis=1, keepdims=True)
    rates = np.divide(
        model.orders * visits, np.concatenate(traces) @ posterior, out=model.rates.copy(), where=visits > 0
    )
    transitions = np.divide(moves, leaving, out=model.transitions.copy(), where=leaving > 0)
    first = np.mean([p[0] for p in posteriors], axis=0)
    vector = {"first": first, "mean": visits / visits.sum(), "stationary": stationary(transitions, first)}[initial]
    return ERCHMM(model.orders, rates, transitions, vector)
