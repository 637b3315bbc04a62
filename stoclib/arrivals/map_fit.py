"""Fit general MAPs, MMPPs and BMAPs."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats
from ..chain import gaps
from ..chain.dwell import Rates, Records, first_impossible
from ..chain.dwell_fit import fit_dwells
from ..chain.events import Events
from ..coarse.detection import Request
from ..fitting.em import ranked
from ..fitting.options import EMKeywords, Options
from ..fitting.result import Fit
from .checks import reviewed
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
    """Fit a MAP with `states` states to inter-arrival times, or to a list of independent traces.

    `structure` is "general", or "mmpp", in which an arrival never changes the state. For `resolution`,
    `rounding` and the other keywords see `docs/fitting.md`.
    """
    options = Options.of(em, MAP)
    arrays.one_of(structure, "structure", ("general", "mmpp"))
    size = _size(states, options.start)
    if structure == "mmpp" and options.start is not None:
        arrivals = options.start.D1
        arrays.require(_markov.off_diagonal(arrivals) == 0, arrivals, "D1", "diagonal in the start of an MMPP")
    jumps = np.eye(size) if structure == "mmpp" else np.ones((size, size))
    events = Events.checked(x).on_grid(Request.of(resolution, rounding, as_given=not options.tol))
    return _fit(Records.of(events), jumps[None], lambda d, initial: MAP(d[0], d[1], initial), options)


def fit_bmap(x: Any, sizes: Any, states: int | None = None, **em: Unpack[EMKeywords]) -> Fit:
    """Fit a BMAP: a batch of `sizes[k]` arrivals ends the inter-arrival time `x[k]`. Both may be lists of traces."""
    options = Options.of(em, BMAP)
    size = _size(states, options.start)
    records = batch_records(x, sizes)
    seen = np.bincount(records.pairs[:, 1]) > 0
    if options.start is not None and seen.size >= len(options.start.D):
        raise ValueError(
            f"sizes has a batch of {seen.size}, but the largest that start allows is {len(options.start.D) - 1}"
        )
    return _fit(records, seen[:, None, None] * np.ones((size, size)), BMAP, options)


def _size(states: int | None, start: MAP | BMAP | None) -> int:
    if start is None and states is None:
        raise ValueError("give states or start")
    if start is not None and states not in (None, start.initial.size):
        raise ValueError(f"states is {states}, but start has {start.initial.size}")
    return arrays.count(states if start is None else start.initial.size, "states", 1, _limits.HIDDEN_STATES)


def _fit(records: Records, jumps: Floats, model: Callable[[Floats, Floats], Any], options: Options) -> Fit:
    gaps.check_fittable(records.given)
    size = jumps.shape[-1]
    start = None if options.start is None else options.start._rates()

    def build(rates: Rates) -> Any:
        hidden = _markov.with_diagonal(rates.hidden[0], rates.jumps[0].sum(axis=(0, 2)))
        return model(np.concatenate([hidden[None], rates.jumps[0]]), rates.initial[0])

    allowed = start or Rates(np.ones((1, size)), 1 - np.eye(size)[None], jumps[None])
    fits = fit_dwells(records, allowed, False, build, options, start)
    if start and not fits:
        trace, row = first_impossible(records, start)
        place = f"x[{trace}][{row}]" if len(records.events.times) > 1 else f"x[{row}]"
        raise ValueError(f"the zeros of start forbid the arrival at {place}")
    return reviewed(ranked(fits, searched=False), records.given, options)
