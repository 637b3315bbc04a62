"""EM for phase-type distributions, with one of Van Loan's block exponentials per value."""

import numpy as np
from scipy.linalg import expm

from .._arrays import Floats
from .._markov import with_diagonal
from ..phase_type.distribution import PhaseType


def van_loan(generator: Floats, inner: Floats, time: float) -> tuple[Floats, Floats]:
    """Return exp(G t), and the integral of exp(G (t - s)) `inner` exp(G s) over s from 0 to t."""
    size = len(generator)
    both = expm(np.block([[generator, inner], [np.zeros_like(inner), generator]]) * time)
    return both[:size, :size], both[:size, size:]


def em_step(model: PhaseType, x: Floats, weights: Floats | None = None) -> tuple[float, PhaseType]:
    """Return the log-likelihood, and the model after one step (Asmussen, Nerman and Olsson)."""
    alpha, generator, tau = model.initial, model.generator, model.exits
    loglik, starts, exits, paths = 0.0, np.zeros_like(alpha), np.zeros_like(alpha), np.zeros_like(generator)
    for value, weight in zip(x, np.ones(len(x)) if weights is None else weights, strict=True):
        transition, integral = van_loan(generator, np.outer(tau, alpha), value)
        density = alpha @ transition @ tau
        loglik += weight * np.log(density)
        starts += weight / density * alpha * (transition @ tau)
        exits += weight / density * (alpha @ transition) * tau
        paths += weight / density * integral.T
    times = np.diag(paths)
    return loglik, PhaseType(starts / starts.sum(), with_diagonal(paths * generator / times[:, None], exits / times))
