"""Does a classic distribution with two parameters fit the data clearly better than a phase-type fit?

Every phase-type fit asks this, so the answer must take far less time than the fit, and need no device. Newton's method
therefore runs on the host, first on the rough compressed sample, where it gives up on a distribution as soon as that
cannot catch up. Only the others are fitted to the fine sample.

Each distribution has the parameters (a, b), and is written in x = log(t / typical time).
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._arrays import Floats
from ..fitting.messages import Message
from ..fitting.result import Fit
from ..fitting.rounding.grid import Grid
from .data import Observations

# Takes a and b, each (point, 1), and x, (time,). Returns log sf and the log-density of x, each (point, time).
Formula: TypeAlias = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]

_PARAMETERS = 2
_CLEAR_AIC = 10.0  # Burnham and Anderson's difference, beyond which the worse model has essentially no support
_CLEAR_LOGLIK = 5.0  # without this, spare phases alone would make up the difference in AIC
_NEGLIGIBLE = 1e-4  # a gain in log-likelihood for each failure
_ROUGH_ERROR = 2e-3  # allowed for in the log-likelihood of the rough sample, for each failure
_FEWEST_FAILURES = 10  # AIC is an approximation for large samples
_NARROW = 1e-6  # a relative width below which an interval counts as its density times its width

_STEP = 1e-3  # of the finite differences
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
_MOST_EVALUATIONS = 80
_LONGEST_MOVE = 2.0
_LEAST_GAIN = 1e-3
_OPTIMISM = 4.0  # a run ends if it would fall short even after this many times the gain that Newton's method predicts


def _weibull(a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats]:
    z = a + np.exp(b) * x
    log_sf = -np.exp(z)
    return log_sf, b + z + log_sf


def _lognormal(a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats]:
    from scipy.special import log_ndtr

    z = a + np.exp(b) * x
    return log_ndtr(-z), b - (z * z + math.log(2 * math.pi)) / 2


def _loglogistic(a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats]:
    z = a + np.exp(b) * x
    log_sf = -np.logaddexp(0.0, z)
    return log_sf, b + z + 2 * log_sf


def _lomax(a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats]:
    log_rate = a - np.log(np.logaddexp(0.0, b))  # so that the cumulative hazard is e^a at the typical time
    clock = np.logaddexp(0.0, b + x)
    log_sf = -np.exp(log_rate) * clock
    return log_sf, log_rate + b + x - clock + log_sf


def _gompertz(a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats]:
    log_rate = a - np.log(np.expm1(np.exp(b)))  # as for the Lomax
    growth = np.exp(b + x)
    log_sf = -np.exp(log_rate) * np.expm1(growth)
    return log_sf, log_rate + b + x + growth + log_sf


# By the `transform` of `fit_lifetime`.
_DISTRIBUTIONS: dict[str, tuple[str, Formula]] = {
    "weibull": ("Weibull", _weibull),
    "lognormal": ("log-normal", _lognormal),
    "loglogistic": ("log-logistic", _loglogistic),
    "pareto": ("Lomax", _lomax),
    "gompertz": ("Gompertz", _gompertz),
}


def better_classic(fit: Fit, data: Observations, fine: Observations, rough: Observations) -> list[Message]:
    """Return a warning if a classic distribution beats a fit to `data`, given their two compressed samples."""
    has_failed = fine.intervals[:, 1] < np.inf
    failures = fine.value_weight + float(fine.intervals[has_failed, 2].sum())
    outcomes = fine.values.size + len(fine.intervals)
    has_exact_zeros = fine.grid is None and not fine.values.all()  # where a classic density is 0 or infinite
    if not fit.converged or failures < _FEWEST_FAILURES or outcomes <= _PARAMETERS:
        return []
    if has_exact_zeros or fine.missing.size:
        return []

    margin = max(_CLEAR_AIC / 2 + _PARAMETERS - fit.n_params, _CLEAR_LOGLIK, _NEGLIGIBLE * failures)
    goal = fit.loglik + margin
    rough_goal = goal - _ROUGH_ERROR * failures
    on_rough = CompetitorLikelihood(rough)
    promising = [name for name in _DISTRIBUTIONS if on_rough.maximum(name, rough_goal) > rough_goal]
    if not promising:
        return []
    on_fine = CompetitorLikelihood(fine)
    loglik, transform = max((on_fine.maximum(name, goal), name) for name in promising)
    if not loglik - fit.loglik > margin * _inflation(data):
        return []
    phases = fit.model.phases
    text = (
        f"a {_DISTRIBUTIONS[transform][0]} distribution fits clearly better than {phases} phase{'s' * (phases > 1)}: "
        f"its AIC is {2 * _PARAMETERS - 2 * loglik:.1f} against {fit.aic:.1f}, and its log-likelihood {loglik:.1f} "
        f"against {fit.loglik:.1f}. Quantiles and their intervals may be off: use stoclib.fit_lifetime (stoclib fit "
        f"life), where it is transform={transform!r}, or allow more phases"
    )
    return [Message("classic-fits-better", text)]


class CompetitorLikelihood:
    """The log-likelihood of observations, as `Observations.loglik` defines it, under the classic distributions."""

    @np.errstate(all="ignore")
    def __init__(self, data: Observations) -> None:
        values, weights = data.values, data.explicit_weights
        low, high, counts = data.intervals.T
        self._constant = data.constant
        self._shares = np.ones(1)  # of the positions that an interval may have
        if data.grid:
            is_wide = values * _NARROW < data.grid.step
            cell_lows, cell_highs, self._shares = _cells(values[is_wide], data.grid)
            self._constant -= weights[is_wide].sum() * math.log(data.grid.step)
            cell_counts = weights[is_wide]
            values, weights = values[~is_wide], weights[~is_wide]
        else:
            cell_lows = cell_highs = np.empty((1, 0))
            cell_counts = np.empty(0)

        is_censored = high == np.inf
        is_narrow = high - low < _NARROW * low
        is_wide = ~is_censored & ~is_narrow
        self._constant += counts[is_narrow] @ np.log((high - low)[is_narrow])
        values = np.append(values, (low + high)[is_narrow] / 2)
        self._value_weights = np.append(weights, counts[is_narrow])
        self._constant -= self._value_weights @ np.log(values)  # the formulas give the density of log t
        outlasted = np.append(low[is_censored], data.entries[:, 0])
        self._survival_weights = np.append(counts[is_censored], -data.entries[:, 1])
        positions = (self._shares.size, 1)
        lows = np.hstack([cell_lows, np.tile(low[is_wide], positions)])
        highs = np.hstack([cell_highs, np.tile(high[is_wide], positions)])
        self._interval_weights = np.append(cell_counts, counts[is_wide])

        log_times = np.log(np.concatenate([values, (lows + highs).mean(axis=0) / 2]))
        shares = np.append(self._value_weights, self._interval_weights)
        failures = shares.sum()
        log_unit = log_times @ shares / failures
        self._x = np.log(np.concatenate([values, outlasted, lows.ravel(), highs.ravel()])) - log_unit
        self._ends = np.cumsum([values.size, outlasted.size, lows.size]).tolist()
        self._latest = float(self._x.max())
        # A clock that starts no steeper than this leaves no time impossibly late.
        spread = math.sqrt((log_times - log_unit) ** 2 @ shares / failures)
        self._spread = max(spread, self._latest / 4, _NARROW)
        self._failed_share = failures / (failures + counts[is_censored].sum())

    @np.errstate(all="ignore")
    def maximum(self, transform: str, goal: float = -math.inf) -> float:
        """Return the highest log-likelihood of one distribution, or a lower one if that cannot reach `goal`."""
        _, formula = _DISTRIBUTIONS[transform]
        point = self._start(transform)
        move = np.zeros(2)
        best = -math.inf
        for _ in range(_MOST_EVALUATIONS):
            logliks = self._logliks(formula, point + move + _STENCIL).tolist()
            if not (math.isfinite(sum(logliks)) and logliks[0] > best):
                move = move / 4
                if not np.abs(move).max() > _STEP**2:
                    break
                continue
            point = point + move
            best = logliks[0]
            move, gain, is_concave = _newton_move(logliks)
            if gain < _LEAST_GAIN or (is_concave and best + _OPTIMISM * gain < goal):
                break
        return best

    def _start(self, transform: str) -> Floats:
        """Return (a, b). For a complete sample, the first three match the mean and the variance of the log times."""
        a, b = {
            "weibull": (-np.euler_gamma, math.log(math.pi / math.sqrt(6) / self._spread)),
            "lognormal": (0.0, -math.log(self._spread)),
            "loglogistic": (0.0, math.log(math.pi / math.sqrt(3) / self._spread)),
            "pareto": (-0.5, -1.0),
            "gompertz": (-0.7, -self._latest),
        }[transform]
        return np.array([a + math.log(self._failed_share) / (2 if transform == "lognormal" else 1), b])

    def _logliks(self, formula: Formula, points: Floats) -> Floats:
        """Return the log-likelihood at each of `points`, (point, 2)."""
        log_sf, log_density = formula(points[:, :1], points[:, 1:], self._x)
        values, outlasted, lows = self._ends
        totals = self._constant + log_density[:, :values] @ self._value_weights
        totals += log_sf[:, values:outlasted] @ self._survival_weights
        if self._interval_weights.size:
            at_low, at_high = log_sf[:, outlasted:lows], log_sf[:, lows:]
            logs = (at_low + np.log(-np.expm1(at_high - at_low))).reshape(len(points), self._shares.size, -1)
            totals += np.logaddexp.reduce(logs + np.log(self._shares)[:, None], axis=1) @ self._interval_weights
        return np.asarray(totals)


def _cells(values: Floats, grid: Grid) -> tuple[Floats, Floats, Floats]:
    """Return the ends of the interval of each rounded value, each (position, value), and the share of each position.

    Under a clock, the interval is one step long and ends uniformly within a step after the value. A Gauss rule in the
    square root of that offset integrates over it, as a density may be infinite at 0.
    """
    if grid.rounding != "clock":
        return grid.starts(values)[None], grid.ends(values)[None], np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    roots = (nodes + 1) / 2
    highs = values + grid.step * roots[:, None] ** 2
    return np.maximum(highs - grid.step, 0.0), highs, weights * roots


def _newton_move(logliks: list[float]) -> tuple[Floats, float, bool]:
    """Return an uphill move, its predicted gain, and whether the function is concave, from values on the stencil."""
    centre, a_up, a_down, b_up, b_down, both_up, both_down = logliks
    gradient = np.array([a_up - a_down, b_up - b_down]) / (2 * _STEP)
    in_a = 2 * centre - a_up - a_down
    in_b = 2 * centre - b_up - b_down
    mixed = (2 * centre - both_up - both_down - in_a - in_b) / 2
    curvatures, axes = np.linalg.eigh(np.array([[in_a, mixed], [mixed, in_b]]) / _STEP**2)
    move = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _STEP**2))
    gain = float(gradient @ move) / 2
    return move / max(np.abs(move).max() / _LONGEST_MOVE, 1.0), gain, bool(curvatures[0] > 0)


def _inflation(data: Observations) -> float:
    """Return by what factor the weights overstate the evidence. Whole numbers count units, and so do not."""
    weights = np.append(data.explicit_weights, data.intervals[:, 2])
    if not (weights % 1).any():
        return 1.0
    return max(float(weights @ (weights / weights.sum())), 1.0)
