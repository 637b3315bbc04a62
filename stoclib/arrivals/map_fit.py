"""Fit general MAPs, MMPPs and BMAPs."""

from typing import Any, Unpack

from .. import _arrays as arrays
from .. import _limits
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import FitProblem, fitter
from ..fitting.rounding.detection import Request
from ..hmm.events import Events
from ..numerics import markov
from .counts.data import Counts
from .map import BMAP, MAP
from .map_problem import BMAPProblem, MAPProblem


@fitter()
def fit_map(
    x: Any,
    states: int | None = None,
    *,
    structure: str = "general",
    resolution: float | str = "auto",
    rounding: str | None = "auto",
    **em: Unpack[EMKeywords],
) -> FitProblem:
    """Fit a Markov arrival process by maximum likelihood.

    Parameters
    ----------
    x : array_like of shape (n,), list of them, or Counts
        The times between arrivals, in any unit. A list holds independent traces.
    states : int, optional
        The number of states. It may be left out with a `start`.
    structure : {"general", "mmpp"}
        In an MMPP, an arrival never changes the state.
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
        Its `model` is a `MAP`.

    Raises
    ------
    ValueError
        If `x` is empty, negative or not finite, or the model is past the :ref:`limits <limits>`.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> process = stoclib.MAP([[-1.1, 0.1], [0.2, -10.2]], [[1, 0], [0, 10]])
    >>> fit = stoclib.fit_map(process.rvs(10_000, rng=0), 2, structure="mmpp")
    >>> np.sort(fit.model.D1.diagonal()).round()
    array([ 1., 10.])
    """
    options = Options.of(em, MAP)
    arrays.one_of(structure, "structure", ("general", "mmpp"))
    size = _state_count(states, options.start)
    if structure == "mmpp" and options.start is not None:
        arrivals = options.start.D1
        arrays.require(markov.off_diagonal(arrivals) == 0, arrivals, "D1", "diagonal in the start of an MMPP")
    request = Request.of(resolution, rounding, as_given=not options.tol)
    is_mmpp = structure == "mmpp"
    if not isinstance(x, Counts):
        events = Events.checked(x).on_grid(request)
        return MAPProblem(events=events, request=request, states=size, is_mmpp=is_mmpp, options=options)
    from .counts.problem import CountsProblem  # imported late: loading SciPy takes longer than a fit to gaps

    if resolution not in ("auto", 0) or rounding not in ("auto", None):
        raise ValueError("resolution and rounding are for gaps: Counts are exact")
    return CountsProblem(data=x, states=size, is_mmpp=is_mmpp, options=options)


@fitter(data_arguments=2)
def fit_bmap(x: Any, sizes: Any, states: int | None = None, **em: Unpack[EMKeywords]) -> FitProblem:
    """Fit a batch Markov arrival process by maximum likelihood.

    Parameters
    ----------
    x : array_like of shape (n,), or list of them
        The times between batches, in any unit.
    sizes : array_like of int, like `x`
        `sizes[k]` is the number of arrivals in the batch that ends the time `x[k]`.
    states : int, optional
        The number of states. It may be left out with a `start`.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `BMAP`.

    Raises
    ------
    ValueError
        If a time is negative or not finite, a size is not from 1 to 64, or their lengths differ.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> process = stoclib.BMAP([[[-3]], [[2]], [[1]]])
    >>> fit = stoclib.fit_bmap(*process.rvs(20_000, rng=0), states=1)
    >>> np.ravel(fit.model.D).round(1)
    array([-3.,  2.,  1.])
    """
    options = Options.of(em, BMAP)
    return BMAPProblem.checked(x, sizes, states=_state_count(states, options.start), options=options)


def _state_count(states: int | None, start: MAP | BMAP | None) -> int:
    if start is None and states is None:
        raise ValueError("give states or start")
    if start is not None and states not in (None, start.initial.size):
        raise ValueError(f"states is {states}, but start has {start.initial.size}")
    return arrays.count(states if start is None else start.initial.size, "states", 1, _limits.HIDDEN_STATES)
