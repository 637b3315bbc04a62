"""What the adapters for PyTorch and JAX share: functions of five NumPy arrays that broadcast, in S0.

The arrays are x (for `ppf`, a probability), alpha, beta, loc and scale. A gradient has the derivatives with respect to
all five along a new last axis, and a Hessian has two such axes.

An optimiser or a sampler may step outside the parameter space, and must then be able to go on. So here an invalid
parameter gives NaN and a warning, whereas `Stable` raises an error.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..runtime import target
from . import log_density
from .gradient_table import COLUMNS
from .law import Stable
from .shape import TINIEST_ALPHA

NO_THIRD_DERIVATIVES = "stoclib has the first and second derivatives of a stable law, but no higher ones"
NO_QUANTILE_DERIVATIVES = "stoclib has no derivatives of a stable quantile"
_INVALID = "a stable law needs alpha in (0, 2], beta in [-1, 1], a finite loc and a positive scale: returning NaN"


class HostFunction(NamedTuple):
    """A function of the five arrays. Its result has their broadcast shape, followed by `last_axes`.

    `on_flat` takes a flat x and valid parameters, and puts the points along its result's last axis. A parameter that is
    the same everywhere is given as a float, so that the points share tables.

    A sampler's trial steps often overflow, and it rejects the NaN. If `expects_overflow`, those raise no warning.
    """

    on_flat: Callable[..., Any]
    last_axes: tuple[int, ...] = ()
    expects_overflow: bool = False

    def __call__(self, *arguments: Any) -> Floats:
        x, *given = (np.asarray(values, np.float64) for values in arguments)
        shape = np.broadcast(x, *given).shape
        x = _flat(x, shape)
        parameters = [_float_or_flat(values, shape) for values in given]
        is_valid = np.asarray(_is_valid(*parameters))
        if np.count_nonzero(is_valid) == is_valid.size:  # a sampler notices the time that `all` takes
            results = self.on_flat(x, *parameters)
        else:
            if not self.expects_overflow or _is_beyond_overflow(*parameters):
                warnings.warn(_INVALID, stacklevel=2)
            is_valid = np.broadcast_to(is_valid, x.shape)
            results = np.full((*self.last_axes, x.size), np.nan)
            if is_valid.any():
                valid = (values[is_valid] if np.ndim(values) else values for values in parameters)
                results[..., is_valid] = self.on_flat(x[is_valid], *valid)
        return np.asarray(results.T.reshape(shape + self.last_axes))  # a Hessian is symmetric


class Derivatives(NamedTuple):
    """A function; the same followed by its gradient, along one axis; and its Hessian."""

    value: HostFunction
    with_gradient: HostFunction
    hessian: HostFunction


def variates(seed: int, shape: tuple[int, ...], *parameters: Any) -> Floats:
    """Return variates of this `shape`, to which the four parameters broadcast; NaN where they are invalid."""
    flat = [_float_or_flat(np.asarray(values, np.float64), shape) for values in parameters]
    size = math.prod(shape)
    is_valid = _is_valid(*flat, lowest_alpha=math.ulp(0.0))
    if np.all(is_valid):
        return np.asarray(Stable(*flat).rvs(size, rng=seed)).reshape(shape)
    warnings.warn(_INVALID, stacklevel=2)
    alpha, beta, loc, scale = (np.where(is_valid, values, 1.0) for values in flat)
    return np.where(is_valid, Stable(alpha, beta, loc, scale).rvs(size, rng=seed), np.nan).reshape(shape)


def _flat(values: Floats, shape: tuple[int, ...]) -> Floats:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).reshape(-1)


def _float_or_flat(values: Floats, shape: tuple[int, ...]) -> Any:
    if values.size == 1 or (values.size and values.item(0) == values.item(-1) and (values == values.item(0)).all()):
        return values.item(0)
    return _flat(values, shape)


def _is_valid(alpha: Any, beta: Any, loc: Any, scale: Any, *, lowest_alpha: float = TINIEST_ALPHA) -> Any:
    has_valid_shape = (alpha >= lowest_alpha) & (alpha <= 2) & (abs(beta) <= 1)
    return has_valid_shape & (scale > 0) & (scale < np.inf) & (abs(loc) < np.inf)


def _is_beyond_overflow(alpha: Any, beta: Any, loc: Any, scale: Any) -> bool:
    """Return whether a parameter lies where no map onto its range could put it, even by overflow or underflow."""
    return bool(np.any((alpha < 0) | (alpha > 2) | (abs(beta) > 1) | (scale < 0)))


def _cdf_gradient(x: Floats, alpha: Any, beta: Any, loc: Any, scale: Any) -> Floats:
    density = Stable(alpha, beta, loc, scale).pdf(x)
    scale_gradient = -density * np.where(density > 0, (x - loc) / scale, 0.0)
    step = target().eps ** (1 / 3)  # the best step for a central difference
    alpha_gradient = _slope(lambda moved: Stable(moved, beta, loc, scale).cdf(x), alpha, step * alpha, 0, 2)
    beta_gradient = _slope(lambda moved: Stable(alpha, moved, loc, scale).cdf(x), beta, step, -1, 1)
    return np.stack([density, alpha_gradient, beta_gradient, -density, scale_gradient])


def _cdf_hessian(x: Floats, alpha: Any, beta: Any, loc: Any, scale: Any) -> Floats:
    """The rows of x, loc and scale follow from the density's gradient. Those of alpha and beta take differences."""
    law = Stable(alpha, beta, loc, scale)
    density = law.pdf(x)
    value = np.where(density > 0, (x - loc) / scale, 0.0)
    x_row = density * np.where(density > 0, law.logpdf_grad(x).T, 0.0)
    scale_row = -value * x_row
    scale_row[0] -= density / scale
    scale_row[3] += density / scale
    scale_row[4] += density * value / scale

    step = target().eps ** (1 / 4)  # the best step for a second difference
    alpha_row = _slope(lambda moved: _cdf_gradient(x, moved, beta, loc, scale), alpha, step * alpha, 0, 2)
    beta_row = _slope(lambda moved: _cdf_gradient(x, alpha, moved, loc, scale), beta, step, -1, 1)
    hessian = np.stack([x_row, alpha_row, beta_row, -x_row, scale_row])
    hessian[1:3, [0, 3, 4]] = hessian[[0, 3, 4], 1:3].swapaxes(0, 1)
    hessian[2, 1] = hessian[1, 2]
    return hessian


