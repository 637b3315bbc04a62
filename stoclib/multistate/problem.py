"""A multi-state model and its data, as a `FitProblem`. What depends on the kind of data is left to the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.options import Options
from ..fitting.problem import Finding, FitProblem
from ..fitting.result import Fit
from .data import MultiStateData, as_data
from .multi_state import MultiState
from .search import MaximumSearch

_TOL_OF_REFITS = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiStateProblem(FitProblem):
    """Some `data`, and the `model` whose structure is fitted and whose parameters are the start."""

    model: MultiState
    data: MultiStateData
    curvature: Floats | None = None  # of the original data, if these are a replicate

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> "MultiStateProblem":
        return cls(model=fit.model, data=as_data(data))

    @property
    def size(self) -> int:
        return self.data._size

    def loglik(self, model: MultiState) -> float:
        return model.loglik(self.data)

    def validate(self) -> None:
        if not self.size:
            raise ValueError("data has nothing to fit: no subject is seen twice, and there is no dwell")

    def search(self) -> list[Fit]:
        return [MaximumSearch(self.model, self.data, self.options).fit(self.curvature)]

    def check(self, fit: Fit) -> list[Message]:
        return self.data._check(fit)

    @property
    def is_ordered(self) -> bool:
        return self.data._is_ordered

    @property
    def best_replicates(self) -> str | None:
        return self.data._best_replicates

    def tail_probabilities(self, model: MultiState) -> tuple[Floats, Floats]:
        return self.data._tail_probabilities(model)

    def own_tests(self, model: MultiState) -> dict[str, Finding]:
        return self.data._own_tests(model)

    def series(self) -> Floats:
        return self.data._series()

    def for_refits(self, fit: Fit) -> "MultiStateProblem":
        options = Options(start=fit.model, tol=_TOL_OF_REFITS, progress=False)
        curvature = MaximumSearch(fit.model, self.data, options).curvature()
        return replace(self, model=fit.model, options=options, curvature=curvature)

    def simulate(self, model: MultiState, count: int, size: int, rng: np.random.Generator) -> Sequence[FitProblem]:
        replicates = self.data._plan(model, rng)._simulate(model, count, size, rng)
        return [replace(self, data=as_data(data)) for data in replicates]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> "MultiStateProblem":
        return replace(self, data=self.data._resample(block, rng))

    def panels(self, models: list[MultiState]) -> list[Panel]:
        features = models[0]._features(*self.data._conditions())
        return [models[0]._diagram(features), *self.data._panels(models)]

    def quantities(self, model: MultiState) -> dict[str, Callable[[Any], Any]]:
        def parameter(name: str) -> Callable[[Any], Any]:
            return lambda model: model.parameters[name]

        return {name: parameter(name) for name in model.parameters if name not in model.fixed}
