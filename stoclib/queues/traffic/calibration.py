"""Calibrate regimes to the statistics of a trace, by least squares."""

from copy import copy
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from . import predictions
from .constant_service import ConstantWaits
from .pool_predictions import Speeds
from .predictions import BranchForm, Matrices
from .regimes import Parameters, Regimes
from .targets import CAPACITY, TAIL_PROBABILITY, Statistics, Targets

HIGH_LOAD = 0.83  # above this load, a finite trace's waits level off, while a model's waits keep growing
# The change in each parameter that costs as much as a residual of 1. The fast model is a maximum-likelihood fit, so its
# parameters are penalised more strongly.
_PRIOR_SCALES = Parameters(speeds=10.0, stays=20.0, entries=20.0, routes=10.0, rates=3.0, moves=4.0)
_IMAGINARY_STEP = 1e-20  # for complex-step differentiation

_LONGEST_STEP = 1.5  # the largest change in the log of any parameter
_GAIN_WINDOW = 4  # the number of steps over which the gain is measured, to test convergence


def log_ratios(values: Statistics, targets: Targets) -> Statistics:
    """Return the log-ratios of a model's statistics to a trace's. A floor added to both mutes tiny values."""
    sides = zip(values, targets.values, _floors(targets), strict=True)
    return Statistics(*(np.log((value + floor) / (wanted + floor)) for value, wanted, floor in sides))


class Prediction:
    """The `values` of the statistics for a model of rate 1, which is given both as a MAP and as an ER-CHMM.

    The speeds of pools are exact, unless the `corrections` of another model's prediction are given.
    """

    def __init__(
        self, model: Matrices, branches: BranchForm, targets: Targets, corrections: Floats | None = None
    ) -> None:
        self._model = model
        self._targets = targets
        self._waits = waits = predictions.Waits(model, targets.loads)
        self._constant: ConstantWaits | None = None
        if targets.constant_loads.size:
            guesses = waits.returns()[np.isin(targets.loads, targets.constant_loads)]
            self._constant = ConstantWaits(model, targets.constant_loads, guesses)
        self._losses = predictions.Losses(model, targets.loss_loads, CAPACITY) if targets.loss_loads.size else None
        self._speeds = Speeds(model, corrections) if targets.values.speeds.size else None
        self.corrections = self._speeds.corrections if self._speeds else None
        self.values = Statistics(
            waits.means(),
            np.maximum(waits.quantiles(TAIL_PROBABILITY), 0.0),
            self._constant.means if self._constant else np.empty(0),
            self._losses.shares if self._losses else np.empty(0),
            self._speeds.values if self._speeds else np.empty(0),
            predictions.dispersion(model, targets.widths),
            *predictions.of_gaps(branches, targets.gaps, targets.services),
        )

    def matrix_gradients(self) -> Floats:
        """Return the gradient of each statistic, except those of the gaps, as (statistic, entry of the matrices)."""
        gradients = [
            self._waits.gradients(self.values.quantiles),
            *(part.gradients() for part in (self._constant, self._losses, self._speeds) if part),
            predictions.dispersion_gradients(self._model, self._targets.widths),
        ]
        return np.concatenate([gradient.flat() for gradient in gradients])


class _Point(NamedTuple):
    """A row of parameters, the statistics that it predicts, and their residuals."""

    row: Floats
    values: Statistics
    residuals: Floats
    prediction: Prediction | None = None

    @property
    def cost(self) -> float:
        return float(np.nan_to_num(self.residuals @ self.residuals, nan=np.inf))


