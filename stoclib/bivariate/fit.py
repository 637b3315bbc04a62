"""Fit a bivariate Markov chain to records of its observable state."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Ints
from ..fitting import checks
from ..fitting.em.loop import ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from ..fitting.task import Task
from ..hmm import gaps
from ..hmm.dwell import Rates, Records
from ..hmm.dwell_fit import Dwells
from ..numerics import markov
from .blocks import block_sizes, joined, split, unpadded
from .chain import BivariateChain
from .checks import sharp_stop, stationarity, unseen_rates
from .mechanisms import Missed, Reversible
from .missed import checked_dead_time
from .observations import all_dwells, apparent_events, dwell_records, dwells, forbidden
from .reversible import Links

_EQUAL_RATES = 1e-9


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
) -> Fit:
    """Fit a bivariate Markov chain to records of its observable state, by maximum likelihood.

    Parameters
    ----------
    states : array_like of int, of shape (n,), or list of them
        The observable state of each row, from 0 up. Rows that repeat a state are one dwell. A list holds independent
        records.
    durations : array_like, like `states`
        How long each row lasted, in the unit of the rates.
    hidden : int or sequence of int, optional
        The hidden states: one number for all, or one for each observable state. It may be left out with a `start`.
    structure : {"general", "mmmp", "reversible"}
        In an MMMP the hidden process is a Markov chain of its own, which never jumps with the observable one. A
        reversible chain is in detailed balance. For any other pattern, give a `start` with zeros.
    method : {"em", "sampled"}
        "em" is exact. "sampled" is Baum's algorithm on samples `interval` apart.
    interval : float, optional
        For "sampled".
    dead_time : float, optional
        Dwells shorter than this were not seen, and their time went to the dwell around them. It needs two observable
        states.
    complete : bool
        Whether the last dwell of each record ended in a jump. By default it was cut off.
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
        If the dwells stop sharply and no `dead_time` is given, or for another of the :ref:`causes <warnings>`.

    Examples
    --------
    >>> import stoclib
    >>> channel = stoclib.BivariateChain([[-1000, 1000], [15_000, -15_000]], hidden=1)
    >>> record = channel.simulate(50_000, rng=0, dead_time=30e-6)
    >>> stoclib.fit_bivariate(*record, hidden=1, dead_time=30e-6).model.generator.round(-3)
    array([[ -1000.,   1000.],
           [ 15000., -15000.]])
    """
    return task(states, durations, hidden, structure, method, interval, dead_time, complete, em).run()


def task(
    states: Any,
    durations: Any,
    hidden: Any,
    structure: str,
    method: str,
    interval: float | None,
    dead_time: float | None,
    complete: bool,
    em: EMKeywords,
) -> Task:
    """Check the arguments of `fit_bivariate`."""
    options = Options.of(em, BivariateChain)
    complete = arrays.flag(complete, "complete")
    step = _checked_step(structure, method, interval, complete or dead_time is not None)
    start: BivariateChain | None = options.start
    if start is None and hidden is None:
        raise ValueError("give hidden or start")
    known = _known_states(start, hidden)
    records, paths = dwell_records(states, durations, known or _limits.OBSERVABLE_STATES)
    sizes = block_sizes(start._sizes if start and hidden is None else hidden, _checked_states(records, paths, known))
    dead_time = checked_dead_time(dead_time, sizes.size)
    if complete:
        records, _ = dwell_records(states, durations, sizes.size, complete=True)
    if start and not np.array_equal(sizes, start._sizes):
        raise ValueError(f"hidden is {hidden!r}, but start has {start.hidden!r}")
    openings = np.bincount([path[0] for path in paths], minlength=sizes.size) / len(paths)

    def build(rates: Rates) -> BivariateChain:
        generator = markov.with_diagonal(joined(rates, sizes))
        initial = (rates.initial * openings[:, None])[unpadded(sizes)]
        return BivariateChain(generator, start.hidden if start else hidden, None if dead_time else initial)

    given = start._rates() if start else None
    common = records, _allowed(sizes, structure, given), structure == "mmmp", build, options, given
    exact = Dwells(*common)
    is_balanced = structure == "reversible" and Links(exact.pattern).cycles > 0
    if dead_time:
        events = apparent_events(states, durations, dead_time, complete)
        events.unit = records.events.unit
        exact = Missed(*common, events, dead_time, is_balanced)
    elif is_balanced:
        exact = Reversible(*common)
    settings = _settings(structure, method, step, dead_time, complete)

    def finish(fits: list[Fit]) -> Fit:
        if given and not fits and not dead_time:
            raise forbidden(records, paths, given, "start")
        fit = replace(ranked(fits, searched=False), settings=settings)
        messages = [] if dead_time else gaps.zeros(records.events, "durations")
        if checks.is_finished(fit, options):
            messages += checks.convergence(fit) + _problems(fit.model, records, paths, dead_time, complete)
        return checks.announced(fit, messages)

    return Task(exact if step is None else _Sampled(exact, paths, step), finish)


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


def _settings(
    structure: str, method: str, step: float | None, dead_time: float, complete: bool
) -> dict[str, Any] | None:
    """Return what a refit needs. A plain fit has none, so that the first format can save it."""
    if (structure, method, dead_time, complete) == ("general", "em", 0, False):
        return None
    settings: dict[str, Any] = {"structure": structure, "method": method, "interval": step}
    if dead_time:
        settings["dead_time"] = dead_time
    if complete:
        settings["complete"] = True
    return settings


class _Sampled(NamedTuple):
    """The same records, as samples `step` apart."""

    exact: Dwells
    paths: list[Ints]
    step: float

    def search(self) -> list[Fit]:
        from .sampled import fit_sampled  # which needs SciPy, and that takes longer to load than a record to fit

        exact = self.exact
        start = exact.options.start
        if start is None:
            only_starts = replace(exact.options, max_iter=0, callback=None)
            start = replace(exact, options=only_starts).search()[0].model
        return [fit_sampled(self.paths, exact.records.events.times, self.step, start, exact.build, exact.options)]


def _problems(
    model: BivariateChain, records: Records, paths: list[Ints], dead_time: float, complete: bool
) -> list[str]:
    if dead_time:
        return unseen_rates(model, dead_time)
    states, lengths, is_complete = all_dwells(paths, records.events.times, complete)
    return sharp_stop(states[is_complete], lengths[is_complete]) + stationarity(model, states, lengths, is_complete)


def _known_states(start: BivariateChain | None, hidden: Any) -> int:
    """Return the number of observable states, or 0 if the data must tell."""
    if start:
        return int(start._sizes.size)
    return int(np.size(hidden)) if np.ndim(hidden) else 0


def _checked_states(records: Records, paths: list[Ints], known: int) -> int:
    """Refuse records that cannot be fitted, and return the number of observable states."""
    events = records.events
    if events.zeros:  # only a whole dwell of no length, and not the last, makes the likelihood unbounded
        lengths = [dwells(path, times)[1] for path, times in zip(paths, events.times, strict=True)]
        events.zeros = sum(int(np.count_nonzero(own[:-1] == 0)) for own in lengths)
    gaps.check_fittable(events, "durations")
    seen = np.bincount(records.pairs[:, 0], minlength=max(known, 2))
    if seen.all():
        return seen.size

    missing = int(seen.argmin())
    message = f"state {missing} is never seen in any row: states must be numbered from 0 to {seen.size - 1}"
    for path in paths:
        if path.max() > missing:
            row = np.argmax(path > missing)
            raise ValueError(f"{message}; row {row} has state {path[row]}")
    raise ValueError(message)


def _allowed(sizes: Ints, structure: str, start: Rates | None) -> Rates:
    """Return the rates that may be non-zero."""
    total = int(sizes.sum())
    everything = split(1 - np.eye(total), np.ones(total), sizes)
    if structure == "reversible" and start is not None:
        is_linked = joined(start, sizes) > 0
        for source, goal in np.argwhere(is_linked & ~is_linked.T).tolist():
            raise ValueError(
                f"start is not reversible: it has a rate from joint state {source} to {goal}, but none back"
            )
    if structure != "mmmp":
        return start or everything
    if sizes.min() != sizes.max():
        raise ValueError("an MMMP has one hidden chain, so hidden must be the same for every observable state")
    if start is None:
        return everything._replace(jumps=everything.jumps * np.eye(sizes[0]))
    jumps_together = markov.off_diagonal(start.jumps).any()
    if jumps_together or not np.allclose(start.hidden, start.hidden[0], rtol=_EQUAL_RATES, atol=0):
        raise ValueError("start is not an MMMP: its diagonal blocks must have equal rates, and the others be diagonal")
    return start
