"""`levy_stable`: the stable laws as a `scipy.stats.rv_continuous`."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.stats._distn_infrastructure import _ShapeInfo, rv_continuous_frozen

from .._arrays import Floats, floats
from ..fitting.rounding.detection import EXACT
from ..runtime import target
from . import entropy
from .batches import first_estimates
from .fit import fit_stable
from .law import Stable
from .shape import MIN_ALPHA, TINIEST_ALPHA, s0_minus_s1
from .standardised import NAMES, StandardSample
from .weighted import Weighted


def _standard(name: str) -> Any:
    def method(self: "LevyStable", x: Any, alpha: Any, beta: Any) -> Any:
        return self._where_valid(getattr(self._law(alpha, beta), name)(x), alpha, beta)

    return method


@lru_cache(maxsize=16)
def _cached_law(alpha: float, beta: float, loc: float, scale: float, parameterization: str) -> Stable:
    return Stable(alpha, beta, loc, scale, parameterization=parameterization)


def _of_values(name: str) -> Any:
    def method(self: "LevyStable", x: Any, *args: Any, **kwds: Any) -> Any:
        return self._relocated(name, x, *self._parse_args(*args, **kwds))

    return _like_scipys(method, name)


def _of_probabilities(name: str) -> Any:
    def method(self: "LevyStable", q: Any, *args: Any, **kwds: Any) -> Any:
        return self._relocated(name, q, *self._parse_args(*args, **kwds))

    return _like_scipys(method, name)


def _like_scipys(method: Any, name: str) -> Any:
    """Give a method the name and the docstring of SciPy's."""
    method.__name__ = name
    method.__qualname__ = f"LevyStable.{name}"
    method.__doc__ = getattr(stats.rv_continuous, name).__doc__
    return method


def _objective(name: str) -> Any:
    """Return one of SciPy's functions to minimise, made infinite where alpha is too small to evaluate."""

    def method(self: "LevyStable", theta: Any, x: Any) -> Any:
        _, _, (alpha, _) = self._unpack_loc_scale(theta)
        if alpha < _least_alpha():
            return np.inf
        with np.errstate(over="ignore"):  # a scale on its bound, next to 0
            return getattr(stats.rv_continuous, name)(self, theta, x)

    return _like_scipys(method, name)


def _least_alpha() -> float:
    """Return the smallest alpha that the device's precision can evaluate."""
    return MIN_ALPHA if target().dtype == np.float32 else TINIEST_ALPHA


class FrozenLevyStable(rv_continuous_frozen):  # type: ignore[misc]
    """A frozen `levy_stable`, whose `parameterization` can be changed without affecting other instances."""

    @property
    def parameterization(self) -> str:
        """Either "S0" or "S1"."""
        return str(self.dist.parameterization)

    @parameterization.setter
    def parameterization(self, value: str) -> None:
        self.dist.parameterization = value


