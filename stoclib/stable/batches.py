"""Take a batch of checked samples from first estimates to fits, by any method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, Ints
from ..fitting.lockstep import lockstep
from ..fitting.result import Fit
from ..fitting.rounding.detection import EXACT
from ..runtime import target
from . import mcculloch, newton, quick, search, starts
from .checks import problems
from .estimate import ALPHA, BETA, IS_Z, LOC, Estimate, Search, recast
from .koutrouvelis import regression
from .law import Stable
from .samples import Samples
from .standardised import NoMaximum, StandardSample

_THINNED = 4000  # order statistics that stand in for a large sample until the last steps
_WORTH_THINNING = 5 * _THINNED
_REGRESSIONS = 2  # the second has frequencies that suit the first's estimate
_BIN_WIDTHS = (0.55, 0.25)  # of a quick climb, and of a second one if the first does not hold on all the data
_LEAST_QUICK_GAIN = 1e-3  # the move that promises it is still made, and leaves about 1e-7
# If a forecast of the log-likelihood misses by this much, the maximum is missed by about its square, or less.
_ALLOWED_MISS = 5e-4
_MISS_PER_VALUE = 30  # roundings
_ON_RULES = "host: Newton's method on Gauss rules, which all the values confirm"
_ON_ALL_VALUES = "host: Newton's method on all the values, as no Gauss rule can stand in for them"


def quick_estimate(x: ArrayLike, parameterization: str) -> Stable:
    """Return McCulloch's estimate, unchecked, as a start for another search."""
    series = StandardSample(x, "data", {}, parameterization, EXACT)
    return series.model(_first_estimates([series])[0].row)


def fit_samples(series: Sequence[StandardSample], method: str) -> list[Fit]:
    """Fit in shared launches."""
    estimates = _first_estimates(series)
    found: dict[int, Fit] = {}
    if method == "auto":
        found = _quick_fits(series, estimates)
    rest = [index for index in range(len(series)) if index not in found]
    if rest:
        careful = _careful_fits([series[index] for index in rest], [estimates[index] for index in rest], method)
        found.update(zip(rest, careful, strict=True))
    fits = [found[index] for index in range(len(series))]
    all_messages = problems(fits, series, method)
    return [replace(fit, warnings=tuple(messages)) for fit, messages in zip(fits, all_messages, strict=True)]


def _quick_fits(series: Sequence[StandardSample], firsts: list[Estimate]) -> dict[int, Fit]:
    """Climb on Gauss rules, and return the fits that all their data confirm, by the index of their series."""
    rows = {
        index: starts.inside(first.row, one.free)
        for index, (one, first) in enumerate(zip(series, firsts, strict=True))
        if one.suits_a_rule and first.row[ALPHA] >= quick.LOWEST_ALPHA
    }
    if not rows:
        return {}
    samples = Samples([one.x for one in series])
    fits = {}
    for width in _BIN_WIDTHS:
        tops = _quick_tops(samples, series, rows, width)
        rows = {}
        for index, fit, miss in _concluded(samples, series, tops, "auto", _ON_RULES):
            if abs(miss) < max(_ALLOWED_MISS, _MISS_PER_VALUE * target().eps * fit.n_samples):
                fits[index] = fit
            else:
                rows[index] = tops[index].row
    return fits


def _quick_tops(
    samples: Samples, series: Sequence[StandardSample], rows: dict[int, Floats], width: float
) -> dict[int, Estimate]:
    """The maxima that are found from some series' `rows`. Those with the same free parameters climb together."""
    tops = {}
    for free in {tuple(series[index].free) for index in rows}:
        numbers = [index for index in rows if tuple(series[index].free) == free]
        values = [series[index].x for index in numbers]
        firsts = np.array([rows[index] for index in numbers])
        estimates = quick.maximise(samples, np.array(numbers), values, firsts, list(free), width, _LEAST_QUICK_GAIN)
        tops.update({index: top for index, top in zip(numbers, estimates, strict=True) if top.converged})
    return tops


def _careful_fits(series: Sequence[StandardSample], estimates: list[Estimate], method: str) -> list[Fit]:
    """On the device are the series, and after them the thinned copies of the long ones."""
    eps = target().eps
    thinned = {index: _thinned(one.x) for index, one in enumerate(series) if one.x.size > _WORTH_THINNING}
    samples = Samples([*(one.x for one in series), *thinned.values()])
    loglik = partial(_loglik, samples, series)
    searched = [index for index, one in enumerate(series) if one.free]

    if method == "koutrouvelis":
        for _ in range(_REGRESSIONS):
            for index in searched:
                estimates[index].row = recast(estimates[index].row, False)
            _run(
                {index: regression(estimates[index], series[index].free) for index in searched}, samples.characteristic
            )
    elif method == "grid-2d":
        _run({index: _grid_2d(series[index], estimates[index], eps) for index in searched}, loglik)
    elif method != "mcculloch":
        rough_climbs = {}
        for place, (index, x) in enumerate(thinned.items(), len(series)):
            if method == "auto" and index in searched:
                rough_climbs[place] = _climb(series[index], estimates[index], x, method, eps)
        _run(rough_climbs, loglik)
        climbs = {index: _climb(series[index], estimates[index], series[index].x, method, eps) for index in searched}
        _run(climbs, loglik)
    engine = _ON_ALL_VALUES if method == "auto" else f"host: method={method!r} was asked for"
    return [fit for _, fit, _ in _concluded(samples, series, dict(enumerate(estimates)), method, engine)]


