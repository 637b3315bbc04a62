"""Samples kept on the device, and the sums over them that fitting needs."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Buffer, target
from .kernels import nodes_size, place_nodes, shared_program

_PIECE = 64  # the values that one work-item sums
_LAUNCH = 2048  # pieces per core and launch
_LAWS = 64  # tabulated at once


class Samples:
    """Series of any lengths. A request names its series by index, so one launch serves many."""

    def __init__(self, series: Sequence[Floats]) -> None:
        self._target = target()
        self.lengths = np.array([x.size for x in series])
        self._pieces = -(-self.lengths // _PIECE)
        self._first_piece = np.cumsum(self._pieces) - self._pieces
        padded = np.zeros(self._pieces.sum() * _PIECE, self._target.dtype)
        for x, first in zip(series, self._first_piece * _PIECE, strict=True):
            padded[first : first + x.size] = self._target.convert(x)
        self._per_buffer = min(self._target.buffer_limit // 8, 1 << 30) // _PIECE
        size = self._per_buffer * _PIECE
        self._buffers = [self._target.upload(padded[at : at + size]) for at in range(0, padded.size, size)]
        self._nodes: Buffer = None

    def loglik(self, series: Ints, rows: Floats) -> Floats:
        """Return the log-likelihood of each row (alpha, beta, loc, log scale, is_z) on its series."""
        target, program = self._target, shared_program(self._target)
        capacity = max(1, min(_LAWS, target.buffer_limit // nodes_size(target)))
        if self._nodes is None:
            self._nodes = target.empty(capacity * nodes_size(target), np.uint8)
        laws, law = np.unique(rows[:, 0] + 1j * rows[:, 1], return_inverse=True)
        totals = -self.lengths[series] * rows[:, 3]
        for first in range(0, laws.size, capacity):
            place_nodes(target, laws[first : first + capacity].view(float), self._nodes)
            jobs = np.flatnonzero((law >= first) & (law < first + capacity))
            settings = target.upload(np.column_stack([rows[jobs, 2], np.exp(-rows[jobs, 3]), rows[jobs, 4]]))
            for job, pieces, x in self._launches(series[jobs], law[jobs] - first):
                sums = target.empty(job.size)
                program.launch("likelihood", job.size, job.size, pieces, x, settings, self._nodes, sums)
                totals[jobs] += np.bincount(job, target.download(sums, job.size), jobs.size)
        return np.where(np.isnan(totals), -np.inf, totals)

    def characteristic(self, series: Ints, rows: Floats) -> Floats:
        """Return the empirical characteristic function of x - loc at t, for each row (loc, t), as (re, im)."""
        target, totals = self._target, np.zeros((series.size, 2))
        program, settings = target.program("stable/characteristic"), target.upload(rows)
        for job, pieces, x in self._launches(series, np.zeros_like(series)):
            sums = target.empty(2 * job.size)
            program.launch("characteristic", job.size, job.size, pieces, x, settings, sums)
            np.add.at(totals, job, target.download(sums, job.size, 2))
        result: Floats = totals / self.lengths[series, None]
        return result

    def _launches(self, series: Ints, law: Ints) -> Iterator[tuple[Ints, Buffer, Buffer]]:
        """Yield, launch by launch, each piece's job, the pieces, and the buffer that holds their values."""
        ends = np.cumsum(self._pieces[series])
        size = min(_LAUNCH * self._target.units, self._target.buffer_limit // 16)
        for first in range(0, ends[-1], size):
            serial = np.arange(first, min(first + size, ends[-1]))
            job = np.searchsorted(ends, serial, side="right")
            within = serial - ends[job] + self._pieces[series[job]]
            home, piece = np.divmod(self._first_piece[series[job]] + within, self._per_buffer)
            counts = np.minimum(self.lengths[series[job]] - within * _PIECE, _PIECE)
            table = np.column_stack([piece * _PIECE, counts, law[job], job])
            for index in range(home.min(), home.max() + 1):
                if (here := home == index).any():
                    yield job[here], self._target.upload(table[here], np.int32), self._buffers[index]
