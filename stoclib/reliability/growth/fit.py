"""Fit software reliability models to a log of faults."""

from collections.abc import Iterable
from typing import Unpack

from numpy.typing import ArrayLike

from ... import _arrays as arrays
from ...fitting.options import EMKeywords, Options
from ...fitting.problem import fitter
from .fault_log import FaultLog
from .problem import CLASSIC_MODELS, CLASSIC_TOLERANCE, SEARCH_TOLERANCE, SEARCHED_MODELS, GrowthProblem
from .software import SoftwareReliability

MODELS = (*SEARCHED_MODELS, *CLASSIC_MODELS, "auto")


@fitter(data_arguments=2)
def fit_software_reliability(
    times: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    end: float | None = None,
    model: str = "cf1",
    phases: int | Iterable[int] | None = None,
    **em: Unpack[EMKeywords],
) -> GrowthProblem:
    """Fit a software reliability model to a fault log, by maximum likelihood.

    Parameters
    ----------
    times : array_like of shape (n,)
        The ends of the test periods; or, without `counts`, the failure times. Testing began at 0.
    counts : array_like of int, of shape (n,), optional
        The faults found in each period. NaN marks a period whose count is unknown, which is left out of the likelihood.
    end : float, optional
        When observation ended; by default, the last of `times`.
    model : str
        "cf1" or "hyper-erlang"; one of the twelve classic models of :doc:`/software-reliability`; or "auto", which
        fits all twelve and ranks them by AIC in `candidates`.
    phases : int or range, optional
        The number of phases of a phase-type model. Given a range, the number with the lowest AIC is chosen. The
        default is 1 to 10.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `SoftwareReliability`. `n_params` counts every free parameter, including the total number of
        faults: 2n for a CF1 of n phases. `mse` is the mean squared difference between the mean value function and the
        cumulative counts, both without the unknown periods.

    Raises
    ------
    ValueError
        If the times do not ascend, a count is negative, or there is no fault.

    Warns
    -----
    FitWarning
        If the log does not determine the total number of faults, or for one of the other :ref:`causes <warnings>`.

    Examples
    --------
    >>> import stoclib
    >>> faults = [4, 9, 15, 22, 25, 21, 18, 12, 9, 7, 4, 3, 2, 1, 1]
    >>> fit = stoclib.fit_software_reliability(range(1, 16), faults, model="gamma")
    >>> print(f"{fit.model.residual_faults(15):.1f}")
    1.7
    """
    arrays.one_of(model, "model", MODELS)
    tolerance = SEARCH_TOLERANCE if model in SEARCHED_MODELS else CLASSIC_TOLERANCE
    options = Options.of(em, SoftwareReliability, tol=tolerance)
    log = FaultLog.of(times, counts, end)
    if model not in (*SEARCHED_MODELS, "hyperexponential", "hypoexponential") and phases not in (None, 1):
        raise ValueError(f"phases cannot go with model={model!r}")
    return GrowthProblem(log=log, name=model, phases=phases, options=options)
