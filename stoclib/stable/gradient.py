"""The gradient of a stable log-density, by the chain rule from the derivatives of the standard law.

Those derivatives are taken at w, the standard value in which the density is smooth: see `differences.py`.
"""

import warnings
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer
from . import differences, gradient_table
from .gradient_table import COLUMNS, Shifts
from .launches import StandardPoints
from .parameters import StableParameters
from .shape import MIN_ALPHA, SMALL_ALPHA, tangent

_TABLE_FROM = 300  # the number of points with one alpha and beta from which a table is worth building


def of_log_density(law: StableParameters, x: Floats) -> Floats:
    """Return the derivatives with respect to x, alpha, beta, loc and scale, along a new last axis."""
    shape = law._shape(x.shape)
    shifts = _shifts(law)
    if np.isnan(shifts.with_alpha).any():
        warnings.warn("S1 is discontinuous at alpha = 1: d/dalpha is NaN there; use S0", stacklevel=3)
    if x.shape != shape:  # a broadcast view is read-only, and Intel's runtime would copy it
        x = np.broadcast_to(x, shape)
    if not _suits_a_table(law, shifts, x.size):
        return _from_differences(law, x, shifts).reshape(*shape, COLUMNS)

    loc, is_z = law._standard_form()
    if law._kernel_standardises(loc):
        points = StandardPoints(x.ravel(), bool(is_z), float(loc), law.scale)
        flat, is_complete = gradient_table.evaluate(points, law.alpha, law.beta, shifts, law.scale)
        gradient: Floats = flat.reshape(*shape, COLUMNS)
    else:
        points = StandardPoints(((x - loc) / law.scale).ravel(), bool(is_z))
        flat, is_complete = gradient_table.evaluate(points, law.alpha, law.beta, shifts, 1.0)
        gradient = flat.reshape(*shape, COLUMNS)
        for column in 0, 3, 4:  # x, loc and scale
            gradient[..., column] /= law.scale
    if not is_complete:
        is_missing = np.isnan(gradient[..., 0])
        gradient[is_missing] = _from_differences(law._selected(is_missing), x[is_missing], shifts)
    return gradient


def from_table(law: StableParameters, standard: Buffer) -> Any:
    """Return `of_log_density` as a flat buffer, at `standard` values on the device; None if no table covers them."""
    shifts = _shifts(law)
    if not _suits_a_table(law, shifts, standard.size) or np.isnan(shifts.with_alpha):
        return None
    _, is_z = law._standard_form()
    points = StandardPoints(standard, bool(is_z))
    flat, is_complete = gradient_table.evaluate(points, law.alpha, law.beta, shifts, law.scale)
    return flat if is_complete else None


def _suits_a_table(law: StableParameters, shifts: Shifts, size: int) -> bool:
    return size >= _TABLE_FROM and not any(np.ndim(shift) for shift in shifts) and law.alpha >= MIN_ALPHA


def _zetas(law: StableParameters) -> Any:
    """Return how many times zeta = -beta tan(pi alpha / 2) is added to a standard value to give w: -1, 0 or 1."""
    _, is_z = law._standard_form()
    return 1 * is_z - 1 * (law.alpha < SMALL_ALPHA)


def _shifts(law: StableParameters) -> Shifts:
    tan = tangent(law.alpha)
    slope_of_tan = np.pi / 2 * (1 + tan * tan)
    zetas = _zetas(law)
    if law.parameterization == "S0":
        return Shifts(-zetas * law.beta * slope_of_tan, -zetas * tan, 0.0)

    # Where the standard value is measured from the S0 location, that location changes with the parameters too.
    _, is_z = law._standard_form()
    moves = 1 - 1 * is_z
    with_alpha = -(zetas + moves) * law.beta * slope_of_tan
    with_beta = -(zetas + moves) * tan
    with_log_scale = -moves * law.beta * tan
    is_one = law.alpha == 1
    if np.any(is_one):
        with_alpha = np.where(is_one & (law.beta != 0), np.nan, with_alpha)
        with_beta = np.where(is_one, -2 / np.pi * np.log(law.scale), with_beta)
        with_log_scale = np.where(is_one, -2 / np.pi * law.beta * (1 + np.log(law.scale)), with_log_scale)
    return Shifts(with_alpha, with_beta, with_log_scale)


@np.errstate(over="ignore")
def _from_differences(law: StableParameters, x: Floats, shifts: Shifts) -> Floats:
    """Return the gradients, (point, COLUMNS), from finite differences. The chain rule is as in `gradient.cl`."""

    def flat(values: Any) -> Floats:
        return np.broadcast_to(values, x.shape).ravel()

    loc, _ = law._standard_form()
    value = (x - loc) / law.scale
    w = value - _zetas(law) * law.beta * tangent(law.alpha)
    w_gradient, alpha_gradient, beta_gradient = differences.derivatives(flat(w), flat(law.alpha), flat(law.beta)).T
    x_gradient = w_gradient / flat(law.scale)
    stretching = np.where(w_gradient == 0, 0.0, flat(value)) * w_gradient
    log_scale_gradient = flat(shifts.with_log_scale) * w_gradient - (1 + stretching)
    alpha_gradient = alpha_gradient + flat(shifts.with_alpha) * w_gradient
    beta_gradient = beta_gradient + flat(shifts.with_beta) * w_gradient
    scale_gradient = log_scale_gradient / flat(law.scale)
    return np.stack([x_gradient, alpha_gradient, beta_gradient, -x_gradient, scale_gradient], axis=-1)