def _concluded(
    samples: Samples, series: Sequence[StandardSample], estimates: dict[int, Estimate], method: str, engine: str
) -> Iterator[tuple[int, Fit, float]]:
    """Yield each estimate's index and fit, and by how much the fit's log-likelihood exceeds the estimate's."""
    if not estimates:
        return
    # The likelihood reported is that of the model returned, whose parameters are rounded in the data's units.
    models = {index: series[index].model(estimate.row) for index, estimate in estimates.items()}
    rows = np.array([series[index].row(model) for index, model in models.items()])
    logliks = _loglik(samples, series, np.array(list(estimates)), rows).tolist()
    for (index, estimate), loglik in zip(estimates.items(), logliks, strict=True):
        yield index, series[index].result(models[index], loglik, estimate, method, engine), loglik - estimate.value


def _loglik(samples: Samples, series: Sequence[StandardSample], numbers: Ints, rows: Floats) -> Floats:
    """Each row's log-likelihood on the sample of its number. Rounded values have their cells' instead."""
    rounded = [number for number, one in enumerate(series) if one.given_grid]
    if not rounded:
        return samples.loglik(numbers, rows)
    logliks = np.empty(len(rows))
    is_exact = ~np.isin(numbers, rounded)
    if is_exact.any():
        logliks[is_exact] = samples.loglik(numbers[is_exact], rows[is_exact])
    for number in np.unique(numbers[~is_exact]).tolist():
        logliks[numbers == number] = series[number].loglik_of_cells(rows[numbers == number])
    return logliks


def _thinned(x: Floats) -> Floats:
    stride = x.size // _THINNED
    return x[stride // 2 :: stride]


def _first_estimates(series: Sequence[StandardSample]) -> list[Estimate]:
    """McCulloch's."""
    held_alphas = np.array([one.fixed.get("alpha", np.nan) for one in series])
    held_betas = np.array([one.fixed.get("beta", np.nan) for one in series])
    alphas, betas = mcculloch.shapes(np.array([one.quantiles for one in series]), held_alphas, held_betas)
    standard = mcculloch.standard_quantiles(alphas, betas)
    estimates = []
    for one, alpha, beta, quantiles in zip(series, alphas, betas, standard, strict=True):
        one.unconstrained = one.matched(alpha, beta, quantiles, holds_loc=False)
        estimates.append(Estimate(one.matched(alpha, beta, quantiles)))
    return estimates


def _run(searches: dict[int, Search[Estimate]], evaluate: Callable[[Ints, Floats], Floats]) -> None:
    """Run searches, each on the sample that its key numbers, with one evaluation for all in each round."""
    sample_numbers = np.array(list(searches), int)

    def answer(live: list[int], questions: list[Floats]) -> list[Floats]:
        counts = [len(rows) for rows in questions]
        values = evaluate(np.repeat(sample_numbers[live], counts), np.concatenate(questions))
        return np.split(values, np.cumsum(counts)[:-1])

    lockstep(list(searches.values()), answer)


def _climb(series: StandardSample, estimate: Estimate, x: Floats, method: str, eps: float) -> Search[Estimate]:
    has_climbed = bool(estimate.history)  # on the thinned sample
    estimate.value = -np.inf
    estimate.history = []
    if has_climbed:
        yield from estimate.consider(estimate.row[None])
    if estimate.value == -np.inf:
        yield from estimate.consider(starts.around(estimate.row, series.free, series.x))
    if estimate.value == -np.inf:
        raise NoMaximum(f"{series.name} has values outside the support of every law that `fixed` allows")

    if method == "auto":
        yield from search.maximum(estimate, series.free, x, eps)
        if ALPHA in series.free and LOC not in series.free and estimate.row[IS_Z]:
            sides = starts.on_each_side_of_one(series.unconstrained, estimate.row[LOC], series.free)
            yield from search.best_of(estimate, sides, series.free, x, eps)
        return (
            yield from search.best_of(estimate, starts.one_sided(estimate.row, series.free, x), series.free, x, eps)
        )
    yield from search.contracting_grid(estimate, series.free, x.size, eps, lambda rows: rows)
    yield from newton.curvature(estimate, series.free, x.size, eps)
    return estimate


def _grid_2d(series: StandardSample, estimate: Estimate, eps: float) -> Search[Estimate]:
    def complete(rows: Floats) -> Floats:
        standard = mcculloch.standard_quantiles(rows[:, ALPHA], rows[:, BETA])
        return np.array([series.matched(row[ALPHA], row[BETA], own) for row, own in zip(rows, standard, strict=True)])

    yield from estimate.consider(complete(starts.around(estimate.row, series.free, series.x)))
    free = [axis for axis in series.free if axis in (ALPHA, BETA)]
    if not free:
        estimate.converged = True
        return estimate
    return (yield from search.contracting_grid(estimate, free, series.x.size, eps, complete))
