"""Fit phase-type distributions to data of any kind."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..chain.events import scan
from ..fitting.em import INTERRUPTED, Race, fit_em, ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from ..fitting.structures import order_sets, search
from ..runtime import target
from . import compression, expectation, starts
from .data import Observations
from .distribution import PhaseType
from .spaces import STRUCTURES, Mixture, PhaseSpace, Scale, point_of

Shape: TypeAlias = int | tuple[int, ...]  # the phases, or the orders of a mixture


def fit_phase_type(
    data: Any,
    phases: int | Iterable[int] | None = None,
    *,
    structure: str = "cf1",
    weights: ArrayLike | None = None,
    orders: ArrayLike | None = None,
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit a phase-type distribution to values, `scipy.stats.CensoredData` or `Grouped` data.

    `structure` is "cf1", "general", "hyper-erlang" or "hyperexponential". "hyper-erlang" tries every set of
    orders that sums to `phases` and keeps the likeliest, unless `orders` are given. If `phases` is a range,
    AIC chooses. For the other keywords see `docs/fitting.md`.
    """
    options = Options.of(em, PhaseType)
    return fit_observations(Observations.of(data, weights), phases, structure, options, orders)


def fit_observations(
    data: Observations, phases: Any, structure: str, options: Options, orders: ArrayLike | None = None
) -> Fit:
    """Fit checked data."""
    shapes = shapes_of(phases, structure, options.start, orders)
    exact = options.tol == 0  # a fixed number of steps is taken on the data themselves
    fine = summarised(data, compression.merged if exact else compression.fine)
    scale = scale_of(fine, max(map(phases_of, shapes)))
    if not fine.values.all():
        zeros, tick = np.count_nonzero(data.values == 0), 2 * scale.unit / scale.fastest
        message = (
            f"{zeros} of {data.values.size} values are zero, as from a coarse clock: rates are held below {2 / tick:g}"
        )
        warnings.warn(message, stacklevel=3)
        if not (shapes := [shape for shape in shapes if not isinstance(shape, tuple) or 1 in shape]):
            raise ValueError("data has zeros, which only a branch of order 1 can produce: add one to orders")
    fits = search(partial(_fit, fine, structure, scale, len(shapes)), shapes, options)
    several = isinstance(phases, Iterable) and options.start is None
    key: Callable[[Fit], float] = (lambda fit: fit.aic) if several else (lambda fit: -fit.loglik)
    if fits and fine.values.size + len(fine.intervals) < data.values.size + len(data.intervals) and not exact:
        best = min(range(len(fits)), key=lambda i: key(fits[i]))
        fits[best] = _reported(fits[best], data.loglik(fits[best].model))
    fits = [replace(fit, n_samples=data.size) for fit in fits]
    return ranked(fits, several or (structure == "hyper-erlang" and orders is None and options.start is None), key)


def phases_of(shape: Shape) -> int:
    """Return the phases of a shape."""
    return sum(shape) if isinstance(shape, tuple) else shape


def shapes_of(
    phases: Any, structure: str, start: PhaseType | None = None, orders: ArrayLike | None = None
) -> list[Shape]:
    """Check a request, and return the shapes to try."""
    arrays.one_of(structure, "structure", STRUCTURES)
    limit = _limits.BRANCHES if structure == "hyperexponential" else _limits.FITTED_PHASES
    if isinstance(phases, range) and phases:
        arrays.count(max(phases[0], phases[-1]), "phases", 1, limit)
    sizes = (
        []
        if phases is None
        else sorted(
            {arrays.count(n, "phases", 1, limit) for n in (phases if isinstance(phases, Iterable) else [phases])}
        )
    )
    given: Shape | None = None if start is None else start.phases
    if orders is not None:
        if structure != "hyper-erlang" or start is not None:
            raise ValueError("orders go with structure='hyper-erlang', and without start")
        given = tuple(arrays.integers(orders, "orders", 1, limit).ravel().tolist())
        arrays.count(len(given), "the number of branches", 1, _limits.BRANCHES)
    if given is not None:
        if sizes not in ([], [arrays.count(phases_of(given), "phases", 1, _limits.FITTED_PHASES)]):
            raise ValueError(
                f"phases is {phases}, but {'start has' if orders is None else 'orders sum to'} {phases_of(given)}"
            )
        return [given]
    if not sizes:
        raise ValueError("give phases, one number or a range, or a start")
    if structure == "hyper-erlang":
        found: list[Shape] = []
        for size in reversed(sizes):
            found += order_sets(size, "phases")
            arrays.count(len(found), "the number of structures to search", 1, _limits.STRUCTURES)
        return found
    return [(1,) * size if structure == "hyperexponential" else size for size in sizes]


def summarised(data: Observations, rule: Any) -> Observations:
    """Apply a rule to the values, and to the censoring times of each side. Other intervals only merge ties."""
    low, high, counts = data.intervals.T
    right, left = high == np.inf, (low == 0) & (high < np.inf)
    pairs, position = np.unique(low[~right & ~left] + 1j * high[~right & ~left], return_inverse=True)
    (lows, above), (highs, below) = rule(low[right], counts[right]), rule(high[left], counts[left])
    intervals = np.concatenate([
        [pairs.real, pairs.imag, np.bincount(position, counts[~right & ~left], pairs.size)],
        [lows, np.full(lows.size, np.inf), above],
        [np.zeros(highs.size), highs, below],
    ], axis=1).T  # fmt: skip
    values, weights = rule(data.values, data.weights)
    return Observations(values, weights, intervals, data.missing, data.constant)


