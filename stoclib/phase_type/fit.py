"""Fit phase-type distributions to data of any kind."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..fitting.options import EMKeywords, Options
from ..fitting.problem import fitter
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from .data import Observations
from .distribution import PhaseType
from .problem import PhaseTypeProblem
from .shapes import shapes_of


@fitter()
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
) -> PhaseTypeProblem:
    """Fit a phase-type distribution by maximum likelihood.

    Parameters
    ----------
    data : array_like of shape (n,), scipy.stats.CensoredData, Grouped or LifeData
        The times, in any one unit. A `LifeData` has its own weights and entries, and must have no covariates.
    phases : int or range, optional
        The number of phases. Given a range, the number with the lowest AIC is chosen. It may be left out with `orders`
        or a `start`.
    structure : {"cf1", "general", "hyper-erlang", "hyperexponential"}
        "cf1" covers every acyclic distribution. "hyper-erlang" tries every set of orders that sums to `phases`, and
        keeps the one with the highest log-likelihood.
    weights : array_like of shape (n,), optional
        How many times each value counts.
    orders : sequence of int, optional
        The orders of a hyper-Erlang distribution, in place of that search.
    entry : array_like of shape (n,), optional
        The age at which each unit came under observation (left truncation). Shorter lifetimes were not seen.
    resolution : float or "auto"
        The step of the grid that the values lie on, in their unit; 0 takes them as exact. "auto" finds the step, and
        uses it only where that changes the answer.
    rounding : {"auto", "nearest", "down", "up", "clock"}
        How the values were rounded; "clock" is for differences of two rounded time stamps. See :ref:`rounded-values`.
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
    >>> lifetimes = np.random.default_rng(0).gamma(3, size=5000)
    >>> fit = stoclib.fit_phase_type(lifetimes, 3)
    >>> print(f"{fit.model.mean():.1f} {fit.model.ppf(0.9):.1f}")
    3.0 5.4
    """
    options = Options.of(em, PhaseType)
    request = Request.of(resolution, rounding, as_given=not options.tol)
    observations = Observations.of(data, weights, entry).on_grid(request)
    problem = replace(problem_of_observations(observations, phases, structure, options, orders), request=request)
    if weights is None and entry is None:
        return problem
    return replace(problem, beside_data={"weights": weights, "entry": entry})


def problem_of_observations(
    data: Observations, phases: Any, structure: str, options: Options, orders: ArrayLike | None = None
) -> PhaseTypeProblem:
    """Check the structure that is asked for, and return its problem on checked data."""
    shapes = shapes_of(phases, structure, options.start, orders)
    ranking = None
    if options.start is None and isinstance(phases, Iterable):
        ranking = "aic"
    elif options.start is None and structure == "hyper-erlang" and orders is None:
        ranking = "loglik"
    return PhaseTypeProblem(data=data, structure=structure, shapes=shapes, ranking=ranking, options=options)


def unchecked_fit(data: Observations, phases: Any, structure: str, options: Options) -> Fit:
    """Fit validated data as a step of a larger task, without checking the quality of the fit.

    The fit's `warnings` hold only the notices about the data, which the caller must issue.
    """
    problem = problem_of_observations(data, phases, structure, options)
    problem.validate()
    return replace(problem.best(problem.search()), warnings=tuple(problem.notices()))
