"""The log-density in S0 with its first or second derivatives, for the adapters. Patches give them where they can.

The derivatives are with respect to x, alpha, beta, loc and scale. They follow by the chain rule from those of the
standard law with respect to (w, alpha, beta), where w = (x - loc) / scale, less zeta if alpha is below `SMALL_ALPHA`.
"""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.messages import warn
from . import panels, patches, second_differences, tiers
from .gradient_table import COLUMNS
from .law import Stable
from .shape import SMALL_ALPHA, tangent

_X, _ALPHA, _BETA, _LOC, _SCALE = range(COLUMNS)
_KERNELS_FROM = 100_000  # points of one stable law; so many repay the tables that the kernels need
_MOST_LAWS = 16  # in one call, as from a sampler's chains; more are probably a grid, which visits a patch only once
_LEAST_POINTS = 16  # for each of several stable laws
_SHARP_BELOW = 0.3  # the alpha from which the second derivative at the peak is right to 1e-5
_HESSIAN_ROWS = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])  # in `patches.DERIVATIVES`


def with_gradient(x: Floats, alpha: Any, beta: Any, loc: Any, scale: Any) -> Floats:
    """Return the log-density and then its gradient, (1 + COLUMNS, point).

    `x` is flat. Each parameter is a float, or an array like `x`.
    """
    found = np.empty((x.size, 1 + COLUMNS)).T  # in memory as the adapters want it
    with np.errstate(over="ignore", invalid="ignore"):
        value = (x - loc) / scale
        standard = _from_patches(value, alpha, beta, 1, _KERNELS_FROM)
        gradient = found[1:]
        x_gradient = standard[1] / scale
        found[0] = standard[0] - np.log(scale)
        gradient[_X] = x_gradient
        gradient[_ALPHA] = standard[2]
        gradient[_BETA] = standard[3]
        gradient[_LOC] = -x_gradient
        gradient[_SCALE] = (value * standard[1] + 1) / -scale
        if np.count_nonzero(alpha < SMALL_ALPHA):
            tan, slope_of_tan = _tangent_in_w(alpha)
            gradient[_ALPHA] += beta * slope_of_tan * standard[1]
            gradient[_BETA] += tan * standard[1]

    missing = np.isnan(standard[0])
    if np.count_nonzero(missing):
        law = Stable(*(each[missing] if np.ndim(each) else each for each in (alpha, beta, loc, scale)))
        found[0, missing] = law.logpdf(x[missing])
        gradient[:, missing] = law.logpdf_grad(x[missing]).T
    return found


def hessian(x: Floats, alpha: Any, beta: Any, loc: Any, scale: Any) -> Floats:
    """Return the second derivatives, (COLUMNS, COLUMNS, point). The arguments are as for `with_gradient`."""
    with np.errstate(over="ignore"):
        value = (x - loc) / scale
    _warn_of_sharp_peaks(value, alpha, beta)
    standard = _from_patches(value, alpha, beta, 2, np.inf)
    w_gradient = standard[1]
    second = standard[_HESSIAN_ROWS]
    tan, slope_of_tan = _tangent_in_w(alpha)
    missing = np.isnan(w_gradient)
    if missing.any():
        w, alphas, betas = (np.broadcast_to(each, x.shape)[missing] for each in (value + beta * tan, alpha, beta))
        Stable(alphas, betas)._check_alpha()
        gradients, hessians = second_differences.hessian(w, alphas, betas)
        w_gradient[missing] = gradients[:, 0]
        second[:, :, missing] = hessians.T

    with np.errstate(over="ignore", invalid="ignore"):
        per_scale = 1 / np.asarray(scale)
        jacobian = np.zeros((3, COLUMNS, x.size))  # of (w, alpha, beta)
        for column, slope in enumerate([per_scale, beta * slope_of_tan, tan, -per_scale, -value * per_scale]):
            jacobian[0, column] = slope
        jacobian[1, _ALPHA] = jacobian[2, _BETA] = 1.0
        found = np.zeros((COLUMNS, COLUMNS, x.size))
        for row_of_jacobian, row_of_second in zip(jacobian, second, strict=True):  # J' H J
            found += _product(row_of_jacobian[:, None], _product(row_of_second[:, None], jacobian).sum(axis=0))

        second_derivatives_of_w = {
            (_X, _SCALE): -(per_scale**2),
            (_LOC, _SCALE): per_scale**2,
            (_SCALE, _SCALE): 2 * value * per_scale**2,
            (_ALPHA, _ALPHA): np.pi * beta * tan * slope_of_tan,
            (_ALPHA, _BETA): slope_of_tan,
        }
        for (row, column), derivative in second_derivatives_of_w.items():
            found[row, column] += _product(w_gradient, derivative)
            found[column, row] = found[row, column]
        found[_SCALE, _SCALE] += per_scale**2  # of -log(scale)
    return found


def _warn_of_sharp_peaks(value: Floats, alpha: Any, beta: Any) -> None:
    """A small alpha has a peak at zeta whose curvature changes within a few digits of the density."""
    if not np.any(alpha < _SHARP_BELOW):
        return
    from scipy.special import gammaln

    width = np.exp((gammaln(1 / alpha) - gammaln(3 / alpha)) / 2)  # from the curvature of the symmetric stable law
    count = np.count_nonzero((alpha < _SHARP_BELOW) & (np.abs(value + beta * tangent(alpha)) < width))
    if count:
        text = f"{count} of {value.size} points lie on the sharp peak of a stable law with alpha below {_SHARP_BELOW}"
        warn("inaccurate", f"{text}, where second derivatives in x and loc may be far off; leave those points out")


def _from_patches(value: Floats, alpha: Any, beta: Any, order: int, size_limit: float) -> Floats:
    """Return `patches.derivatives` at the standard S0 values; NaN where a patch is not valid or not worthwhile."""
    if isinstance(alpha, float) and isinstance(beta, float):
        return _for_one_law(value, alpha, beta, order, size_limit)
    found = np.full((patches.COUNTS[order], value.size), np.nan)
    if 0 < np.unique(alpha + 1j * beta).size <= min(_MOST_LAWS, value.size // _LEAST_POINTS):
        for law, members in tiers.by_law(alpha, beta, value.shape):
            found[:, members] = _for_one_law(value[members], law.real, law.imag, order, size_limit)
    return found


def _for_one_law(value: Floats, alpha: float, beta: float, order: int, size_limit: float) -> Floats:
    if not (0 < value.size < size_limit and patches.applies(alpha)):
        return np.full((patches.COUNTS[order], value.size), np.nan)
    if alpha < SMALL_ALPHA:
        origin, origin_low = panels.origin(alpha, beta, is_z=False)
        return patches.derivatives((value - origin) - origin_low, alpha, beta, order)
    return patches.derivatives(value, alpha, beta, order)


def _tangent_in_w(alpha: Any) -> tuple[Any, Any]:
    """Return tan(pi alpha / 2) and its derivative where w is measured from zeta, and else zeros."""
    is_z = np.less(alpha, SMALL_ALPHA)
    tan = np.where(is_z, tangent(alpha), 0.0)
    return tan, np.where(is_z, np.pi / 2 * (1 + tan * tan), 0.0)


def _product(a: Any, b: Any) -> Floats:
    """Return a * b, where zero times infinity is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)