def scale_of(data: Observations, phases: int) -> Scale:
    """Refuse data that nothing fits. Return their unit, and the rate that their resolution allows."""
    if not data.size:
        raise ValueError("data is empty: it has no observation with a positive weight")
    if not data.values.size and (data.intervals[:, 1] == np.inf).all():
        raise ValueError("every observation is right-censored, so the likelihood has no maximum")
    values, weights = starts.typical_values(data)
    if not values.any():
        raise ValueError("every value of data is zero, so the likelihood is unbounded")
    unit, least = float(values @ (weights / weights.sum())), float(scan(values, "data")[2])
    # Zeros alone would drive a rate to infinity, and so would a phase that the data have no use for.
    bound = 1e6 * unit / least if data.values.all() else max(2 * unit / least, 2.0 * phases)
    return Scale(unit, min(bound, 1e24))


def _reported(fit: Fit, loglik: float) -> Fit:
    return replace(fit, loglik=loglik, history=fit.history + (loglik - fit.loglik))


def _fit(
    fine: Observations, structure: str, scale: Scale, rivals: int, options: Options, shapes: Sequence[Shape]
) -> list[Fit]:
    coarse = summarised(fine, compression.coarse) if options.tol else fine
    sketch, race = starts.Sketch(coarse, scale.unit), Race(heat=5)
    points: list[tuple[PhaseSpace, Floats]] = []
    if options.start is None:
        generators = {shape: options.generator(*np.atleast_1d(shape).tolist()) for shape in shapes}
        for shape, rng in generators.items():
            points += starts.points(
                structure, shape, sketch, scale, rng, options.starts(_default_starts(shape, rivals))
            )
        if structure == "general" and options.n_starts is None:  # every CF1 is a general model
            series = _fit(coarse, "cf1", scale, rivals, replace(options, callback=None, tol=1e-7), shapes)
            if any(fit.stop_reason == INTERRUPTED for fit in series):
                return series
            for fit in series:
                theta = starts.loosened(point_of(fit.model, "cf1", scale)[1], generators[fit.model.phases], 1e-4)
                space = next(space for space, _ in points if space.phases == fit.model.phases)
                points.append((space, space.project(theta)))
        elif options.n_starts is None and (generations := _generations(shapes, rivals)):
            race = Race(
                heat=5,
                vary=lambda space, theta: starts.varied(space, theta, sketch, generators[space.structure]),
                brood=7 if rivals < 12 else 3,
                generations=generations,
                patience=2 if coarse.size < 5000 else 7,
            )
    else:
        space, theta = point_of(options.start, structure, scale)
        shaken = (theta * np.exp(options.generator(k).standard_normal(theta.size)) for k in range(options.starts(1)))
        points = [(space, theta), *((space, space.project(other)) for other in shaken)]
    mixtures = all(isinstance(space, Mixture) and space.entries <= _limits.BRANCHES for space, _ in points)
    if len(shapes) > 1 and len({phases_of(shape) for shape in shapes}) == 1:
        race = replace(race, abandon=True, heat=3 if rivals > 100 else 5)
    fits = fit_em(expectation.problem(coarse, scale.unit, mixtures), points, options, race)
    if coarse.values.size + len(coarse.intervals) == fine.values.size + len(fine.intervals) or not fits:
        return fits
    # Check the coarse rule against the fine one, and go on with that where they differ.
    problem, ends = (
        expectation.problem(fine, scale.unit, mixtures),
        [point_of(fit.model, structure, scale) for fit in fits],
    )
    best = max(fit.loglik for fit in fits)
    for index, (fit, end, found) in enumerate(zip(fits, ends, problem.expect(ends), strict=True)):
        loglik = found.loglik + problem.offset
        differs = abs(loglik - fit.loglik) > max(10 * options.tol, 100 * target().eps) * fine.size
        fits[index] = _reported(fit, loglik)
        if differs and fit.converged and fit.loglik == best:
            more = fit_em(problem, [end], replace(options, max_iter=options.max_iter - fit.n_iter))[0]
            fits[index] = replace(more, history=np.append(fits[index].history, more.history), n_params=fit.n_params)
    return fits


def _default_starts(shape: Shape, rivals: int) -> int:
    """Large models have starts that are dear, and optima that differ little."""
    if isinstance(shape, tuple):
        arrangements = 1 if len(shape) == 1 else 2 + len(shape) * (len(set(shape)) - 1)
        return min(arrangements, 12 if rivals == 1 else 8 if rivals < 100 else 1)
    return 1 if shape == 1 else 3 if shape > 60 else 5 if rivals > 12 else 12


def _generations(shapes: Sequence[Shape], rivals: int) -> int:
    """Return how often a structure's best may be varied."""
    largest = max(map(phases_of, shapes))
    if rivals > 1:
        return 0 if rivals > 100 else 4 if isinstance(shapes[0], tuple) else 2
    return 20 if largest <= 24 else 3 if largest <= 60 else 0
