"""The coordinates of the search, in which the units and the origins of the data do not matter.

Times are divided by a typical time of failure, the clock is scaled to be 1 there, and the covariates are whitened.
A *point* holds a model in those coordinates, as the kernel takes it:

    | log shape | log rate of each phase | logit of each exit probability but the last | effects |

The log-normal and the log-logistic count as one phase here. Their shape is the power of t, as a Weibull's is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from ..fitting import covariates as coding
from ..fitting.covariates import Whitening
from ..phase_type.distribution import PhaseType
from ..runtime import target
from .data import LifeData
from .likelihood import LogRows
from .model import LifetimeModel, folded
from .transforms import WITHOUT_PHASES, Code, transform_of

LOG_SHAPE = 0
LARGEST_LOGIT = 18.0

# An interval that is shorter than this share of the spread of the log times counts as its density times its length.
# The difference of its two survival probabilities would be less precise.
_NARROW = {"float64": 1e-6, "float32": 3e-3}
_STEEPEST = 1e3  # the largest change of the log clock over one standard deviation of the log times
_LINEAR = 20.0  # a log shape at which a Pareto or Gompertz clock is linear to 9 digits
_LOG_RATE_RANGE = 14.0  # on each side of the middle; the kernel's LEVELS cover the whole range


class Structure(NamedTuple):
    """A transform and a number of phases."""

    transform: str
    phases: int

    @classmethod
    def of(cls, model: LifetimeModel) -> "Structure":
        """Return the structure of a model."""
        return cls(model.transform, max(model.phases, 1))

    @property
    def code(self) -> int:
        """The kernel's number for the transform."""
        return int(Code[self.transform.upper()])

    @property
    def n_params(self) -> int:
        """The number of parameters beside the coefficients."""
        return 2 * self.phases - (self.transform == "identity")

    @property
    def rates(self) -> slice:
        """Where a point has its log rates."""
        return slice(1, 1 + self.phases)

    @property
    def exits(self) -> slice:
        """Where a point has the logits of its exit probabilities."""
        return slice(1 + self.phases, 2 * self.phases)

    @property
    def effects(self) -> slice:
        """Where a point has the effects of the covariates."""
        return slice(2 * self.phases, None)


