"""One sample in a fit: its checks, and the translation between its units and a search's rows."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.result import Fit
from . import information, mcculloch
from .estimate import ALPHA, BETA, IS_Z, LOC, LOG_SCALE, Estimate
from .law import Stable
from .mcculloch import LEVELS, LOWER_QUARTILE, MEDIAN, UPPER_QUARTILE
from .shape import MIN_ALPHA

NAMES = ("alpha", "beta", "loc", "scale")
DIRECT_METHODS = ("mcculloch", "koutrouvelis")

_FAR_FROM_ZERO = 4  # spreads; a median further out is subtracted
_COLLAPSED_LOG_SCALE = -100.0


class Series:
    """A sorted sample `x`, as (data - centre) / unit, with the parameters that are held."""

    def __init__(self, data: ArrayLike, name: str, fixed: dict[str, float], parameterization: str) -> None:
        self.name = name
        self.fixed = fixed
        self.parameterization = parameterization
        self.free = [axis for axis, key in enumerate(NAMES) if key not in fixed]
        x = self._checked_and_sorted(data)

        quantiles = np.interp(LEVELS * x.size - 0.5, np.arange(x.size), x)
        spread = quantiles[UPPER_QUARTILE] - quantiles[LOWER_QUARTILE]
        if not spread:
            spread = (x[-1] - x[0]) or fixed.get("scale", 1.0)
            quantiles = quantiles[MEDIAN] + spread * (LEVELS - 0.5)
        # Both maps are exact near the peak, whose structure may be far finer than the spread.
        self.unit = 2.0 ** np.round(np.log2(spread))
        self.centre = quantiles[MEDIAN] if abs(quantiles[MEDIAN]) > _FAR_FROM_ZERO * spread else 0.0
        with np.errstate(over="ignore"):
            self.x = (x - self.centre) / self.unit
            self.quantiles = (quantiles - self.centre) / self.unit

    def matched(self, alpha: float, beta: float, standard: Floats) -> Floats:
        """Return the row of this shape whose free location and scale match the sample's quartiles."""
        held_scale = self.fixed["scale"] / self.unit if "scale" in self.fixed else None
        loc, scale = mcculloch.location_and_scale(self.quantiles, standard, held_scale)
        row = np.array([alpha, beta, loc, np.log(scale), 0.0])
        if "loc" in self.fixed:
            return self.row(self.model(row))
        return row

    def model(self, row: Floats) -> Stable:
        """Return a row's law in the data's units, with the fixed parameters exactly as given."""
        alpha = row[ALPHA]
        beta = 0.0 if alpha == 2 and BETA in self.free else row[BETA]
        loc = self.centre + self.unit * row[LOC]
        scale = self.unit * np.exp(row[LOG_SCALE])
        searched_in = "S1" if row[IS_Z] and alpha != 1 else "S0"
        law = Stable(alpha, beta, loc, scale, parameterization=searched_in).to(self.parameterization)
        return Stable(**{**law._arguments(), **self.fixed})

    def row(self, model: Stable) -> Floats:
        """Return the row of a law given in the data's units."""
        loc, is_z = model._standard_form()
        log_scale = np.log(model.scale / self.unit)
        return np.array([model.alpha, model.beta, (loc - self.centre) / self.unit, log_scale, is_z])

    def result(self, model: Stable, loglik: float, estimate: Estimate, method: str) -> Fit:
        """Return the fit, given the model's log-likelihood on `x`."""
        if estimate.row[LOG_SCALE] < _COLLAPSED_LOG_SCALE and LOG_SCALE in self.free:
            raise ValueError(f"{self.name} has too few distinct values: the likelihood is unbounded")
        is_direct = method in DIRECT_METHODS or not self.free
        history = np.minimum(estimate.history[:-1], loglik)
        if not is_direct:
            history = np.append(history, loglik)
        to_own_units = -self.x.size * np.log(self.unit)
        return Fit(
            model=model,
            loglik=float(loglik + to_own_units),
            history=history + to_own_units,
            converged=is_direct or estimate.converged,
            stop_reason="estimated directly" if is_direct else self._stop_reason(model, estimate),
            n_params=len(self.free),
            n_samples=self.x.size,
            stderr=self._stderr(model, estimate),
        )

    def _checked_and_sorted(self, data: ArrayLike) -> Floats:
        x = arrays.floats(data, self.name, 1)
        if not x.size:
            raise ValueError(f"{self.name} is empty")
        arrays.finite(x, self.name)
        if x.size < len(self.free):
            raise ValueError(f"{self.name} has {x.size} values: fewer points than the {len(self.free)} free parameters")
        x = np.sort(x)
        if "scale" not in self.fixed:
            self._check_ties(x)
        return x

    def _check_ties(self, x: Floats) -> None:
        """With k of n values at the peak, the likelihood goes as scale^(alpha (n - k) - k) as it shrinks."""
        if x[0] == x[-1]:
            raise ValueError(f"{self.name} is constant, so the likelihood is unbounded")
        firsts = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
        counts = np.diff(firsts, append=x.size)
        ties = int(counts.max())
        value = x[firsts[counts.argmax()]]
        if ties > 1 and ties > self.fixed.get("alpha", MIN_ALPHA) * (x.size - ties):
            raise ValueError(
                f"{self.name} has so many ties ({ties} of {x.size} values equal {value:g}) that the likelihood is "
                "unbounded; use unrounded values, or hold the scale or a large enough alpha with `fixed`"
            )

    def _stop_reason(self, model: Stable, estimate: Estimate) -> str:
        reason = "converged" if estimate.converged else "the search did not settle"
        bounded = [NAMES[axis] for axis in information.on_a_bound(model, self.free)]
        if bounded:
            reason += f", with {' and '.join(bounded)} on a bound"
        return reason

    def _stderr(self, model: Stable, estimate: Estimate) -> dict[str, float] | None:
        if not self.free:
            return dict.fromkeys(NAMES, 0.0)
        if estimate.hessian is None:
            return None
        errors = information.standard_errors(model, estimate, estimate.hessian, self.free, self.unit)
        return dict(zip(NAMES, errors.tolist(), strict=True))
