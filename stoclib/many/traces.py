"""Hidden chains for the shared search: the host half of `cl/hmm/traces.cl`."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..arrivals.erchmm_search import Gaps
from ..fitting.em.graphs import Graph
from ..fitting.em.lane_search import Entrant, in_turn
from ..fitting.em.lanes import LaneData, LaneLayout
from ..hmm.cluster import ClusterEvents
from ..hmm.dwell_fit import Dwells
from ..hmm.dwell_lanes import layout_of
from ..hmm.events import Events
from ..numerics.exponentials import NO_LOG
from ..runtime import Target, plan

_WITHIN_A_RECORD = -1.0  # in place of an opening
_MOST_EVENTS = 100_000  # the planner has the last word, but a longer trace is not worth copying to ask it
_MOST_BRANCHES = 10
_NANOSECONDS_PER_BRANCH = 5.0  # of an event


def of_gaps(subject: Gaps) -> list[Entrant] | None:
    """Return one for each set of orders, or None if the kernel cannot take these data or these models."""
    events = subject.events
    is_usual = subject.method == "auto" and subject.partitions is None and subject.rule == "first"
    if not (is_usual and _is_plain(events) and max(map(len, subject.structures)) <= _MOST_BRANCHES):
        return None
    times = np.concatenate(events.times, dtype=float) / events.unit
    logs = np.log(times, out=np.full(times.size, NO_LOG), where=times > 0)
    sample = _sample(events, times, np.zeros(times.size, int), logs)
    offset = -events.size * math.log(events.unit)
    entrants = []
    for orders in subject.structures:
        spaces, starts = zip(*subject.starts(orders), strict=True)
        vary = in_turn(subject.variations(orders), spaces[0])
        entrants.append(Entrant(_layout_of_branches(orders), sample, spaces[0], list(starts), vary, offset))
    return entrants


def of_dwells(subject: Dwells) -> list[Entrant] | None:
    """Return the one in a list, or None if the kernel cannot take these data or this model."""
    records = subject.records
    if not (subject.suits_lanes and _is_plain(records.given)):
        return None
    layout = layout_of(subject.pattern, is_taped=False)
    if layout is None:
        return None
    spaces, starts = zip(*subject.starts(), strict=True)
    vary = partial(subject.vary, spaces[0]) if subject.is_varied else None
    sample = _sample(records.events, *records.table)
    return [Entrant(layout, sample, spaces[0], list(starts), vary, -records.jumps * math.log(records.events.unit))]


def _is_plain(events: Events) -> bool:
    return not isinstance(events, ClusterEvents) and events.grid is None and events.size <= _MOST_EVENTS


def _sample(events: Events, times: Floats, states: Ints, last_column: Any) -> LaneData:
    _, begins = events.read(0, events.size)
    openings = np.full(times.size, _WITHIN_A_RECORD)
    openings[begins] = states[begins]
    return LaneData(np.column_stack([times, openings, last_column]), times.size, events.largest / events.unit)


@lru_cache(maxsize=64)
def _layout_of_branches(orders: tuple[int, ...]) -> LaneLayout:
    size = len(orders)
    moves, initial, rates = np.split(np.eye(size * (size + 2)), [size * size, size * (size + 1)])
    constants = np.zeros(size * (size + 4))
    constants[2 * size : 4 * size] = [*orders, *map(math.lgamma, orders)]

    def cost(_: Target, table: Floats) -> plan.Cost:
        rows = len(table)
        return plan.Cost(rows * size * _NANOSECONDS_PER_BRANCH, reals=size * (size + rows), loops=2 * (rows + size**2))

    return LaneLayout(
        template="hmm/traces",
        options={"graph": Graph((0,) * size), "family": "arrivals/erlang"},
        constants=constants,
        encoding=np.vstack([initial, rates, 0 * rates, 0 * rates, moves]),
        counting=np.vstack([initial, 0 * rates, rates, moves]).T,
        exposing=np.vstack([0 * initial, rates, 0 * rates, 0 * moves]).T,
        distributions=np.append(np.arange(size + 1).repeat(size), np.full(size, -1)),
        padding=np.array([1.0, 0.0, 0.0]),
        cost=cost,
        has_powers=False,
    )
