"""The mean wait of a MAP of rate 1 at a server of constant time d, with its gradient.

Such a server sees the shortest gaps far more sharply than an exponential one. Watched only while it is idle, the
arrival process has the generator X = D0 + D1 exp(X d), whose stationary vector g gives the chance (1 - d) g to be idle
in each state. The mean backlog v by state then solves a linear system, and arrivals see v D1 1 (Lucantoni, "New Results
on the Single Server Queue with a Batch Markovian Arrival Process").
"""

import numpy as np

from ..._arrays import Floats
from ...numerics.frechet import exponential
from .predictions import Matrices

_PLAIN_STEPS = 8  # before Newton's, which need a good start
_MOST_NEWTON_STEPS = 10
_SOLVED = 1e-6  # a step of X, relative to each state's rate
_CLOSE = 1e-6  # eigenvalues, at which their divided difference is a derivative


class _Linearised:
    """The derivative of X - D1 exp(X d). In X's eigenvectors, that of exp multiplies each entry by a number."""

    def __init__(self, generator: Floats, d1: Floats, d: Floats) -> None:
        values, self._vectors = np.linalg.eig(generator * d)
        self._covectors = np.linalg.inv(self._vectors)
        differences = values[:, :, None] - values[:, None, :]
        powers = np.exp(values)[:, :, None]
        is_close = np.abs(differences) < _CLOSE
        slopes = np.where(is_close, powers, (powers - powers.mT) / np.where(is_close, 1.0, differences))
        arriving = self._covectors @ d1 @ self._vectors * d
        self._systems = np.eye(len(d1)) - arriving[:, None] * slopes[:, :, None]  # one for each column

    def solve(self, known: Floats) -> Floats:
        """Return the change of X that makes this change."""
        columns = (self._covectors @ known @ self._vectors).mT
        solved = np.linalg.solve(self._systems, columns[..., None])[..., 0].mT
        return np.asarray((self._vectors @ solved @ self._covectors).real)

    def solve_adjoint(self, by_generator: Floats) -> Floats:
        """Return the gradient by D0, from that by X."""
        rows = self._covectors @ by_generator.mT @ self._vectors
        solved = np.linalg.solve(self._systems.mT, rows[..., None])[..., 0]
        return np.asarray((self._vectors @ solved @ self._covectors).real.mT)


def _idle_generator(model: Matrices, d: Floats, returns: Floats) -> tuple[Floats, Floats, _Linearised]:
    """Return X, exp(X d), and the equation's derivative there."""
    generator = model.d0 + model.d1 @ returns
    for _ in range(_PLAIN_STEPS):
        generator = model.d0 + model.d1 @ exponential(generator * d)[0]
    for _ in range(_MOST_NEWTON_STEPS):
        generator -= np.eye(len(model.d0)) * generator.sum(axis=-1, keepdims=True)
        returns, _ = exponential(generator * d)
        linearised = _Linearised(generator, model.d1, d)
        change = linearised.solve(model.d0 + model.d1 @ returns - generator)
        generator = generator + change
        if np.abs(change / model.d0.diagonal()[:, None]).max() < _SOLVED and returns.min() > -_SOLVED:
            return generator, returns, linearised
    raise np.linalg.LinAlgError("Newton's method did not converge")


class ConstantWaits:
    """`means` at each of the service `times`. `returns` is a first guess at exp(X d), as (time, state, state)."""

    def __init__(self, model: Matrices, times: Floats, returns: Floats) -> None:
        self._model = model
        self._times = d = times[:, None, None]
        generator, self._returns, self._linearised = _idle_generator(model, d, returns)

        shares = model.shares[None]
        self._rates = model.d1.sum(axis=1, keepdims=True)
        self._idle_inverse = np.linalg.inv(generator + 1)
        self._idle = self._idle_inverse.sum(axis=1, keepdims=True)  # g
        self._inverse = np.linalg.inv(model.d0 + model.d1 + (1 - d * self._rates) @ shares)
        known = shares * (1 + d**2 / 2) - d * (shares @ model.d1) - (1 - d) * self._idle
        self._backlogs = known @ self._inverse
        self.means: Floats = (self._backlogs @ self._rates).ravel()

    def gradients(self) -> Matrices:
        """Return those of the means."""
        model = self._model
        d = self._times
        by_known = self._inverse @ self._rates
        by_idle_generator = self._linearised.solve_adjoint((1 - d) * (self._idle_inverse @ by_known @ self._idle).mT)
        by_d0 = by_idle_generator - (by_known @ self._backlogs).mT
        by_d1 = by_idle_generator @ self._returns.mT - (by_known @ (self._backlogs + d * model.shares)).mT
        by_d1 += self._backlogs.mT * (1 + d * (model.shares[None] @ by_known))
        return Matrices(by_d0, by_d1, by_known - d * (model.d1 @ by_known))
