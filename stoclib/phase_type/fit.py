"""Fit phase-type distributions to data of any kind."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from ..fitting import checks
from ..fitting.checks import INTERRUPTED
from ..fitting.em.loop import fit_em, ranked
from ..fitting.em.structures import search
from ..fitting.options import EMKeywords, Options
from ..fitting.race import Race
from ..fitting.result import Fit, with_candidates
from ..fitting.rounding.detection import Request
from ..fitting.task import Task
from ..runtime import target
from ..runtime.remote import here_or_there
from . import compression, effort, entrants, expectation
from .checks import problems
from .compressed_sample import typical_values
from .data import Observations
from .distribution import PhaseType
from .search import Search, around_the_start
from .shapes import Shape, phases_of, shapes_of
from .spaces import Mixture, Scale, point_of
from .summaries import summarised

# Zeros alone would drive a rate to infinity, and so would a phase that the data have no use for. So a phase lasts at
# least a share of the least positive value: with zeros, that is a clock's tick.
_JUMPS_PER_TICK = 2
_JUMPS_PER_LEAST_VALUE = 1e6
_FASTEST_RATE = 1e24  # in the data's own unit

_UNSEEN = 1e-7  # the share of the lives at the first entry

_TOLERANCE_OF_A_START = 1e-7  # of the CF1 fit that a general one begins from
# The coarse rule is trusted if its log-likelihood per observation is within so many tolerances, or roundings.
_TRUSTED_TOLERANCES = 10
_TRUSTED_ROUNDINGS = 100


def fit_phase_type(
    data: Any,
    phases: int | Iterable[int] | None = None,
    *,
    structure: str = "cf1",
    weights: ArrayLike | None = None,
    orders: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    resolution: float | str = "auto",
    rounding: str | None = "auto",
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit a phase-type distribution by maximum likelihood.

    Parameters
    ----------
    data : array_like of shape (n,), scipy.stats.CensoredData or Grouped
        The times, in any one unit.
    phases : int or range, optional
        How many. In a range, AIC chooses. It may be left out with `orders` or a `start`.
    structure : {"cf1", "general", "hyper-erlang", "hyperexponential"}
        "cf1" covers every acyclic distribution. "hyper-erlang" tries every set of orders that sums to `phases`, and
        keeps the likeliest.
    weights : array_like of shape (n,), optional
        How many times each value counts.
    orders : sequence of int, optional
        The orders of a hyper-Erlang distribution, in place of that search.
    entry : array_like of shape (n,), optional
        The age at which each life came under observation, which it had to outlast to be seen.
    resolution : float or "auto"
        The step of the grid that the values lie on, in their unit; 0 takes them as exact. "auto" finds the step, and
        uses it only where that changes the answer.
    rounding : {"auto", "nearest", "down", "up", "clock"}
        How they were rounded; "clock" is for differences of two rounded time stamps. See :ref:`rounded-values`.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `PhaseType`.

    Raises
    ------
    ValueError
        If the data are empty, negative or not finite, or the model is past the :ref:`limits <limits>`.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> lives = np.random.default_rng(0).gamma(3, size=5000)
    >>> fit = stoclib.fit_phase_type(lives, 3)
    >>> print(f"{fit.model.mean():.1f} {fit.model.ppf(0.9):.1f}")
    3.0 5.4
    """
    return task(data, phases, structure, weights, orders, entry, resolution, rounding, em).run()


def task(
    data: Any,
    phases: Any,
    structure: str,
    weights: ArrayLike | None,
    orders: ArrayLike | None,
    entry: ArrayLike | None,
    resolution: float | str,
    rounding: str | None,
    em: EMKeywords,
) -> Task:
    """Check the arguments of `fit_phase_type`."""
    options = Options.of(em, PhaseType)
    request = Request.of(resolution, rounding, as_given=not options.tol)
    observations = Observations.of(data, weights, entry).on_grid(request)
    subject = Lives(observations, phases, structure, options, orders)

    def finish(fits: list[Fit]) -> Fit:
        fit = subject.best(fits)
        messages = checks.notice(observations.grid, "data") + list(fit.warnings)
        if checks.is_finished(fit, options):
            fit = _without_unseen_starts(fit, observations, subject.fine, options)
            messages += checks.convergence(fit) + problems(fit.model, subject.fine)
        if weights is not None or entry is not None:
            fit = with_candidates(fit, _beside_data={"weights": weights, "entry": entry})
        return checks.announced(checks.on_grid(replace(fit, warnings=()), observations.grid), messages)

    return Task(subject, finish)


