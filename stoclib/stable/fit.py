"""Fit stable laws to one sample or to many."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from ..fitting.checks import warn_of_many
from ..fitting.many import fit_all, named_samples
from ..fitting.problem import fitter
from ..fitting.progress import Progress
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from .law import Stable
from .problem import StableProblem
from .shape import MIN_ALPHA
from .standardised import NAMES
from .weighted import Weighted

METHODS = ("auto", "grid", "grid-2d", "mcculloch", "koutrouvelis")


@fitter()
def fit_stable(
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    method: str = "auto",
    fixed: Mapping[str, float] | None = None,
    parameterization: str = "S0",
    resolution: float | str = "auto",
    rounding: str | None = "auto",
) -> StableProblem:
    """Fit a stable law to a sample. The estimate of alpha is at least 0.1.

    Parameters
    ----------
    x : array_like of shape (n,)
        The sample, in any unit.
    weights : array_like of shape (n,), optional
        How many times each value counts. They need not be whole: see :ref:`stable-weights`.
    method : {"auto", "grid", "grid-2d", "mcculloch", "koutrouvelis"}
        "auto" maximises the likelihood by Newton's method, and "grid" by a contracting grid. "grid-2d" searches alpha
        and beta only, with the location and scale that match the quartiles. "mcculloch" (quantiles) and "koutrouvelis"
        (characteristic function) are quick estimators.
    fixed : dict, optional
        Parameters to hold at given values, such as `{"beta": 0}`.
    parameterization : {"S0", "S1"}
        The parameterization of the result, and of a fixed `loc`.
    resolution : float or "auto"
        The step of the grid that the values lie on, in their unit; 0 takes them as exact. "auto" finds the step, and
        uses it only where that changes the answer.
    rounding : {"auto", "nearest", "down", "up", "clock"}
        How the values were rounded; "clock" is for differences of two rounded time stamps. See
        :ref:`rounded-values`.

    Returns
    -------
    Fit
        Its `model` is a `Stable`. With "auto" and "grid", `stderr` has the standard errors from the observed
        information: 0 for a fixed parameter, and NaN for one on its bound, where that theory does not hold.

    Raises
    ------
    ValueError
        If the values are too few, constant or not finite, or a weight is negative.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import stoclib
    >>> law = stoclib.Stable(1.5, 0.5)
    >>> fit = stoclib.fit_stable(law.rvs(100_000, rng=0))
    >>> print(f"{fit.model.alpha:.1f} {fit.model.beta:.1f} {fit.stderr['alpha']:.3f}")
    1.5 0.5 0.005
    """
    return _empty_problem(method, fixed, parameterization, resolution, rounding).with_data(x, weights)


def fit_stable_many(
    samples: Iterable[ArrayLike],
    *,
    weights: Iterable[ArrayLike | None] | None = None,
    method: str = "auto",
    fixed: Mapping[str, float] | None = None,
    parameterization: str = "S0",
    resolution: float | str = "auto",
    rounding: str | None = "auto",
    executor: Any = None,
) -> list[Fit]:
    """Fit a stable law to each of many samples, in shared launches.

    Parameters
    ----------
    samples : sequence of array_like
        The samples, of any lengths.
    weights : sequence of array_like, optional
        The weights of each sample, or None for one that has none.
    method, fixed, parameterization, resolution, rounding
        As for `fit_stable`.
    executor : concurrent.futures.Executor, optional
        If given, its workers fit batches of the samples.

    Returns
    -------
    list of Fit
        The fit of each sample, in order.

    Raises
    ------
    ValueError
        If a sample cannot be fitted. The message names it.

    Warns
    -----
    FitWarning
        Once, to say how many fits have entries in their `warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> fits = stoclib.fit_stable_many(stoclib.Stable(1.5, 0).rvs((20, 2000), rng=0))
    >>> print(f"{np.mean([fit.model.alpha for fit in fits]):.1f}")
    1.5
    """
    template = _empty_problem(method, fixed, parameterization, resolution, rounding)
    named = named_samples(samples)
    all_weights = _weights_of_each([name for name, _ in named], weights)
    problems = [template.with_data(x, given, name) for (name, x), given in zip(named, all_weights, strict=True)]
    for problem in problems:
        problem.validate()
    fits = []
    for result in fit_all(problems, executor, Progress(False)):
        if isinstance(result, Exception):
            raise result
        fits.append(result)
    warn_of_many(fits)
    return fits


def _weights_of_each(names: list[str], weights: Any) -> list[Any]:
    """Return the weights of each of the samples with these `names`, which hold their indices or their keys."""
    if weights is None:
        return [None] * len(names)
    by_name = {} if isinstance(weights, str) or arrays.is_number(weights) else dict(named_samples(weights))
    if set(by_name) != set(names):
        raise ValueError(f"weights must have an entry for each of the {len(names)} samples, with the same keys if any")
    return [by_name[name] for name in names]


def _empty_problem(
    method: str, fixed: Mapping[str, float] | None, parameterization: str, resolution: float | str, rounding: str | None
) -> StableProblem:
    """Check the keyword arguments of a fit, and return a problem that has these settings and no values yet."""
    arrays.one_of(method, "method", METHODS)
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must map parameter names to values, not {fixed!r}")
    for name in fixed or {}:
        arrays.one_of(name, "a key of fixed", NAMES)
    held = {name: float(arrays.floats(value, name, 0)) for name, value in (fixed or {}).items()}
    Stable(**{"alpha": 2, "beta": 0, **held}, parameterization=parameterization)  # checks the values
    if held.get("alpha", 2) < MIN_ALPHA:
        raise ValueError(f"alpha must be at least {MIN_ALPHA} in a fit, but it is {held['alpha']}")
    request = Request.of(resolution, rounding)
    data = Weighted(np.empty(0))
    return StableProblem(data=data, request=request, method=method, fixed=held, parameterization=parameterization)
