"""The search for the maximum likelihood of a multi-state model, and the standard errors there.

starts --BFGS, in step--> the best --------------------------------------> observed information
on a subsample, if the data are large: its Hessian --BFGS on all the data-->
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.bfgs import BFGS, positive_definite
from ..fitting.covariance import Covariance, observed_information
from ..fitting.messages import Message
from ..fitting.options import Options
from ..fitting.progress import Progress
from ..fitting.result import INTERRUPTED, OUT_OF_ITERATIONS, Fit
from ..runtime import target
from .data import MultiStateData
from .multi_state import MultiState
from .search_space import SearchSpace
from .specification import listed

_RANGE = 25.0  # how far a coordinate may go beyond the starts and the data's guess: a factor of 7e10 in a rate
_PERTURBATION = 0.7  # the standard deviation of a perturbed start's coordinates
_OTHER_UNIT = 3.0  # a start whose log-rates are off by more than this on average may be meant for another unit of time
_SAME_MAXIMUM = 1e-3  # a later start must beat an earlier one by this much, so that hidden states keep their roles
_FAR_OUT = 4.0  # from its usual value, in logarithms, a parameter may be on a plateau
_HOPED_GAINS = np.array([0.01, 0.3])  # in log-likelihood, of the trial points that would leave a plateau
_SADDLE_CURVATURE = -0.1  # a lower eigenvalue of the information is no rounding error
_MANY_OBSERVATIONS = 100_000  # from here on, the information comes from one-sided differences, at half the cost
_LEAST_NOISE = 1e-8  # of the information, relative to its largest eigenvalue
_MOST_SADDLES = 3
_SADDLE_STEPS = np.array([0.3, -0.3, 0.03, -0.03])
_WEAK = 0.3  # a standard error, in logarithms, from which the log-likelihood may be far from quadratic
_FAR_ERRORS = 4.0  # at so many standard errors, a quadratic log-likelihood has fallen by 8
_HALF_CHI_SQUARE = 1.92  # the fall at the ends of a 95% likelihood-ratio interval
_UNINFORMATIVE = 5.0  # with this standard error of its logarithm, a rate's interval spans more than 8 decades


class Surface:
    """The log-likelihood of some data, as a function of the coordinates."""

    def __init__(self, model: MultiState, space: SearchSpace, data: MultiStateData) -> None:
        self.size = data._size
        self._design = model._design
        self._space = space
        self._likelihood = data._likelihood(model)

    def __call__(self, runs: Ints | None, points: Floats) -> tuple[Floats, Floats]:
        """Return the log-likelihood at each of `points`, (point, coordinate), and the gradients."""
        coefficients = self._design.coefficients(self._space.thetas(points))
        logliks, gradients = self._likelihood(coefficients)
        return logliks, self._design.theta_gradient(coefficients, gradients) @ self._space.basis

    def information(self, point: Floats, gradient: Floats) -> tuple[Floats, float]:
        """Return the negated Hessian, and its relative error. The steps balance rounding against truncation."""
        eps = target().eps
        if not point.size:
            return np.zeros((0, 0)), eps
        if self.size > _MANY_OBSERVATIONS and target().dtype == np.float64:
            step = 4 * math.sqrt(eps)
            return observed_information(self._gradients, point, step, gradient), 4 * step
        return observed_information(self._gradients, point, 4 * eps ** (1 / 3)), max(eps ** (2 / 3), _LEAST_NOISE)

    def _gradients(self, points: Floats) -> Floats:
        return self(None, points)[1]

    def curvature(self, point: Floats, gradient: Floats) -> Floats:
        """Return the `information`, made positive definite for BFGS."""
        return positive_definite(self.information(point, gradient)[0])


class MaximumSearch:
    """The fit of one model's structure to some data, from the model's own parameters and from other starts."""

    def __init__(self, model: MultiState, data: MultiStateData, options: Options) -> None:
        self._model = model
        self._data = data
        self._options = options
        self._space = SearchSpace(model, model._features(*data._conditions()))
        self._surface = Surface(model, self._space, data)
        subsample = data._subsample() if options.max_iter and options.start is None else None
        self._first_surface = self._surface if subsample is None else Surface(model, self._space, subsample)
        self._rough_rates = rates = data._rough_rates(model)
        self._usual = np.zeros(self._space.size) if rates is None else self._space.nearest(rates)
        self._stop_reason = ""

    def fit(self, known: Floats | None = None) -> Fit:
        """Return the best fit, with its standard errors and a warning if some are unbounded.

        The refit of a replicate gets the `known` result of `curvature` for the original data, and needs no errors.
        """
        starts = self._starts()
        inner = np.vstack([starts, self._usual])
        bounds: dict[str, Any] = {"low": inner.min(axis=0) - _RANGE, "high": inner.max(axis=0) + _RANGE}
        bounds["longest_move"] = self._data._longest_move
        curvature = self._first_curvature(self._surface) if known is None else known * self._surface.size
        if (rough := self._first_surface) is not self._surface:
            runs = BFGS(rough, starts, self._least_gain(rough), curvatures=self._first_curvature(rough), **bounds)
            self._run(runs, "starting", None)
            starts = runs.points[[_best(runs)]]
            curvature = rough.curvature(starts[0], runs.gradients[_best(runs)]) * (self._surface.size / rough.size)

        runs = BFGS(self._surface, starts, self._least_gain(self._surface), curvatures=curvature, **bounds)
        if runs.values.max() == -np.inf:
            self._data._explain_zero_likelihood(self._model)
            raise ValueError("the data have likelihood zero under the start, or one that underflows: try other rates")
        self._run(runs, "fitting", self._options.callback)
        for _ in range(self._space.size):
            if not self._leaves_a_plateau(runs):
                break
            self._run(runs, "fitting", self._options.callback)
        if known is not None or self._stop_reason == INTERRUPTED:
            return self._fit_of(runs)
        information, noise = self._surface.information(runs.points[_best(runs)], runs.gradients[_best(runs)])
        for _ in range(_MOST_SADDLES):
            if not self._leaves_a_saddle(runs, information):
                break
            self._run(runs, "fitting", self._options.callback)
            information, noise = self._surface.information(runs.points[_best(runs)], runs.gradients[_best(runs)])
        return self._with_errors(self._fit_of(runs), runs.points[_best(runs)], information, noise)

    def curvature(self) -> Floats:
        """Return the curvature at the model's own parameters, for each observation."""
        origin = np.zeros((1, self._space.size))
        _, gradients = self._surface(None, origin)
        return self._surface.curvature(origin[0], gradients[0]) / self._surface.size

    def _starts(self) -> Floats:
        """Return the model's own parameters, the data's guess, and perturbed copies, as (start, coordinate)."""
        options = self._options
        starts = [np.zeros(self._space.size)]
        if not options.max_iter:
            return np.array(starts)
        is_alone = options.n_starts == 1 or (options.start is not None and options.n_starts is None)
        if not is_alone and (rates := self._rough_rates) is not None:
            starts = [self._own_start(rates), self._usual]
        count = 1 if is_alone else options.n_starts or self._data._n_starts
        noise = options.generator().normal(0, _PERTURBATION, (max(count - len(starts), 0), self._space.size))
        return np.concatenate([starts, starts[-1] + noise])

    def _own_start(self, rough_rates: Floats) -> Floats:
        """Return the model's own parameters; or if they suit another unit of time, their ratios in the data's unit."""
        own = np.zeros(self._space.size)
        shift = np.mean(np.log(rough_rates) - self._space.log_rates)
        if abs(shift) < _OTHER_UNIT:
            return own
        both = np.array([own, self._space.nearest(np.exp(self._space.log_rates + shift))])
        logliks, _ = self._first_surface(None, both)
        return np.asarray(both[int(logliks[1] >= logliks[0])])

    def _first_curvature(self, surface: Surface) -> float:
        """Return a guess: a log-rate's curvature is about the number of its jumps that were seen."""
        return max(surface.size / (4 * len(self._model._strings)), 1.0)

    def _least_gain(self, surface: Surface) -> float:
        tol = self._options.tol
        return max(tol, 0.1 * target().eps) * surface.size if tol else 0.0

    def _run(self, runs: BFGS, stage: str, callback: Callable[[Fit], object] | None) -> None:
        def after_step() -> bool:
            bar.update(1, stage, float(runs.values.max()))
            if callback and callback(self._fit_of(runs)):
                self._stop_reason = "stopped by the callback"
            return bool(self._stop_reason)

        if self._stop_reason or not self._space.size:
            return
        with Progress(self._options.progress) as bar:
            try:
                runs.run(self._options.max_iter, after_step)
            except KeyboardInterrupt:
                self._stop_reason = INTERRUPTED

    def _leaves_a_plateau(self, runs: BFGS) -> bool:
        """Move the best run to a better point if it has stalled with some rate near 0 or infinity, and say if so.

        There the log-likelihood is like c + g exp(change of the log-rate), so a tiny slope g may hide a large gain.
        Each parameter that is far out, and whose slope points back, is tried where that form promises a small gain.
        """
        best = _best(runs)
        if self._stop_reason or not runs.has_converged[best]:
            return False
        point = runs.points[best]
        distances = self._space.distances(point, self._usual)
        slopes = self._space.axes @ runs.gradients[best]
        far = np.flatnonzero((np.abs(distances) > _FAR_OUT) & (slopes * distances > 0))
        if not far.size:
            return False
        lengths = np.clip(np.log(_HOPED_GAINS[:, None] / np.abs(slopes[far])), 0.0, np.abs(distances[far]))
        trials = point + ((lengths * np.sign(distances[far]))[..., None] * self._space.axes[far]).reshape(
            -1, point.size
        )
        logliks, _ = self._surface(None, trials)
        if not logliks.max() > runs.values[best] + _SAME_MAXIMUM:
            return False
        runs.points[best] = trials[logliks.argmax()]
        runs.restart(np.array([best]))
        return True

    def _leaves_a_saddle(self, runs: BFGS, information: Floats) -> bool:
        """Move the best run uphill if it has stopped on a saddle, as equal starts for look-alike states make it do."""
        best = _best(runs)
        curvatures, directions = np.linalg.eigh(np.nan_to_num(information))
        if self._stop_reason or not runs.has_converged[best] or not curvatures.min(initial=0.0) < _SADDLE_CURVATURE:
            return False
        trials = runs.points[best] + _SADDLE_STEPS[:, None] * directions[:, 0]
        logliks, _ = self._surface(None, trials)
        if not np.nan_to_num(logliks, nan=-np.inf).max() > runs.values[best] + _SAME_MAXIMUM:
            return False
        runs.points[best] = trials[np.nanargmax(logliks)]
        runs.restart(np.array([best]))
        return True

    def _unbounded_above(self, fit: Fit, point: Floats, information: Floats) -> list[str]:
        """Return the rates that could be far higher than their standard errors say, as when jumps outrun the visits."""
        design = self._model._design
        curvatures, directions = np.linalg.eigh(np.nan_to_num(information))
        is_weak = (curvatures > 0) & (curvatures < _WEAK**-2)
        lengths = np.minimum(_FAR_ERRORS / np.sqrt(curvatures[is_weak]), _UNINFORMATIVE)  # a ridge is not straight
        moves = lengths[:, None] * directions.T[is_weak]
        moves = np.concatenate([moves, -moves])
        # The change of each log-rate at the mean covariates, (move, parameter).
        rises = (moves * self._space.moves_rates @ self._space.basis.T)[:, design.of_rates]
        is_upward = rises.max(axis=1, initial=0.0) > np.maximum(-2 * rises.min(axis=1, initial=0.0), 1.0)
        if not is_upward.any():
            return []
        logliks, _ = self._surface(None, point + moves[is_upward])
        has_risen = (rises[is_upward][logliks > fit.loglik - _HALF_CHI_SQUARE] > 1.0).any(axis=0)
        return [name for name, flag in zip(design.names[design.of_rates], has_risen, strict=True) if flag]

    def _fit_of(self, runs: BFGS) -> Fit:
        best = _best(runs)
        point = runs.points[best]
        converged = bool(runs.has_converged[best] or not point.size) and not self._stop_reason
        return Fit(
            self._model._at(self._space.thetas(point)) if point.any() else self._model,
            float(runs.values[best]),
            runs.history(best),
            converged,
            self._stop_reason or ("converged" if converged else OUT_OF_ITERATIONS),
            n_params=point.size,
            n_samples=self._data._size,
            engine="host: BFGS with exact gradients",
        )

    def _with_errors(self, fit: Fit, point: Floats, information: Floats, noise: float) -> Fit:
        design = self._model._design
        space = self._space
        is_fitted = space.is_fitted
        names = [name for name, fitted in zip(design.names, is_fitted, strict=True) if fitted]
        jacobian = design.values_jacobian(space.thetas(point)) @ space.basis
        covariance = Covariance.of(information, jacobian[is_fitted], noise)

        # An effect is judged per standard deviation of its covariate. A rate must be vague both at covariates of
        # 0 and at their means: the first may lie far from the data, and an infinite effect moves the second.
        scales = np.ones((len(design.names), 1))
        scales[design.of_effects] = np.linalg.norm(space.basis[design.of_effects], axis=1, keepdims=True)
        at_zero = space.basis / np.where(scales > 0, scales, 1.0)
        at_means = at_zero.copy()
        at_means[design.of_rates] *= space.moves_rates
        variances = [
            Covariance.of(information, each[is_fitted], noise).matrix.diagonal() for each in (at_zero, at_means)
        ]
        is_vague = np.minimum(*variances) > _UNINFORMATIVE**2
        unknown = [name for name, flag in zip(names, is_vague | ~covariance.is_identified, strict=True) if flag]
        warnings = [_not_identified(unknown)] if unknown and fit.converged else []
        too_fast = self._unbounded_above(fit, point, information) if fit.converged else []
        if too_fast := [name for name in too_fast if name not in unknown]:
            warnings.append(_no_upper_limit(too_fast))
        return replace(fit, stderr=covariance.stderr(names), covariance=covariance.matrix, warnings=tuple(warnings))


def _best(runs: BFGS) -> int:
    """Return the first run that is as good as any."""
    return int(np.argmax(runs.values >= runs.values.max() - _SAME_MAXIMUM))


def _not_identified(names: list[str]) -> Message:
    text = (
        f"the data do not identify {listed(names)}: very different values have about the same likelihood, as when a "
        "rate tends to 0 or to infinity, or only a combination of parameters matters; name some in `fixed`, tie them "
        "to others, or leave them out of the model"
    )
    return Message("not-identified", text)


def _no_upper_limit(names: list[str]) -> Message:
    text = (
        f"the upper limits of {listed(names)} are too low: much higher rates fit the data about as well, as when the "
        "jumps are faster than the observations; merge the states that they join, or observe more often"
    )
    return Message("not-identified", text)
