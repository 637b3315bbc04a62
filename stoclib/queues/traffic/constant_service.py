"""The mean wait of a MAP of rate 1 at a server with the constant service time d, and its gradient.

Such a server is far more sensitive to the shortest gaps than an exponential server. Observed only while the server is
idle, the arrival process has the generator X = D0 + D1 exp(X d). With g the stationary vector of X, the probability of
being idle in each state is (1 - d) g. The mean backlog v in each state then solves a linear system, and the mean wait
is v D1 1 (Lucantoni, "New Results on the Single Server Queue with a Batch Markovian Arrival Process").
"""

import numpy as np

from ..._arrays import Floats
from ...numerics.frechet import exponential
from .predictions import Matrices

_TOLERANCE = 1e-6  # on a Newton step in X, relative to each state's rate
_CLOSE = 1e-6  # for eigenvalues this close, the divided difference is replaced by the derivative


class _Linearised:
    """The derivative of X - D1 exp(X d) with respect to X. In X's eigenbasis, the derivative of exp acts entrywise."""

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
        """Return the change in X that changes X - D1 exp(X d) by `known`."""
        columns = (self._covectors @ known @ self._vectors).mT
        solved = np.linalg.solve(self._systems, columns[..., None])[..., 0].mT
        return np.asarray((self._vectors @ solved @ self._covectors).real)

    def solve_adjoint(self, generator_gradient: Floats) -> Floats:
        """Return the gradient with respect to D0, given the gradient with respect to X."""
        rows = self._covectors @ generator_gradient.mT @ self._vectors
        solved = np.linalg.solve(self._systems.mT, rows[..., None])[..., 0]
        return np.asarray((self._vectors @ solved @ self._covectors).real.mT)


def _idle_generator(model: Matrices, d: Floats, returns: Floats) -> tuple[Floats, Floats, _Linearised]:
    """Return X, exp(X d), and the equation's derivative there."""
    generator = model.d0 + model.d1 @ returns
    for _ in range(8):  # fixed-point steps give Newton's method a good start
        generator = model.d0 + model.d1 @ exponential(generator * d)[0]
    for _ in range(10):
        generator -= np.eye(len(model.d0)) * generator.sum(axis=-1, keepdims=True)
        returns, _ = exponential(generator * d)
        linearised = _Linearised(generator, model.d1, d)
        change = linearised.solve(model.d0 + model.d1 @ returns - generator)
        generator = generator + change
        if np.abs(change / model.d0.diagonal()[:, None]).max() < _TOLERANCE and returns.min() > -_TOLERANCE:
            return generator, returns, linearised
    raise np.linalg.LinAlgError("Newton's method did not converge")


class ConstantWaits:
    """The mean waits, `means`, for each of the service `times`.

    `returns` is an initial guess of exp(X d), of shape (time, state, state).
    """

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
        """Return the gradients of the mean waits with respect to the model's matrices."""
        model = self._model
        d = self._times
        known_gradient = self._inverse @ self._rates
        idle_gradient = (1 - d) * (self._idle_inverse @ known_gradient @ self._idle).mT
        idle_adjoint = self._linearised.solve_adjoint(idle_gradient)
        d0_gradient = idle_adjoint - (known_gradient @ self._backlogs).mT
        d1_gradient = idle_adjoint @ self._returns.mT - (known_gradient @ (self._backlogs + d * model.shares)).mT
        d1_gradient += self._backlogs.mT * (1 + d * (model.shares[None] @ known_gradient))
        return Matrices(d0_gradient, d1_gradient, known_gradient - d * (model.d1 @ known_gradient))
