"""The gradient of a law's log-density: the chain rule, from the derivatives of the standard law at w."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer
from . import differences, gradient_table
from .gradient_table import COLUMNS, Shifts
from .launches import Points
from .shape import MIN_ALPHA, SMALL_ALPHA, tangent

if TYPE_CHECKING:
    from .law import Stable

_TABLE_FROM = 300  # points of one law
_OVER_THE_SCALE = [0, 3, 4]  # the derivatives by x, loc and scale


def of_log_density(law: "Stable", x: Floats) -> Floats:
    """Return the derivatives by x, alpha, beta, loc and scale, along a last axis."""
    shape = law._shape(x.shape)
    shifts = _shifts(law)
    if np.isnan(shifts.with_alpha).any():
        warnings.warn("S1 is discontinuous at alpha = 1: d/dalpha is NaN there; use S0", stacklevel=3)
    x = np.broadcast_to(x, shape)
    if not _suits_a_table(law, shifts, x.size):
        return _by_differences(law, x, shifts).reshape(*shape, COLUMNS)

    loc, is_z = law._standard_form()
    if law._kernel_scales(loc):
        points = Points(x.ravel(), bool(is_z), float(loc), law.scale)
        flat, is_complete = gradient_table.evaluate(points, law.alpha, law.beta, shifts, law.scale)
        gradient: Floats = flat.reshape(*shape, COLUMNS)
    else:
        points = Points(((x - loc) / law.scale).ravel(), bool(is_z))
        flat, is_complete = gradient_table.evaluate(points, law.alpha, law.beta, shifts, 1.0)
        gradient = flat.reshape(*shape, COLUMNS)
        for column in _OVER_THE_SCALE:
            gradient[..., column] /= law.scale
    if not is_complete:
        is_missing = np.isnan(gradient[..., 0])
        gradient[is_missing] = _by_differences(law._at(is_missing), x[is_missing], shifts)
    return gradient


def looked_up(law: "Stable", standard: Buffer) -> Any:
    """Return the same of one law, as a flat buffer, at standard values on the device; None if its table lacks one."""
    shifts = _shifts(law)
    if not _suits_a_table(law, shifts, standard.size) or np.isnan(shifts.with_alpha):
        return None
    _, is_z = law._standard_form()
    flat, is_complete = gradient_table.evaluate(Points(standard, bool(is_z)), law.alpha, law.beta, shifts, law.scale)
    return flat if is_complete else None


def _suits_a_table(law: "Stable", shifts: Shifts, size: int) -> bool:
    return size >= _TABLE_FROM and not any(np.ndim(shift) for shift in shifts) and law.alpha >= MIN_ALPHA


def _zetas(law: "Stable") -> Any:
    """How many times zeta = -beta tan(pi alpha / 2) is added to a standard value, for w."""
    _, is_z = law._standard_form()
    return 1 * is_z - 1 * (law.alpha < SMALL_ALPHA)


def _shifts(law: "Stable") -> Shifts:
    tan = tangent(law.alpha)
    slope_of_tan = np.pi / 2 * (1 + tan * tan)
    zetas = _zetas(law)
    if law.parameterization == "S0":
        return Shifts(-zetas * law.beta * slope_of_tan, -zetas * tan, 0.0)

    # Where the standard value is counted from S0's location, that location moves too.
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


def _by_differences(law: "Stable", x: Floats, shifts: Shifts) -> Floats:
    """The twin of `cl/stable/gradient.cl`. Returns (point, COLUMNS)."""

    def flat(values: Any) -> Floats:
        return np.broadcast_to(values, x.shape).ravel()

    loc, _ = law._standard_form()
    value = (x - loc) / law.scale
    w = value - _zetas(law) * law.beta * tangent(law.alpha)
    by_w, by_alpha, by_beta = differences.derivatives(flat(w), flat(law.alpha), flat(law.beta)).T
    by_x = by_w / flat(law.scale)
    stretching = np.where(by_w == 0, 0.0, flat(value)) * by_w
    by_log_scale = flat(shifts.with_log_scale) * by_w - (1 + stretching)
    by_alpha = by_alpha + flat(shifts.with_alpha) * by_w
    by_beta = by_beta + flat(shifts.with_beta) * by_w
    return np.stack([by_x, by_alpha, by_beta, -by_x, by_log_scale / flat(law.scale)], axis=-1)
