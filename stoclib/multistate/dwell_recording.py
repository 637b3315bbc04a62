"""The numbers behind `Dwells`: records that were made in the same way, as one sequence of dwells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Bools, Floats, Ints
from ..bivariate.missed import SHUT
from ..hmm.events import Events


@dataclass(frozen=True, eq=False)
class Recording:
    """The `states` and the `lengths` of some dwells, and the indices of the `firsts` of their records.

    Within a record, no dwell has the state of the one before it. Bursts are `complete`. `rows` is the number of the
    user's rows that make up each dwell, if some rows repeat a state. `is_list` says how the user gave the records.
    """

    states: Ints
    lengths: Floats
    firsts: Ints
    dead_time: float
    critical_time: float | None
    complete: bool
    covariates: Mapping[str, Any]
    is_list: bool = True
    rows: Ints | None = None

    @staticmethod
    def concatenated(parts: Sequence["Recording"]) -> "Recording":
        """Return the records of all the parts, with the settings of the first."""
        return parts[0].with_dwells(
            np.concatenate([part.states for part in parts]),
            np.concatenate([part.lengths for part in parts]),
            np.concatenate([part.counts for part in parts]),
        )

    def with_dwells(self, states: Ints, lengths: Floats, counts: Ints) -> "Recording":
        """Return other records with the same settings. `counts` is the number of dwells in each."""
        firsts = np.cumsum(counts) - counts
        is_list = self.is_list or counts.size > 1
        return replace(self, states=states, lengths=lengths, firsts=firsts, is_list=is_list, rows=None)

    @property
    def size(self) -> int:
        """The number of dwells."""
        return self.states.size

    @cached_property
    def counts(self) -> Ints:
        """The number of dwells in each record."""
        return np.diff(self.firsts, append=self.size)

    @property
    def lasts(self) -> Ints:
        """The index of each record's last dwell."""
        return self.firsts + self.counts - 1

    @cached_property
    def is_last(self) -> Bools:
        """Whether each dwell is the last of its record."""
        flags = np.zeros(self.size, bool)
        flags[self.lasts] = True
        return flags

    @property
    def is_complete(self) -> Bools:
        """Whether each dwell ended in a jump."""
        return ~self.is_last | self.complete

    @property
    def settings(self) -> tuple[Any, ...]:
        """What recordings must have in common to share a pass."""
        return self.dead_time, self.critical_time, self.complete, *sorted(self.covariates.items())

    @cached_property
    def closed(self) -> "Recording":
        """The dwells of the likelihood: each burst ends in a shut time that is censored at the critical time."""
        if not self.critical_time:
            return self
        ends = self.lasts + 1
        states = np.insert(self.states, ends, SHUT)
        lengths = np.insert(self.lengths, ends, self.critical_time)
        return replace(self.with_dwells(states, lengths, self.counts + 1), complete=False)

    def records(self, chosen: Ints) -> "Recording":
        """Return the records with these indices, which may repeat."""
        counts = self.counts[chosen]
        dwells = np.arange(counts.sum()) + (self.firsts[chosen] - (np.cumsum(counts) - counts)).repeat(counts)
        return self.with_dwells(self.states[dwells], self.lengths[dwells], counts)

    def shortened(self, share: float) -> "Recording":
        """Return about this share of the dwells: evenly spaced records if there are many, or the start of each."""
        if share >= 1:
            return self
        wanted = share * self.firsts.size
        if wanted >= 10 or self.critical_time:
            return self.records(np.linspace(0, self.firsts.size - 1, max(round(wanted), 1)).astype(np.int64))
        counts = np.ceil(share * self.counts).astype(np.int64)
        is_kept = np.arange(self.size) < (self.firsts + counts).repeat(self.counts)
        return self.with_dwells(self.states[is_kept], self.lengths[is_kept], counts)

    def split(self, values: NDArray[Any]) -> list[Any]:
        """Cut values, one for each dwell, into records."""
        return np.split(values, self.firsts[1:])

    def as_given(self, values: NDArray[Any]) -> Any:
        """Return values, one for each dwell, in the form of the user's rows. Every row gets the value of its dwell."""
        firsts = self.firsts
        if self.rows is not None:
            values = values.repeat(self.rows, axis=0)
            firsts = (np.cumsum(self.rows) - self.rows)[firsts]
        return np.split(values, firsts[1:]) if self.is_list else values

    def place(self, dwell: int) -> str:
        """Return where the user finds a dwell."""
        record = int(np.searchsorted(self.firsts, dwell, side="right")) - 1
        first = self.firsts[record]
        row = dwell - first if self.rows is None else self.rows[first:dwell].sum()
        return f"row {row} of record {record}" if self.is_list else f"row {row}"


class JoinedRecords(Events):
    """The events of many records in one array, so that no step loops over the records. They begin at `firsts`."""

    def __init__(self, lengths: Floats, firsts: Ints) -> None:
        super().__init__([lengths])
        self._firsts = firsts

    def read(self, start: int, stop: int) -> tuple[list[NDArray[Any]], Ints]:
        columns, _ = super().read(start, stop)
        return columns, self._firsts[(self._firsts >= start) & (self._firsts < stop)] - start
