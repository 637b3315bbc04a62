"""The search for the likeliest ER-CHMM of each structure: its starts, their race, and the real runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..fitting.checks import INTERRUPTED
from ..fitting.em.host import Start
from ..fitting.em.loop import completed, finalists, fit_em, ranked
from ..fitting.em.mixtures import Histogram
from ..fitting.em.space import EStep, Point
from ..fitting.em.structures import search
from ..fitting.options import Options
from ..fitting.race import Race, Variation
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.cluster import ClusterEvents, ClusterTrace
from ..hmm.events import Events
from ..hmm.trace import Trace
from ..runtime import target
from .erchmm_space import BranchSpace, problem
from .erlang_pass import family_of
from .variants import VariantTrace

_FIRST_ROUND = 8  # iterations
# The starts of a structure: so many, and more the more ways its orders can be arranged, up to a limit.
_FEWEST_STARTS = 4
_MOST_STARTS = 16
_FEWEST_STARTS_IN_A_SEARCH = 2
_MOST_STARTS_IN_A_SEARCH = 6
_HUGE_TRACE = 8_000_000  # gaps
_REHEARSED_PART = 25  # one in so many of those
_MOST_VARIED_STRUCTURES = 50
_VARIATIONS = 5
_PATIENCE = 2
_ROUNDS_OF_VARIATION = 5


class Gaps(NamedTuple):
    """Checked inter-arrival times, and the sets of orders to try."""

    events: Events
    structures: list[tuple[int, ...]]
    method: str
    partitions: int | None
    rule: str
    options: Options

    def search(self) -> list[Fit]:
        """Return the best fit of each structure."""
        if isinstance(self.events, ClusterEvents):
            return _fit_on_cluster(self.events, self.rule, self.options, self.structures)
        return search(
            partial(_fit, self.events, self.method, self.partitions, self.rule), self.structures, self.options
        )

    def starts(self, orders: tuple[int, ...]) -> list[Point]:
        """Return those of one structure."""
        if not self.options.starts(1):
            return _given_start(self.events, self.rule, self.options)
        return _starts(self.events, self.events.excerpt(gaps.EXCERPT), self.rule, self.options, [orders])

    def variations(self, orders: tuple[int, ...]) -> tuple[Variation, ...]:
        """Return the ways to vary the best of one structure."""
        return _variations(self.events.size, self.events.excerpt(gaps.EXCERPT), [orders], self.options)


def likeliest(events: Events, structures: Sequence[tuple[int, ...]], options: Options) -> list[Fit]:
    """Return the fit of each structure, unchecked, as a step of something larger."""
    return [completed(fit) for fit in _fit(events, "auto", None, "first", options, structures)]


def _fit(
    events: Events,
    method: str,
    partitions: int | None,
    rule: str,
    options: Options,
    structures: Sequence[tuple[int, ...]],
) -> list[Fit]:
    if method == "auto" or events.grid:  # the paper's algorithms are for exact values
        whole = _fused_problem(events, structures, partitions)
    else:
        whole = problem(events, cache(lambda family: VariantTrace(events, family, method, partitions)), target().dtype)
    if not options.starts(1):
        return fit_em(whole, _given_start(events, rule, options), options)
    if len(structures) > 1 and events.size > _HUGE_TRACE:
        return _fit_after_a_rehearsal(whole, events, rule, options, structures)
    excerpt = events.excerpt(gaps.EXCERPT)
    race = replace(_race(events, structures), problem=_fused_problem(excerpt, structures))
    race = replace(race, variations=_variations(events.size, excerpt, structures, options))
    return fit_em(whole, _starts(events, excerpt, rule, options, structures), options, race)


def _fit_after_a_rehearsal(
    whole: EStep, events: Events, rule: str, options: Options, structures: Sequence[tuple[int, ...]]
) -> list[Fit]:
    """A race on a few thousand gaps leaves most iterations still to be made. Those are made on a part first."""
    part = events.excerpt(events.size // _REHEARSED_PART)
    fits = _fit(part, "auto", None, rule, replace(options, callback=None), structures)
    best = ranked(fits, searched=False)
    if best.stop_reason == INTERRUPTED:
        fits = [best]
        options = replace(options, max_iter=0)
    starts: list[Start] = [
        (BranchSpace(tuple(fit.model.orders.tolist()), rule, events), fit.model._theta(events.unit), fit.n_params)
        for fit in fits
    ]
    fits = fit_em(whole, starts, options, replace(_race(events, structures), is_over=True))
    return [replace(fit, stop_reason=INTERRUPTED) for fit in fits] if best.stop_reason == INTERRUPTED else fits


def _fit_on_cluster(
    events: ClusterEvents, rule: str, options: Options, structures: Sequence[tuple[int, ...]]
) -> list[Fit]:
    """The race is many short passes over an excerpt, so one worker runs the whole of it."""
    trace = ClusterTrace(events, family_of(structures, events))
    whole = problem(events, lambda _: trace, trace.dtype)
    if not options.starts(1):
        return fit_em(whole, _given_start(events, rule, options), options)
    excerpt = events.excerpt(gaps.EXCERPT)
    if excerpt is events:  # a short trace is its own excerpt, and must be fetched whole
        excerpt = events.stretches([0], events.size)
    starts = _starts(events, excerpt, rule, options, structures)
    race = _race(events, structures)
    survivors = trace.on_a_worker(
        partial(_run_race, events.size, excerpt, starts, replace(options, callback=None), race)
    )
    return fit_em(whole, survivors, options, replace(race, is_over=True))


def _run_race(size: int, excerpt: Events, starts: list[Point], options: Options, race: Race) -> list[Start]:
    structures = [space.structure for space, _ in starts]
    race = replace(race, variations=_variations(size, excerpt, list(dict.fromkeys(structures)), options))
    return finalists(_fused_problem(excerpt, structures), starts, options, race)


def _fused_problem(events: Events, structures: Sequence[tuple[int, ...]], partitions: int | None = None) -> EStep:
    trace = Trace(events, family_of(structures, events), partitions, reals_per_event=1)
    return problem(events, lambda _: trace, trace.dtype)


def _race(events: Events, structures: Sequence[tuple[int, ...]]) -> Race:
    """An excerpt may misjudge the best start, so a lone structure takes two to the whole trace."""
    kept = 1 if len(structures) > 1 else 2
    return Race(first_round=_FIRST_ROUND, finalists=kept, abandon=events.size > 2 * gaps.EXCERPT)


def _variations(
    size: int, excerpt: Events, structures: Sequence[tuple[int, ...]], options: Options
) -> tuple[Variation, ...]:
    """The best of each structure meets starts from `mixtures.py`, and then itself with orders exchanged.

    In a search on a long trace, the many structures make up for each other.
    """
    is_short = size < 2 * gaps.EXCERPT
    is_search = len(structures) > 1
    if options.n_starts or options.start or max(map(len, structures)) < 2:
        return ()
    if is_search and not (is_short and len(structures) <= _MOST_VARIED_STRUCTURES):
        return ()
    times = gaps.typical_times(excerpt)
    if not times.any():
        return ()
    histogram = Histogram(times, np.ones(times.size))
    generators = {orders: options.generator(0, *orders) for orders in structures}
    suggestions = {
        orders: histogram.suggestions(orders, rng, is_short and not is_search) for orders, rng in generators.items()
    }

    def suggest(space: BranchSpace, _: Floats) -> Floats:
        return space.of_mixture(*next(suggestions[space.structure]))

    def exchange(space: BranchSpace, theta: Floats) -> Floats:
        return space.exchanged(theta, generators[space.structure])

    if is_search or not is_short:
        return (Variation(suggest, candidates=1, patience=1, rounds=1),)
    suggested = Variation(suggest, _VARIATIONS, _PATIENCE, _ROUNDS_OF_VARIATION)
    if len(set(structures[0])) == 1:
        return (suggested,)
    return suggested, Variation(exchange, _VARIATIONS, _PATIENCE, _ROUNDS_OF_VARIATION)


def _given_start(events: Events, rule: str, options: Options) -> list[Point]:
    if options.start is None:
        return []
    orders = tuple(options.start.orders.tolist())
    return [(BranchSpace(orders, rule, events), options.start._theta(events.unit))]


def _starts(
    events: Events, excerpt: Events, rule: str, options: Options, structures: Sequence[tuple[int, ...]]
) -> list[Point]:
    """Return the user's start, if any, and those made up from the excerpt, which keep its zeros."""
    starts = _given_start(events, rule, options)
    is_allowed = starts[0][1] > 0 if starts else True
    times = np.sort(gaps.typical_times(excerpt))
    for orders in structures:
        rng = options.generator(*orders)
        for number in range(options.starts(_default_starts(orders, is_searching=len(structures) > 1))):
            space = BranchSpace(orders, rule, events)
            theta = space.start(times, rng, is_first=number == 0) * is_allowed
            starts.append((space, space.project(theta)))
    return starts


def _default_starts(orders: tuple[int, ...], is_searching: bool) -> int:
    if len(orders) == 1:
        return 1
    arrangements = len(orders) * len(set(orders))
    if is_searching:
        return min(_FEWEST_STARTS_IN_A_SEARCH + arrangements // 2, _MOST_STARTS_IN_A_SEARCH)
    return min(_FEWEST_STARTS + arrangements, _MOST_STARTS)
