"""A fit in a few readable lines."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..arrivals.counts.data import Counts
from ..fitting.result import Fit
from .families import Job

_WIDTH = 17  # of the names' column
_LAYOUT: dict[str, Any] = {"max_line_width": 100, "threshold": 150, "edgeitems": 4}
_SMALL_MATRIX = 4  # rows; a larger generator of phases in series is printed as two vectors
_LEVELS = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
_SHARES_OF_THE_LOG = (0.25, 0.5, 1.0)

Row = tuple[str, str]
Comparison = tuple[str, float, float]  # what it is, in the data, and in the model


def of(fit: Fit, job: Job, device: str) -> str:
    """Return the summary."""
    model = fit.model
    source = f"{fit.n_samples:.10g} observations"
    if job.table.names[0]:
        source += f" of {job.table.names[0]!r}"
    rows = [("model", f"{type(model).__name__}, from {source}")]
    if fit.settings and "model" in fit.settings:
        rows.append(("kind", fit.settings["model"]))
    if fit.calibration is None:
        rows += _parameters(model, fit.stderr or {})
    else:  # the parameters are many, and none means anything by itself
        misses = [f"{factor:.2f} in the {name}" for name, factor in fit.calibration.items()]
        rows += [("states", str(model._as_markovian().initial.size)), ("off by at most", "\n".join(misses))]
    rows += [("log-likelihood", f"{fit.loglik:.10g}"), ("AIC", f"{fit.aic:.10g} ({fit.n_params} parameters)")]
    if fit.resolution:
        rows.append(("resolution", f"{fit.resolution:.10g}, with rounding {fit.rounding}"))
    if fit.mse is not None:
        _, _, end = job.data
        rows += [("MSE", f"{fit.mse:.6g}"), ("faults left", f"{model.residual_faults(end):.4g}")]
    if len(fit.candidates) > 1:
        rows.append(("structures tried", f"{len(fit.candidates)}; the next best has AIC {fit.candidates[1].aic:.10g}"))
    dead_time = (fit.settings or {}).get("dead_time")
    if dead_time:
        rows.append(("dead time", f"{dead_time:.10g}"))
    comparisons = (
        _apparent_dwells(model, dead_time, *map(np.hstack, job.data)) if dead_time else _comparisons(model, job)
    )
    if comparisons:
        rows.append(("", f"{'data':>12}  {'model':>12}"))
        rows += [(name, f"{data:12.5g}  {fitted:12.5g}") for name, data, fitted in comparisons]
    iterations = f", after {fit.n_iter} iterations" if fit.calibration is None else ""
    return table([*rows, ("device", device), ("stopped", fit.stop_reason + iterations)])


def table(rows: list[Row]) -> str:
    """Return names and their texts, in two columns."""
    return "\n".join(f"{name:{_WIDTH}}{text}".replace("\n", "\n" + " " * _WIDTH) for name, text in rows)


def _parameters(model: Any, errors: dict[str, float]) -> list[Row]:
    rows = []
    for name, value in model._arguments().items():
        if hasattr(value, "_arguments"):
            rows += _parameters(value, {})
        elif name == "name":  # it is the kind
            continue
        elif name == "generator" and len(value) > _SMALL_MATRIX and _is_in_series(value):
            rows += [("rates", _array(-np.diag(value))), ("to next phase", _array(np.diag(value, 1)))]
        elif isinstance(value, np.ndarray):
            rows.append((name, _array(value)))
        elif errors.get(name, 0) > 0:
            rows.append((name, f"{value:.6g} +- {errors[name]:.2g}"))
        else:
            rows.append((name, f"{value:.6g}" if isinstance(value, float) else str(value)))
    return rows


def _is_in_series(generator: Floats) -> bool:
    return not (np.tril(generator, -1).any() or np.triu(generator, 2).any())


def _array(values: Floats) -> str:
    if values.ndim == 1:
        text = np.array2string(values, formatter={"all": "{:.4g}".format}, **_LAYOUT)
        return "\n".join(line.strip(" []") for line in text.splitlines())
    text = np.array2string(values, formatter={"all": "{:10.4g}".format}, **_LAYOUT)
    return text.replace("[", " ").replace("]", "")


def _comparisons(model: Any, job: Job) -> list[Comparison]:
    """Return what the data and the model say of the same things."""
    kind = type(model).__name__
    if kind == "BivariateChain":
        return _time_in_each_state(model, *map(np.hstack, job.data))
    if kind == "SoftwareReliability":
        times, counts, _ = job.data
        return _faults_found(model, times, counts)
    if isinstance(job.data, Counts):
        counts = job.data.counts
        return [
            ("mean count", counts.mean(), job.data.width / model.mean()),
            ("variance / mean", counts.var() / counts.mean(), model.idc(job.data.width)),
        ]
    if job.values is None:
        return []
    if kind == "Stable":  # it has no variance, and perhaps no mean
        names = [f"{level:.0%} quantile" for level in _LEVELS]
        return list(zip(names, np.quantile(job.values, _LEVELS), model.ppf(_LEVELS), strict=True))
    return _moments(model, job.values)


def _time_in_each_state(model: Any, states: Floats, durations: Floats) -> list[Comparison]:
    seen = np.bincount(states.astype(int), durations) / durations.sum()
    expected = np.bincount(model._owners, model.stationary())
    return [(f"time in state {state}", seen[state], expected[state]) for state in range(seen.size)]


def _apparent_dwells(model: Any, dead_time: float, states: Floats, durations: Floats) -> list[Comparison]:
    from ..bivariate.apparent_dwell import ApparentDwell
    from ..bivariate.observations import dwells

    is_usable = durations > 0
    path, lengths = dwells(states.astype(int), durations)
    rows = []
    for state in np.unique(states[is_usable]).astype(int).tolist():
        own = lengths[(path == state) & (lengths > 0)]
        dwell = ApparentDwell(model._apparent_rates(), dead_time, state)
        rows.append((f"mean seen in {state}", float(own.mean()), dwell.mean()))
    return rows


def _faults_found(model: Any, times: Floats, counts: Floats | None) -> list[Comparison]:
    found = np.cumsum(np.ones(times.size) if counts is None else counts)
    rows = [min(int(share * times.size), times.size - 1) for share in _SHARES_OF_THE_LOG]
    return [(f"found by {times[row]:.6g}", found[row], model.mean_value(times[row])) for row in rows]


def _moments(model: Any, x: Floats) -> list[Comparison]:
    deviations = x / x.mean() - 1
    variation = float(deviations.var())
    rows = [("mean", float(x.mean()), model.mean()), ("squared CV", variation, model.var() / model.mean() ** 2)]
    if hasattr(model, "acf") and x.size > 2 and variation:
        correlation = deviations[1:] @ deviations[:-1] / (x.size * variation)
        rows.append(("lag-1 correlation", correlation, model.acf(1)))
    return rows
