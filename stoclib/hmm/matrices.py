"""The matrix of each event by itself, from the first phase of the pass: every event is a partition of its own."""

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from . import linking
from .events import Events
from .family import Batch, Family
from .trace import Trace

MATRICES = "matrices"  # in place of the vector that a pass records

_REALS_AT_ONCE = 1 << 20


class EventMatrices(Trace):
    """A trace whose pass records the log2 of each event's matrix, up to a factor, as (event, state, state).

    It takes one model, whose route must not guess, and at most `events_at_once` events. Its reports are empty.
    """

    def __init__(self, events: Events, family: Family) -> None:
        super().__init__(events, family, partitions=events.size)

    def run(self, batch: Batch) -> tuple[Floats, Floats | None]:
        states = batch.family.states
        parts = []
        for shard in self.shards:
            models = shard.target.upload(batch.parameters, name="models")
            maps = shard.multiply(replace(batch, record=""), models).maps
            parts.append(shard.target.download(maps, (shard.cut.events, states, states + 1), MATRICES))
        reports = np.zeros((1, batch.report_size))
        if np.isnan(batch.parameters).any():  # a table has underflowed, so the pass must be repeated in logarithms
            reports[:] = np.nan
        return reports, linking.as_matrices(np.concatenate(parts))


def events_at_once(states: int) -> int:
    """Return for how many events to hold the matrices at the same time."""
    return _REALS_AT_ONCE // (states + 1) ** 2


def trace_for(record: str, events: Events, family: Family) -> Trace:
    """Return the trace whose pass records what `record` names: nothing, a vector for each event, or MATRICES."""
    if record == MATRICES:
        return EventMatrices(events, family)
    return Trace(events, family, reals_per_event=max(family.states if record else 0, 2))
