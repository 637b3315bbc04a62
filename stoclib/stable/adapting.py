"""What the adapters for PyTorch and JAX share: functions of five NumPy arrays of one shape, in S0.

The arrays are x (for `ppf`, a probability), alpha, beta, loc and scale. A gradient has the derivatives with respect to
all five, along a new last axis.

An optimiser or a sampler may step outside the parameter space, and must then be able to go on. So here an invalid
parameter gives NaN and a warning, whereas `Stable` raises an error.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Floats
from ..runtime import target
from .gradient_table import COLUMNS
from .law import Stable
from .shape import TINIEST_ALPHA

NO_SECOND_DERIVATIVES = "stoclib has only the first derivatives of a stable law: second derivatives are not implemented"


def law_of(*parameters: Any) -> Stable:
    """Return a `Stable`. A parameter that is the same everywhere becomes a scalar, so that the points share tables."""
    flat = [np.ravel(values) for values in parameters]
    shared = [
        entries[0] if entries.size and (entries == entries[0]).all() else given
        for entries, given in zip(flat, parameters, strict=True)
    ]
    return Stable(*shared)


def _where_valid(function: Callable[..., Any], *arguments: Any, last_axis: tuple[int, ...] = ()) -> Floats:
    """Return `function(law, x)`, or NaN for invalid parameters. The `arguments` are x, alpha, beta, loc and scale."""
    x, alpha, beta, loc, scale = np.broadcast_arrays(*(np.asarray(values, np.float64) for values in arguments))
    has_valid_shape = (alpha >= TINIEST_ALPHA) & (alpha <= 2) & (np.abs(beta) <= 1)
    is_valid = has_valid_shape & np.isfinite(loc) & (scale > 0) & (scale < np.inf)
    if is_valid.all():
        return np.asarray(function(law_of(alpha, beta, loc, scale), x))
    message = "a stable law needs alpha in (0, 2], beta in [-1, 1], a finite loc and a positive scale: returning NaN"
    warnings.warn(message, stacklevel=2)
    results = np.full((*x.shape, *last_axis), np.nan)
    results[is_valid] = function(law_of(alpha[is_valid], beta[is_valid], loc[is_valid], scale[is_valid]), x[is_valid])
    return results


def _cdf_gradient(law: Stable, x: Floats) -> Floats:
    density = law.pdf(x)
    scale_gradient = -density * np.where(density > 0, (x - law.loc) / law.scale, 0.0)
    step = target().eps ** (1 / 3)  # the best step for a central difference
    alpha_gradient = _slope(
        lambda alpha: Stable(alpha, law.beta, law.loc, law.scale).cdf(x), law.alpha, step * law.alpha, 0, 2
    )
    beta_gradient = _slope(lambda beta: Stable(law.alpha, beta, law.loc, law.scale).cdf(x), law.beta, step, -1, 1)
    return np.stack([density, alpha_gradient, beta_gradient, -density, scale_gradient], axis=-1)


def _slope(function: Callable[[Any], Any], at: Any, step: Any, low: float, high: float) -> Any:
    """Return the slope at `at` of a parabola through three points, which stay between `low` and `high`."""
    centre = np.clip(at, low + step, high - step)
    below, middle, above = (function(np.clip(centre + offset * step, low, high)) for offset in (-1, 0, 1))
    return (above - below) / (2 * step) + (at - centre) * (above - 2 * middle + below) / step**2


logpdf = partial(_where_valid, Stable.logpdf)
logpdf_gradient = partial(_where_valid, Stable.logpdf_grad, last_axis=(COLUMNS,))
cdf = partial(_where_valid, Stable.cdf)
cdf_gradient = partial(_where_valid, _cdf_gradient, last_axis=(COLUMNS,))
ppf = partial(_where_valid, Stable.ppf)
