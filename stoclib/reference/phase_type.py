"""EM for phase-type distributions, with one of Van Loan's block exponentials per value."""

import numpy as np
from scipy.linalg import expm

from .._arrays import Floats
from ..numerics.markov import with_diagonal
from ..phase_type.distribution import PhaseType


def van_loan(generator: Floats, inner: Floats, time: float) -> tuple[Floats, Floats]:
    """Return exp(G t), and the integral of exp(G (t - s)) `inner` exp(G s) over s from 0 to t."""
    size = len(generator)
    both = expm(np.block([[generator, inner], [np.zeros_like(inner), generator]]) * time)
    return both[:size, :size], both[:size, size:]


def em_step(model: PhaseType, x: Floats, weights: Floats | None = None) -> tuple[float, PhaseType]:
    """Return the log-likelihood, and the model after one step (Asmussen, Nerman and Olsson)."""
    if weights is None:
        weights = np.ones(len(x))
    loglik = 0.0
    starts = np.zeros(model.phases)
    exits = np.zeros(model.phases)
    paths = np.zeros_like(model.generator)  # times on the diagonal; elsewhere, expected jumps divided by their rates
    for value, weight in zip(x, weights, strict=True):
        transition, integral = van_loan(model.generator, np.outer(model.exits, model.initial), value)
        density = model.initial @ transition @ model.exits
        loglik += weight * np.log(density)
        starts += weight / density * model.initial * (transition @ model.exits)
        exits += weight / density * (model.initial @ transition) * model.exits
        paths += weight / density * integral.T
    times = np.diag(paths)
    jumps = paths * model.generator
    return loglik, PhaseType(starts / starts.sum(), with_diagonal(jumps / times[:, None], exits / times))
