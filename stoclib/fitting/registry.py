"""The one list of model families. Each is imported when it is first needed."""

import math
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._model import Model
from .problem import FitProblem
from .result import Fit

# From a family's name to its problem. A family has the name of its class of models, unless another fits those too.
_PROBLEMS: dict[str, str | type[FitProblem]] = {
    "Stable": "stable.problem.StableProblem",
    "PhaseType": "phase_type.problem.PhaseTypeProblem",
    "ERCHMM": "arrivals.erchmm_problem.ERCHMMProblem",
    "MAP": "arrivals.map_problem.MAPProblem",
    "BMAP": "arrivals.map_problem.BMAPProblem",
    "BivariateChain": "bivariate.fit.BivariateProblem",
    "SoftwareReliability": "reliability.growth.problem.GrowthProblem",
    "traffic": "queues.traffic.problem.TrafficProblem",
}
_MODELS: dict[str, type[Model]] = {}  # those that were registered; the others are public names of the package


def register(problem: type[FitProblem], model: type[Model]) -> None:
    """Add a family from outside the package."""
    _PROBLEMS[problem.family] = _PROBLEMS[model.__name__] = problem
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
    names = [kind.__name__ for kind in type(fit.model).__mro__]
    if fit._spec:
        names.insert(0, fit._spec["family"])
    elif fit.calibration is not None:  # format versions 1 and 2 name no family
        names.insert(0, "traffic")
    found = next((_PROBLEMS[name] for name in names if name in _PROBLEMS), None)
    if not isinstance(found, str):
        return found
    module, _, name = found.rpartition(".")
    family: type[FitProblem] = getattr(import_module(f"..{module}", __package__), name)
    return family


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
