"""Fit general MAPs, MMPPs and BMAPs."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..fitting.em.loop import completed, ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from ..fitting.rounding.detection import Request
from ..fitting.task import Task
from ..hmm import gaps
from ..hmm.dwell import Rates, Records, first_impossible
from ..hmm.dwell_fit import Dwells
from ..hmm.events import Events
from ..numerics import markov
from .checks import reviewed
from .counts.data import Counts
from .map import BMAP, MAP, batch_records


def fit_map(
    x: Any,
    states: int | None = None,
    *,
    structure: str = "general",
    resolution: float | str = "auto",
    rounding: str | None = "auto",
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit a Markov arrival process by maximum likelihood.

    Parameters
    ----------
    x : array_like of shape (n,), list of them, or Counts
        The times between arrivals, in any unit. A list holds independent traces.
    states : int, optional
        How many. It may be left out with a `start`.
    structure : {"general", "mmpp"}
        In an MMPP, an arrival never changes the state.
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
    return map_task(x, states, structure, resolution, rounding, em).run()


def map_task(
    x: Any, states: int | None, structure: str, resolution: float | str, rounding: str | None, em: EMKeywords
) -> Task:
    """Check the arguments of `fit_map`."""
    options = Options.of(em, MAP)
    arrays.one_of(structure, "structure", ("general", "mmpp"))
    size = _size(states, options.start)
    if structure == "mmpp" and options.start is not None:
        arrivals = options.start.D1
        arrays.require(markov.off_diagonal(arrivals) == 0, arrivals, "D1", "diagonal in the start of an MMPP")
    jumps = np.eye(size) if structure == "mmpp" else np.ones((size, size))
    request = Request.of(resolution, rounding, as_given=not options.tol)
    if isinstance(x, Counts):
        from .counts import fit as of_counts  # which needs SciPy, and that takes longer to load than gaps to fit

        if resolution not in ("auto", 0) or rounding not in ("auto", None):
            raise ValueError("resolution and rounding are for gaps: Counts are exact")
        return of_counts.task(x, _allowed(jumps[None], options), _as_map, options)
    return _task(Records.of(Events.checked(x).on_grid(request)), jumps[None], _as_map, options)


def fit_bmap(x: Any, sizes: Any, states: int | None = None, **em: Unpack[EMKeywords]) -> Fit:
    """Fit a batch Markov arrival process by maximum likelihood.

    Parameters
    ----------
    x : array_like of shape (n,), or list of them
        The times between batches, in any unit.
    sizes : array_like of int, like `x`
        `sizes[k]` arrivals end the time `x[k]`.
    states : int, optional
        How many. It may be left out with a `start`.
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
    return bmap_task(x, sizes, states, em).run()


def bmap_task(x: Any, sizes: Any, states: int | None, em: EMKeywords) -> Task:
    """Check the arguments of `fit_bmap`."""
    options = Options.of(em, BMAP)
    size = _size(states, options.start)
    records = batch_records(x, sizes)
    seen = np.bincount(records.pairs[:, 1]) > 0
    if options.start is not None and seen.size >= len(options.start.D):
        raise ValueError(
            f"sizes has a batch of {seen.size}, but the largest that start allows is {len(options.start.D) - 1}"
        )
    return _task(records, seen[:, None, None] * np.ones((size, size)), _as_bmap, options)


def likeliest_mmpp(data: Counts, states: int, options: Options) -> MAP:
    """Return the stationary MMPP of some counts, unchecked, as a step of something larger."""
    from .counts import fit as of_counts

    fits = of_counts.Intervals(data, _allowed(np.eye(states)[None], options), _as_map, options).search()
    model = completed(ranked(fits, searched=False)).model
    return MAP(model.D0, model.D1)


def _size(states: int | None, start: MAP | BMAP | None) -> int:
    if start is None and states is None:
        raise ValueError("give states or start")
    if start is not None and states not in (None, start.initial.size):
        raise ValueError(f"states is {states}, but start has {start.initial.size}")
    return arrays.count(states if start is None else start.initial.size, "states", 1, _limits.HIDDEN_STATES)


def _matrices(rates: Rates) -> Floats:
    hidden = markov.with_diagonal(rates.hidden[0], rates.jumps[0].sum(axis=(0, 2)))
    return np.concatenate([hidden[None], rates.jumps[0]])


def _as_map(rates: Rates) -> MAP:
    d0, d1 = _matrices(rates)
    return MAP(d0, d1, rates.initial[0])


def _as_bmap(rates: Rates) -> BMAP:
    return BMAP(_matrices(rates), rates.initial[0])


def _allowed(jumps: Floats, options: Options) -> Rates:
    """Return rates that are non-zero where a fit's may be."""
    if options.start is not None:
        start: Rates = options.start._rates()
        return start
    size = jumps.shape[-1]
    return Rates(np.ones((1, size)), 1 - np.eye(size)[None], jumps[None])


def _task(records: Records, jumps: Floats, build: Callable[[Rates], Any], options: Options) -> Task:
    gaps.check_fittable(records.given)
    start = None if options.start is None else options.start._rates()

    def finish(fits: list[Fit]) -> Fit:
        if start and not fits:
            trace, row = first_impossible(records, start)
            place = f"x[{trace}][{row}]" if len(records.events.times) > 1 else f"x[{row}]"
            raise ValueError(f"the zeros of start forbid the arrival at {place}")
        return reviewed(ranked(fits, searched=False), records.given, options)

    return Task(Dwells(records, _allowed(jumps, options), False, build, options, start), finish)
