"""What the adapters for PyTorch and JAX share: functions of five NumPy arrays of one shape, in S0.

An optimiser or a sampler may step outside the parameter space, and must then be able to go on. So here a wrong
parameter gives NaN and a warning, where `Stable` raises.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import target
from .gradient_table import COLUMNS
from .law import Stable
from .shape import TINIEST_ALPHA

NO_SECOND_DERIVATIVES = "stoclib has only the first derivatives of a stable law: second derivatives are not implemented"

_STEP_POWER = 1 / 3  # of the rounding error, for a central difference


def logpdf(*arguments: Any) -> Floats:
    """Return the log-density. The arguments are x, alpha, beta, loc and scale."""
    return _where_valid(Stable.logpdf, arguments)


def logpdf_gradient(*arguments: Any) -> Floats:
    """Return its derivatives by the five arguments, along a last axis."""
    return _where_valid(Stable.logpdf_grad, arguments, (COLUMNS,))


def cdf(*arguments: Any) -> Floats:
    """Return the distribution function."""
    return _where_valid(Stable.cdf, arguments)


def cdf_gradient(*arguments: Any) -> Floats:
    """Return its derivatives by the five arguments, along a last axis."""
    return _where_valid(_cdf_gradient, arguments, (COLUMNS,))


def ppf(*arguments: Any) -> Floats:
    """Return the quantiles. The first argument is a probability."""
    return _where_valid(Stable.ppf, arguments)


def law_of(*parameters: Any) -> Stable:
    """Return the law. A parameter that is the same everywhere becomes one number, so that its points share tables."""
    flat = [np.ravel(values) for values in parameters]
    shared = [
        own[0] if own.size and (own == own[0]).all() else given for own, given in zip(flat, parameters, strict=True)
    ]
    return Stable(*shared)


def _where_valid(function: Callable[..., Any], arguments: tuple[Any, ...], last_axis: tuple[int, ...] = ()) -> Floats:
    x, alpha, beta, loc, scale = np.broadcast_arrays(*(np.asarray(values, np.float64) for values in arguments))
    has_a_shape = (alpha >= TINIEST_ALPHA) & (alpha <= 2) & (np.abs(beta) <= 1)
    is_valid = has_a_shape & np.isfinite(loc) & (scale > 0) & (scale < np.inf)
    if is_valid.all():
        return np.asarray(function(law_of(alpha, beta, loc, scale), x))
    message = "a stable law needs alpha in (0, 2], beta in [-1, 1], a finite loc and a positive scale: returning NaN"
    warnings.warn(message, stacklevel=2)
    results = np.full((*x.shape, *last_axis), np.nan)
    results[is_valid] = function(law_of(alpha[is_valid], beta[is_valid], loc[is_valid], scale[is_valid]), x[is_valid])
    return results


def _cdf_gradient(law: Stable, x: Floats) -> Floats:
    density = law.pdf(x)
    by_scale = -density * np.where(density > 0, (x - law.loc) / law.scale, 0.0)
    step = target().eps ** _STEP_POWER
    by_alpha = _slope(
        lambda alpha: Stable(alpha, law.beta, law.loc, law.scale).cdf(x), law.alpha, step * law.alpha, 0, 2
    )
    by_beta = _slope(lambda beta: Stable(law.alpha, beta, law.loc, law.scale).cdf(x), law.beta, step, -1, 1)
    return np.stack([density, by_alpha, by_beta, -density, by_scale], axis=-1)


def _slope(function: Callable[[Any], Any], at: Any, step: Any, low: float, high: float) -> Any:
    """The slope of a parabola through three points, which beside a bound lie on its inner side."""
    centre = np.clip(at, low + step, high - step)
    below, middle, above = (function(np.clip(centre + offset * step, low, high)) for offset in (-1, 0, 1))
    return (above - below) / (2 * step) + (at - centre) * (above - 2 * middle + below) / step**2
