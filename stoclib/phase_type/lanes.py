"""Phase-type models for the engine that iterates in a kernel: the host half of `cl/phase_type/lifetimes.cl`."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._arrays import Floats
from ..fitting.em.graphs import MOST_PATHS, Graph
from ..fitting.em.lanes import LaneData, LaneForm, LaneLayout
from .data import Observations
from .spaces import Mixture, PhaseSpace, Scale


def can_read(data: Observations) -> bool:
    """Return whether the kernel supports this kind of data."""
    is_from_a_clock = data.grid is not None and data.grid.rounding == "clock"
    return not is_from_a_clock and len(data.missing) <= 1


def forms(spaces: Sequence[PhaseSpace], fine: Observations, rough: Observations, unit: float) -> list[LaneForm] | None:
    """Return each space's form for the kernel, or None if a model is too large for it.

    `fine` and `rough` are two compressed samples of the data: see `compression.py`.
    """
    if max(space.phases for space in spaces) > 32:
        return None
    if fine.grid:
        fine, rough = fine.as_intervals(), rough.as_intervals()
    data = _lane_data(fine, unit)
    rough_data = _lane_data(rough, unit)
    has_intervals = bool((data.rows[:, 1] > 0).any())
    offset = fine.constant - fine.value_weight * math.log(unit)

    found = []
    for space in spaces:
        orders = space.structure if isinstance(space, Mixture) else None
        layout = _layout(space.phases, tuple(space.edges.tolist()), orders, has_intervals)
        if layout is None:
            return None
        found.append(LaneForm(layout, data, offset, rough_data))
    return found


def _lane_data(data: Observations, unit: float) -> LaneData:
    """Return the data as the kernel's rows, with times in multiples of `unit`."""
    low, high, counts = data.intervals.T
    ages, entering = data.entries[data.entries[:, 0] > 0].T
    rows = np.concatenate(
        [
            _rows(data.values, data.values, data.explicit_weights, False),
            _rows(low, high, counts, False),
            _rows(np.zeros(ages.size), ages, entering, True),
            _rows(data.missing[:, 0], data.missing[:, 1], data.size, True),
        ]
    )
    rows[:, :2] /= unit
    return LaneData(rows, data.size, float(rows[:, :2].max()))


def _rows(low: Floats, high: Floats, weights: Floats | float, is_unseen: bool) -> Floats:
    """Return rows (low, span, weight, is_unseen). The span of an unbounded interval is -1."""
    spans = np.where(high < np.inf, high - low, -1.0)
    return np.column_stack(np.broadcast_arrays(low, spans, weights, is_unseen))


@lru_cache(maxsize=64)
def _layout(
    phases: int, flat_edges: tuple[int, ...], orders: tuple[int, ...] | None, has_intervals: bool
) -> LaneLayout | None:
    """Return the kernel's layout for one structure, or None if its graph has too many paths.

    `flat_edges` alternates sources and targets. `orders` is given for a hyper-Erlang model.
    """
    sources = flat_edges[::2]
    graph = Graph((0,) * phases, tuple(zip(sources, flat_edges[1::2], strict=True)))
    if len(graph.paths) > MOST_PATHS:
        return None
    entries = phases
    encoding = np.eye(phases + len(sources))
    if orders:
        entries = len(orders)
        encoding = np.column_stack(list(map(Mixture(orders, Scale(1.0, np.inf)).encode, np.eye(2 * entries))))
    initial_encoding, edge_encoding = np.split(encoding.T, [phases], axis=1)
    time_encoding = edge_encoding @ np.eye(phases)[list(sources)]
    stages = 1 + has_intervals
    return LaneLayout(
        template="phase_type/lifetimes",
        options={"graph": graph, "intervals": has_intervals},
        constants=np.zeros(len(encoding)),
        encoding=encoding,
        counting=np.hstack([initial_encoding, 0 * time_encoding, edge_encoding]),
        exposing=np.hstack([0 * initial_encoding, time_encoding, 0 * edge_encoding]),
        distributions=np.where(np.arange(encoding.shape[1]) < entries, 0, -1),
        padding=np.zeros(4),
        cost=lambda target, rows: graph.cost(target, stages * len(rows), stored_advances=stages),
    )