class Lives:
    """Checked data, with the `fine` rule that stands in for them, and the `shapes` to try."""

    def __init__(
        self, data: Observations, phases: Any, structure: str, options: Options, orders: ArrayLike | None = None
    ) -> None:
        self.structure = structure
        self.options = options
        self.shapes = shapes_of(phases, structure, options.start, orders)
        self._data = data
        self._is_exact = options.tol == 0  # a fixed number of steps is taken on the data themselves
        rule = compression.merged if self._is_exact else compression.fine
        self.fine = here_or_there(partial(summarised, rule=rule), data, options.executor)
        self.scale = scale_of(self.fine, max(map(phases_of, self.shapes)))
        self._has_exact_zeros = data.grid is None and not self.fine.values.all()
        if self._has_exact_zeros:
            self.shapes = _shapes_for_zeros(self.shapes)
        self._sizes_differ = isinstance(phases, Iterable) and options.start is None
        self._orders_differ = structure == "hyper-erlang" and orders is None and options.start is None

    def search(self) -> list[Fit]:
        """Return the best fit of each shape."""
        if small := entrants.search_one(self):
            return [small]
        fit = partial(_fit, self.fine, self.structure, self.scale, len(self.shapes))
        return search(fit, self.shapes, self.options)

    def best(self, fits: list[Fit]) -> Fit:
        """Return the winner, reported on all the data. It has its warning of zeros, if any, for the caller to issue."""
        data = self._data
        key: Callable[[Fit], float] = (lambda fit: fit.aic) if self._sizes_differ else (lambda fit: -fit.loglik)
        if fits and data.rows > max(self.fine.rows, compression.FEW_FOR_FINE) and not self._is_exact:
            best = min(range(len(fits)), key=lambda index: key(fits[index]))
            fits[best] = _reported(fits[best], here_or_there(data.loglik, fits[best].model, self.options.executor))
        was_searched = self._sizes_differ or self._orders_differ
        fit = ranked([replace(fit, n_samples=data.size) for fit in fits], was_searched, key)
        if self._has_exact_zeros:
            return replace(fit, warnings=(_warning_of_zeros(data, self.scale),))
        return fit


def _without_unseen_starts(fit: Fit, data: Observations, rule: Observations, options: Options) -> Fit:
    """A path that never lasts to the first entry has no bearing on the likelihood, so its weight is arbitrary."""
    from scipy.linalg import expm

    first_entry = rule.entries[:, 0].min() if rule.entries.size else 0.0
    if not first_entry:
        return fit
    model = fit.model
    lasting = model.initial * expm(model.generator * first_entry).sum(axis=1)
    is_seen = lasting > _UNSEEN * lasting.sum()
    if not model.initial[~is_seen].any() or not is_seen.any():
        return fit
    model = PhaseType(model.initial * is_seen / model.initial[is_seen].sum(), model.generator)
    return _reported(replace(fit, model=model), here_or_there(data.loglik, model, options.executor))


def fit_observations(data: Observations, phases: Any, structure: str, options: Options) -> Fit:
    """Fit checked data. The fit has its warning of zeros, if any, for the caller to issue."""
    subject = Lives(data, phases, structure, options)
    return subject.best(subject.search())


