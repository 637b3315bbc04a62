"""One sample in a fit: its checks, and the translation between its units and a search's rows."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.result import Fit
from . import mcculloch
from .law import Stable
from .search import ALPHA, BETA, HIGH, IS_Z, LOC, LOG_SCALE, LOW, Estimate, recast, varied
from .shape import MIN_ALPHA, SMALL_ALPHA, s0_minus_s1, tangent

NAMES = ("alpha", "beta", "loc", "scale")


class Series:
    """A sorted sample `x`, as (data - centre) / unit, with the parameters that are held."""

    def __init__(self, data: ArrayLike, name: str, fixed: dict[str, float], parameterization: str) -> None:
        x = arrays.floats(data, name, 1)
        self.name, self.fixed, self.parameterization = name, fixed, parameterization
        self.free = [axis for axis, key in enumerate(NAMES) if key not in fixed]
        if not x.size:
            raise ValueError(f"{name} is empty")
        arrays.finite(x, name)
        if x.size < len(self.free):
            raise ValueError(f"{name} has {x.size} values: fewer points than the {len(self.free)} free parameters")
        x = np.sort(x)
        self._check_ties(x)

        quantiles = np.interp(mcculloch.LEVELS * x.size - 0.5, np.arange(x.size), x)
        spread = (quantiles[3] - quantiles[1]) or (x[-1] - x[0]) or fixed.get("scale", 1.0)
        if quantiles[3] == quantiles[1]:
            quantiles = quantiles[2] + spread * (mcculloch.LEVELS - 0.5)
        # Both maps are exact near the peak, whose structure may be far finer than the spread.
        self.unit = 2.0 ** np.round(np.log2(spread))
        self.centre = quantiles[2] if abs(quantiles[2]) > 4 * spread else 0.0
        with np.errstate(over="ignore"):
            self.x, self.quantiles = (x - self.centre) / self.unit, (quantiles - self.centre) / self.unit

    def _check_ties(self, x: Floats) -> None:
        """With k of n values at the peak, the likelihood goes as scale^(alpha (n - k) - k) as it shrinks."""
        if "scale" in self.fixed:
            return
        if x[0] == x[-1]:
            raise ValueError(f"{self.name} is constant, so the likelihood is unbounded")
        edges = np.flatnonzero(np.concatenate([[True], x[1:] != x[:-1], [True]]))
        longest = int(np.argmax(np.diff(edges)))
        ties, value = int(edges[longest + 1] - edges[longest]), x[edges[longest]]
        if ties > 1 and ties > self.fixed.get("alpha", MIN_ALPHA) * (x.size - ties):
            raise ValueError(
                f"{self.name} has so many ties ({ties} of {x.size} values equal {value:g}) that the likelihood is "
                "unbounded; use unrounded values, or hold the scale or a large enough alpha with `fixed`"
            )

    def matched(self, alpha: float, beta: float, standard: Floats) -> Floats:
        """Return the row of this shape whose free location and scale match the sample's quartiles."""
        held = self.fixed["scale"] / self.unit if "scale" in self.fixed else None
        loc, scale = mcculloch.location_and_scale(self.quantiles, standard, held)
        row = np.array([alpha, beta, loc, np.log(scale), 0.0])
        return self.row(self.model(row)) if "loc" in self.fixed else row

    def starts(self, row: Floats) -> Floats:
        """Return McCulloch's row and a few beside it, for where it is poor or leaves data off its support."""
        rows = row[None]
        if ALPHA in self.free and row[ALPHA] > 1.9:
            rows = varied(row, ALPHA, [1.9, 1.98])
        elif ALPHA in self.free and (LOC not in self.free or abs(row[BETA]) == 1):
            rows = varied(row, ALPHA, [row[ALPHA], 0.5, 0.8, 1.2, 1.6])
        if row[ALPHA] < SMALL_ALPHA and LOC in self.free:  # zeta lies where the sample is densest
            span = max(2, int(np.sqrt(self.x.size) / 2))
            peak = self.x[np.argmin(self.x[span:] - self.x[:-span]) + span // 2] if self.x.size > span else self.x[0]
            rows = np.concatenate([rows, varied(recast(row, True), LOC, peak)])
        if BETA in self.free:
            rows = np.clip(rows, [*LOW[:1], -0.9, *LOW[2:]], [*HIGH[:1], 0.9, *HIGH[2:]])
        elif abs(row[BETA]) == 1 and LOC in self.free and row[ALPHA] < 1:  # the support must hold the data
            end = self.x[0 if row[BETA] > 0 else -1] - row[BETA] * np.exp(row[LOG_SCALE]) * 10.0 ** np.arange(-15, 3)
            rows = np.concatenate([rows, varied(recast(row, True), LOC, end)])
        return rows

    def model(self, row: Floats) -> Stable:
        """Return a row's law in the data's units, with the fixed parameters exactly as given."""
        alpha, scale = row[ALPHA], self.unit * np.exp(row[LOG_SCALE])
        loc = self.centre + self.unit * row[LOC]
        kind = "S1" if row[IS_Z] and alpha != 1 else "S0"
        beta = 0.0 if alpha == 2 and BETA in self.free else row[BETA]
        law = Stable(alpha, beta, loc, scale, parameterization=kind).to(self.parameterization)
        return Stable(**{**law._arguments(), **self.fixed})

    def row(self, model: Stable) -> Floats:
        """Return the row of a law given in the data's units."""
        loc, is_z = model._standard_form()
        return np.array(
            [model.alpha, model.beta, (loc - self.centre) / self.unit, np.log(model.scale / self.unit), is_z]
        )

    def result(self, model: Stable, loglik: float, estimate: Estimate, method: str) -> Fit:
        """Return the fit, given the model's log-likelihood on `x`."""
        if estimate.row[LOG_SCALE] < -100 and LOG_SCALE in self.free:
            raise ValueError(f"{self.name} has too few distinct values: the likelihood is unbounded")
        shift = -self.x.size * np.log(self.unit)
        direct = method in ("mcculloch", "koutrouvelis") or not self.free
        shape = [model.alpha, model.beta]
        on_bound = [axis for axis in self.free if axis <= BETA and shape[axis] in (LOW[axis], HIGH[axis])]
        reason = "estimated directly" if direct else "converged" if estimate.converged else "the search did not settle"
        if on_bound and not direct:
            reason += f", with {' and '.join(NAMES[axis] for axis in on_bound)} on a bound"
        history = np.append(np.minimum(estimate.history[:-1], loglik), [loglik] * (not direct)) + shift
        stderr = self._stderr(model, estimate, on_bound)
        return Fit(
            model,
            float(loglik + shift),
            history,
            direct or estimate.converged,
            reason,
            len(self.free),
            self.x.size,
            stderr=stderr,
        )

    def _stderr(self, model: Stable, estimate: Estimate, on_bound: list[int]) -> dict[str, float] | None:
        if estimate.hessian is None:
            return None if self.free else dict.fromkeys(NAMES, 0.0)
        alpha, beta, scale = model.alpha, model.beta, model.scale
        regular = [axis for axis in self.free if axis not in on_bound and not (axis == BETA and alpha == 2)]
        kept = [self.free.index(axis) for axis in regular]
        information = -estimate.hessian[np.ix_(kept, kept)]
        size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
        # The derivatives of the reported parameters by the searched ones.
        jacobian = np.diag([1.0, 1.0, self.unit, scale])
        if LOC in self.free and (turn := int(estimate.row[IS_Z]) - (self.parameterization == "S1")):
            by_alpha = beta * scale * np.pi / 2 * (1 + tangent(alpha) ** 2)
            by_beta = s0_minus_s1(alpha, 1.0, scale)
            by_log_scale = beta * (by_beta + 2 / np.pi * scale * (alpha == 1))
            jacobian[LOC, [ALPHA, BETA, LOG_SCALE]] = turn * np.array([by_alpha, by_beta, by_log_scale])
        try:
            root = np.linalg.cholesky(information / np.outer(size, size))
            errors = np.linalg.norm(np.linalg.solve(root, (jacobian[:, regular] / size).T), axis=0)
        except np.linalg.LinAlgError:  # the data do not pin the parameters down
            errors = np.where(np.isin(range(4), self.free), np.inf, 0.0)
        errors[[axis for axis in self.free if axis not in regular]] = np.nan
        return dict(zip(NAMES, errors.tolist(), strict=True))