class Coordinates(NamedTuple):
    """`log_unit` is the log of the typical time, and `spread` the standard deviation of the log times."""

    log_unit: float
    spread: float
    terms: list[str]
    categories: dict[str, list[str]]
    whitening: Whitening

    @classmethod
    def of(cls, data: LifeData, terms: list[str], categories: dict[str, list[str]], design: Floats) -> "Coordinates":
        """Return the coordinates for data with at least one failure. `design` is (term, row)."""
        failed = np.flatnonzero(data.event)
        log_times = np.log(data.time[failed] / 2 + data.upper[failed] / 2)
        weights = data.weights[failed] / data.weights[failed].sum()
        log_unit = float(log_times @ weights)
        spread = math.sqrt((log_times - log_unit) ** 2 @ weights)
        whitening = Whitening.of(design, terms, data.weights)
        return cls(log_unit, spread if spread > 1e-9 else 1.0, terms, categories, whitening)

    @np.errstate(divide="ignore", invalid="ignore")
    def rows(self, data: LifeData, design: Floats | None = None) -> LogRows:
        """Return data as the kernel takes them."""
        if design is None:
            design = coding.design(data._columns, self.terms, self.categories, len(data))
        lows = np.log(data.time) - self.log_unit
        highs = np.log(data.upper) - self.log_unit
        dense = np.flatnonzero(highs - lows < _NARROW[target().dtype.name] * min(self.spread, 1.0))
        lows[dense] = highs[dense] = (lows[dense] + highs[dense]) / 2
        # The kernel's densities are those of log t.
        lengths = data.upper[dense] - data.time[dense]
        constant = data.weights[dense] @ (np.log(np.where(lengths > 0, lengths, 1.0)) - lows[dense] - self.log_unit)
        entries = np.log(data.entry) - self.log_unit if data.entry.any() else None
        mean_weight = float(data.weights.mean())
        weights = data.weights / mean_weight if np.ptp(data.weights) else None
        return LogRows(lows, highs, entries, weights, self.whitening.apply(design), mean_weight, float(constant))

    def log_shape_bounds(self, transform: str) -> tuple[float, float]:
        """Return the range of a point's log shape."""
        steepest = math.log(_STEEPEST / self.spread)
        if transform == "identity":
            return 0.0, 0.0
        if transform == "pareto":
            return -_LINEAR - 5 * self.spread, _LINEAR
        return -_LINEAR if transform == "gompertz" else -math.log(_STEEPEST * max(self.spread, 1.0)), steepest

    def bounds(self, structure: Structure, points: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds for runs that start at `points`, each as (run, parameter)."""
        low = np.full(points.shape, -np.inf)
        high = np.full(points.shape, np.inf)
        low[:, LOG_SHAPE], high[:, LOG_SHAPE] = self.log_shape_bounds(structure.transform)
        low[:, structure.exits] = -LARGEST_LOGIT
        high[:, structure.exits] = LARGEST_LOGIT
        if structure.phases > 1:
            log_rates = points[:, structure.rates]
            middles = (log_rates.max(axis=1, keepdims=True) + log_rates.min(axis=1, keepdims=True)) / 2
            low[:, structure.rates] = middles - _LOG_RATE_RANGE
            high[:, structure.rates] = middles + _LOG_RATE_RANGE
        return low, high

    def model(self, structure: Structure, point: Floats) -> LifetimeModel:
        """Return the model at a point, in the user's units."""
        transform = structure.transform
        shape = self._shape(transform, point[LOG_SHAPE])
        log_rates = point[structure.rates]
        coefficients = point[structure.effects] @ self.whitening.matrix
        intercept = log_rates.max() - coefficients @ self.whitening.means - self._log_clock_at_unit(transform, shape)
        baseline = None
        if transform in WITHOUT_PHASES:
            coefficients /= math.exp(point[LOG_SHAPE])
            intercept /= math.exp(point[LOG_SHAPE])
        else:
            rates = np.exp(log_rates - log_rates.max())
            generator = np.diag(rates[:-1] * special.expit(-point[structure.exits]), 1) - np.diag(rates)
            baseline, intercept = folded(PhaseType(np.eye(rates.size)[0], generator), intercept)
        named = dict(zip(self.terms, coefficients.tolist(), strict=True))
        return LifetimeModel(transform, shape, baseline, named, intercept=intercept, categories=self.categories)

    def point(self, model: LifetimeModel) -> Floats:
        """Invert `model`. A term that the model lacks gets no effect."""
        log_shape = self._log_shape(model.transform, model.shape)
        scale = math.exp(log_shape) if model.baseline is None else 1.0
        coefficients = scale * np.array([model.coefficients.get(term, 0.0) for term in self.terms])
        effects = np.linalg.solve(self.whitening.matrix.T, coefficients)
        log_speed = scale * model.intercept + coefficients @ self.whitening.means
        log_speed += self._log_clock_at_unit(model.transform, model.shape)
        log_rates, logits = _coxian(model.baseline)
        return np.concatenate([[log_shape], log_rates + log_speed, logits, effects])

    def jacobian(self, structure: Structure, point: Floats) -> tuple[list[str], Floats]:
        """Return the names of the coefficients and of the shape, and their derivatives, as (name, parameter)."""
        derivatives = np.zeros((len(self.terms) + 1, point.size))
        derivatives[:-1, structure.effects] = self.whitening.matrix.T
        if structure.transform in WITHOUT_PHASES:
            derivatives[:-1, LOG_SHAPE] = -point[structure.effects] @ self.whitening.matrix
            derivatives /= math.exp(point[LOG_SHAPE])
        shape = self._shape(structure.transform, point[LOG_SHAPE])
        if shape is None:
            return self.terms, derivatives[:-1]
        derivatives[-1, LOG_SHAPE] = -shape if structure.transform == "lognormal" else shape
        return [*self.terms, "shape"], derivatives

    def _shape(self, transform: str, log_shape: float) -> float | None:
        if transform == "identity":
            return None
        return math.exp(-log_shape if transform == "lognormal" else log_shape + self._log_unit_of_shape(transform))

    def _log_shape(self, transform: str, shape: float | None) -> float:
        if shape is None:
            return 0.0
        return -math.log(shape) if transform == "lognormal" else math.log(shape) - self._log_unit_of_shape(transform)

    def _log_unit_of_shape(self, transform: str) -> float:
        """The Pareto's shape is a time, and the Gompertz's is a rate."""
        return {"pareto": self.log_unit, "gompertz": -self.log_unit}.get(transform, 0.0)

    def _log_clock_at_unit(self, transform: str, shape: float | None) -> float:
        return float(transform_of(transform, shape).log_clock(self.log_unit))


def _coxian(baseline: PhaseType | None) -> tuple[Floats, Floats]:
    """Return the log rates and the logits of the exit probabilities of an acyclic distribution."""
    if baseline is None:
        return np.zeros(1), np.empty(0)
    beside_the_series = np.triu(baseline.generator, 2) + np.tril(baseline.generator, -1)
    if baseline.initial[0] < 1 or beside_the_series.any():
        baseline = baseline.canonical(3)
    with np.errstate(divide="ignore"):
        logits = np.log(baseline.exits[:-1]) - np.log(baseline.generator.diagonal(1))
    return np.log(-baseline.generator.diagonal()), np.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT)