def scale_of(data: Observations, phases: int) -> Scale:
    """Refuse data that nothing fits. Return their unit, and the rate that their resolution allows."""
    if not data.size:
        raise ValueError("data is empty: it has no observation with a positive weight")
    if not data.values.size and (data.intervals[:, 1] == np.inf).all():
        raise ValueError("every observation is right-censored, so the likelihood has no maximum")
    values, weights = typical_values(data)
    if not values.any() or (data.grid and not (data.values.any() or data.intervals.size)):
        raise ValueError("every value of data is zero, so the likelihood is unbounded")
    unit = float(values @ (weights / weights.sum()))
    least = float(values[values > 0].min())
    if data.grid:
        fastest = max(data.grid.fastest_rate(unit) * unit, 2.0 * phases)
    elif data.values.all():
        fastest = _JUMPS_PER_LEAST_VALUE * unit / least
    else:  # all phases in series must still be able to make the mean
        fastest = max(_JUMPS_PER_TICK * unit / least, 2.0 * phases)
    return Scale(unit, min(fastest, _FASTEST_RATE))


def _warning_of_zeros(data: Observations, scale: Scale) -> str:
    return (
        f"{np.count_nonzero(data.values == 0)} of {data.values.size} values are zero, as from a coarse clock: rates "
        f"are held below {scale.fastest / scale.unit:g}"
    )


def _shapes_for_zeros(shapes: list[Shape]) -> list[Shape]:
    """Return the shapes that can produce zeros."""
    able = [shape for shape in shapes if not isinstance(shape, tuple) or 1 in shape]
    if not able:
        raise ValueError("data has zeros, which only a branch of order 1 can produce: add one to orders")
    return able


def _reported(fit: Fit, loglik: float) -> Fit:
    return replace(fit, loglik=loglik, history=fit.history + (loglik - fit.loglik))


def _fit(
    fine: Observations, structure: str, scale: Scale, rivals: int, options: Options, shapes: Sequence[Shape]
) -> list[Fit]:
    """Fit each of `shapes` on a coarse rule of the data, and then check it on the fine one."""
    coarse = summarised(fine, compression.coarse) if options.tol else fine
    race = Race(first_round=effort.FIRST_ROUND)
    if len(shapes) > 1 and len({phases_of(shape) for shape in shapes}) == 1:
        race = Race(first_round=effort.first_round_among_equals(rivals), abandon=True)

    if options.start is not None:
        points = around_the_start(structure, scale, options)
    else:
        search = Search(coarse, structure, scale, rivals, options, shapes)
        points = search.starts()
        if options.n_starts is None and structure == "general":  # every CF1 is a general model
            rough = replace(options, callback=None, tol=_TOLERANCE_OF_A_START)
            series = _fit(coarse, "cf1", scale, rivals, rough, shapes)
            if any(fit.stop_reason == INTERRUPTED for fit in series):
                return series
            points += [search.loosened(fit.model, points) for fit in series]
        elif options.n_starts is None:
            varying = search.variation()
            race = replace(race, variations=varying + search.rearrangement(), is_brief=bool(varying))

    are_mixtures = all(isinstance(space, Mixture) and space.entries <= _limits.BRANCHES for space, _ in points)
    fits = fit_em(expectation.problem(coarse, scale.unit, are_mixtures), points, options, race)
    if coarse.rows == fine.rows or not fits:
        return fits
    return _checked_on(fine, fits, structure, scale, are_mixtures, options)


def _checked_on(
    fine: Observations, fits: list[Fit], structure: str, scale: Scale, are_mixtures: bool, options: Options
) -> list[Fit]:
    """Report the fits on the fine rule. If the best one's likelihood differs there, it goes on there."""
    problem = expectation.problem(fine, scale.unit, are_mixtures)
    ends = [point_of(fit.model, structure, scale) for fit in fits]
    allowed = max(_TRUSTED_TOLERANCES * options.tol, _TRUSTED_ROUNDINGS * target().eps) * fine.size
    best = max(fit.loglik for fit in fits)
    checked = []
    for fit, end, found in zip(fits, ends, problem.expect(ends), strict=True):
        loglik = found.loglik + problem.offset
        reported = _reported(fit, loglik)
        if abs(loglik - fit.loglik) > allowed and fit.converged and fit.loglik == best:
            (more,) = fit_em(problem, [end], replace(options, max_iter=options.max_iter - fit.n_iter))
            reported = replace(more, history=np.append(reported.history, more.history), n_params=fit.n_params)
        checked.append(reported)
    return checked
