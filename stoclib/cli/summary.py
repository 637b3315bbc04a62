"""A fit in a few readable lines."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting import printed_table
from ..fitting.problem import FitProblem
from ..fitting.result import Fit

_WIDTH = 17  # characters in the column of names
_LAYOUT: dict[str, Any] = {"max_line_width": 100, "threshold": 150, "edgeitems": 4}

Row = tuple[str, str]


def of(fit: Fit, problem: FitProblem, column: str | None, device: str) -> str:
    """Return the summary of a fit. `column` is the name of the column that the data were read from."""
    source = f"{fit.n_samples:.10g} observations" + (f" of {column!r}" if column else "")
    rows = [("model", f"{type(fit.model).__name__}, from {source}")]
    if hasattr(fit.model, "_estimates"):
        rows.append(("estimates", printed_table.table(fit.model._estimates(), fit.stderr or {}, 0.95)))
    elif problem.maximises_likelihood:  # a calibrated model has many parameters, and none means anything by itself
        rows += _parameters(fit.model, fit.stderr or {})
    rows += problem.facts(fit).items()
    rows += [("log-likelihood", f"{fit.loglik:.10g}"), ("AIC", f"{fit.aic:.10g} ({fit.n_params} parameters)")]
    if fit.resolution:
        rows.append(("resolution", f"{fit.resolution:.10g}, with rounding {fit.rounding}"))
    if len(fit.candidates) > 1:
        rows.append(("structures tried", f"{len(fit.candidates)}; the next best has AIC {fit.candidates[1].aic:.10g}"))
    if comparisons := problem.comparisons(fit.model):
        rows.append(("", f"{'data':>12}  {'model':>12}"))
        rows += [(name, f"{data:12.5g}  {fitted:12.5g}") for name, data, fitted in comparisons]
    iterations = f", after {fit.n_iter} iteration{'s' * (fit.n_iter != 1)}" if problem.maximises_likelihood else ""
    return table([*rows, ("device", device), ("engine", fit.engine), ("stopped", fit.stop_reason + iterations)])


def table(rows: list[Row]) -> str:
    """Format (name, text) rows as two aligned columns. A text may have several lines."""
    return "\n".join(f"{name:{_WIDTH}}{text}".replace("\n", "\n" + " " * _WIDTH) for name, text in rows)


def _parameters(model: Any, errors: dict[str, float]) -> list[Row]:
    """Return a row for each parameter of a model and of the models in it. `errors` holds standard errors."""
    rows = []
    for name, value in model._arguments().items():
        if hasattr(value, "_arguments"):
            rows += _parameters(value, {})
        elif name == "name":  # the row "kind" already shows it
            continue
        elif name == "generator" and len(value) > 4 and _is_in_series(value):  # two vectors are shorter
            rows += [("rates", _array(-np.diag(value))), ("to next phase", _array(np.diag(value, 1)))]
        elif isinstance(value, np.ndarray):
            rows.append((name, _array(value)))
        elif errors.get(name, 0) > 0:
            rows.append((name, f"{value:.6g} +- {errors[name]:.2g}"))
        else:
            rows.append((name, f"{value:.6g}" if isinstance(value, float) else str(value)))
    return rows


def _is_in_series(generator: Floats) -> bool:
    """Return whether each phase leads only to the next phase."""
    return not (np.tril(generator, -1).any() or np.triu(generator, 2).any())


def _array(values: Floats) -> str:
    """Format a vector or a matrix, without brackets."""
    if values.ndim == 1:
        text = np.array2string(values, formatter={"all": "{:.4g}".format}, **_LAYOUT)
        return "\n".join(line.strip(" []") for line in text.splitlines())
    text = np.array2string(values, formatter={"all": "{:10.4g}".format}, **_LAYOUT)
    return text.replace("[", " ").replace("]", "")
