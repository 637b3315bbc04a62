"""The one list of model families. Each is imported when it is first needed."""

import math
from contextlib import suppress
from importlib import import_module
from typing import Any, cast

import numpy as np

from .._model import Model
from .problem import FitProblem
from .result import Fit

# From the name of a class of models to their problem. A fit with a `calibration` is of traffic, whatever its model.
_PROBLEMS: dict[str, str | type[FitProblem]] = {
    "Stable": "stable.problem.StableProblem",
    "PhaseType": "phase_type.problem.PhaseTypeProblem",
    "LifetimeModel": "lifetimes.problem.LifetimeProblem",
    "ERCHMM": "arrivals.erchmm_problem.ERCHMMProblem",
    "MAP": "arrivals.map_problem.MAPProblem",
    "BMAP": "arrivals.map_problem.BMAPProblem",
    "BivariateChain": "bivariate.fit.BivariateProblem",
    "MultiState": "multistate.problem.MultiStateProblem",
    "SoftwareReliability": "reliability.growth.problem.GrowthProblem",
    "traffic": "queues.traffic.problem.TrafficProblem",
}
_MODELS: dict[str, type[Model]] = {}  # those that were registered; the others are public names of the package


def register(problem: type[FitProblem], model: type[Model]) -> None:
    """Add a family from outside the package."""
    _PROBLEMS[model.__name__] = problem
    _MODELS[model.__name__] = model


def model_class(name: str) -> type[Model] | None:
    """Return the class of models that a saved file calls by this name, if there is one."""
    package = import_module(__name__.partition(".")[0])
    found = getattr(package, name) if name in package.__all__ else _MODELS.get(name)
    return found if isinstance(found, type) and issubclass(found, Model) else None


def as_fit(fit_or_model: Any) -> Fit:
    """Return a bare model as a fit to no data, and a fit as it is."""
    if isinstance(fit_or_model, Fit):
        return fit_or_model
    return Fit(fit_or_model, math.nan, np.empty(0), True, "", n_params=0, n_samples=0)


def family_of(fit: Fit) -> type[FitProblem] | None:
    """Return the class of the fit's problem, or None if its model belongs to no family."""
    names = ["traffic"] if fit.calibration is not None else [kind.__name__ for kind in type(fit.model).__mro__]
    family: Any = next((_PROBLEMS[name] for name in names if name in _PROBLEMS), None)
    if isinstance(family, str):
        module, _, name = family.rpartition(".")
        family = getattr(import_module(f"..{module}", __package__), name)
    if (
        family
        and fit._spec is not None
        and not all(fit._spec.get(key) in choices for key, choices in family.spec_choices.items())
    ):
        raise ValueError(f"the fit is damaged: its spec, {fit._spec}, does not suit its model")
    return cast(type[FitProblem] | None, family)


def problem_of(fit: Fit, data: Any, **beside_data: Any) -> FitProblem:
    """Check `data` against a fit. The weights and entries that the fit remembers apply only to its own data."""
    family = family_of(fit)
    if family is None:
        raise ValueError(f"fit must be a Fit, or a model that can be fitted, not {type(fit.model).__name__}")
    if data is None:
        raise ValueError("data must be given: what was fitted, to compare the model with")
    given = {name: value for name, value in beside_data.items() if value is not None}
    if not set(given) <= set(family.arguments_beside_data):
        raise ValueError("weights and entry go with the values of a phase-type fit, or of another that takes them")

    if fit._beside_data and not given:
        with suppress(ValueError):
            problem = family.of(fit, data, **fit._beside_data)
            if problem.is_that_of(fit):
                return problem
    problem = family.of(fit, data, **given)
    if not problem.size:
        raise ValueError("data is empty")
    return problem
