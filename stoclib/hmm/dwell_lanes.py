"""Chains of dwells and jumps for the engine that iterates in a kernel: `cl/hmm/tape.cl`, or `traces.cl` for many."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.graphs import MOST_PATHS, Graph
from ..fitting.em.lanes import LaneData, LaneForm, LaneLayout
from ..fitting.result import Fit, with_loglik
from . import tape
from .cluster import ClusterEvents
from .dwell import NO_JUMP, Records, evaluate
from .dwell_space import ABSENT, Pattern
from .events import Events

_MOST_TAPED_EVENTS = 16_000  # a longer trace has an excerpt for its starts, and can be cut into partitions
_MOST_EVENTS = 100_000  # the planner has the last word, but a longer trace is not worth copying to ask it
_LARGEST_ERROR = 1e-9  # of a rate times the last bit of a time; beyond it, the tape's log-likelihood is not reported


def can_read(events: Events) -> bool:
    """Return whether the kernels know this kind of trace."""
    return not isinstance(events, ClusterEvents) and events.grid is None and events.size <= _MOST_EVENTS


def fits_on_a_tape(records: Records, pattern: Pattern) -> bool:
    """Return whether one short trace and its model suit `taped_form`."""
    if not (can_read(records.given) and records.events.size <= _MOST_TAPED_EVENTS and pattern.hidden.shape[-1] > 1):
        return False
    layout = layout_of(pattern, is_taped=True)
    return layout is not None and bool(records.pairs[:, 1].max() < layout.options["graph"].kinds)


def taped_form(records: Records, pattern: Pattern) -> LaneForm | None:
    """Return the form of one short trace, all of whose runs share a tape of matrix products.

    To save time, the starts are compared on times rounded to 6 significant bits. The best is then refined with 18 bits.
    The reported log-likelihood uses the exact times.
    """
    layout = layout_of(pattern, is_taped=True)
    assert layout is not None
    rough, data, exact = (tape.written(records, layout.options["graph"], pieces) for pieces in (1, 3, tape.MOST_DIGITS))
    return LaneForm(layout, data, _offset(records), rough, exact, partial(_with_exact_loglik, records))


def plain_form(records: Records, pattern: Pattern) -> LaneForm | None:
    """Return the form of one trace among many, or None if the kernel cannot take it or its model."""
    layout = layout_of(pattern, is_taped=False) if can_read(records.given) else None
    return LaneForm(layout, lane_data(records.events, *records.table), _offset(records)) if layout else None


def lane_data(events: Events, times: Floats, states: Ints, last_column: Any) -> LaneData:
    """Return the rows of `cl/hmm/traces.cl`: the time, the state in which a record opens, and the family's column."""
    _, begins = events.read(0, events.size)
    openings = np.full(times.size, -1.0)  # negative where no record begins
    openings[begins] = states[begins]
    return LaneData(np.column_stack([times, openings, last_column]), times.size, events.largest / events.unit)


def _offset(records: Records) -> float:
    return -records.jumps * math.log(records.events.unit)


def _with_exact_loglik(records: Records, fit: Fit) -> Fit:
    rates = fit.model._rates()
    fastest = max(rates.hidden.max(), rates.jumps.max())
    if fastest * records.events.largest / 2.0**tape.MOST_DIGITS < _LARGEST_ERROR:
        return fit
    loglik, _ = evaluate(records, rates)
    return with_loglik(fit, loglik)


def layout_of(pattern: Pattern, is_taped: bool) -> LaneLayout | None:
    """Return the layout for `cl/hmm/tape.cl`, or else for `traces.cl`; None if the model is too large."""
    return _layout(pattern.jumps.shape, pattern.hidden.tobytes(), pattern.jumps.tobytes(), is_taped)


@lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], hidden_bytes: bytes, jump_bytes: bytes, is_taped: bool) -> LaneLayout | None:
    """Build the layout of a `Pattern`, given as bytes for the cache. States are numbered as in theta."""
    observable, _, size, _ = shape
    pattern = Pattern(
        np.frombuffer(hidden_bytes, int).reshape(observable, size, size), np.frombuffer(jump_bytes, int).reshape(shape)
    )
    states = observable * size
    rows_of_theta = np.eye(states + 1 + max(pattern.hidden.max(), pattern.jumps.max()))
    initial, rates = np.split(rows_of_theta, [states])

    edges: dict[tuple[int, int], Floats] = {}  # each with the parameters that its rate is the sum of
    jumps: dict[tuple[int, int, int], Floats] = {}
    for state, i, j in np.argwhere(pattern.hidden != ABSENT).tolist():
        edges[state * size + i, state * size + j] = rates[pattern.hidden[state, i, j]]
    for state, kind, i, j in np.argwhere(pattern.jumps != ABSENT).tolist():
        source = state * size + i
        target_state = j if observable == 1 else kind * size + j
        jumps[kind, source, target_state] = rates[pattern.jumps[state, kind, i, j]]
        edges[source, states] = edges.get((source, states), 0.0) + jumps[kind, source, target_state]
    graph = Graph(tuple(state // size for state in range(states)), tuple(edges), tuple(jumps))
    if len(graph.paths) > MOST_PATHS or len(jumps) > 2 * MOST_PATHS:
        return None

    leaving = np.zeros(initial.shape)
    for (source, _), parameters in edges.items():
        leaving[source] += parameters
    of_rates = np.array([*edges.values(), *jumps.values()])
    layout = LaneLayout(
        template="hmm/traces",
        options={"graph": graph, "family": "hmm/dwell"},
        constants=np.zeros(states + len(of_rates)),
        encoding=np.vstack([initial, of_rates]),
        counting=np.vstack([initial, 0 * leaving, of_rates]).T,
        exposing=np.vstack([0 * initial, leaving, 0 * of_rates]).T,
        distributions=np.append(graph.owners, np.full(len(rates), -1)),
        padding=np.array([0.0, 0.0, NO_JUMP]),
        cost=lambda target, rows: graph.cost(target, 2 * len(rows), stored_advances=1, more_vectors=len(rows) * states),
    )
    if not is_taped:
        return layout
    return replace(
        layout, template="hmm/tape", options={"graph": graph}, padding=np.zeros(1), cost=partial(tape.cost, graph)
    )
