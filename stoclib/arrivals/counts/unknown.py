"""The matrix of an interval whose count is unknown: the sum of P[n] over all n, which is exp(D0 + D1)."""

import numpy as np

from ..._arrays import Floats
from ...hmm.dwell import Rates
from ...numerics import markov
from ...numerics.frechet import exponential


def matrix(model: Rates) -> Floats:
    """Return the probabilities of the state after an interval, given that before it. Rates are per interval."""
    (value,), _ = exponential(_generator(model)[None])
    value = np.maximum(value, 0.0)
    return np.asarray(value / value.sum(axis=1, keepdims=True))  # each squaring has doubled the error of these sums


def gradient(model: Rates, matrix_gradient: Floats) -> Floats:
    """Return the gradient with respect to D0, which is also that with respect to D1, given that of `matrix`."""
    _, (derivative,) = exponential(_generator(model).T[None], matrix_gradient[None])
    return np.asarray(derivative)


def _generator(model: Rates) -> Floats:
    return markov.with_diagonal(model.hidden[0] + model.jumps[0, 0])
