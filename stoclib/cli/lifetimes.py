"""`stoclib fit life` and `stoclib fit ph`: which columns they read, and what the first prints."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import stoclib

from .. import _arrays as arrays
from ..fitting.problem import FitProblem
from ..fitting.result import Fit
from ..io.data_table import Column
from . import printable, summary
from .families import Job, _em, read
from .life_tables import read_life_table

_QUANTILES = {"B10 life": 0.1, "median": 0.5}


class LifeJob(Job):
    """The fit of a lifetime model. Its `data` are a `LifeData`."""

    def quantities(self, fit: Fit, problem: FitProblem) -> dict[str, Callable[[Any], Any]]:
        typical = _typical_values(self.data)
        return {name: partial(_quantile, share, typical) for name, share in _QUANTILES.items()}

    def summary(self, fit: Fit, problem: FitProblem, device: str) -> str:
        estimates = replace(fit, warnings=()).summary()  # the warnings have gone to standard error
        rows = []
        if typical := _typical_values(self.data):
            values = [f"{name} = {each if isinstance(each, str) else f'{each:.10g}'}" for name, each in typical.items()]
            rows.append(("typical unit", ", ".join(values)))
        rows += [(name, f"{at(fit.model):.6g}") for name, at in self.quantities(fit, problem).items()]
        if fit.model.transform == "weibull" and fit.model.phases == 1:
            rows.append(("Weibull scale", f"{_quantile(1 - math.exp(-1), typical, fit.model):.6g}"))
        rows.append(("data", repr(self.data).removeprefix("LifeData(").removesuffix(")")))
        if (self.data.time == self.data.upper).all():
            rows.append(("censoring", "none: if some units still work, name the column that says so with --status"))
        rows += [("device", device), ("stopped", f"{fit.stop_reason}, after {fit.n_iter} iterations")]
        text = "\n\n".join(filter(None, [estimates, _candidates(fit), summary.table(rows)]))
        return "\n".join(map(printable, text.split("\n")))

    def extras(self, fit: Fit) -> dict[str, Any]:
        typical = _typical_values(self.data)
        quantiles = {name: _quantile(share, typical, fit.model) for name, share in _QUANTILES.items()}
        return {"typical": typical, "quantiles": quantiles}


def life(arguments: Namespace) -> Job:
    """Prepare the fit of a lifetime model to a life table."""
    table, data = read_life_table(arguments, arguments.covariates)
    if (zeros := np.flatnonzero((data.upper == 0) & (data.weights > 0))).size:
        raise ValueError(
            f"{table.where(int(zeros[0]) + table.dropped)}: a failure is at time 0, where the density is 0 or infinite "
            f"({zeros.size} in all): leave such rows out, or give with --upper the time by which they had failed"
        )
    phases = range(1, 4) if arguments.phases is None else arguments.phases
    return LifeJob(table, partial(stoclib.fit_lifetime, data, phases, **_em(arguments, "transform")), data)


def ph(arguments: Namespace) -> Job:
    """Prepare a phase-type fit to values, to a life table, or to counts in intervals."""
    phases = range(1, 9) if arguments.phases is None and arguments.orders is None else arguments.phases
    structure = arguments.structure or ("hyper-erlang" if arguments.orders else "cf1")
    keywords = _em(arguments, "orders", "resolution", "rounding")
    fit = partial(stoclib.fit_phase_type, phases=phases, structure=structure, **keywords)
    is_life_table = any(column is not None for column in (arguments.status, arguments.censored, arguments.upper))
    if arguments.counts is not None and (is_life_table or arguments.weights is not None):
        raise ValueError(
            "--counts cannot go with --weights, --status, --censored or --upper: in a life table, the column of "
            "quantities is --weights"
        )
    if is_life_table:
        table, data = read_life_table(arguments)
        return Job(table, partial(fit, data), data)
    if arguments.lower is not None and arguments.counts is None:
        raise ValueError("--lower goes with --counts or --upper")

    columns = {
        name: Column(getattr(arguments, name), open_ended=name == "counts", role=name)
        for name in ("entry", "weights", "counts", "lower")
    }
    table, x, more = read(arguments, Column(open_ended=arguments.counts is not None), **columns)
    if "entry" in more:
        arrays.require(more["entry"] <= x, more["entry"], "entry", "at most the lifetime that it belongs to")
    fit = partial(fit, entry=more.get("entry"), weights=more.get("weights"))
    if "counts" not in more:
        return Job(table, partial(fit, x), x)
    lower = more.get("lower", np.append(0.0, x[:-1]))
    if (apart := np.flatnonzero(lower[1:] != x[:-1])).size:
        raise ValueError(f"{table.where(int(apart[0]) + 1)}: the interval must begin where the one before ends")
    if (bad := np.flatnonzero(~(x > lower))).size:
        raise ValueError(f"{table.where(int(bad[0]))}: the interval must end after it begins, at {lower[bad[0]]:g}")
    grouped = stoclib.Grouped(np.append(lower[0], x), more["counts"])
    return Job(table, partial(fit, grouped), grouped)


def _quantile(share: float, covariates: dict[str, Any], model: Any) -> float:
    return float(model.given(covariates).ppf(share))


def _typical_values(data: Any) -> dict[str, Any]:
    """Return the median of each numeric covariate, and the most common category of each other one."""
    typical = {}
    for name, column in data.covariates.items():
        values, positions = np.unique(column, return_inverse=True)
        counts = np.bincount(positions, data.weights)
        middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
        typical[name] = values[counts.argmax() if values.dtype.kind == "U" else middle].item()
    return typical


def _candidates(fit: Fit) -> str:
    """Return a table of the models that were tried, best first."""
    if len(fit.candidates) < 2:
        return ""
    lines = [f"{'transform':12}{'phases':>7}{'parameters':>12}{'log-likelihood':>16}{'AIC':>14}{'above the best':>16}"]
    for each in fit.candidates:
        structure = f"{each.model.transform:12}{each.model.phases or '-':>7}{each.n_params:12}"
        lines.append(f"{structure}{each.loglik:16.3f}{each.aic:14.3f}{each.aic - fit.aic:16.1f}")
    return "\n".join(lines)


LIFETIME_FAMILIES = {"life": life, "ph": ph}
