"""Forward-backward for chains of dwells and jumps: MAPs, BMAPs and bivariate chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints
from ..fitting.rounding import cells
from ..fitting.rounding.grid import Grid
from ..runtime import plan, targets
from . import gaps
from .dwell_cells import CellJumps
from .dwell_family import LABEL_BASE, DwellFamily
from .dwell_tables import Blocks, Tables, TableSettings
from .events import Events
from .family import ALIGNMENT, aligned, floor_of
from .matrices import trace_for
from .passes import Encoded, Outcome, Route, forward_backward

NO_JUMP = -1  # the jump kind of a dwell that is censored, or that continues in the next event


class Rates(NamedTuple):
    """The rates of one model, or its expected counts. Each observable state is padded to `size` hidden states."""

    initial: Floats  # (state, size)
    hidden: Floats  # (state, size, size); the diagonal is zero for rates, and the time spent for counts
    jumps: Floats  # (state, kind, size, size)

    def scaled(self, unit: float) -> "Rates":
        """Return the rates per `unit` of time."""
        return Rates(self.initial, self.hidden * unit, self.jumps * unit)


@dataclass(frozen=True)
class Records:
    """Labelled events, of which `jumps` end in a jump.

    `pairs` has a row (observable state, jump kind) for each combination that occurs. An event's label is its state +
    LABEL_BASE * its row of `pairs`; events without labels all belong to the first row. With several observable states,
    the jump kind is the target state, and a kind equal to the event's state means that the target is unknown.
    """

    events: Events
    pairs: Ints
    jumps: int
    rounded: Events | None = None  # a MAP's rounded gaps, when `events` holds the starts of their cells

    @classmethod
    def of(cls, events: Events, states: Sequence[Ints] | None = None, kinds: Sequence[Ints] | None = None) -> "Records":
        """Label `events`. By default there is one observable state and one kind of jump."""
        if events.grid:
            return cls._of_cells(events, events.grid)
        if kinds is None:
            return cls(events, np.zeros((1, 2), np.int64), events.size)
        # First give every possible pair a code, and then number those that occur.
        codes = [LABEL_BASE * (kind - NO_JUMP) for kind in kinds if kind.size]
        if states:
            codes = [code + path for code, path in zip(codes, (path for path in states if path.size), strict=True)]
        possible = np.arange(LABEL_BASE * (LABEL_BASE + 1))
        counts = np.zeros(possible.size, np.int64)
        for code in codes:
            counts += np.bincount(code, minlength=possible.size)
        row_of_code = np.cumsum(counts > 0) - 1
        label_of_code = possible % LABEL_BASE + LABEL_BASE * row_of_code
        events.labels = [label_of_code[code] for code in codes]

        seen = np.flatnonzero(counts)
        pairs = np.column_stack([seen % LABEL_BASE, seen // LABEL_BASE + NO_JUMP])
        return cls(events, pairs, jumps=int(counts[LABEL_BASE:].sum()))

    @classmethod
    def _of_cells(cls, rounded: Events, grid: Grid) -> "Records":
        """Label rounded gaps. The jump kind says whether the cell is whole or half: see `dwell_cells.py`."""
        starts = Events([grid.starts(times) for times in rounded.times])
        starts.unit = rounded.unit
        kinds = [np.where(times < grid.zero_below, cells.HALF, cells.WHOLE) for times in rounded.times]
        return replace(cls.of(starts, None, kinds), rounded=rounded)

    @property
    def given(self) -> Events:
        """The durations as the user gave them."""
        return self.rounded or self.events

    @property
    def has_unknown_targets(self) -> bool:
        """Whether the target state of some jump is unknown."""
        states, kinds = self.pairs.T
        return bool(states.any() and (states == kinds).any())

    def excerpt(self, size: int) -> "Records":
        """Return about `size` events, taken from all parts of the records."""
        rounded = self.rounded and self.rounded.excerpt(size)
        return Records(self.events.excerpt(size), self.pairs, self.jumps, rounded)

    def first(self, count: int) -> "Records":
        """Return the first `count` events."""
        return Records(self.events.stretches([0], count), self.pairs, self.jumps, self.rounded)

    @cached_property
    def table(self) -> tuple[Floats, Ints, Ints]:
        """Each event's duration in the events' unit, its observable state, and its kind of jump."""
        columns, _ = self.events.read(0, self.events.size)
        rows = columns[1] // LABEL_BASE if self.events.labels else np.zeros(self.events.size, int)
        states, kinds = self.pairs[rows].T
        if self.rounded:
            kinds = np.zeros_like(kinds)
        return gaps.typical_times(self.given), states, kinds


class DwellTrace:
    """`records` on the devices, for models with `states` observable states of `size` hidden states each."""

    def __init__(
        self,
        records: Records,
        states: int,
        size: int,
        sampled: bool = False,
        record: str = "",
        is_approximate: bool = False,
    ) -> None:
        arrays.count(size, "the number of hidden states", 1, _limits.HIDDEN_STATES)
        events = records.events
        self._sources, self._kinds = records.pairs.T
        self._goes_anywhere = (self._sources == self._kinds) & (states > 1)
        self._record = record
        self._grid = records.given.grid and records.given.grid.in_unit(events.unit)
        row = aligned(size * size, plan.recurrence.common_width(targets()))
        is_labelled = events.labels is not None
        self._family = DwellFamily(size, states == 1, is_labelled, row, is_approximate)
        self._trace = trace_for(record, events, self._family)
        self.dtype = self._trace.dtype

        budget = plan.recurrence.table_budget([shard.cut for shard in self._trace.shards], size * size + ALIGNMENT)
        longest = events.largest / events.unit
        self._settings = TableSettings(self._sources, longest, budget, row, floor_of(self.dtype), sampled)

    def run(self, models: Sequence[Rates], routes: Sequence[Route]) -> list[Outcome]:
        """Return each model's outcome. Its counts are `Rates`, with time in the unit of the events."""
        initial, hidden, jumps = map(np.array, zip(*models, strict=True))
        exits = _exits(initial, hidden, jumps)
        in_cells = self._grid and CellJumps(hidden[:, 0], jumps[:, 0, 0], self._grid)
        if in_cells:
            jumps = in_cells.jumps[:, None]
        is_jump = (self._kinds != NO_JUMP) & ~self._goes_anywhere
        seen_jumps = np.where(is_jump[:, None, None], jumps[:, self._sources, self._kinds], np.eye(hidden.shape[-1]))
        to_anywhere = np.flatnonzero(self._goes_anywhere)
        seen_jumps[:, to_anywhere] = jumps[:, self._sources[to_anywhere]].sum(axis=2)
        blocks = Blocks(initial, hidden, seen_jumps, exits)

        def encode(group: list[int], logarithmic: bool) -> Encoded:
            chosen = blocks if len(group) == len(models) else Blocks(*(part[group] for part in blocks))
            tables = Tables(chosen, self._settings, logarithmic)

            def decode(sums: Floats) -> list[Rates]:
                with np.errstate(over="ignore", invalid="ignore"):  # a model that fails its checks may overflow
                    counts = tables.counts(sums)
                all_jumps = np.zeros((len(group), *jumps.shape[1:]))
                all_jumps[:, self._sources[is_jump], self._kinds[is_jump]] = counts.jumps[:, is_jump]
                for pair in to_anywhere:  # split among the target states in proportion to their rates
                    all_rates = np.maximum(chosen.jumps[:, pair], np.finfo(float).tiny)
                    shares = jumps[group, self._sources[pair]] / all_rates[:, None]
                    all_jumps[:, self._sources[pair]] += shares * counts.jumps[:, pair, None]
                if not in_cells:
                    return list(map(Rates, counts.initial, counts.hidden, all_jumps))
                moves, arrivals = in_cells.counts(group, all_jumps[:, 0])
                return list(map(Rates, counts.initial, counts.hidden + moves[:, None], arrivals[:, None, None]))

            return Encoded(tables.parameters, tables.sums, decode)

        return forward_backward(self._trace, self._family, routes, encode, self._record, self._family.is_approximate)


