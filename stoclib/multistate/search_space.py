"""The coordinates in which a fit searches: a unit step in any of them changes the log-rates by about 1.

So the search does not depend on the unit of time, on the units and origins of the covariates, or on how rates are tied.
"""

import numpy as np

from .._arrays import Floats
from ..fitting.covariates import Whitening
from .log_linear import LOG_OF_ZERO
from .multi_state import MultiState
from .specification import link_name

_REDUNDANT = 1e-11  # the share of a parameter's influence on the rates that those before it must leave unexplained


class SearchSpace:
    """The map theta = `origin` + `basis` @ point, which keeps the fixed parameters and detailed balance.

    `origin` is the theta of `model`, and `basis` is (parameters, coordinates). `features`, (features, rows), are those
    of the data. As in Gram and Schmidt's method, the first coordinates move the log-rates at the mean covariates, and
    each later one moves an effect while it holds those.
    """

    def __init__(self, model: MultiState, features: Floats) -> None:
        design = self._design = model._design
        self.origin = model._theta
        self._means = features.mean(axis=1)
        for feature, logs in enumerate(features[1 : 1 + len(design.factors)], 1):
            self._means[feature] = logs[logs > LOG_OF_ZERO].mean() if logs.max() > LOG_OF_ZERO else 0.0
        free = design.free_directions(model.reversible)
        self.is_fitted = np.asarray(free.any(axis=1))

        # The squared length of `influence @ change` is the mean square of the log-rates' change, summed over the links.
        fitted_terms = [
            tuple(term for term in model._terms(link) if f"{link_name(link)}:{term}" not in model.fixed)
            for link in model._strings
        ]
        spreads = {terms: self._spread(terms, features) for terms in dict.fromkeys(fitted_terms)}
        varying = [spreads[terms] @ slopes for terms, slopes in zip(fitted_terms, design.slopes, strict=True)]
        misreadings = np.eye(len(design.names))[design.of_misreadings]
        influence = np.concatenate([self._means @ design.slopes, *varying, misreadings, np.zeros(free.T.shape)]) @ free
        triangle = _triangle(influence)
        redundant = np.flatnonzero(np.abs(triangle.diagonal()) <= _REDUNDANT * np.linalg.norm(influence, axis=0))
        if redundant.size:  # such as b in "a * b"; it gets a unit of its own
            triangle = _triangle(np.concatenate([influence, np.eye(free.shape[1])[redundant]]))
        self.basis: Floats = free @ np.linalg.inv(triangle)
        self._free = free
        self.axes = triangle.T  # the change of a point that moves each free parameter alone by 1
        self.moves_rates = free[design.of_rates].any(axis=0)  # for each coordinate

    def _spread(self, terms: tuple[str, ...], features: Floats) -> Floats:
        """Check some regressors, and return a square root of their covariance, as (terms, features)."""
        rows = [1 + len(self._design.factors) + self._design.regressors.index(term) for term in terms]
        root = np.linalg.inv(Whitening.of(features[rows], terms).matrix).T if terms else np.zeros((0, 0))
        return np.asarray(root @ np.eye(len(features))[rows])

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(self.basis.shape[1])

    def thetas(self, points: Floats) -> Floats:
        """Return the theta of each point, (..., parameters)."""
        return self.origin + points @ self.basis.T

    @property
    def log_rates(self) -> Floats:
        """The log-rates of the origin at the mean covariates, (links,)."""
        return np.asarray((self._design.constant + self._design.slopes @ self.origin) @ self._means)

    def nearest(self, rates: Floats) -> Floats:
        """Return the point whose rates at the mean covariates are nearest to `rates`, (links,), in logarithms."""
        slopes = (self._means @ self._design.slopes @ self.basis)[:, self.moves_rates]
        point = np.zeros(self.size)
        point[self.moves_rates] = np.linalg.lstsq(slopes, np.log(rates) - self.log_rates, rcond=1e-9)[0]
        return point

    def distances(self, point: Floats, usual: Floats) -> Floats:
        """Return how far each free parameter is from a usual value: a rate's at the point `usual`, and otherwise 0."""
        to_zero = -self.thetas(point) @ self._free / np.square(self._free).sum(axis=0)
        return np.where(self.moves_rates, (usual - point) / self.axes.diagonal(), to_zero)


def _triangle(matrix: Floats) -> Floats:
    """Return R of the QR decomposition. Its diagonal is made positive, so that similar data get similar coordinates."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.asarray(triangle * np.where(triangle.diagonal() < 0, -1.0, 1.0)[:, None])
