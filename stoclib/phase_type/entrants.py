"""Phase-type models for the search with a run in each lane: the host half of `cl/phase_type/lifetimes.cl`."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Floats
from ..fitting.em.graphs import MOST_PATHS, Graph
from ..fitting.em.lane_search import Effort, Entrant, Vary, in_turn, search, suits_one_data_set
from ..fitting.em.lanes import LaneData, LaneLayout
from ..fitting.result import Fit
from ..runtime import plan, target
from . import compression, series_starts
from .compressed_sample import CompressedSample
from .data import Observations
from .search import Search, around_the_start
from .shapes import Shape, phases_of
from .spaces import Mixture, PhaseSpace, Scale, Series
from .summaries import summarised

if TYPE_CHECKING:
    from .fit import Lives

_NO_END = -1.0  # in place of an interval's span
_PADDING = np.zeros(4)
_MOST_PHASES = 32
_FEW_PHASES = 3  # for which the random starts of a CF1 leave nothing to vary
# A lone fit goes this way if it is a CF1 of so many phases at most, on so few observations.
_SMALL_MODEL = 8
_SMALL_SAMPLE = 2000
_EFFORT = Effort(variations=8, rounds=12, patience=3, finalists=4)
_WELL_STARTED = 5  # phases, up to which the random starts leave little to find


def search_one(subject: "Lives") -> Fit | None:
    """Return the fit of one small sample, or None where the general search must find it."""
    (shape, *others) = subject.shapes
    is_small = isinstance(shape, int) and 1 < shape <= _SMALL_MODEL and subject.fine.size <= _SMALL_SAMPLE
    if others or subject.structure != "cf1" or not is_small or not suits_one_data_set(subject.options):
        return None
    effort = _EFFORT if phases_of(shape) > _WELL_STARTED else _EFFORT._replace(patience=1)
    for entrant in entrants(subject) or ():
        if plan.suits_a_lane(target(), entrant.layout.cost_of_a_step(target(), entrant.sample.rows)):
            return search([entrant], subject.options, effort)[0]
    return None


def entrants(subject: "Lives") -> list[Entrant] | None:
    """Return one for each shape, or None if the kernel cannot take these data or these models."""
    fine = subject.fine
    options = subject.options
    is_from_a_clock = fine.grid is not None and fine.grid.rounding == "clock"
    if is_from_a_clock or len(fine.missing) > 1 or max(map(phases_of, subject.shapes)) > _MOST_PHASES:
        return None
    if subject.structure == "general" and options.start is None:  # its search begins with a fit of CF1
        return None
    unit = subject.scale.unit
    rough = summarised(fine, compression.rough)
    exact = fine.as_intervals() if fine.grid else fine
    sample = _sample(exact, unit)
    rough_sample = _sample(rough.as_intervals() if rough.grid else rough, unit)
    has_intervals = bool((sample.rows[:, 1] > 0).any())
    offset = exact.constant - exact.value_weight * math.log(unit)

    found = []
    for shape in subject.shapes:
        space, starts, vary = _search(subject, shape, rough)
        orders = space.structure if isinstance(space, Mixture) else None
        layout = _layout(space.phases, tuple(space.edges.tolist()), orders, has_intervals)
        if layout is None:
            return None
        found.append(Entrant(layout, sample, space, starts, vary, offset, rough_sample))
    return found


def _search(subject: "Lives", shape: Shape, rough: Observations) -> tuple[PhaseSpace, list[Floats], Vary | None]:
    """Return the space of one shape, its starts, and how its best is varied."""
    options = subject.options
    scale = subject.scale
    if options.start is not None:
        spaces, starts = zip(*around_the_start(subject.structure, scale, options), strict=True)
        return spaces[0], list(starts), None
    is_searched = options.n_starts is None and phases_of(shape) > 1
    if is_searched and isinstance(shape, int) and shape <= _FEW_PHASES:
        rows = series_starts.starts(shape, CompressedSample(rough, scale.unit), rough.size, options.rng)
        return Series(shape, scale), list(rows), None
    maker = Search(rough, subject.structure, scale, 1, options, [shape])
    spaces, starts = zip(*maker.starts(), strict=True)
    variations = maker.variation() if is_searched else ()
    if is_searched and isinstance(shape, int):
        starts += tuple(series_starts.starts(shape, CompressedSample(rough, scale.unit), rough.size, options.rng))
    elif is_searched:
        variations += maker.rearrangement()
    return spaces[0], list(starts), in_turn(variations, spaces[0])


def _sample(data: Observations, unit: float) -> LaneData:
    """Rows are (low, span, weight, is unseen)."""
    low, high, counts = data.intervals.T
    ages, entrants = data.entries[data.entries[:, 0] > 0].T
    rows = np.concatenate(
        [
            _rows(data.values, data.values, 1.0 if data.weights is None else data.weights, False),
            _rows(low, high, counts, False),
            _rows(np.zeros(ages.size), ages, entrants, True),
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