def evaluate(records: Records, model: Rates, record: str = "") -> tuple[float, Any]:
    """Return the log-likelihood in the user's unit, and a vector for each event if `record` names one."""
    events = records.events
    states, size = model.initial.shape
    if not events.size:
        return 0.0, np.empty((0, size))
    if np.isnan(events.unit):
        return math.nan, np.empty((0, size))
    (outcome,) = DwellTrace(records, states, size, record=record).run([model.scaled(events.unit)], [Route()])
    return outcome.loglik - records.jumps * math.log(events.unit), outcome.record


def first_impossible(records: Records, model: Rates) -> tuple[int, int]:
    """Return the trace and the row at which the likelihood becomes zero, by bisection on the length of the record."""
    possible = 0
    impossible = records.events.size
    while impossible - possible > 1:
        # Grow the prefix geometrically first, so that an early fault is found without a pass over a long record.
        middle = min(4 * possible + 64, (possible + impossible) // 2)
        loglik, _ = evaluate(records.first(middle), model)
        if loglik > -math.inf:
            possible = middle
        else:
            impossible = middle
    _, begins = records.events.read(0, impossible)
    return begins.size - 1, possible - int(begins[-1])


def _exits(initial: Floats, hidden: Floats, jumps: Floats) -> Floats:
    """Return the total jump rate out of each hidden state, as (model, state, size).

    A padding state gets the fastest rate of its block, so that it never decays more slowly than the real states.
    """
    exits: Floats = jumps.sum(axis=(2, 4))
    leaving = exits + hidden.sum(axis=-1)
    if leaving.all():
        return exits
    is_unreached = (initial == 0) & (hidden.sum(axis=-2) == 0)
    if hidden.shape[1] > 1:
        is_unreached &= jumps.sum(axis=(1, 3)) == 0
    is_padding = (leaving == 0) & is_unreached
    return np.where(is_padding, leaving.max(axis=-1, keepdims=True), exits)
