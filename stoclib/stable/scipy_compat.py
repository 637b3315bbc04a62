"""`levy_stable`: the stable laws as a `scipy.stats.rv_continuous`."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats._distn_infrastructure import _ShapeInfo, rv_continuous_frozen

from .._arrays import Floats, floats
from ..fitting.rounding.detection import EXACT
from .batches import first_estimates
from .fit import fit_stable
from .law import Stable
from .shape import s0_minus_s1
from .standardised import NAMES, StandardSample
from .weighted import Weighted


def _standard(name: str) -> Any:
    def method(self: "LevyStable", x: Any, alpha: Any, beta: Any) -> Any:
        return getattr(self._law(alpha, beta), name)(x)

    return method


@lru_cache(maxsize=16)
def _cached_law(alpha: float, beta: float, loc: float, scale: float, parameterization: str) -> Stable:
    return Stable(alpha, beta, loc, scale, parameterization=parameterization)


def _relocated(name: str) -> Any:
    def method(self: "LevyStable", x: Any, *args: Any, **kwds: Any) -> Any:
        (alpha, beta), loc, scale = self._parse_args(*args, **kwds)
        if all(isinstance(value, float | int) for value in (x, alpha, beta, loc, scale)):
            # SciPy's checks cost far more than one value does. Invalid arguments go on to SciPy, which gives NaN.
            with suppress(ValueError):
                return getattr(_cached_law(alpha, beta, loc, scale, self.parameterization), name)(x)
        return getattr(stats.rv_continuous, name)(self, x, alpha, beta, self._loc(alpha, beta, loc, scale), scale)

    method.__name__, method.__doc__ = name, getattr(stats.rv_continuous, name).__doc__
    return method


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
        return [_ShapeInfo("alpha", False, (0, 2), (False, True)), _ShapeInfo("beta", False, (-1, 1), (True, True))]

    def _law(self, alpha: Any, beta: Any) -> Stable:
        """Return a `Stable`. SciPy repeats scalar shapes for every point; made scalar again, they are faster."""
        shapes = [np.ravel(v)[0] if np.size(v) and np.min(v) == np.max(v) else v for v in (alpha, beta)]
        return Stable(*shapes, parameterization=self.parameterization)

    def _loc(self, alpha: Any, beta: Any, loc: Any, scale: Any) -> Any:
        """Return the `loc` to give SciPy, which assumes a location-scale family. At alpha = 1, S1 is not one."""
        alpha, beta, scale = map(np.asarray, (alpha, beta, scale))
        if self.parameterization == "S0" or not np.any(alpha == 1):
            return loc
        return loc + np.where(alpha == 1, s0_minus_s1(1.0, beta, np.where(scale > 0, scale, 1.0)), 0.0)

    def _unpack_loc_scale(self, theta: Any) -> tuple[Any, Any, Any]:
        loc, scale, (alpha, beta) = super()._unpack_loc_scale(theta)
        return self._loc(alpha, beta, loc, scale), scale, (alpha, beta)

    _pdf, _logpdf, _cdf, _logcdf = map(_standard, ("pdf", "logpdf", "cdf", "logcdf"))
    _sf, _logsf, _ppf, _isf = map(_standard, ("sf", "logsf", "ppf", "isf"))
    pdf, logpdf, cdf, logcdf = map(_relocated, ("pdf", "logpdf", "cdf", "logcdf"))
    sf, logsf, ppf, isf = map(_relocated, ("sf", "logsf", "ppf", "isf"))

    def _get_support(self, alpha: Any, beta: Any) -> tuple[Any, Any]:
        valid = self._argcheck(alpha, beta)
        law = Stable(np.where(valid, alpha, 2), np.where(valid, beta, 0), parameterization=self.parameterization)
        return law.support()

    def _stats(self, alpha: Any, beta: Any) -> tuple[Any, ...]:
        law = Stable(alpha, beta, parameterization=self.parameterization)
        higher = np.where(alpha == 2, 0.0, np.nan)
        return law.mean(), law.var(), higher, higher

    def _rvs(self, alpha: Any, beta: Any, size: Any = None, random_state: Any = None) -> Any:
        return self._law(alpha, beta).rvs(size, int.from_bytes(random_state.bytes(16)))

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Draw variates, as `scipy.stats.rv_continuous.rvs` does."""
        state = kwds.pop("random_state", None)
        (alpha, beta), loc, scale, size = self._parse_args_rvs(*args, **kwds)
        return super().rvs(alpha, beta, self._loc(alpha, beta, loc, scale), scale, size=size, random_state=state)

    def _fitstart(self, data: Floats, args: Any = None) -> tuple[float, ...]:
        """Return McCulloch's estimate. A censored value counts as the finite end of its interval, or as the middle."""
        values = data._uncensor() if isinstance(data, stats.CensoredData) else data
        weighted = Weighted(floats(np.ravel(values), "data"))
        sample = StandardSample(weighted, "data", {}, self.parameterization, EXACT)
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
