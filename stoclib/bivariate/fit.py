"""Fit a bivariate Markov chain to records of its observable state."""

from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import FitProblem, fitter
from ..fitting.replicates import pair
from ..fitting.result import Fit
from .blocks import block_sizes
from .chain import BivariateChain
from .missed import checked_dead_time
from .missed_problem import MissedDwellsProblem
from .observations import dwell_records
from .problem import ExactRecordsProblem


@fitter(data_arguments=2)
def fit_bivariate(
    states: Any,
    durations: Any,
    hidden: Any = None,
    *,
    structure: str = "general",
    method: str = "em",
    interval: float | None = None,
    dead_time: float | None = None,
    complete: bool = False,
    **em: Unpack[EMKeywords],
) -> FitProblem:
    """Fit a bivariate Markov chain to records of its observable state, by maximum likelihood.

    Parameters
    ----------
    states : array_like of int, of shape (n,), or list of them
        The observable state of each row, from 0 up. Rows that repeat a state are one dwell. A list holds independent
        records.
    durations : array_like, like `states`
        How long each row lasted, in the unit of the rates.
    hidden : int or sequence of int, optional
        The number of hidden states: one number for all observable states, or one for each. It may be left out with a
        `start`.
    structure : {"general", "mmmp", "reversible"}
        In an MMMP the hidden process is a Markov chain of its own, which never jumps with the observable one. A
        reversible chain is in detailed balance. For any other pattern, give a `start` with zeros.
    method : {"em", "sampled"}
        "em" is for records in which every jump was seen. "sampled" is for filmed ones, whose dwells are whole frames
        of length `interval`. Any other record it samples first, and fits by Baum's algorithm.
    interval : float, optional
        The time between samples, for "sampled".
    dead_time : float, optional
        Dwells shorter than this were missed, and their time was added to the surrounding dwell. This requires two
        observable states.
    complete : bool
        Whether the last dwell of each record ended in a jump. By default it was right-censored.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is a `BivariateChain`.

    Raises
    ------
    ValueError
        If a state is never seen, a duration is negative or under `dead_time`, or `start` forbids the record.

    Warns
    -----
    FitWarning
        If the dwells are whole frames, stop at a greatest value, or stop at a least one above any `dead_time`; or
        for another of the :ref:`causes <warnings>`.

    Examples
    --------
    >>> import stoclib
    >>> channel = stoclib.BivariateChain([[-1000, 1000], [15_000, -15_000]], hidden=1)
    >>> record = channel.simulate(50_000, rng=0, dead_time=30e-6)
    >>> stoclib.fit_bivariate(*record, hidden=1, dead_time=30e-6).model.generator.round(-3)
    array([[ -1000.,   1000.],
           [ 15000., -15000.]])
    """
    options = Options.of(em, BivariateChain)
    complete = arrays.flag(complete, "complete")
    step = _checked_step(structure, method, interval, complete or dead_time is not None)
    start: BivariateChain | None = options.start
    if start is None and hidden is None:
        raise ValueError("give hidden or start")
    given_sizes = start._sizes if start else hidden
    known = int(np.size(given_sizes)) if np.ndim(given_sizes) else 0  # observable states, or 0 if the data must tell
    records, paths = dwell_records(states, durations, known or _limits.OBSERVABLE_STATES, complete=complete)
    count = known or max(int(records.pairs[:, 0].max(initial=0)) + 1, 2)
    if complete and count == 2 and not known:  # with two states, the target of each last jump is known
        records, paths = dwell_records(paths, records.events.times, count, complete=True)
    sizes = block_sizes(start._sizes if start and hidden is None else hidden, count)
    if start and not np.array_equal(sizes, start._sizes):
        raise ValueError(f"hidden is {hidden!r}, but start has {start.hidden!r}")
    return _problem(
        checked_dead_time(dead_time, count),
        step,
        checked_records=records,
        paths=paths,
        sizes=sizes,
        hidden=start.hidden if start else hidden,
        structure=structure,
        complete=complete,
        options=options,
    )


class BivariateProblem(FitProblem):
    """The family's entry in the registry. `of` chooses the problem that matches how the records were observed."""

    arguments_beside_data = ("dead_time",)

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> FitProblem:
        settings = {**(fit.settings or {}), **beside_data}
        states, durations = pair(data, "(states, durations)")
        sizes = fit.model._sizes
        complete = settings.get("complete", False)
        records, paths = dwell_records(states, durations, sizes.size, complete=complete)
        return _problem(
            checked_dead_time(settings.get("dead_time"), sizes.size),
            settings.get("interval"),
            checked_records=records,
            paths=paths,
            sizes=sizes,
            hidden=fit.model.hidden,
            complete=complete,
        )


def _problem(dead_time: float, interval: float | None, **fields: Any) -> FitProblem:
    """Return the problem for records with a dead time, for sampled records, or for exact ones."""
    if dead_time:
        return MissedDwellsProblem(dead_time=dead_time, **fields)
    if interval is None:
        return ExactRecordsProblem(**fields)
    from .filmed import FilmedProblem  # these need SciPy, which takes longer to load than a small fit takes
    from .sampled import SampledProblem

    problem = SampledProblem(interval=interval, **fields)
    return FilmedProblem(interval=interval, **fields) if problem.is_filmed else problem


def _checked_step(structure: str, method: str, interval: float | None, is_special_record: bool) -> float | None:
    """Check the structure and the method, and return the time between the samples, if there are any."""
    arrays.one_of(structure, "structure", ("general", "mmmp", "reversible"))
    arrays.one_of(method, "method", ("em", "sampled"))
    is_sampled = method == "sampled"
    if is_sampled != (interval is not None) or (is_sampled and structure != "general"):
        raise ValueError("method='sampled' needs an interval, which no other method takes, and cannot keep a structure")
    if not is_sampled:
        return None
    if is_special_record:
        raise ValueError("method='sampled' takes neither dead_time nor complete")
    return arrays.positive_number(interval, "interval")
