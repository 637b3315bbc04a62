"""An EM iteration of an ER-CHMM against the plain loop that a user would write in numba, on one core."""

import math

import numba
import numpy as np

from stoclib import fit_erchmm
from tests.support import steps

from .erchmm import ORDERS, start, without_ties
from .harness import duration, iteration, on_each_runtime, publish, ratio, timed


@numba.njit(fastmath=True)
def em_step(x, orders, rates, transitions, initial):
    """Return the log-likelihood and the next rates and transitions, by scaled forward-backward."""
    size = orders.size
    constants = np.array([orders[j] * math.log(rates[j]) - math.lgamma(orders[j]) for j in range(size)])
    densities = np.empty((x.size, size))  # each row is divided by its scaling factor
    forward = np.empty((x.size, size))
    predicted = initial.copy()
    loglik = 0.0
    for t in range(x.size):
        log_x = math.log(x[t])
        total = 0.0
        for j in range(size):
            densities[t, j] = math.exp(constants[j] + (orders[j] - 1) * log_x - rates[j] * x[t])
            total += predicted[j] * densities[t, j]
        loglik += math.log(total)
        for j in range(size):
            densities[t, j] /= total
            forward[t, j] = predicted[j] * densities[t, j]
        for j in range(size):
            entering = 0.0
            for i in range(size):
                entering += forward[t, i] * transitions[i, j]
            predicted[j] = entering

    backward = np.ones(size)
    weighted = np.empty(size)
    visits = np.zeros(size)
    times = np.zeros(size)
    moves = np.zeros((size, size))
    for t in range(x.size - 1, -1, -1):
        for j in range(size):
            posterior = forward[t, j] * backward[j]
            visits[j] += posterior
            times[j] += posterior * x[t]
            weighted[j] = densities[t, j] * backward[j]
        for i in range(size if t else 0):
            leaving = 0.0
            for j in range(size):
                leaving += transitions[i, j] * weighted[j]
                moves[i, j] += forward[t - 1, i] * weighted[j]
            backward[i] = leaving
    moves *= transitions
    return loglik, orders * visits / times, moves / moves.sum(axis=1).reshape(size, 1)


def check(branches):
    """Return a row of the table, after checking that both make the same step."""
    x = without_ties()
    model = start(branches)
    parameters = [np.array(part, float) for part in (model.orders, model.rates, model.transitions, model.initial)]
    seconds, (loglik, rates, transitions) = timed(lambda: em_step(x, *parameters))
    ours = fit_erchmm(x, start=model, **steps(1)).model
    assert np.isclose(loglik, model.loglik(x), rtol=1e-11)
    assert np.allclose(rates, ours.rates, rtol=1e-9) and np.allclose(transitions, ours.transitions, rtol=1e-9)
    return (
        f"one iteration, {branches} branches, Bellcore without ties",
        f"numba: {duration(seconds)}",
        "",
        lambda: ratio(iteration(fit_erchmm, x, start=model, count=30)[0], seconds),
    )


def main():
    publish("benchmarks.md", "numba", on_each_runtime([check(branches) for branches in ORDERS]))
