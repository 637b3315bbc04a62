"""Simulate records like those of a recording, all at once.

Each record is a row of true dwells, which doubles in length until the record has ended. It starts as the likelihood
assumes. A burst ends before its first long shut time, a complete record after as many dwells as the given one, and any
other record after the same time.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..bivariate.missed import SHUT
from ..hmm import simulation
from ..numerics import markov
from .dwell_passes import Mechanism
from .dwell_recording import Recording

_FIRST_DWELLS = 8  # in a row, before it first doubles
_MOST_DWELLS = 1 << 25  # true dwells in the rows at one time, unless the given records have nearly as many
_STEPS_PER_WALK = 50  # a walk on the device costs as much as this many steps of all the rows on the host


def simulated(like: Recording, mechanism: Mechanism, rng: np.random.Generator) -> Recording:
    """Return a new record for each of those in `like`."""
    layout = mechanism.layout
    chain = _JumpChain(mechanism)
    first_blocks = layout.blocks(like.states[like.firsts])
    following = layout.first_states[first_blocks] + _drawn(mechanism.starts(), first_blocks, rng)
    total_times = np.add.reduceat(like.lengths, like.firsts)
    was_absorbed = chain.is_absorbing[layout.blocks(like.states[like.lasts])]
    total_times[was_absorbed] = total_times.max()  # such a record does not tell how long it would have been followed

    pending: Ints = np.arange(like.firsts.size)
    blocks, durations, following = chain.dwells(following, max(int(like.counts.min()), _FIRST_DWELLS), rng)
    durations[:, 0] += like.dead_time  # the start is that of a dwell which has lasted so long
    found = []
    while True:
        dwells = _SeenDwells.of(blocks, durations, like.dead_time)
        is_kept, has_ended, lengths = _ended(dwells, like, like.counts[pending], total_times[pending])
        found.append((pending[dwells.rows[is_kept]], dwells.blocks[is_kept], lengths[is_kept]))
        pending, following = pending[~has_ended], following[~has_ended]
        blocks, durations = blocks[~has_ended], durations[~has_ended]
        if not pending.size:
            break
        if blocks.size > max(_MOST_DWELLS, 16 * like.size):
            raise ValueError(
                f"{pending.size} simulated records have not ended after {blocks.shape[1]:,} jumps each: the model "
                "jumps too often for their length, or hardly any of its dwells outlast the dead or the critical time"
            )
        more_blocks, more_durations, following = chain.dwells(following, blocks.shape[1], rng)
        blocks = np.hstack([blocks, more_blocks])
        durations = np.hstack([durations, more_durations])

    records, blocks, lengths = (np.concatenate(column) for column in zip(*found, strict=True))
    counts = np.bincount(records, minlength=like.firsts.size)
    if not counts.all():
        raise ValueError("the model may stay in a record's first state for ever, so that record cannot be complete")
    order = np.argsort(records, kind="stable")
    return like.with_dwells(layout.labels[blocks[order]], lengths[order], counts)


class _JumpChain:
    """The state at the start of each true dwell. An extra state follows a dwell that never ends."""

    def __init__(self, mechanism: Mechanism) -> None:
        block_of = mechanism.layout.block_of
        rates = markov.off_diagonal(mechanism.generator)
        is_inner = block_of[:, None] == block_of
        is_trapped = np.append(~markov.reaches(rates * is_inner, (rates * ~is_inner).any(axis=1)), True)
        self.is_absorbing = np.logical_and.reduceat(is_trapped[:-1], mechanism.layout.first_states)  # for each block
        self._never = block_of.size
        self._block_of = np.append(block_of, block_of[-1])
        self._inner = np.pad(rates * is_inner, (0, 1)) * ~is_trapped[:, None]
        self._exits = np.pad(rates * ~is_inner, (0, 1))
        self._exits[is_trapped, self._never] = rates.max() or 1.0
        self._embedded = markov.occupation(self._inner, self._exits.sum(axis=1)) @ self._exits

    def dwells(self, firsts: Ints, count: int, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """Return the blocks and the durations of `count` dwells from each of `firsts`, and the states that follow."""
        paths = np.empty((firsts.size, count + 1), np.int32)
        paths[:, 0] = firsts
        if firsts.size * _STEPS_PER_WALK < count:
            for path in paths:
                path[:] = simulation.walk(np.eye(len(self._embedded))[path[0]], self._embedded, count + 1, rng)
        else:
            for step in range(count):
                paths[:, step + 1] = _drawn(self._embedded, paths[:, step].astype(np.int64), rng)
        starts = paths[:, :-1]
        ends = paths[:, 1:]
        durations = simulation.absorption_times(self._inner, self._exits, starts.ravel(), ends.ravel(), rng)
        durations = np.where(ends == self._never, np.inf, durations.reshape(ends.shape))
        return self._block_of[starts], durations, paths[:, -1].astype(np.int64)


class _SeenDwells(NamedTuple):
    """The apparent dwells of all rows. `ranks` counts them within a row, whose last one may yet grow longer."""

    rows: Ints
    ranks: Ints
    blocks: Ints
    begins: Floats
    lengths: Floats

    @classmethod
    def of(cls, blocks: Ints, durations: Floats, dead_time: float) -> "_SeenDwells":
        """Join each true dwell that is shorter than the dead time to its neighbours. Both arrays are (row, dwell)."""
        width = blocks.shape[1]
        seen = np.flatnonzero(durations >= dead_time)
        firsts = seen[(np.diff(blocks.flat[seen], prepend=-1) != 0) | (seen % width == 0)]
        rows = firsts // width
        ranks = np.arange(rows.size) - np.flatnonzero(firsts % width == 0)[rows]
        begins = np.cumsum(np.pad(durations[:, :-1], [(0, 0), (1, 0)]), axis=1)
        return cls(rows, ranks, blocks.flat[firsts], begins.flat[firsts], np.add.reduceat(durations.ravel(), firsts))


def _ended(dwells: _SeenDwells, like: Recording, counts: Ints, total_times: Floats) -> tuple[Bools, Bools, Floats]:
    """Return which dwells belong to records that have ended, which rows those are, and the dwells' recorded lengths.

    `counts` and `total_times` are those of the given record for each row.
    """
    lengths = dwells.lengths
    if like.critical_time:
        is_end = (dwells.blocks == SHUT) & (lengths > like.critical_time)
    elif like.complete:
        is_end = (dwells.ranks == counts[dwells.rows]) | np.isinf(lengths)
    else:
        times_left = total_times[dwells.rows] - dwells.begins
        is_end = lengths >= times_left
        lengths = np.minimum(lengths, times_left)
    ended_rows, first_ends = np.unique(dwells.rows[is_end], return_index=True)
    kept = np.zeros(counts.size, np.int64)
    kept[ended_rows] = dwells.ranks[is_end][first_ends] + (not like.complete)
    return dwells.ranks < kept[dwells.rows], np.isin(np.arange(counts.size), ended_rows), lengths


def _drawn(probabilities: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """Draw a column from each of the `rows` of a matrix of probabilities."""
    thresholds = np.cumsum(probabilities, axis=1)[rows]
    return np.asarray((thresholds[:, :-1] <= rng.random((rows.size, 1)) * thresholds[:, -1:]).sum(axis=1))
