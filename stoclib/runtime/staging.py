"""Transfers to and from a device with separate memory, through pinned host memory.

The bus moves pinned memory twice as fast as ordinary memory, and only a pinned transfer lets the host continue in the
meantime. Pinning is slow, so it is done once, for a few slots. An array passes through the slots in pieces: while one
piece is on the bus, the host copies the next.
"""

import threading
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import timeline
from .command_queues import Queues, is_done, issued, prerequisites
from .driver import driver_errors, opencl
from .memory import Buffer

_SLOT_BYTES = 2 << 20  # long enough on the bus to hide the cost of a command
_SLOTS = 16  # enough for the arrays of two chunks of a stream
_SMALL_BYTES = 1 << 18  # a shorter transfer uses the kernels' queue: changing queues would cost more than overlap saves


@dataclass(eq=False)
class Piece:
    """The transfer of one slot. After a download, the slot must be copied to `destination`."""

    slot: NDArray[np.uint8]
    event: Any
    destination: NDArray[np.uint8] | None = None


class Staging:
    """The pinned slots of one target."""

    def __init__(self, queues: Queues, buffer_limit: int) -> None:
        self._queues = queues
        self._cl = cl = opencl()
        self._slot_bytes = min(_SLOT_BYTES, buffer_limit // _SLOTS)
        shape = _SLOTS, self._slot_bytes
        # A buffer that the driver allocates on the host is pinned. It stays mapped, and no kernel ever sees it.
        with driver_errors(f"pinning memory for {queues.device}"):
            flags = cl.mem_flags.READ_WRITE | cl.mem_flags.ALLOC_HOST_PTR
            self._pinned = cl.Buffer(queues.device._context, flags, _SLOTS * self._slot_bytes)
            slots, _ = cl.enqueue_map_buffer(queues.kernels, self._pinned, cl.map_flags.WRITE, 0, shape, np.uint8)
        self._slots: list[NDArray[np.uint8]] = list(slots)
        self._moving: deque[Piece] = deque()
        self._lock = threading.Lock()

    def upload(self, array: NDArray[Any], buffer: Buffer, name: str) -> None:
        """Queue a copy of a contiguous array into a buffer. The caller may change the array at once."""
        queue = self._queues.kernels if array.nbytes < _SMALL_BYTES else self._queues.uploads
        source = _as_bytes(array)
        for start in range(0, source.size, self._slot_bytes):
            part = source[start : start + self._slot_bytes]
            with self._lock:
                slot = self._take_slot()
                slot[: part.size] = part
                event = self._copy("upload", name, queue, slot[: part.size], buffer, start)
                self._moving.append(Piece(slot, event))

    def download(self, buffer: Buffer, array: NDArray[Any], name: str) -> list[Piece]:
        """Queue a copy of a buffer into a contiguous array. Pass the returned pieces to `complete` to fill it."""
        queue = self._queues.kernels if array.nbytes < _SMALL_BYTES else self._queues.downloads
        destination = _as_bytes(array)
        pieces = []
        for start in range(0, destination.size, self._slot_bytes):
            part = destination[start : start + self._slot_bytes]
            with self._lock:
                slot = self._take_slot()
                event = self._copy("download", name, queue, slot[: part.size], buffer, start)
                pieces.append(Piece(slot, event, part))
                self._moving.append(pieces[-1])
        return pieces

    def complete(self, pieces: list[Piece]) -> None:
        """Wait for downloads, and copy them out of their slots."""
        if pieces:
            self._queues.wait(pieces[-1].event)
        with self._lock:
            for piece in pieces:
                if piece in self._moving:
                    self._retire(piece)

    def _take_slot(self) -> NDArray[np.uint8]:
        """Return a slot that no transfer is using, waiting for one if need be."""
        if len(self._moving) == _SLOTS:
            self._retire(next((piece for piece in self._moving if is_done(piece.event)), self._moving[0]))
        busy = {id(piece.slot) for piece in self._moving}
        return next(slot for slot in self._slots if id(slot) not in busy)

    def _retire(self, piece: Piece) -> None:
        if not is_done(piece.event):
            self._queues.wait(piece.event)
        if piece.destination is not None:
            piece.destination[:] = piece.slot[: piece.destination.size]
        self._moving.remove(piece)

    def _copy(self, kind: str, name: str, queue: Any, pinned: NDArray[np.uint8], buffer: Buffer, start: int) -> Any:
        """Queue one transfer between a slot and the bytes of `buffer` from `start` on."""
        handle = buffer.block.handle
        offset = buffer.offset * buffer.dtype.itemsize + start
        order = {"wait_for": prerequisites(queue, [buffer.block]), "is_blocking": False}
        with driver_errors(f"the {kind} of {name} on {self._queues.device}"):
            if kind == "upload":
                event = self._cl.enqueue_copy(queue, handle, pinned, dst_offset=offset, **order)
            else:
                event = self._cl.enqueue_copy(queue, pinned, handle, src_offset=offset, **order)
            timeline.note(timeline.Command(kind, name, self._queues.device._tag, pinned.size), event)
            issued(queue, [buffer.block], event)
        return event


def _as_bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)
