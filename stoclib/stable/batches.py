"""Fit a batch of checked samples in shared launches, by any method.

The method "auto" first tries the fast search of `quick.py` on compressed samples, and checks each result against all
the values of its sample. Where that does not apply or fails, it takes the slower search of `search.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.lockstep import lockstep
from ..fitting.result import Fit
from ..runtime import target
from . import checks, mcculloch, newton, quick, search, starts
from .estimate import ALPHA, BETA, IS_Z, LOC, Estimate, Search, recast
from .koutrouvelis import regression
from .law import Stable
from .samples import Samples
from .standardised import NoMaximum, StandardSample
from .weighted import SortedSample

_THINNED_SIZE = 4000  # a sample of over five times this size is first fitted on about this many order statistics
_BIN_WIDTHS = (0.55, 0.25)  # of the compression; the second is tried if the first result fails its check
_LEAST_QUICK_GAIN = 1e-3  # the Newton move that promises less is the last, and ends about 1e-7 below the maximum
_ALLOWED_ERROR = 5e-4  # of a predicted log-likelihood; the maximum is then missed by about its square, or less


def first_estimates(batch: Sequence[StandardSample]) -> list[Estimate]:
    """Return McCulloch's estimate for each sample, and set the sample's `unconstrained` row."""
    held_alphas = np.array([sample.fixed.get("alpha", np.nan) for sample in batch])
    held_betas = np.array([sample.fixed.get("beta", np.nan) for sample in batch])
    alphas, betas = mcculloch.shapes(np.array([sample.quantiles for sample in batch]), held_alphas, held_betas)
    standard = mcculloch.standard_quantiles(alphas, betas)
    estimates = []
    for sample, alpha, beta, quantiles in zip(batch, alphas, betas, standard, strict=True):
        sample.unconstrained = sample.matched(alpha, beta, quantiles, holds_loc=False)
        estimates.append(Estimate(sample.matched(alpha, beta, quantiles)))
    return estimates


def fit_samples(batch: Sequence[StandardSample], method: str) -> list[Fit]:
    """Return the fit of each sample, with its warnings."""
    estimates = first_estimates(batch)
    found = _quick_fits(batch, estimates) if method == "auto" else {}
    rest = [index for index in range(len(batch)) if index not in found]
    if rest:
        slow = _slow_fits([batch[index] for index in rest], [estimates[index] for index in rest], method)
        found.update(zip(rest, slow, strict=True))
    fits = [found[index] for index in range(len(batch))]
    all_messages = checks.warnings_of(fits, batch, method)
    return [replace(fit, warnings=tuple(messages)) for fit, messages in zip(fits, all_messages, strict=True)]


def _quick_fits(batch: Sequence[StandardSample], estimates: list[Estimate]) -> dict[int, Fit]:
    """Maximise on compressed samples. Return the fits that hold on all their values, by their index in the batch."""
    rows = {
        index: starts.inside(estimate.row, sample.free)
        for index, (sample, estimate) in enumerate(zip(batch, estimates, strict=True))
        if sample.is_compressible and estimate.row[ALPHA] >= quick.LOWEST_ALPHA
    }
    if not rows:
        return {}
    samples = _on_the_device([sample.x for sample in batch])
    engine = "host: Newton's method on Gauss rules, which all the values confirm"
    fits = {}
    for width in _BIN_WIDTHS:
        maxima = _quick_maxima(samples, batch, rows, width)
        rows = {}
        for index, (model, loglik) in _final_models(samples, batch, maxima).items():
            fit = batch[index].result(model, loglik, maxima[index], "auto", engine)
            rounding = 30 * target().eps * batch[index].x.size  # 30 rounding errors for each value
            if abs(loglik - maxima[index].value) < max(_ALLOWED_ERROR, rounding):
                fits[index] = fit
            else:
                rows[index] = maxima[index].row
    return fits


def _quick_maxima(
    samples: Samples, batch: Sequence[StandardSample], rows: dict[int, Floats], width: float
) -> dict[int, Estimate]:
    """Run the fast search from the initial `rows`, and return the estimates that converged, by the same indices.

    Samples with the same free parameters are searched together. `width` is the bin width of the compression.
    """
    maxima = {}
    for free in {tuple(batch[index].free) for index in rows}:
        indices = [index for index in rows if tuple(batch[index].free) == free]
        values = [batch[index].x.values for index in indices]
        initial = np.array([rows[index] for index in indices])
        estimates = quick.maximise(samples, np.array(indices), values, initial, list(free), width, _LEAST_QUICK_GAIN)
        maxima.update({index: found for index, found in zip(indices, estimates, strict=True) if found.converged})
    return maxima


def _slow_fits(batch: Sequence[StandardSample], estimates: list[Estimate], method: str) -> list[Fit]:
    """Improve the `estimates` by `method`, without compression, and return the fits.

    The device holds the samples, followed by thinned copies of the long ones.
    """
    long = [index for index, sample in enumerate(batch) if sample.x.values.size > 5 * _THINNED_SIZE]
    thinned = {index: batch[index].x.thinned(_THINNED_SIZE) for index in long}
    samples = _on_the_device([*(sample.x for sample in batch), *thinned.values()])
    loglik = partial(_loglik, samples, batch)
    searched = [index for index, sample in enumerate(batch) if sample.free]

    if method == "koutrouvelis":
        for _ in range(2):  # the second regression has frequencies that suit the estimate of the first
            for index in searched:
                estimates[index].row = recast(estimates[index].row, False)
            _run({index: regression(estimates[index], batch[index].free) for index in searched}, samples.characteristic)
    elif method == "grid-2d":
        _run({index: _grid_2d(batch[index], estimates[index]) for index in searched}, loglik)
    elif method != "mcculloch":
        on_thinned = {}
        for place, (index, x) in enumerate(thinned.items(), len(batch)):
            if method == "auto" and index in searched:
                on_thinned[place] = _maximise(batch[index], estimates[index], x, method)
        _run(on_thinned, loglik)
        _run({index: _maximise(batch[index], estimates[index], batch[index].x, method) for index in searched}, loglik)

    engine = f"host: method={method!r} was asked for"
    if method == "auto":
        engine = "host: Newton's method on all the values, as no Gauss rule can stand in for them"
    models = _final_models(samples, batch, dict(enumerate(estimates)))
    return [batch[index].result(*models[index], estimates[index], method, engine) for index in models]


def _final_models(
    samples: Samples, batch: Sequence[StandardSample], estimates: dict[int, Estimate]
) -> dict[int, tuple[Stable, float]]:
    """Return each estimate's stable law in the data's units, and its log-likelihood on the standardised sample.

    The conversion rounds the parameters, so the log-likelihood is evaluated again for the model that is returned.
    """
    if not estimates:
        return {}
    models = {index: batch[index].model(estimate.row) for index, estimate in estimates.items()}
    rows = np.array([batch[index].row(model) for index, model in models.items()])
    logliks = _loglik(samples, batch, np.array(list(estimates)), rows).tolist()
    return {index: (models[index], loglik) for index, loglik in zip(models, logliks, strict=True)}


def _loglik(samples: Samples, batch: Sequence[StandardSample], indices: Ints, rows: Floats) -> Floats:
    """Return the log-likelihood of each row on its sample in `indices`. A rounded value counts as its whole cell."""
    rounded = [index for index, sample in enumerate(batch) if sample.given_grid]
    if not rounded:
        return samples.loglik(indices, rows)
    logliks = np.empty(len(rows))
    is_exact = ~np.isin(indices, rounded)
    if is_exact.any():
        logliks[is_exact] = samples.loglik(indices[is_exact], rows[is_exact])
    for index in np.unique(indices[~is_exact]).tolist():
        logliks[indices == index] = batch[index].loglik_of_cells(rows[indices == index])
    return logliks


def _on_the_device(samples: Sequence[SortedSample]) -> Samples:
    return Samples([x.values for x in samples], [x.weights for x in samples])


def _run(searches: dict[int, Search[None]], evaluate: Callable[[Ints, Floats], Floats]) -> None:
    """Run the searches, each on the sample whose index is its key. In each round, one call evaluates all their rows."""
    indices = np.array(list(searches), int)

    def answer(active: list[int], requests: list[Floats]) -> list[Floats]:
        counts = [len(rows) for rows in requests]
        values = evaluate(np.repeat(indices[active], counts), np.concatenate(requests))
        return np.split(values, np.cumsum(counts)[:-1])

    lockstep(list(searches.values()), answer)


def _maximise(sample: StandardSample, estimate: Estimate, x: SortedSample, method: str) -> Search[None]:
    """Move `estimate` to the maximum likelihood of `x`, which holds the sample's values or a thinned copy of them."""
    eps = target().eps
    free = sample.free
    was_fitted_thinned = bool(estimate.history)
    estimate.value = -np.inf
    estimate.history = []
    if was_fitted_thinned:
        yield from estimate.consider(estimate.row[None])
    if estimate.value == -np.inf:
        yield from estimate.consider(starts.around(estimate.row, free, sample.x))
    if estimate.value == -np.inf:
        raise NoMaximum(f"{sample.name} has values outside the support of every law that `fixed` allows")

    if method == "auto":
        yield from search.maximum(estimate, free, x, eps)
        if ALPHA in free and LOC not in free and estimate.row[IS_Z]:
            sides = starts.on_each_side_of_one(sample.unconstrained, estimate.row[LOC], free)
            yield from search.best_of(estimate, sides, free, x, eps)
        yield from search.best_of(estimate, starts.one_sided(estimate.row, free, x.values), free, x, eps)
    else:
        yield from search.contracting_grid(estimate, free, x, eps, lambda rows: rows)
        yield from newton.curvature(estimate, free, x.size, eps)


def _grid_2d(sample: StandardSample, estimate: Estimate) -> Search[None]:
    """Search a contracting grid of alpha and beta. The location and the scale always match the sample's quartiles."""

    def complete(rows: Floats) -> Floats:
        standard = mcculloch.standard_quantiles(rows[:, ALPHA], rows[:, BETA])
        return np.array(list(map(sample.matched, rows[:, ALPHA], rows[:, BETA], standard)))

    yield from estimate.consider(complete(starts.around(estimate.row, sample.free, sample.x)))
    free = [axis for axis in sample.free if axis in (ALPHA, BETA)]
    if free:
        yield from search.contracting_grid(estimate, free, sample.x, target().eps, complete)
    else:
        estimate.converged = True