def _slope(function: Callable[[Any], Any], at: Any, step: Any, low: float, high: float) -> Any:
    """Return the slope at `at` of a parabola through three points, which stay between `low` and `high`."""
    centre = np.clip(at, low + step, high - step)
    below, middle, above = (function(np.clip(centre + offset * step, low, high)) for offset in (-1, 0, 1))
    return (above - below) / (2 * step) + (at - centre) * (above - 2 * middle + below) / step**2


def _cdf(x: Floats, *parameters: Any) -> Any:
    return Stable(*parameters).cdf(x)


logpdf = Derivatives(
    HostFunction(lambda x, *parameters: Stable(*parameters).logpdf(x)),
    HostFunction(log_density.with_gradient, (1 + COLUMNS,)),
    HostFunction(log_density.hessian, (COLUMNS, COLUMNS)),
)
logpdf_in_a_sampler = Derivatives(*(function._replace(expects_overflow=True) for function in logpdf))
cdf = Derivatives(
    HostFunction(_cdf),
    HostFunction(lambda *arguments: np.vstack([_cdf(*arguments), _cdf_gradient(*arguments)]), (1 + COLUMNS,)),
    HostFunction(_cdf_hessian, (COLUMNS, COLUMNS)),
)
ppf = HostFunction(lambda p, *parameters: Stable(*parameters).ppf(p))
