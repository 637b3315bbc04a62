"""One sample in a fit: its checks, and the conversion between the data's units and the rows of a search."""

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting import checks
from ..fitting.messages import Message
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request, ValueCounts, grid_of_reals
from . import information, rounded
from .estimate import ALPHA, BETA, IS_Z, LOC, LOG_SCALE, Estimate
from .law import PARAMETERIZATIONS, Stable
from .mcculloch import LEVELS, LOWER_QUARTILE, MEDIAN, UPPER_QUARTILE
from .shape import MIN_ALPHA
from .weighted import SortedSample, Weighted

NAMES = ("alpha", "beta", "loc", "scale")
DIRECT_METHODS = ("mcculloch", "koutrouvelis")

_SHARP_ALPHA = 0.5  # if ties make the likelihood unbounded at this alpha, the sample is not compressed
_ONE_VALUE = 1 + 1e-9  # a larger weight is a tie; equal weights that are scaled to 1 may be rounded up


class NoMaximum(ValueError):
    """The search has found that the likelihood of a sample has no maximum."""


class StandardSample:
    """A sorted sample `x`, as (data - centre) / unit, with the `fixed` parameters and the indices of the `free` ones.

    If the data were rounded to a `given_grid`, then in `x` the values of each rounding cell are spread evenly over it.
    The weights of `x` may be scaled too: each unit of them is `weight_unit` of the data's `total`.
    """

    unconstrained: Floats  # the row of McCulloch's estimate, as it would be with a free location

    def __init__(
        self, data: Weighted, name: str, fixed: dict[str, float], parameterization: str, request: Request
    ) -> None:
        self.name = name
        self.fixed = fixed
        self.parameterization = parameterization
        self.free = [axis for axis, key in enumerate(NAMES) if key not in fixed]
        x = self._checked_and_sorted(data)
        self.total = data.total
        self.weight_unit = self.total / x.size
        self.value_counts = ValueCounts.of([x.values]) if data.weights is None else data.counts_for_a_grid(x)
        self.given_grid = grid_of_reals(request, self.value_counts)
        if data.weights is not None and not data.are_counts:
            # For the check of the fit. No value counts more than once, so that a heavy one raises no false alarm.
            self.value_counts = ValueCounts.of([data.values], data.weights / data.weights.max())
        self._ties, self._tied_value = x.most_frequent()
        # With weights that are not counts, one heavy value is no tie, and deserves a warning only if it dominates.
        self._has_ties = data.are_counts or np.count_nonzero(data.values == self._tied_value) > 1
        if self.given_grid:
            self._distinct, self._counts = Weighted(x.values, x.weights).merged()
            x = x.spread_over_cells(self.given_grid)  # for the quantiles and the starts

        quantiles = x.at_ranks(np.clip(LEVELS * x.size - 0.5, 0, x.size - 1))  # with McCulloch's continuity correction
        spread = _interquartile_range(quantiles)
        if not spread:
            spread = (x.values[-1] - x.values[0]) or fixed.get("scale", 1.0)
            quantiles = quantiles[MEDIAN] + spread * (LEVELS - 0.5)
        # A power of two, and a centre only far from zero, keep the values exact near the peak: it may be very narrow.
        self.unit = float(2.0 ** np.round(np.log2(spread)))
        self.centre = quantiles[MEDIAN] if abs(quantiles[MEDIAN]) > 4 * spread else 0.0
        with np.errstate(over="ignore"):
            self.x = x.standardised(self.centre, self.unit)
            self.quantiles = (quantiles - self.centre) / self.unit

    @property
    def is_compressible(self) -> bool:
        """Whether the fast search of `quick.py`, on a compressed sample and in S0, applies."""
        holds_the_s1_location = "loc" in self.fixed and self.parameterization == "S1"
        if not self.free or holds_the_s1_location or self.given_grid or self._collapses_at(_SHARP_ALPHA):
            return False
        return bool(max(-self.x.values[0], self.x.values[-1]) < 1e30)  # float32 must hold every value

    def loglik_of_cells(self, rows: Floats) -> Floats:
        """Return the log-likelihood of each row on the rounded values."""
        assert self.given_grid is not None
        distinct = (self._distinct - self.centre) / self.unit
        grid = self.given_grid.in_unit(self.unit)
        logliks = np.empty(len(rows))
        for is_z, parameterization in enumerate(PARAMETERIZATIONS):
            chosen = rows[:, IS_Z] == is_z
            if chosen.any():
                alpha, beta, loc, log_scale, _ = rows[chosen].T[..., None]
                laws = Stable(alpha, beta, loc, np.exp(log_scale), parameterization=parameterization)
                logliks[chosen] = rounded.log_probabilities(laws, distinct, grid) @ self._counts
        return logliks

    def notices(self) -> list[Message]:
        """Return the warnings on the rounding of the data, and on ties that make the likelihood unbounded."""
        messages = checks.notice(self.given_grid, self.name)
        if not self._collapses_at(self.fixed.get("alpha", MIN_ALPHA if self._has_ties else _SHARP_ALPHA)):
            return messages
        text = (
            f"{self._ties_text}, so the likelihood is unbounded, and this is its regular local maximum; if those "
            "values mean something else, such as no trade, leave them out"
        )
        return [*messages, Message("ties", text)]

    def matched(self, alpha: float, beta: float, standard: Floats, holds_loc: bool = True) -> Floats:
        """Return the row with this alpha and beta whose free location and scale match the sample's quartiles.

        `standard` has the standard law's quantiles at LEVELS. Without `holds_loc`, a fixed location is ignored.
        """
        if "scale" in self.fixed:
            scale = self.fixed["scale"] / self.unit
        else:
            scale = _interquartile_range(self.quantiles) / _interquartile_range(standard)
        loc = self.quantiles[MEDIAN] - scale * standard[MEDIAN]
        row = np.array([alpha, beta, loc, np.log(scale), 0.0])
        if holds_loc and "loc" in self.fixed:
            return self.row(self.model(row))
        return row

    def model(self, row: Floats) -> Stable:
        """Return a row's stable law in the data's units, with the fixed parameters exactly as given."""
        alpha = row[ALPHA]
        beta = 0.0 if alpha == 2 and BETA in self.free else row[BETA]
        loc = self.centre + self.unit * row[LOC]
        scale = self.unit * np.exp(row[LOG_SCALE])
        searched_in = "S1" if row[IS_Z] and alpha != 1 else "S0"
        law = Stable(alpha, beta, loc, scale, parameterization=searched_in).to(self.parameterization)
        if not self.fixed:
            return law
        return Stable(**{**law._arguments(), **self.fixed})

    def row(self, model: Stable) -> Floats:
        """Return the row of a stable law that is given in the data's units."""
        loc, is_z = model._standard_form()
        log_scale = np.log(model.scale / self.unit)
        return np.array([model.alpha, model.beta, (loc - self.centre) / self.unit, log_scale, is_z])

    def result(self, model: Stable, loglik: float, estimate: Estimate, method: str, engine: str) -> Fit:
        """Return the fit, given the model's log-likelihood on `x`."""
        if self._collapses_at(model.alpha) and method not in DIRECT_METHODS:
            raise NoMaximum(
                f"{self._ties_text}, so the likelihood is unbounded and has no regular maximum; give the `resolution` "
                "of rounded values, or hold the scale or a large enough alpha with `fixed`"
            )
        if estimate.row[LOG_SCALE] < -100 and LOG_SCALE in self.free:  # the scale has collapsed
            raise NoMaximum(f"{self.name} has too few distinct values: the likelihood is unbounded")
        is_direct = method in DIRECT_METHODS or not self.free
        history = np.minimum(estimate.history[:-1], loglik)
        if not is_direct:
            history = np.append(history, loglik)
        to_data_units = -self.total * np.log(self.unit)
        return Fit(
            model=model,
            loglik=float(self.weight_unit * loglik + to_data_units),
            history=self.weight_unit * history + to_data_units,
            converged=is_direct or estimate.converged,
            stop_reason="estimated directly" if is_direct else self._stop_reason(model, estimate),
            n_params=len(self.free),
            n_samples=self.total,
            stderr=self._stderr(model, estimate),
            engine=engine,
        )

    def _checked_and_sorted(self, data: Weighted) -> SortedSample:
        if not data.values.size:
            raise ValueError(f"{self.name} is empty" + ("" if data.weights is None else ", or all its weights are 0"))
        arrays.finite(data.values, self.name)
        x = data.sorted()
        if x.size < len(self.free):
            count = data.values.size
            raise ValueError(f"{self.name} has {count} values: fewer points than the {len(self.free)} free parameters")
        if x.values[0] == x.values[-1] and "scale" not in self.fixed:
            raise ValueError(f"{self.name} is constant, so the likelihood is unbounded")
        return x

    def _collapses_at(self, alpha: float) -> bool:
        """Return whether the likelihood at this `alpha` grows without bound as the scale shrinks.

        With k of the n values tied at the peak, it is proportional to scale^(alpha (n - k) - k).
        """
        can_shrink = "scale" not in self.fixed and self.given_grid is None
        return can_shrink and self._ties > max(alpha * (self.x.size - self._ties), _ONE_VALUE)

    @property
    def _ties_text(self) -> str:
        if self.x.weights is not None:
            return f"{self.name} has {self._ties / self.x.size:.1%} of its weight at one value, {self._tied_value:g}"
        return f"{self.name} has many ties ({self._ties} of {self.x.size} values equal {self._tied_value:g})"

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
        errors /= np.sqrt(self.weight_unit)
        return dict(zip(NAMES, errors.tolist(), strict=True))


def _interquartile_range(quantiles: Floats) -> float:
    return float(quantiles[UPPER_QUARTILE] - quantiles[LOWER_QUARTILE])
