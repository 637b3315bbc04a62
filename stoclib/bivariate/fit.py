"""Fit a bivariate Markov chain to records of its observable state."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Ints
from ..chain import gaps
from ..chain.dwell import Rates, Records
from ..chain.dwell_fit import fit_dwells
from ..fitting.em import ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from .chain import BivariateChain, block_sizes, dwell_records, forbidden, joined, split
from .sampled import fit_sampled


def fit_bivariate(
    states: Any,
    durations: Any,
    hidden: Any = None,
    *,
    structure: str = "general",
    method: str = "em",
    interval: float | None = None,
    **em: Unpack[EMKeywords],
) -> Fit:
    """Fit a bivariate chain: `states[k]` lasted `durations[k]`. Both may be lists of records.

    The last dwell of a record is cut off by its end, and rows that repeat a state are one dwell. `hidden` is
    the number of hidden states: one integer, or one per observable state. `structure` is "general", or "mmmp",
    where the hidden process is a Markov chain of its own that never jumps with the observable one.
    `method` is "em", which is exact, or "sampled", Baum's algorithm on samples `interval` apart.
    For the other keywords see `docs/fitting.md`.
    """
    options = Options.of(em, BivariateChain)
    arrays.one_of(structure, "structure", ("general", "mmmp"))
    arrays.one_of(method, "method", ("em", "sampled"))
    if (method == "sampled") != (interval is not None) or (method, structure) == ("sampled", "mmmp"):
        raise ValueError("method='sampled' needs an interval, which no other method takes, and cannot keep a structure")
    start: BivariateChain | None = options.start
    if start is None and hidden is None:
        raise ValueError("give hidden or start")
    known = start._sizes.size if start else np.size(hidden) if np.ndim(hidden) else 0
    records, paths = dwell_records(states, durations, known or _limits.OBSERVABLE_STATES)
    sizes = block_sizes(start._sizes if start and hidden is None else hidden, _checked_states(records, paths, known))
    if start and not np.array_equal(sizes, start._sizes):
        raise ValueError(f"hidden is {hidden!r}, but start has {start.hidden!r}")
    real = np.arange(sizes.max()) < sizes[:, None]
    openings = np.bincount([path[0] for path in paths], minlength=sizes.size) / len(paths)

    def build(rates: Rates) -> BivariateChain:
        generator = _markov.with_diagonal(joined(rates, sizes))
        return BivariateChain(generator, start.hidden if start else hidden, (rates.initial * openings[:, None])[real])

    given = start._rates() if start else None
    allowed = _allowed(sizes, structure, given)
    if interval is not None:
        step = arrays.floats(interval, "interval", 0)
        arrays.positive(step, "interval")
        start = (
            start
            or fit_dwells(records, allowed, False, build, replace(options, max_iter=0, callback=None), None)[0].model
        )
        return fit_sampled(paths, records.events.times, float(step), start, build, options)
    fits = fit_dwells(records, allowed, structure == "mmmp", build, options, given)
    if given and not fits:
        raise forbidden(records, paths, given, "start")
    return ranked(fits, searched=False)


def _checked_states(records: Records, paths: list[Ints], known: int) -> int:
    """Refuse records that cannot be fitted, and return the number of observable states."""
    events = records.events
    if events.zeros:  # only a whole dwell of no length, and not the last, makes the likelihood unbounded
        heads = [np.flatnonzero(np.diff(path, prepend=-1)) for path in paths]
        events.zeros = sum(
            int(np.count_nonzero(np.add.reduceat(t, at)[:-1] == 0)) for t, at in zip(events.times, heads, strict=True)
        )
    gaps.check_fittable(events, "durations")
    seen = np.bincount(records.pairs[:, 0], minlength=max(known, 2))
    if not seen.all():
        missing = int(seen.argmin())
        beyond = next(
            (
                f"; row {np.argmax(p > missing)} has state {p[np.argmax(p > missing)]}"
                for p in paths
                if p.max() > missing
            ),
            "",
        )
        raise ValueError(
            f"state {missing} is never seen in any row: states must be numbered from 0 to {seen.size - 1}{beyond}"
        )
    return seen.size


def _allowed(sizes: Ints, structure: str, start: Rates | None) -> Rates:
    """Return the rates that may be non-zero."""
    total, size = int(sizes.sum()), int(sizes.max())
    everything = split(1 - np.eye(total), np.ones(total), sizes)
    if structure == "general":
        return start or everything
    if sizes.min() != size:
        raise ValueError("an MMMP has one hidden chain, so hidden must be the same for every observable state")
    if start and (
        (start.jumps * (1 - np.eye(size))).any() or not np.allclose(start.hidden, start.hidden[0], rtol=1e-9, atol=0)
    ):
        raise ValueError("start is not an MMMP: its diagonal blocks must have equal rates, and the others be diagonal")
    return start or everything._replace(jumps=everything.jumps * np.eye(size))
