"""Panels that compare a lifetime model with its data, group by group: survival, hazard and a Weibull plot."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats, Ints
from ..fitting.figures import CURVE_POINTS, Curve, Layer, Panel, Points, PointStyle
from ..phase_type.kaplan_meier import kaplan_meier
from ..phase_type.plots import as_deaths
from .checks import groups_of, last_time
from .data import LifeData
from .model import LifetimeModel

_MOST_GROUPS = 6
_UNITS = 24  # of a group; the model's curves are averages over so many
_MOST_MARKS = 120  # of one kind in a group
_MOST_BINS = 12
_FAILURES_PER_BIN = 15


class Stratum(NamedTuple):
    """Some rows of the data, with their Kaplan-Meier estimate: the `shares` that outlast `times`, from `origin` on."""

    label: str
    colour: int | None
    data: LifeData
    origin: float
    times: Floats
    shares: Floats


def panels(models: list[LifetimeModel], data: LifeData) -> list[Panel]:
    """Return the three panels. The survival curves go out to the last observation."""
    last = last_time(data)
    survival: list[Layer] = []
    hazard: list[Layer] = []
    weibull: list[Layer] = []
    groups = _groups(models[0], data)
    for number, (label, rows) in enumerate(groups.items()):
        group = _stratum(label, number if len(groups) > 1 else None, data._taken(rows))
        units = _typical_units(models[0], group.data)
        survival += _survival(models, group, units, last)
        hazard += _hazard(models, group, units)
        weibull += _probability_plot(models, group, units)
    drawn = np.concatenate([[], *(np.ravel(layer.y) for layer in weibull if isinstance(layer, Points))])
    limits = (drawn.min() / 2, 1 - (1 - drawn.max()) ** 1.5) if drawn.size else (0.01, 0.99)
    condition = ", given survival to entry" if data.entry.all() else ""
    return [
        Panel("Survival", "time", f"share surviving{condition}", survival),
        Panel("Hazard", "time", "failures per unit of time", hazard, yscale="log"),
        Panel("Weibull probability plot", "time", "share failed", weibull, "log", "weibull", limits),
    ]


def _groups(model: LifetimeModel, data: LifeData) -> dict[str, Ints]:
    """Return the rows of each group: by the first covariate that has a few values, or else by thirds of the risk."""
    by_column: dict[str, dict[str, Ints]] = {}
    for name, label, is_member in groups_of(data):
        if name in model.coefficients or name in model.categories:
            by_column.setdefault(name, {})[f"{name} = {label}"] = np.flatnonzero(is_member)
    groups = next((groups for groups in by_column.values() if len(groups) <= _MOST_GROUPS), None)
    if groups is None and model.coefficients:
        risks = model._of_rows(data).log_speed
        thirds = np.searchsorted(np.quantile(risks, [1 / 3, 2 / 3]), risks)
        groups = {f"{name} risk": np.flatnonzero(thirds == k) for k, name in enumerate(["low", "middle", "high"])}
    return {label: rows for label, rows in (groups or {"data": np.arange(len(data))}).items() if rows.size}


def _stratum(label: str, colour: int | None, data: LifeData) -> Stratum:
    origin, times, shares, _ = kaplan_meier(as_deaths(data._rows.observations(None)), 0)
    return Stratum(label, colour, data, origin if times.size else float(data.entry.min()), times, shares)


def _typical_units(model: LifetimeModel, data: LifeData) -> LifeData:
    """Return rows at equally spaced quantiles of the risk."""
    count = _UNITS if model.coefficients else 1
    order = np.argsort(model._of_rows(data).log_speed)
    totals = np.cumsum(data.weights[order])
    return data._taken(order[np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)])


def _log_survival(model: LifetimeModel, units: LifeData, origin: float, t: Floats) -> Floats:
    """Return log S(t) / S(origin) for each unit, as (time, unit)."""
    distributions = model._of_rows(units)
    return distributions.logsf(t[:, None]) - distributions.logsf(origin)


def _survival(models: list[LifetimeModel], group: Stratum, units: LifeData, last: float) -> list[Layer]:
    times = np.concatenate([[group.origin], group.times, [max(last_time(group.data), group.origin)]])
    shares = np.append(1.0, group.shares)
    censored = _thinned(np.unique(group.data.time[~group.data.event & (group.data.time >= group.origin)]))
    at_censored = shares[np.searchsorted(group.times, censored, side="right")]
    t = np.linspace(group.origin, last, CURVE_POINTS)
    curves = [np.exp(_log_survival(model, units, group.origin, t)).mean(axis=1) for model in models]
    is_alone = group.colour is None
    estimator = "Turnbull" if (group.data.event & (group.data.time < group.data.upper)).any() else "Kaplan-Meier"
    return [
        Points(times, np.append(shares, shares[-1]), estimator if is_alone else group.label, "steps", group.colour),
        Points(censored, at_censored, "censored" if is_alone and censored.size else "", "ticks", group.colour),
        Curve(t, curves, "model" if is_alone else "", "solid" if is_alone else "dashed", group.colour),
    ]


def _hazard(models: list[LifetimeModel], group: Stratum, units: LifeData) -> list[Layer]:
    """The data's hazard is the fall of the log of the Kaplan-Meier curve, over bins with equal shares."""
    edges = np.append(group.origin, group.times[group.shares > 0])
    log_shares = np.log(np.append(1.0, group.shares[group.shares > 0]))
    bins = int(np.clip(group.data.weights @ group.data.event // _FAILURES_PER_BIN, 2, _MOST_BINS))
    failed = -np.expm1(log_shares)
    ends = np.unique(np.searchsorted(failed, np.linspace(0, 0.999 * failed[-1], bins + 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = -np.diff(log_shares[ends]) / np.diff(edges[ends])
    middles = (edges[ends[1:]] + edges[ends[:-1]]) / 2

    last = max(last_time(group.data), group.origin)
    t = np.linspace(min(middles.min(initial=last), 0.98 * group.origin + 0.02 * last), last, CURVE_POINTS)
    curves = []
    for model in models:
        survivors = special.softmax(_log_survival(model, units, group.origin, t), axis=1)
        curves.append((survivors * np.exp(model._of_rows(units).log_hazard(t[:, None]))).sum(axis=1))
    return _points_and_curve(group, middles, rates, t, curves, "large dots")


def _probability_plot(models: list[LifetimeModel], group: Stratum, units: LifeData) -> list[Layer]:
    """A Weibull distribution is a straight line here. A failure is drawn halfway up its Kaplan-Meier step."""
    failed = 1 - (group.shares + np.append(1.0, group.shares[:-1])) / 2
    shown = _thinned(np.flatnonzero((group.times > 0) & (failed > 0.1 / group.data.weights.sum()) & (failed < 1)))
    if not shown.size:
        return []
    t = np.geomspace(group.times[shown[0]], last_time(group.data), CURVE_POINTS)
    curves = [-np.expm1(_log_survival(model, units, group.origin, t)).mean(axis=1) for model in models]
    lowest = failed[shown[0]] / 10
    highest = 1 - (1 - failed[shown[-1]]) / 100
    is_near = (curves[0] > lowest) & (curves[0] < highest)
    return _points_and_curve(group, group.times[shown], failed[shown], t[is_near], [c[is_near] for c in curves], "dots")


def _points_and_curve(
    group: Stratum, x: Floats, y: Floats, t: Floats, curves: list[Floats], style: PointStyle
) -> list[Layer]:
    if group.colour is None:
        return [Points(x, y, "data", style), Curve(t, curves)]
    return [Points(x, y, "", style, group.colour), Curve(t, curves, "", "dashed", group.colour)]


def _thinned(values: Any) -> Any:
    """Return at most _MOST_MARKS of some ordered values, and all of the first few."""
    if values.size <= _MOST_MARKS:
        return values
    evenly = np.linspace(0, values.size - 1, _MOST_MARKS * 3 // 4)
    early = np.geomspace(1, values.size, _MOST_MARKS // 4) - 1
    return values[np.unique(np.append(evenly, early).round().astype(int))]
