"""Calibrate regimes to the statistics of a trace, by least squares."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from . import predictions
from .constant_service import ConstantWaits
from .predictions import BranchForm, Matrices
from .regimes import Parameters, Regimes
from .targets import BEYOND, CAPACITY, Statistics, Targets

HIGH_LOAD = 0.83  # above it the waits of a trace level off, since it ends, and those of a model cannot
# The change of a parameter that counts as much. The fast model is the likeliest, so it is held more firmly.
_FREEDOM = Parameters(speeds=10.0, stays=20.0, entries=20.0, routes=10.0, rates=3.0, moves=4.0)
_IMAGINARY_STEP = 1e-20

_FIRST_DAMPING = 3.0
_EASING = 3.0  # of the damping, after a step that succeeds
_STIFFENING = 4.0  # and after one that fails
_MOST_FAILURES = 8  # in a row
_LONGEST_STEP = 1.5  # of the log of any parameter
_LAST_STEPS = 4
# A descent has settled when its last steps have gained less than this share of the cost, and this much more.
_SMALL_SHARE = 0.01
_SMALL_GAIN = 0.1


def log_ratios(values: Statistics, targets: Targets) -> Statistics:
    """Return the logs of a model's statistics over a trace's. A floor under both keeps tiny ones from counting."""
    sides = zip(values, targets.values, _floors(targets), strict=True)
    return Statistics(*(np.log((own + floor) / (wanted + floor)) for own, wanted, floor in sides))


class Prediction:
    """The `values` of the statistics for a model of rate 1, given in both forms."""

    def __init__(self, model: Matrices, branches: BranchForm, targets: Targets) -> None:
        self._model = model
        self._targets = targets
        self._waits = waits = predictions.Waits(model, targets.loads)
        self._constant: ConstantWaits | None = None
        if targets.constant_loads.size:
            guesses = waits.returns()[np.isin(targets.loads, targets.constant_loads)]
            self._constant = ConstantWaits(model, targets.constant_loads, guesses)
        self._losses = predictions.Losses(model, targets.loss_loads, CAPACITY) if targets.loss_loads.size else None
        self.values = Statistics(
            waits.means(),
            np.maximum(waits.quantiles(BEYOND), 0.0),
            self._constant.means if self._constant else np.empty(0),
            self._losses.shares if self._losses else np.empty(0),
            predictions.dispersion(model, targets.widths),
            *predictions.of_gaps(branches, targets.gaps, targets.services),
        )

    def by_matrices(self) -> Floats:
        """Return a row of gradients for each value, but for those of the gaps."""
        gradients = [
            self._waits.gradients(self.values.quantiles),
            *(part.gradients() for part in (self._constant, self._losses) if part),
            predictions.dispersion_gradients(self._model, self._targets.widths),
        ]
        return np.concatenate([gradient.flat() for gradient in gradients])


class _Point(NamedTuple):
    """Parameters, what they predict, and how far that misses."""

    row: Floats
    values: Statistics
    residuals: Floats
    prediction: Prediction | None = None

    @property
    def cost(self) -> float:
        return float(np.nan_to_num(self.residuals @ self.residuals, nan=np.inf))


class Calibration:
    """One descent by Levenberg and Marquardt's method, from `row` or else from the `start`, which it is held near.

    With `only_gaps`, the queues are left out.
    """

    def __init__(
        self, regimes: Regimes, targets: Targets, start: Floats, row: Floats | None = None, only_gaps: bool = False
    ) -> None:
        self.regimes = regimes
        self.targets = targets
        self._start = start
        self._only_gaps = only_gaps
        self._freedom = regimes.row(_FREEDOM)
        self._floors = self._in_a_row(_floors(targets))
        self._tolerated = self._in_a_row(_tolerated(targets))
        self._damping = _FIRST_DAMPING
        self.point = self._evaluate(start if row is None else row)
        self.costs = [self.point.cost]
        self.is_settled = False

    def advance(self, until: int) -> None:
        """Go on until so many steps have been made, or nothing more is gained."""
        while len(self.costs) <= until and not self.is_settled:
            has_moved = self._step()
            cost = self.point.cost
            self.costs.append(cost)
            gain = self.costs[-1 - _LAST_STEPS] - cost if len(self.costs) > _LAST_STEPS else np.inf
            self.is_settled = not has_moved or gain < _SMALL_SHARE * cost + _SMALL_GAIN

    def continued(self, targets: Targets) -> "Calibration":
        """Return a descent towards other targets, from where this one stands."""
        try:
            return Calibration(self.regimes, targets, self._start, self.point.row)
        except np.linalg.LinAlgError:  # constant service cannot be solved here
            return Calibration(self.regimes, targets.without_constant_service(), self._start, self.point.row)

    @np.errstate(all="ignore")  # a trial that is not finite fails
    def _step(self) -> bool:
        jacobian = self._jacobian(self.point)
        curvature = jacobian.T @ jacobian
        gradient = jacobian.T @ self.point.residuals
        for _ in range(_MOST_FAILURES):
            try:
                step = -np.linalg.solve(curvature + self._damping * np.eye(gradient.size), gradient)
                trial = self._evaluate(self.point.row + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0))
            except np.linalg.LinAlgError:
                trial = self.point
            if trial.cost < self.point.cost:
                self.point = trial
                self._damping /= _EASING
                return True
            self._damping *= _STIFFENING
        return False

    def _evaluate(self, row: Floats) -> _Point:
        targets = self.targets
        branches = self.regimes.branches(row)
        prediction = None
        if self._only_gaps:
            survival, overlaps = predictions.of_gaps(branches, targets.gaps, targets.services)
            values = targets.values._replace(survival=survival, overlaps=overlaps)
        else:
            prediction = Prediction(self.regimes.matrices(branches), branches, targets)
            values = prediction.values
        misses = np.concatenate(log_ratios(values, targets)) / self._tolerated
        return _Point(row, values, np.append(misses, (row - self._start) / self._freedom), prediction)

    def _jacobian(self, point: _Point) -> Floats:
        """The statistics by the matrices, times the matrices by the parameters."""
        targets = self.targets
        branches = self.regimes.branches(point.row + 1j * _IMAGINARY_STEP * np.eye(point.row.size))
        of_gaps = np.concatenate(predictions.of_gaps(branches, targets.gaps, targets.services), axis=1)
        of_queues = np.zeros((self._floors.size - of_gaps.shape[1], point.row.size))
        if point.prediction:
            of_queues = point.prediction.by_matrices() @ self.regimes.matrices(branches).flat().imag.T
        values_by_parameters = np.concatenate([of_queues, of_gaps.imag.T]) / _IMAGINARY_STEP
        misses_by_values = 1 / ((np.concatenate(point.values) + self._floors) * self._tolerated)
        return np.concatenate([misses_by_values[:, None] * values_by_parameters, np.diag(1 / self._freedom)])

    def _in_a_row(self, settings: Statistics) -> Floats:
        pairs = zip(settings, self.targets.values, strict=True)
        return np.concatenate([np.broadcast_to(setting, values.shape) for setting, values in pairs])


def _tolerated(targets: Targets) -> Statistics:
    """The log of a ratio that counts as a miss of 1."""
    is_high = targets.loads > HIGH_LOAD
    return Statistics(
        means=np.where(is_high, 0.1, 0.08),
        quantiles=np.where(is_high, 0.6, 0.3),
        constant_means=0.08,
        losses=0.3,
        dispersion=0.35,
        survival=0.02,
        overlaps=0.06,
    )


def _floors(targets: Targets) -> Statistics:
    """Times count in service times. With a floor of 1, the survival function is judged by its difference."""
    return Statistics(
        means=0.01 * targets.loads,
        quantiles=0.3 * targets.loads,
        constant_means=0.01 * targets.constant_loads,
        losses=3e-4,
        dispersion=0.05,
        survival=1.0,
        overlaps=0.02 * targets.services,
    )
