"""Fit stable laws to one sample or to many."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.lockstep import lockstep
from ..fitting.result import Fit
from ..runtime import distribute, target, targets
from . import mcculloch, search
from .koutrouvelis import regression
from .law import Stable
from .samples import Samples
from .search import ALPHA, BETA, Estimate, Search
from .series import NAMES, Series

METHODS = ("auto", "grid", "grid-2d", "mcculloch", "koutrouvelis")
_THINNED = 4000  # order statistics that stand in for a large sample until the last steps


def fit_stable(
    x: ArrayLike, *, method: str = "auto", fixed: Mapping[str, float] | None = None, parameterization: str = "S0"
) -> Fit:
    """Fit a stable law to the sample `x`.

    "auto" maximises the likelihood by Newton's method and "grid" by a contracting grid. "grid-2d" searches
    alpha and beta only, with the location and scale that match the quartiles. "mcculloch" (quantiles) and
    "koutrouvelis" (characteristic function) are quick estimators. `fixed={"beta": 0}` holds parameters.

    `stderr` has the standard errors of "auto" and "grid", from the observed information: 0 for a fixed
    parameter, and NaN for one on its bound, where that theory does not hold.
    """
    return _fit([Series(x, "x", _checked(method, fixed, parameterization), parameterization)], method)[0]


def fit_stable_many(
    samples: Iterable[ArrayLike],
    *,
    method: str = "auto",
    fixed: Mapping[str, float] | None = None,
    parameterization: str = "S0",
    executor: Any = None,
) -> list[Fit]:
    """Fit each of `samples`, of any lengths, as `fit_stable` does, in shared launches.

    `executor`, any `concurrent.futures` executor, takes batches of them to its workers.
    """
    held = _checked(method, fixed, parameterization)
    if hasattr(samples, "columns"):  # iterating over a data frame gives its column names
        samples = [samples[name] for name in samples]  # type: ignore[index]
    if not isinstance(samples, Iterable):
        raise ValueError(f"samples must be a list of samples, not {samples!r}")
    series = [Series(x, f"samples[{i}]", held, parameterization) for i, x in enumerate(samples)]
    size = 512 if executor is None and len(targets()) == 1 else int(np.clip(len(series) // 16, 1, 64))
    batches = [series[first : first + size] for first in range(0, len(series), size)]
    return [fit for batch in distribute(partial(_fit, method=method), batches, executor) for fit in batch]


def _checked(method: str, fixed: Mapping[str, float] | None, parameterization: str) -> dict[str, float]:
    """Check a request, and return the parameters that it holds."""
    arrays.one_of(method, "method", METHODS)
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must map parameter names to values, not {fixed!r}")
    for name in fixed or {}:
        arrays.one_of(name, "a key of fixed", NAMES)
    held = {name: float(arrays.floats(value, name, 0)) for name, value in (fixed or {}).items()}
    Stable(**{"alpha": 2, "beta": 0, **held}, parameterization=parameterization)._check_alpha()
    return held


def _fit(series: Sequence[Series], method: str) -> list[Fit]:
    eps = target().eps
    thinned = {
        i: s.x[s.x.size // (2 * _THINNED) :: s.x.size // _THINNED]
        for i, s in enumerate(series)
        if s.x.size > 5 * _THINNED
    }
    samples = Samples([s.x for s in series] + list(thinned.values()))

    def run(searches: dict[int, Search[Estimate]], function: Any = samples.loglik) -> None:
        sources = np.array(list(searches), int)

        def answer(live: list[int], questions: list[Floats]) -> list[Floats]:
            counts = [len(rows) for rows in questions]
            return np.split(
                function(np.repeat(sources[live], counts), np.concatenate(questions)), np.cumsum(counts)[:-1]
            )

        lockstep(list(searches.values()), answer)

    shapes = np.array([mcculloch.shape(s.quantiles, s.fixed.get("alpha"), s.fixed.get("beta")) for s in series])
    standard = mcculloch.standard_quantiles(shapes[:, 0], shapes[:, 1])
    estimates = [Estimate(s.matched(a, b, q)) for s, (a, b), q in zip(series, shapes, standard, strict=True)]
    jobs = {i: (s, e) for i, (s, e) in enumerate(zip(series, estimates, strict=True)) if s.free}

    if method == "koutrouvelis":
        for _ in range(2):
            for _, estimate in jobs.values():
                estimate.row = search.recast(estimate.row, False)
            run({i: regression(e, s.free) for i, (s, e) in jobs.items()}, samples.characteristic)
    elif method == "grid-2d":
        run({i: _grid_2d(s, e, eps) for i, (s, e) in jobs.items()})
    elif method != "mcculloch":
        rough = zip(thinned.items(), range(len(series), len(samples.lengths)), strict=True)
        run({at: _climb(*jobs[i], x, "auto", eps) for (i, x), at in rough if i in jobs and method == "auto"})
        run({i: _climb(s, e, s.x, method, eps) for i, (s, e) in jobs.items()})

    models = [s.model(e.row) for s, e in zip(series, estimates, strict=True)]
    logliks = samples.loglik(np.arange(len(series)), np.array([s.row(m) for s, m in zip(series, models, strict=True)]))
    return [s.result(m, value, e, method) for s, m, value, e in zip(series, models, logliks, estimates, strict=True)]


def _climb(series: Series, estimate: Estimate, x: Floats, method: str, eps: float) -> Search[Estimate]:
    free, warm = series.free, bool(estimate.history)
    estimate.value, estimate.history = -np.inf, []
    if warm:
        yield from estimate.consider(estimate.row[None])
    if estimate.value == -np.inf:
        yield from estimate.consider(series.starts(estimate.row))
    if estimate.value == -np.inf:
        raise ValueError(f"{series.name} has values outside the support of every law that `fixed` allows")
    if method == "auto":
        return (yield from search.maximum(estimate, free, x, eps))
    yield from search.contracting_grid(estimate, free, x.size, eps, lambda rows: rows)
    yield from search.curvature(estimate, free, x.size, eps)
    return estimate


def _grid_2d(series: Series, estimate: Estimate, eps: float) -> Search[Estimate]:
    def complete(rows: Floats) -> Floats:
        standard = mcculloch.standard_quantiles(rows[:, ALPHA], rows[:, BETA])
        return np.array([series.matched(row[ALPHA], row[BETA], q) for row, q in zip(rows, standard, strict=True)])

    yield from estimate.consider(complete(series.starts(estimate.row)))
    free = [axis for axis in series.free if axis in (ALPHA, BETA)]
    if not free:
        estimate.converged = True
        return estimate
    return (yield from search.contracting_grid(estimate, free, series.x.size, eps, complete))
