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

_NO_END = -1.0  # in place of an interval's span
_PADDING = np.zeros(4)
_MOST_PHASES = 32


def can_read(data: Observations) -> bool:
    """Return whether the kernel knows this kind of data."""
    is_from_a_clock = data.grid is not None and data.grid.rounding == "clock"
    return not is_from_a_clock and len(data.missing) <= 1


def forms(spaces: Sequence[PhaseSpace], fine: Observations, rough: Observations, unit: float) -> list[LaneForm] | None:
    """Return the form of each space on two quadrature rules of the data, or None if a model is too large."""
    if max(space.phases for space in spaces) > _MOST_PHASES:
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
    """Rows are (low, span, weight, is unseen)."""
    low, high, counts = data.intervals.T
    ages, entering = data.entries[data.entries[:, 0] > 0].T
    rows = np.concatenate(
        [
            _rows(data.values, data.values, 1.0 if data.weights is None else data.weights, False),
            _rows(low, high, counts, False),
            _rows(np.zeros(ages.size), ages, entering, True),
            _rows(data.missing[:, 0], data.missing[:, 1], data.size, True),
        ]
    )
    rows[:, :2] /= unit
    return LaneData(rows, data.size, float(rows[:, :2].max()))


def _rows(low: Floats, high: Floats, weights: Floats | float, is_unseen: bool) -> Floats:
    rows = np.empty((low.size, _PADDING.size))
    rows[:, 0] = low
    rows[:, 1] = np.where(high < np.inf, high - low, _NO_END)
    rows[:, 2] = weights
    rows[:, 3] = is_unseen
    return rows


@lru_cache(maxsize=64)
def _layout(
    phases: int, flat_edges: tuple[int, ...], orders: tuple[int, ...] | None, has_intervals: bool
) -> LaneLayout | None:
    sources = flat_edges[::2]
    graph = Graph((0,) * phases, tuple(zip(sources, flat_edges[1::2], strict=True)))
    if len(graph.paths) > MOST_PATHS:
        return None
    entries = phases
    encoding = np.eye(phases + len(sources))
    if orders:
        entries = len(orders)
        encoding = np.column_stack(list(map(Mixture(orders, Scale(1.0, np.inf)).encode, np.eye(2 * entries))))
    of_initial, of_edges = np.split(encoding.T, [phases], axis=1)
    of_times = of_edges @ np.eye(phases)[list(sources)]
    stages = 1 + has_intervals
    return LaneLayout(
        template="phase_type/lifetimes",
        options={"graph": graph, "intervals": has_intervals},
        constants=np.zeros(len(encoding)),
        encoding=encoding,
        counting=np.hstack([of_initial, 0 * of_times, of_edges]),
        exposing=np.hstack([0 * of_initial, of_times, 0 * of_edges]),
        distributions=np.where(np.arange(encoding.shape[1]) < entries, 0, -1),
        padding=_PADDING,
        cost=lambda target, rows: graph.cost(target, stages * len(rows), trails=stages),
    )
