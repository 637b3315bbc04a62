"""Small chains of dwells and jumps, for the search with a run in each lane."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._arrays import Floats
from ..fitting.em.graphs import MOST_PATHS, Graph
from ..fitting.em.lane_search import Effort, Entrant, search, suits_one_data_set
from ..fitting.em.lanes import LaneLayout
from ..fitting.options import Options
from ..fitting.result import Fit
from ..runtime import plan, target
from . import tape
from .cluster import ClusterEvents
from .dwell import NO_JUMP, Records, evaluate
from .dwell_space import ABSENT, DwellSpace, Pattern

_MOST_JUMPS = 2 * MOST_PATHS
_MOST_EVENTS = 16_000  # a longer trace is raced on an excerpt, and is long enough to be cut into partitions
_EFFORT = Effort(variations=8, rounds=8, patience=3, finalists=4)
_LONG_TRACE = 3000  # on which an arrival process of two states has few optima
_EFFORT_FOR_FEW_OPTIMA = _EFFORT._replace(patience=1)
_EFFORT_FOR_MANY_OPTIMA = _EFFORT._replace(rounds=16, patience=8)  # as several observable states bring
# A time is cut into pieces of a few binary digits each. Rounded to one piece, it is within 1.6%.
_PIECES_TO_RACE = 1
_PIECES_TO_FINISH = 3
_LARGEST_ERROR = 1e-9  # of a rate times the last digit of a time; beyond it, the tape's log-likelihood is not reported


def suits(records: Records, pattern: Pattern, options: Options) -> bool:
    """Return whether `search_one` can take a fit."""
    events = records.given
    is_plain = not isinstance(events, ClusterEvents) and events.grid is None and events.size <= _MOST_EVENTS
    if not (is_plain and pattern.hidden.shape[-1] > 1 and suits_one_data_set(options)):
        return False
    layout = layout_of(pattern, is_taped=True)
    return layout is not None and bool(records.pairs[:, 1].max() < layout.options["graph"].kinds)


def search_one(
    records: Records, space: DwellSpace, starts: Sequence[Floats], vary: Callable[[Floats], Floats], options: Options
) -> Fit | None:
    """Return the fit of one short trace, or None if the kernel's range may not have sufficed."""
    layout = layout_of(space.pattern, is_taped=True)
    assert layout is not None
    taped = partial(tape.written, records, layout.options["graph"])
    sample = taped(_PIECES_TO_FINISH)
    if not plan.suits_a_lane(target(), layout.cost_of_a_step(target(), sample.rows)):
        return None
    offset = -records.jumps * math.log(records.events.unit)
    entrant = Entrant(
        layout, sample, space, list(starts), vary, offset, taped(_PIECES_TO_RACE), taped(tape.MOST_DIGITS)
    )
    (fit,) = search([entrant], options, _effort(space.pattern, sample.size))
    if fit is None:
        return None
    rates = fit.model._rates()
    fastest = max(rates.hidden.max(), rates.jumps.max())
    if fastest * records.events.largest / 2.0**tape.MOST_DIGITS < _LARGEST_ERROR:
        return fit
    loglik, _ = evaluate(records, rates)
    return replace(fit, loglik=loglik, history=fit.history + (loglik - fit.loglik))


def _effort(pattern: Pattern, events: float) -> Effort:
    observable, hidden, _ = pattern.hidden.shape
    if observable > 1:
        return _EFFORT_FOR_MANY_OPTIMA
    return _EFFORT_FOR_FEW_OPTIMA if hidden == 2 and events > _LONG_TRACE else _EFFORT


def layout_of(pattern: Pattern, is_taped: bool) -> LaneLayout | None:
    """Return the layout for `cl/hmm/tape.cl`, or else for `traces.cl`; None if the model is too large."""
    return _layout(pattern.jumps.shape, pattern.hidden.tobytes(), pattern.jumps.tobytes(), is_taped)


@lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], of_hidden: bytes, of_jumps: bytes, is_taped: bool) -> LaneLayout | None:
    """The arguments spell a `Pattern`. A state is numbered as in theta's initial vectors."""
    observable, _, size, _ = shape
    pattern = Pattern(
        np.frombuffer(of_hidden, int).reshape(observable, size, size), np.frombuffer(of_jumps, int).reshape(shape)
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
        goal = j if observable == 1 else kind * size + j
        jumps[kind, source, goal] = rates[pattern.jumps[state, kind, i, j]]
        edges[source, states] = edges.get((source, states), 0.0) + jumps[kind, source, goal]
    graph = Graph(tuple(state // size for state in range(states)), tuple(edges), tuple(jumps))
    if len(graph.paths) > MOST_PATHS or len(jumps) > _MOST_JUMPS:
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
        cost=lambda target, rows: graph.cost(target, 2 * len(rows), trails=1, more_vectors=len(rows) * states),
    )
    if not is_taped:
        return layout
    return replace(
        layout, template="hmm/tape", options={"graph": graph}, padding=np.zeros(1), cost=partial(tape.cost, graph)
    )
