"""Standard errors of a stable fit, from the observed information."""

import numpy as np

from .._arrays import Floats
from ..numerics import TINY
from .estimate import ALPHA, BETA, HIGH, IS_Z, LOC, LOG_SCALE, LOW, Estimate
from .law import Stable
from .shape import s0_minus_s1, tangent


def on_a_bound(model: Stable, free: list[int]) -> list[int]:
    """Return the free shape parameters that have reached an end of their range."""
    shape = {ALPHA: model.alpha, BETA: model.beta}
    return [axis for axis, value in shape.items() if axis in free and value in (LOW[axis], HIGH[axis])]


def standard_errors(model: Stable, estimate: Estimate, hessian: Floats, free: list[int], unit: float) -> Floats:
    """Return the standard errors of (alpha, beta, loc, scale), given the `hessian` in the `free` parameters.

    An error is 0 for a fixed parameter, NaN for one on its bound, and infinite if the parameters are not identified.
    `unit` is what the data were divided by for the search.
    """
    irregular = on_a_bound(model, free)
    if model.alpha == 2 and BETA in free:
        irregular.append(BETA)
    regular = [axis for axis in free if axis not in irregular]
    kept = [free.index(axis) for axis in regular]

    information = -hessian[np.ix_(kept, kept)]
    sizes = np.sqrt(np.maximum(np.abs(np.diag(information)), TINY))
    jacobian = _jacobian(model, estimate, free, unit)[:, regular]
    errors = np.zeros(len(jacobian))
    try:
        root = np.linalg.cholesky(information / np.outer(sizes, sizes))
        errors = np.linalg.norm(np.linalg.solve(root, (jacobian / sizes).T), axis=0)
    except np.linalg.LinAlgError:
        errors[free] = np.inf
    errors[irregular] = np.nan
    return errors


def _jacobian(model: Stable, estimate: Estimate, free: list[int], unit: float) -> Floats:
    """Return the derivatives of the reported parameters (rows) with respect to the optimised ones (columns)."""
    jacobian = np.diag([1.0, 1.0, unit, model.scale])
    # The reported location is the optimised one, plus `offsets` times the offset from S1 to S0.
    offsets = int(estimate.row[IS_Z]) - (model.parameterization == "S1")
    if LOC in free and offsets:
        alpha_gradient = model.beta * model.scale * np.pi / 2 * (1 + tangent(model.alpha) ** 2)
        beta_gradient = s0_minus_s1(model.alpha, 1.0, model.scale)
        log_scale_gradient = model.beta * (beta_gradient + 2 / np.pi * model.scale * (model.alpha == 1))
        gradient = np.array([alpha_gradient, beta_gradient, log_scale_gradient])
        jacobian[LOC, [ALPHA, BETA, LOG_SCALE]] = offsets * gradient
    return jacobian