class LevyStable(stats.rv_continuous):  # type: ignore[misc]
    """A replacement for `scipy.stats.levy_stable`, with the shapes `alpha` and `beta`.

    Like SciPy's, it uses S1, unless its `parameterization` attribute is set to "S0". It has all the methods of
    `scipy.stats.rv_continuous`, and like them it gives NaN for a parameter out of range.

    Parameters
    ----------
    alpha, beta, loc, scale : array_like
        As for `Stable`, given in each call, or once to freeze the distribution.

    Examples
    --------
    >>> from stoclib import levy_stable
    >>> print(f"{levy_stable.cdf(1.0, 1.5, 0.5):.4f} {levy_stable(1.5, 0.5, scale=2).ppf(0.5):.4f}")
    0.7968 -0.7323
    """

    def __init__(self, *args: Any, parameterization: str = "S1", **kwds: Any) -> None:
        super().__init__(*args, **kwds)
        self.parameterization = parameterization

    def freeze(self, *args: Any, **kwds: Any) -> FrozenLevyStable:
        """Return a frozen distribution with these parameters and the current `parameterization`."""
        return FrozenLevyStable(self, *args, **kwds)

    def _updated_ctor_param(self) -> dict[str, Any]:  # how SciPy copies a distribution to freeze it
        return {**super()._updated_ctor_param(), "parameterization": self.parameterization}

    def _argcheck(self, alpha: Any, beta: Any) -> Any:
        return (alpha > 0) & (alpha <= 2) & (beta >= -1) & (beta <= 1)

    def _shape_info(self) -> list[Any]:
        """Return the ranges to which `scipy.stats.fit` cuts its bounds. Its optimisers evaluate the very ends."""
        return [_ShapeInfo("alpha", domain=(_least_alpha(), 2)), _ShapeInfo("beta", domain=(-1, 1))]

    def _law(self, alpha: Any, beta: Any) -> Stable:
        """Return a `Stable`, which is normal where the shapes are invalid.

        SciPy repeats scalar shapes for every point; made scalar again, they are faster.
        """
        is_valid = self._argcheck(alpha, beta)
        shapes = [alpha, beta] if np.all(is_valid) else [np.where(is_valid, alpha, 2), np.where(is_valid, beta, 0)]
        shapes = [np.ravel(v)[0] if np.size(v) and np.min(v) == np.max(v) else v for v in shapes]
        return Stable(*shapes, parameterization=self.parameterization)

    def _where_valid(self, values: Any, alpha: Any, beta: Any) -> Any:
        """Return `values`, with NaN where the shapes are invalid. `scipy.stats.make_distribution` passes those too."""
        return np.where(self._argcheck(alpha, beta), values, np.nan)

    def _relocated(self, name: str, x: Any, shapes: tuple[Any, Any], loc: Any, scale: Any) -> Any:
        """Return the result of SciPy's public method `name`, with the location that `_loc` gives."""
        alpha, beta = shapes
        if all(isinstance(value, float | int) for value in (x, alpha, beta, loc, scale)):
            # SciPy's checks cost far more than one value does. Invalid arguments go on to SciPy, which gives NaN.
            with suppress(ValueError):
                return getattr(_cached_law(alpha, beta, loc, scale, self.parameterization), name)(x)
        return getattr(stats.rv_continuous, name)(self, x, alpha, beta, self._loc(alpha, beta, loc, scale), scale)

    def _loc(self, alpha: Any, beta: Any, loc: Any, scale: Any) -> Any:
        """Return the `loc` to give SciPy, which assumes a location-scale family. At alpha = 1, S1 is not one."""
        alpha, beta, scale = map(np.asarray, (alpha, beta, scale))
        if self.parameterization == "S0" or not np.any(alpha == 1):
            return loc
        is_moved = (alpha == 1) & (np.abs(beta) <= 1) & (scale > 0) & (scale < np.inf)
        return loc + s0_minus_s1(1.0, np.where(is_moved, beta, 0.0), np.where(is_moved, scale, 1.0))

    def _unpack_loc_scale(self, theta: Any) -> tuple[Any, Any, Any]:
        loc, scale, (alpha, beta) = super()._unpack_loc_scale(theta)
        return self._loc(alpha, beta, loc, scale), scale, (alpha, beta)

    _pdf, _logpdf, _cdf, _logcdf = map(_standard, ("pdf", "logpdf", "cdf", "logcdf"))
    _sf, _logsf, _ppf, _isf = map(_standard, ("sf", "logsf", "ppf", "isf"))
    pdf, logpdf, cdf, logcdf, sf, logsf = map(_of_values, ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"))
    ppf, isf = map(_of_probabilities, ("ppf", "isf"))
    nnlf, _penalized_nnlf, _penalized_nlpsf = map(_objective, ("nnlf", "_penalized_nnlf", "_penalized_nlpsf"))

    def _get_support(self, alpha: Any, beta: Any) -> tuple[Any, Any]:
        valid = self._argcheck(alpha, beta)
        law = Stable(np.where(valid, alpha, 2), np.where(valid, beta, 0), parameterization=self.parameterization)
        return law.support()

    def _stats(self, alpha: Any, beta: Any) -> tuple[Any, ...]:
        law = self._law(alpha, beta)
        higher = np.where(alpha == 2, 0.0, np.nan)
        return tuple(self._where_valid(value, alpha, beta) for value in (law.mean(), law.var(), higher, higher))

    def _munp(self, n: Any, alpha: Any, beta: Any) -> Any:
        """Return the raw moment of order `n`. SciPy would integrate, and find a number where the integral diverges."""
        is_even = np.remainder(n, 2) == 0
        of_the_normal = np.where(is_even, special.poch(n / 2 + 1, n / 2), 0.0)  # n! / (n / 2)!, as the variance is 2
        of_an_odd_order = np.where(np.abs(beta) == 1, np.copysign(np.inf, beta), np.nan)
        cases = [np.equal(n, 0), np.equal(n, 1), np.equal(alpha, 2), is_even]
        moments = np.select(cases, [1.0, self._law(alpha, beta).mean(), of_the_normal, np.inf], of_an_odd_order)
        return self._where_valid(moments, alpha, beta)

    def moment(self, order: Any, *args: Any, **kwds: Any) -> Any:
        """Return the raw moment of this `order`: infinite if it diverges, and NaN if it is undefined."""
        (alpha, beta), loc, scale = self._parse_args(*args, **kwds)
        with np.errstate(invalid="ignore"):  # SciPy adds the lower moments, and infinities of both signs give NaN
            moments = super().moment(order, alpha, beta, loc, scale)
        alpha, beta, loc, scale = np.broadcast_arrays(alpha, beta, loc, scale)
        diverges = (order >= alpha) & (alpha < 2) & (scale > 0) & np.isfinite(loc)
        return np.where(diverges, self._munp(order, alpha, beta), moments)[()]

    def _entropy(self, alpha: Any, beta: Any) -> Any:
        law = self._law(alpha, beta)
        return self._where_valid(np.vectorize(entropy.of_standard_law, "d")(law.alpha, law.beta), alpha, beta)

    def _rvs(self, alpha: Any, beta: Any, size: Any = None, random_state: Any = None) -> Any:
        variates = self._law(alpha, beta).rvs(size, int.from_bytes(random_state.bytes(16)))
        return self._where_valid(variates, alpha, beta)

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Draw variates, as `scipy.stats.rv_continuous.rvs` does."""
        options = {name: kwds.pop(name, None) for name in ("random_state", "discrete")}
        (alpha, beta), loc, scale, size = self._parse_args_rvs(*args, **kwds)
        return super().rvs(alpha, beta, self._loc(alpha, beta, loc, scale), scale, size=size, **options)

    def _fitstart(self, data: Floats, args: Any = None) -> tuple[float, ...]:
        """Return McCulloch's estimate. A censored value counts as the finite end of its interval, or as the middle."""
        values = data._uncensor() if isinstance(data, stats.CensoredData) else data
        sample = StandardSample(Weighted(floats(np.ravel(values), "data")), "data", {}, self.parameterization, EXACT)
        model = sample.model(first_estimates([sample])[0].row)
        return tuple(getattr(model, name) for name in NAMES)

    def fit(self, data: Any, *args: Any, **kwds: Any) -> tuple[float, ...]:
        """Return the maximum-likelihood (alpha, beta, loc, scale). `floc=` and the like hold parameters.

        No starting values are needed, and any that are given are ignored. Censored data, another method or
        an optimizer go to SciPy's generic fit.
        """
        if isinstance(data, stats.CensoredData) or "optimizer" in kwds or kwds.get("method", "mle").lower() != "mle":
            return tuple(super().fit(data, *args, **kwds))
        fixed: dict[str, float] = {}
        for index, name in enumerate(NAMES):
            spellings = [f"f{name}", *([f"fix_{name}", f"f{index}"] if index < 2 else [])]
            given = [value for key in spellings if (value := kwds.pop(key, None)) is not None]
            if len(given) > 1:
                raise ValueError(f"{name} is fixed more than once, by {' or '.join(spellings)}")
            fixed.update(zip([name], given, strict=False))
        if unknown := set(kwds) - {*NAMES, "method"}:
            raise TypeError(f"Unknown arguments: {sorted(unknown)}.")
        if len(fixed) == len(NAMES):
            raise ValueError("All parameters fixed. There is nothing to optimize.")
        model = fit_stable(np.ravel(data), fixed=fixed, parameterization=self.parameterization).model
        return tuple(getattr(model, name) for name in NAMES)


levy_stable = LevyStable(name="levy_stable")