class Calibration:
    """One Levenberg-Marquardt optimisation, which begins at `row`, or at `start` if there is no `row`.

    A penalty keeps the parameters near `start`. With `only_gaps`, the statistics of the queues are left out. The
    speeds of pools are exact at the beginning, and estimated from then on.
    """

    def __init__(
        self, regimes: Regimes, targets: Targets, start: Floats, row: Floats | None = None, only_gaps: bool = False
    ) -> None:
        self.regimes = regimes
        self.targets = targets
        self.start = start
        self._only_gaps = only_gaps
        self._prior_scales = regimes.row(_PRIOR_SCALES)
        self._floors = self._flattened(_floors(targets))
        self._tolerances = self._flattened(_tolerances(targets))
        self._damping = 3.0
        self._corrections: Floats | None = None
        self.point = self._evaluate(start if row is None else row)
        self.costs = [self.point.cost]
        self.is_settled = False

    def advance(self, until: int) -> None:
        """Iterate until `until` steps have been made in total, or the cost has converged."""
        while len(self.costs) <= until and not self.is_settled:
            has_moved = self._step()
            cost = self.point.cost
            self.costs.append(cost)
            gain = self.costs[-1 - _GAIN_WINDOW] - cost if len(self.costs) > _GAIN_WINDOW else np.inf
            self.is_settled = not has_moved or gain < 0.01 * cost + 0.1

    def continued(self, targets: Targets) -> "Calibration":
        """Return a calibration to other targets that begins at the current parameters."""
        try:
            return Calibration(self.regimes, targets, self.start, self.point.row)
        except np.linalg.LinAlgError:  # constant service cannot be solved here
            return Calibration(self.regimes, targets.without_constant_service(), self.start, self.point.row)

    def weighted(self, weights: Floats) -> "Calibration":
        """Return a calibration that begins here, with each statistic's residual multiplied by its weight."""
        other = copy(self)
        other._tolerances = self._tolerances / weights
        other.point = self.point._replace(residuals=other._residuals(self.point.row, self.point.values))
        other.costs = [other.point.cost]
        return other

    @np.errstate(all="ignore")  # a trial that is not finite fails
    def _step(self) -> bool:
        jacobian = self._jacobian(self.point)
        curvature = jacobian.T @ jacobian
        gradient = jacobian.T @ self.point.residuals
        for _ in range(8):  # after this many failed trials, the optimisation has settled
            try:
                step = -np.linalg.solve(curvature + self._damping * np.eye(gradient.size), gradient)
                trial = self._evaluate(self.point.row + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0))
            except np.linalg.LinAlgError:
                trial = self.point
            if trial.cost < self.point.cost:
                self.point = trial
                self._damping /= 3.0
                return True
            self._damping *= 4.0
        return False

    def _evaluate(self, row: Floats) -> _Point:
        targets = self.targets
        branches = self.regimes.branches(row)
        prediction = None
        if self._only_gaps:
            survival, overlaps = predictions.of_gaps(branches, targets.gaps, targets.services)
            values = targets.values._replace(survival=survival, overlaps=overlaps)
        else:
            prediction = Prediction(self.regimes.matrices(branches), branches, targets, self._corrections)
            self._corrections = prediction.corrections
            values = prediction.values
        return _Point(row, values, self._residuals(row, values), prediction)

    def _residuals(self, row: Floats, values: Statistics) -> Floats:
        errors = np.concatenate(log_ratios(values, self.targets)) / self._tolerances
        return np.append(errors, (row - self.start) / self._prior_scales)

    def _jacobian(self, point: _Point) -> Floats:
        """Return the Jacobian of the residuals, by the chain rule through the model's matrices."""
        targets = self.targets
        branches = self.regimes.branches(point.row + 1j * _IMAGINARY_STEP * np.eye(point.row.size))
        gap_rows = np.concatenate(predictions.of_gaps(branches, targets.gaps, targets.services), axis=1)
        queue_rows = np.zeros((self._floors.size - gap_rows.shape[1], point.row.size))
        if point.prediction:
            queue_rows = point.prediction.matrix_gradients() @ self.regimes.matrices(branches).flat().imag.T
        values_jacobian = np.concatenate([queue_rows, gap_rows.imag.T]) / _IMAGINARY_STEP
        error_slopes = 1 / ((np.concatenate(point.values) + self._floors) * self._tolerances)
        return np.concatenate([error_slopes[:, None] * values_jacobian, np.diag(1 / self._prior_scales)])

    def _flattened(self, settings: Statistics) -> Floats:
        pairs = zip(settings, self.targets.values, strict=True)
        return np.concatenate([np.broadcast_to(setting, values.shape) for setting, values in pairs])


def _tolerances(targets: Targets) -> Statistics:
    """Return, for each statistic, the log-ratio that gives a residual of 1."""
    is_high = targets.loads > HIGH_LOAD
    return Statistics(
        means=np.where(is_high, 0.1, 0.08),
        quantiles=np.where(is_high, 0.6, 0.3),
        constant_means=0.08,
        losses=0.3,
        speeds=0.09,
        dispersion=0.35,
        survival=0.02,
        overlaps=0.06,
    )


def _floors(targets: Targets) -> Statistics:
    """Return what `log_ratios` adds to each statistic.

    The floors of times are proportional to the service time. With a floor of 1, the survival function is in effect
    compared by its difference.
    """
    return Statistics(
        means=0.01 * targets.loads,
        quantiles=0.3 * targets.loads,
        constant_means=0.01 * targets.constant_loads,
        losses=3e-4,
        speeds=0.0,
        dispersion=0.05,
        survival=1.0,
        overlaps=0.02 * targets.services,
    )
