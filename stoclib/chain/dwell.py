"""Forward-backward for chains of dwells and jumps: MAPs, BMAPs and bivariate chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints
from .dwell_tables import Blocks, Plan, Tables
from .events import Events
from .passes import Encoded, Route, floor_of, forward_backward
from .shard import Family
from .trace import Trace

_CACHED = 40_000  # reals: larger tables lose more in the cache than fewer digits save


class Rates(NamedTuple):
    """One model, or its expected counts, with the hidden states of each observable one padded to `size`."""

    initial: Floats  # (state, size)
    hidden: Floats  # (state, size, size); the diagonal is zero, or in counts the time spent
    jumps: Floats  # (state, kind, size, size)

    def scaled(self, unit: float) -> "Rates":
        """Return the rates per `unit` of time."""
        return Rates(self.initial, self.hidden * unit, self.jumps * unit)


@dataclass(frozen=True)
class Records:
    """Events, whose labels are state + 64 * the row of `pairs` that holds their (state, kind of jump).

    Kind -1 is no jump: the dwell was cut off, or goes on in the next event.
    """

    events: Events
    pairs: Ints
    jumps: int

    @classmethod
    def of(cls, events: Events, states: Sequence[Ints] | None = None, kinds: Sequence[Ints] | None = None) -> "Records":
        """Label `events`. Without `states` there is one, and without `kinds` one kind of jump."""
        if kinds is None:
            events.labels = [np.broadcast_to(np.int64(0), times.shape) for times in events.times]
            return cls(events, np.zeros((1, 2), np.int64), events.size)
        codes = [64 * (kind + 1) + (states[i] if states else 0) for i, kind in enumerate(kinds) if kind.size]
        counts = sum((np.bincount(code, minlength=64 * 65) for code in codes), np.zeros(64 * 65, np.int64))
        seen, labels = np.flatnonzero(counts), np.arange(counts.size) % 64 + 64 * (np.cumsum(counts > 0) - 1)
        events.labels = [labels[code] for code in codes]
        return cls(events, np.column_stack([seen % 64, seen // 64 - 1]), int(counts[64:].sum()))

    def excerpt(self, size: int) -> "Records":
        """Return about `size` events from all over."""
        return Records(self.events.excerpt(size), self.pairs, self.jumps)

    def first(self, count: int) -> "Records":
        """Return the first `count` events."""
        (times, labels), begins = self.events.read(0, count)
        return Records(Events(np.split(times, begins), np.split(labels, begins)), self.pairs, self.jumps)


class DwellTrace:
    """`records` on the devices, for models of `size` hidden states."""

    def __init__(self, records: Records, states: int, size: int, sampled: bool = False, record: str = "") -> None:
        arrays.count(size, "the number of hidden states", 1, _limits.HIDDEN_STATES)
        events, self._pairs, self._record = records.events, records.pairs, record
        options = ("family", "chain/dwell"), ("single", states == 1)
        self._family = Family(
            options, size, 5, 60 + 5 * size**2 + size**3 / 2, (size + 9) * max(5, size) * 2 * size * (size + 2), block=5
        )
        self._trace = Trace(events, self._family, reals_per_event=max(size if record else 0, 2))
        self.dtype, tiles = self._trace.dtype, sum(shard.tiles for shard in self._trace.shards)
        room = min(shard.target.buffer_limit / shard.tiles for shard in self._trace.shards) / (
            1000 * (size * size + 16)
        )
        budget = max(min(32 + events.size / (25 + 4 * tiles), room, _CACHED / (size * size + 16)), 1)
        self._plan = Plan(self._pairs[:, 0], events.largest / events.unit, budget, sampled)

    def run(self, models: Sequence[Rates], routes: Sequence[Route]) -> list[tuple[float, Rates, Floats | None]]:
        """Return each model's log-likelihood, counts and record, with time in the events' unit."""
        initial, hidden, jumps = map(np.array, zip(*models, strict=True))
        exits, (sources, kinds), size = jumps.sum(axis=(2, 4)), self._pairs.T, hidden.shape[-1]
        leaving = exits + hidden.sum(axis=-1)
        padding = (leaving == 0) & (initial == 0) & (hidden.sum(axis=-2) == 0) & leaving.any(axis=-1, keepdims=True)
        if len(hidden[0]) > 1:
            padding &= jumps.sum(axis=(1, 3)) == 0
        exits = np.where(padding, leaving.max(axis=-1, keepdims=True), exits)  # so that it never outlasts the rest
        blocks = Blocks(
            initial, hidden, np.where(kinds[:, None, None] < 0, np.eye(size), jumps[:, sources, kinds]), exits
        )

        def encode(group: list[int], logarithmic: bool) -> Encoded:
            tables = Tables(Blocks(*(part[group] for part in blocks)), self._plan, logarithmic, floor_of(self.dtype))

            def decode(sums: Floats) -> Any:
                with np.errstate(over="ignore", invalid="ignore"):  # a model that fails its checks has any sums
                    found, taken = tables.counts(sums), np.zeros((len(group), *jumps.shape[1:]))
                taken[:, sources[kinds >= 0], kinds[kinds >= 0]] = found.jumps[:, kinds >= 0]
                return list(map(Rates, found.initial, found.hidden, taken))

            return Encoded(tables.parameters, tables.sums, decode)

        return forward_backward(self._trace, self._family, routes, encode, self._record)


def evaluate(records: Records, model: Rates, record: str = "") -> tuple[float, Any]:
    """Return the log-likelihood in the user's unit, and a vector for each event if `record` names one."""
    events, (states, size) = records.events, model.initial.shape
    if np.isnan(events.unit) or not events.size:
        return math.nan if events.size else 0.0, np.empty((0, size))
    loglik, _, rows = DwellTrace(records, states, size, record=record).run([model.scaled(events.unit)], [Route()])[0]
    return loglik - records.jumps * math.log(events.unit), rows


def first_impossible(records: Records, model: Rates) -> tuple[int, int]:
    """Return the trace and the row at which the likelihood becomes zero."""
    possible, impossible = 0, records.events.size
    while impossible - possible > 1:
        middle = min(4 * possible + 64, (possible + impossible) // 2)
        possible, impossible = (
            (middle, impossible) if evaluate(records.first(middle), model)[0] > -math.inf else (possible, middle)
        )
    begins = records.events.read(0, impossible)[1]
    return begins.size - 1, possible - int(begins[-1])
