"""The problem of a lifetime model: data, and the structures among which AIC chooses."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arrays import Floats
from ..fitting import covariates as coding
from ..fitting.covariance import Covariance
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.options import Options
from ..fitting.problem import FitProblem
from ..fitting.replicates import in_blocks
from ..fitting.result import Fit, completed, ranked
from ..runtime import distribute, target
from . import checks, plots, replicates
from .coordinates import Coordinates, Structure
from .data import LifeData, life_data_of
from .sampling import sample_of
from .search import LifetimeSearch, Optimum, Start, Task

_ENGINE = "host: BFGS, with the gradient from a kernel"
_FAILURES_PER_PARAMETER = 10  # with fewer, a search leaves out a model with several phases, which would fit the noise
_REFIT_GAIN = 1e-3  # in log-likelihood: an interval needs fewer digits than a fit
_REFIT_ITERATIONS = 100
_RARE_FAILURES = 0.01  # as a share of the units
_ROWS_AT_ONCE = 1 << 21  # of the data sets that share launches
_INFORMATION_NOISE = {"float64": 1e-10, "float32": 1e-5}


@dataclass(frozen=True, eq=False, kw_only=True)
class LifetimeProblem(FitProblem):
    """A replicate has the `shared_coordinates` of the original data, and the `starts` that were fitted to them."""

    data: LifeData
    structures: Sequence[Structure] = ()
    is_searched: bool = False
    shared_coordinates: Coordinates | None = None
    starts: Mapping[Structure, Start] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> "LifetimeProblem":
        return cls(data=life_data_of(data))

    @property
    def size(self) -> int:
        return int(self.n_samples) if self.data._rows.are_counts else len(self.data)

    @property
    def n_samples(self) -> float:
        total = float(self.data.weights.sum())
        return int(total) if total.is_integer() else total

    def loglik(self, model: Any) -> float:
        return float(model.loglik(self.data))

    # ---- Fitting

    def validate(self) -> None:
        if not self.data.event.any():
            raise ValueError(f"data has no failure among its {len(self.data)} rows, so no lifetime can be estimated")
        if self._is_replicate:
            return
        checks.refuse_impossible_data(self.data)
        terms = self._coordinates.terms  # refuses constant and collinear covariates
        if "shape" in terms:
            raise ValueError("covariate 'shape' has the name of the model's shape parameter: rename it")
        if self.options.start and (unknown := [name for name in self.options.start.coefficients if name not in terms]):
            raise ValueError(f"start has a coefficient for {unknown[0]!r}, but the data have only {terms}")

    def search(self) -> list[Fit]:
        if self.options.executor is not None:
            return self._search_on_the_executor()
        report = self._report if self.options.callback else None
        (optima,) = LifetimeSearch([self._task], self.options, report).optima(not self._is_replicate)
        return self._fits(optima)

    @classmethod
    def search_together(cls, problems: Sequence[Self]) -> list[list[Fit] | None]:
        """Problems with equal options, and equally many terms, share their launches."""
        found: list[list[Fit] | None] = [None] * len(problems)
        groups = defaultdict(list)
        for index, problem in enumerate(problems):
            options = problem.options
            if options.callback is None:
                settings = options.tol, options.max_iter, options.n_starts, options.rng, options.start is None
                groups[len(problem._coordinates.terms), problem._is_replicate, settings].append(index)
        for (_, is_replicate, _), indices in groups.items():
            options = replace(problems[indices[0]].options, progress=False)
            at_once = max(_ROWS_AT_ONCE // max(len(problems[index].data) for index in indices), 1)
            for first in range(0, len(indices), at_once):
                batch = indices[first : first + at_once]
                search = LifetimeSearch([problems[index]._task for index in batch], options)
                for index, optima in zip(batch, search.optima(not is_replicate), strict=True):
                    found[index] = list(map(completed, problems[index]._fits(optima)))
        return found

    def best(self, fits: list[Fit]) -> Fit:
        return ranked(fits, self.is_searched, key=lambda fit: fit.aic)

    def check(self, fit: Fit) -> list[Message]:
        return checks.problems(fit, self.data, self._coordinates)

    # ---- Residuals and replicates

    @property
    def is_ordered(self) -> bool:
        return False

    @property
    def best_replicates(self) -> str | None:
        """Resampling needs no guess at how the covariates and the censoring came about, and keeps any misfit."""
        return "data"

    @property
    def has_few_events(self) -> bool:
        return self._rare_events is not None

    @property
    def needs_full_replicates(self) -> bool:
        """A short replicate of data with rare failures would have none."""
        return self._failures < _RARE_FAILURES * self.n_samples

    def small_sample(self, fit: Fit) -> list[Message]:
        return checks.too_few_failures(fit, self.data)

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        return replicates.tail_probabilities(model, self.data)

    def series(self) -> Floats:
        return self.data.time

    def for_refits(self, fit: Fit) -> Self:
        """Each replicate chooses again among the candidates that came close, so intervals allow for that choice."""
        options = Options(tol=_REFIT_GAIN / self._failures, max_iter=_REFIT_ITERATIONS, progress=False)
        problem = replace(self, structures=[Structure.of(fit.model)], options=options)
        starts = replicates.starts_of(fit, problem._task, problem.options)
        return replace(problem, structures=list(starts), starts=starts, shared_coordinates=problem._coordinates)

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        return [replace(self, data=data) for data in replicates.simulated(model, self.data, count, size, rng)]

    def simulate_for_intervals(self, model: Any, count: int, rng: np.random.Generator) -> list[Self]:
        """With few events, a replicate that lacks failures or survivors is replaced by the data."""
        samples = replicates.simulated(model, self.data, count, self.size, rng)
        if self._rare_events is not None:
            usable = [each if each._rows.has_both_outcomes else self.data for each in samples]
            weights = [self.data._rows.weights_for(each._rows, self._rare_events, rng) for each in usable]
            samples = [each._taken(slice(None), weight) for each, weight in zip(usable, weights, strict=True)]
        return [replace(self, data=data) for data in samples]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        rows = self.data._rows
        if self._rare_events is not None and block == 1:
            weights = rows.random_weights(self._rare_events, rng)
        elif self.size != len(self.data):  # the weights count units
            weights = rng.multinomial(self.size, rows.weight / self.size).astype(float)
        else:
            weights = rows.weight * np.bincount(in_blocks(self.size, block, rng), minlength=self.size)
        drawn = np.flatnonzero(weights)
        return replace(self, data=self.data._taken(drawn, weights[drawn]))

    # ---- Pictures and summaries

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.data)

    def title(self, fit: Fit) -> str:
        return f"{fit.model._description}; AIC {fit.aic:.1f}"

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        if model.coefficients:
            return {}
        return {"B10 life": lambda each: each.ppf(0.1), "median": lambda each: each.median()}

    @property
    def _is_replicate(self) -> bool:
        return self.shared_coordinates is not None

    @cached_property
    def _failures(self) -> float:
        return float(self.data.weights @ self.data.event)

    @cached_property
    def _rare_events(self) -> Floats | None:
        return self.data._rows.rare_events

    @cached_property
    def _design(self) -> tuple[list[str], dict[str, list[str]], Floats]:
        """The terms, the categories, and the value of each term in each row."""
        columns = self.data._columns
        categories = coding.categories_of(columns)
        terms = coding.term_names(columns, categories)
        return terms, categories, coding.design(columns, terms, categories, len(self.data))

    @cached_property
    def _coordinates(self) -> Coordinates:
        return self.shared_coordinates or Coordinates.of(self.data, *self._design)

    @property
    def _task(self) -> Task:
        coordinates = self._coordinates
        rows = coordinates.rows(self.data, None if self._is_replicate else self._design[2])
        start = self.options.start
        starts = {Structure.of(start): Start(coordinates.point(start))} if start else self.starts
        structures = self.structures if starts else self._supported(len(coordinates.terms))
        return Task(coordinates, rows, sample_of(rows), self._failures, structures, starts)

    def _supported(self, terms: int) -> Sequence[Structure]:
        """Return the structures that the data can tell apart. If there are none, the smallest remain."""
        if len(self.structures) == 1:
            return self.structures
        outcomes = checks.distinct_outcomes(self.data)
        fewest_phases = min(structure.phases for structure in self.structures)
        return [
            each
            for each in self.structures
            if each.phases == fewest_phases
            or (each.n_params < outcomes and _FAILURES_PER_PARAMETER * (each.n_params + terms) <= self._failures)
        ]

    def _search_on_the_executor(self) -> list[Fit]:
        """Each worker takes one transform."""
        if self.options.callback:
            raise ValueError("callback cannot follow a search that runs through an executor")
        options = replace(self.options, executor=None, progress=False)
        problems = [
            replace(self, options=options, structures=[each for each in self.structures if each.transform == name])
            for name in dict.fromkeys(structure.transform for structure in self.structures)
        ]
        return [fit for fits in distribute(type(self).search, problems, self.options.executor) for fit in fits]

    def _report(self, structure: Structure, optimum: Optimum) -> object:
        return self.options.callback and self.options.callback(self._as_fit(structure, optimum))

    def _fits(self, optima: dict[Structure, Optimum]) -> list[Fit]:
        if self._is_replicate:  # only the winner is wanted
            by_aic = sorted(optima, key=lambda structure: structure.n_params - optima[structure].loglik)
            return [self._as_fit(structure, optima[structure]) for structure in by_aic[:1]]
        return [self._with_errors(structure, optimum) for structure, optimum in optima.items()]

    def _as_fit(self, structure: Structure, optimum: Optimum) -> Fit:
        return Fit(
            self._coordinates.model(structure, optimum.point),
            optimum.loglik,
            optimum.history,
            optimum.has_converged,
            optimum.stop_reason,
            n_params=structure.n_params + len(self._coordinates.terms),
            n_samples=self.n_samples,
            engine=_ENGINE,
        )

    def _with_errors(self, structure: Structure, optimum: Optimum) -> Fit:
        names, jacobian = self._coordinates.jacobian(structure, optimum.point)
        covariance = Covariance.of(optimum.information, jacobian, _INFORMATION_NOISE[target().dtype.name])
        fit = replace(self._as_fit(structure, optimum), stderr=covariance.stderr(names), covariance=covariance.matrix)
        is_doubtful = names and self.is_finished(fit) and not optimum.is_quadratic
        return replace(fit, warnings=(checks.NOT_QUADRATIC,)) if is_doubtful else fit
