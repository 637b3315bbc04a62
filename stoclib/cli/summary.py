"""A fit in a few readable lines."""

from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.result import Fit
from .families import Job

_WIDTH = 17


def of(fit: Fit, job: Job, device: str) -> str:
    """Return the summary."""
    model, column = fit.model, job.table.names[0]
    rows = [
        ("model", f"{type(model).__name__}, from {fit.n_samples:.10g} observations" + f" of {column!r}" * bool(column))
    ]
    rows += _parameters(model, fit.stderr or {})
    rows += [("log-likelihood", f"{fit.loglik:.10g}"), ("AIC", f"{fit.aic:.10g} ({fit.n_params} parameters)")]
    if fit.mse is not None:
        rows += [("MSE", f"{fit.mse:.6g}"), ("faults left", f"{model.residual_faults(job.data[2]):.4g}")]
    if len(fit.candidates) > 1:
        rows.append(("structures tried", f"{len(fit.candidates)}; the next best has AIC {fit.candidates[1].aic:.10g}"))
    if moments := _moments(model, job):
        rows += [
            ("", f"{'data':>12}  {'model':>12}"),
            *((name, f"{data:12.5g}  {fitted:12.5g}") for name, data, fitted in moments),
        ]
    rows += [("device", device), ("stopped", f"{fit.stop_reason}, after {fit.n_iter} iterations")]
    return "\n".join(f"{name:{_WIDTH}}{text}".replace("\n", "\n" + " " * _WIDTH) for name, text in rows)


def _parameters(model: Any, errors: dict[str, float]) -> list[tuple[str, str]]:
    rows = []
    for name, value in model._arguments().items():
        if hasattr(value, "_arguments"):
            rows += _parameters(value, {})
        elif name == "generator" and not np.tril(value, -1).any() and not np.triu(value, 2).any() and len(value) > 4:
            rows += [("rates", _array(-np.diag(value))), ("to next phase", _array(np.diag(value, 1)))]
        elif isinstance(value, np.ndarray):
            rows.append((name, _array(value)))
        else:
            text = f"{value:.6g}" if isinstance(value, float) else str(value)
            rows.append((name, text + (f" +- {errors[name]:.2g}" if errors.get(name, 0) > 0 else "")))
    return rows


def _array(values: Floats) -> str:
    form = "{:10.4g}" if values.ndim > 1 else "{:.4g}"
    text = np.array2string(values, max_line_width=100, threshold=150, edgeitems=4, formatter={"all": form.format})
    return "\n".join(
        line.strip(" []") if values.ndim == 1 else line.replace("[", " ").replace("]", "") for line in text.splitlines()
    )


def _moments(model: Any, job: Job) -> list[tuple[str, float, float]]:
    """Return what the data and the model say of the same things."""
    x, kind = job.values, type(model).__name__
    if kind == "BivariateChain":
        states, durations = map(np.hstack, job.data)
        shares = np.bincount(states.astype(int), durations) / durations.sum()
        return [
            (f"time in state {k}", a, b)
            for k, (a, b) in enumerate(zip(shares, np.bincount(model._owners, model.stationary()), strict=True))
        ]
    if kind == "SoftwareReliability":
        times, counts, _ = job.data
        found = np.cumsum(np.ones(times.size) if counts is None else counts)
        return [
            (f"found by {times[k]:.6g}", found[k], model.mean_value(times[k]))
            for k in (times.size // 4, times.size // 2, -1)
        ]
    if x is None:
        return []
    if kind == "Stable":  # it has no variance, and perhaps no mean
        levels = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
        return list(zip((f"{p:.0%} quantile" for p in levels), np.quantile(x, levels), model.ppf(levels), strict=True))
    scaled, mean = x / x.mean(), model.mean()
    rows = [("mean", x.mean(), mean), ("squared CV", scaled.var(), model.var() / mean**2)]
    if hasattr(model, "acf") and x.size > 2 and scaled.var():
        rows.append(("lag-1 correlation", (scaled[1:] - 1) @ (scaled[:-1] - 1) / (x.size * scaled.var()), model.acf(1)))
    return rows
