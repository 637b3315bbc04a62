"""Approximate a known distribution by a phase-type one."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from ..fitting import checks
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import FitProblem
from ..fitting.result import INTERRUPTED, Fit
from . import moments
from .data import Observations
from .distribution import PhaseType
from .double_exponential import weighted_values
from .fit import unchecked_fit
from .shapes import phases_of, shapes_of

_SMALL_DIVERGENCE = 1e-3  # below this, the approximation is good whether or not EM has converged
_PHASE_ITERATIONS = 40_000  # the default limit on iterations times phases; more gain nothing noticeable


def approximate_phase_type(
    dist: Any, phases: int | None = None, *, structure: str = "cf1", method: str = "kl", **em: Unpack[EMKeywords]
) -> Fit:
    """Approximate a distribution by a phase-type one.

    Parameters
    ----------
    dist : frozen SciPy distribution or callable
        A distribution on the positive numbers, or its density function.
    phases : int, optional
        The number of phases. It may be left out with a `start`.
    structure : {"cf1", "general", "hyper-erlang", "hyperexponential"}
        As for `fit_phase_type`.
    method : {"kl", "moments"}
        "kl" minimises the Kullback-Leibler divergence. "moments" matches the first three moments exactly, by a CF1 with
        as few phases as possible.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `PhaseType`, `kl` the divergence, and `loglik` the expected log-density.

    Raises
    ------
    ValueError
        If `dist` is not a density on the positive numbers, or matching its moments needs more phases.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> from scipy import stats
    >>> import stoclib
    >>> fit = stoclib.approximate_phase_type(stats.lognorm(0.5), 10)
    >>> print(f"{fit.model.mean():.3f}", fit.kl < 0.01)
    1.133 True
    """
    arrays.one_of(method, "method", ("kl", "moments"))
    options = Options.of(em, PhaseType, tol=1e-8)
    phases = None if phases is None else arrays.count(phases, "phases")
    size = phases_of(shapes_of(phases, structure, options.start)[0])
    values, weights, densities = weighted_values(dist)
    data = Observations(values, weights)
    if method == "kl":
        if em.get("max_iter") is None:
            affordable = max(_PHASE_ITERATIONS // size, 300)
            options = replace(options, max_iter=min(options.max_iter, affordable))
        fit = unchecked_fit(data, phases, structure, options)
    else:
        if structure != "cf1":
            raise ValueError(f"method='moments' gives a CF1, so structure cannot be {structure!r}")
        fit = _matching_moments(dist, data, size)
    negative_entropy = float(np.log(densities) @ weights)

    def with_divergence(found: Fit) -> Fit:
        return replace(found, kl=max(negative_entropy - found.loglik, 0.0), n_samples=1)

    fit = replace(with_divergence(fit), candidates=[with_divergence(other) for other in fit.candidates])
    messages = list(fit.warnings)
    if fit.stop_reason == INTERRUPTED:
        messages.append(checks.INTERRUPTION)
    elif fit.kl is not None and fit.kl > _SMALL_DIVERGENCE and FitProblem(options=options).is_finished(fit):
        messages += checks.convergence(fit)
    return checks.announced(replace(fit, warnings=tuple(messages)))


def _matching_moments(dist: Any, data: Observations, max_phases: int) -> Fit:
    """Return the CF1 with the first three moments of `dist`. `data` is a quadrature rule for its density."""
    if hasattr(dist, "ppf"):
        first, second, third = (float(dist.moment(k)) for k in (1, 2, 3))
    else:
        first, second, third = (float(data.values**k @ np.asarray(data.weights)) for k in (1, 2, 3))
    if not all(0 < moment < np.inf for moment in (first, second, third)):
        raise ValueError("method='moments' needs three finite moments, which dist does not have")
    model = moments.matched(first, second, third, max_phases)
    n_params = min(2 * model.phases - 1, 3)
    loglik = data.loglik(model)
    return Fit(model, loglik, np.empty(0), True, "three moments matched", n_params, 1, engine="host: a formula")
