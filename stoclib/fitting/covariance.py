"""Standard errors from the observed information, which is the negated Hessian of the log-likelihood at its maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Bools, Floats

# In log-parameters, a direction with less curvature than this has a standard error above 30, and counts as flat.
_FLAT = 1e-3
_FAR_FROM_QUADRATIC = 4.0  # a fall that is off by this factor means a standard error that is off by 2
_SHARE_OF_A_FLAT_DIRECTION = 0.05  # a quantity that moves less than this along it is still identified


def observed_information(
    gradients_at: Callable[[Floats], Floats], point: Floats, steps: Any, gradient: Floats | None = None
) -> Floats:
    """Return the information at a point, (parameter, parameter), from central differences of the exact gradient.

    `gradients_at` takes (point, parameter), and is called once. `steps` is a number, or one for each parameter. Given
    the `gradient` at the point, the differences are one-sided, which halves the work and needs shorter steps.
    """
    offsets = np.diag(np.broadcast_to(steps, point.shape))
    if gradient is None:
        above, below = np.split(gradients_at(np.concatenate([point + offsets, point - offsets])), 2)
        information = (below - above) / (2 * offsets.diagonal()[:, None])
    else:
        information = (gradient - gradients_at(point + offsets)) / offsets.diagonal()[:, None]
    return np.asarray((information + information.T) / 2)


def is_nearly_quadratic(logliks_at: Callable[[Floats], Floats], point: Floats, information: Floats) -> bool:
    """Return whether the log-likelihood falls roughly as the information says, as standard errors assume.

    It should fall by 1/2 at one standard error along each principal axis. On a curved ridge it falls far more, and
    where it levels off, far less. `logliks_at` takes (point, parameter), and is called once.
    """
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information))
    moves = directions.T[curvatures > _FLAT] / np.sqrt(curvatures[curvatures > _FLAT, None])
    logliks = logliks_at(np.concatenate([[point], point + moves, point - moves]))
    ratios = (logliks[0] - logliks[1:]) / 0.5
    return bool(((ratios > 1 / _FAR_FROM_QUADRATIC) & (ratios < _FAR_FROM_QUADRATIC)).all())


class Covariance(NamedTuple):
    """The covariance `matrix` of some quantities. One that is not `identified` has an infinite variance."""

    matrix: Floats
    is_identified: Bools

    @classmethod
    def of(cls, information: Floats, jacobian: Floats, noise: float = 1e-9) -> "Covariance":
        """Return the covariance of quantities by the delta method. `jacobian` is (quantity, parameter).

        The parameters should have scales near 1, as log-rates and the effects of standardised covariates do. `noise`
        is the relative error of the information. Directions in which the log-likelihood is flat are left out, so a
        quantity that they do not move keeps a finite variance.
        """
        if not np.isfinite(information).all():
            information = np.zeros(information.shape)
        curvatures, directions = np.linalg.eigh(information)
        is_flat = curvatures <= max(_FLAT, noise * curvatures.max(initial=0.0))
        slopes = jacobian @ directions  # (quantity, direction)
        flat_part = np.linalg.norm(slopes[:, is_flat], axis=1)
        is_identified = flat_part <= _SHARE_OF_A_FLAT_DIRECTION * np.linalg.norm(slopes, axis=1)
        matrix = slopes[:, ~is_flat] / curvatures[~is_flat] @ slopes[:, ~is_flat].T
        matrix *= is_identified & is_identified[:, None]
        matrix[~is_identified, ~is_identified] = np.inf
        return cls(matrix, is_identified)

    def stderr(self, names: list[str]) -> dict[str, float]:
        """Return the standard errors by name."""
        return dict(zip(names, np.sqrt(self.matrix.diagonal()).tolist(), strict=True))
