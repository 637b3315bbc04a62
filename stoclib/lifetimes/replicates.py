"""Residuals and replicates of lifetimes with covariates, and the starts of their refits."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.bfgs import positive_definite
from ..fitting.options import Options
from ..fitting.result import Fit
from .coordinates import LOG_SHAPE, Structure
from .data import LifeData
from .model import LifetimeModel
from .search import LifetimeSearch, Start, Task

_CLOSE_AIC = 10.0  # a candidate that is further behind has next to no support (Burnham and Anderson)
_NEARLY_LINEAR = 4.0  # a log shape from which a refit can still bend a Pareto or Gompertz clock
_MOST_UNITS = 200_000  # that rows with weights are expanded to
_FEWEST_SIMULATED_FAILURES = 5


def starts_of(fit: Fit, task: Task, options: Options) -> dict[Structure, Start]:
    """Return the point and the information of each candidate whose AIC is close to the fit's."""
    close = [each.model for each in fit.candidates or [fit] if each.aic <= fit.aic + _CLOSE_AIC]
    points = {Structure.of(model): task.coordinates.point(model) for model in [*close, fit.model]}
    search = LifetimeSearch([task._replace(structures=list(points))], options)
    starts = {}
    for structure, point in points.items():
        if structure.transform == "pareto":
            point[LOG_SHAPE] = min(point[LOG_SHAPE], _NEARLY_LINEAR)
        elif structure.transform == "gompertz":
            point[LOG_SHAPE] = max(point[LOG_SHAPE], -_NEARLY_LINEAR - task.rows.lows.max(initial=0.0))
        starts[structure] = Start(point, positive_definite(search.information(0, structure, point)))
    return starts


def unit_by_unit(data: LifeData) -> LifeData:
    """Return a row for each unit, where the weights count units."""
    if (data.weights == 1).all():
        return data
    indices = data._rows._replace(low=np.arange(len(data), dtype=float)).one_by_one().low.astype(int)
    return data._taken(indices, np.ones(indices.size))


def tail_probabilities(model: LifetimeModel, data: LifeData) -> tuple[Floats, Floats]:
    """Return the probability of at least each lifetime, and of more than it, given its entry and its covariates."""
    data = unit_by_unit(data)
    at_entry, at_low, at_high = model._of_rows(data).logsf(np.array([data.entry, data.time, data.upper]))
    return np.exp(at_low - at_entry), np.exp(at_high - at_entry)


def simulated(model: LifetimeModel, data: LifeData, count: int, size: int, rng: np.random.Generator) -> list[LifeData]:
    """Return `count` samples of `size` units, which have the covariates of the data and are observed as those were."""
    _refuse_to_simulate(data, size)
    data = unit_by_unit(data)
    if size != len(data):
        data = data._taken(rng.choice(len(data), size, replace=size > len(data)))
    units: Any = model._of_rows(data)  # it has the `sf`, `isf` and `rvs` of a PhaseType, with a unit in each column
    samples = data._rows.simulated(units, None, count, size, rng)
    return [LifeData._of_rows(rows, data._columns) for rows in samples]


def _refuse_to_simulate(data: LifeData, size: int) -> None:
    units = data.weights.sum()
    failures = data.weights @ data.event
    if not data._rows.are_counts:
        raise ValueError("units cannot be simulated, because the weights are not whole numbers: use method='data'")
    if size > max(len(data), _MOST_UNITS):
        raise ValueError(
            f"the weights stand for {size} units, and at most {_MOST_UNITS} are simulated: use method='data'"
        )
    if size < units and failures * size / units < _FEWEST_SIMULATED_FAILURES:
        raise ValueError(
            f"only {failures:.10g} of {units:.10g} units failed, too few to show in replicates of {size} units: judge "
            "the fit by stoclib.plot(fit, data), by its `warnings` and by the AIC of its `candidates`"
        )
