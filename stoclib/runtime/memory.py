"""Device memory: buffers, and the pool that reuses them.

Allocating on a GPU costs more than most kernels, and freeing waits for the device. So a buffer that is no longer
referenced goes back to a pool. It may be reused at once, because a block's next command always waits for its last.
"""

import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

import numpy as np

_SIZES_PER_OCTAVE = 8  # so that a block is at most an eighth larger than the request
_SMALLEST_BLOCK = 4096  # bytes
_WORST_FIT = 4  # an idle block may serve a request that is up to this many times smaller


class Block:
    """One OpenCL buffer, with the last command that used it and the queue of that command."""

    __slots__ = ("event", "handle", "nbytes", "queue")

    def __init__(self, handle: Any, nbytes: int) -> None:
        self.handle = handle
        self.nbytes = nbytes
        self.event: Any = None
        self.queue: Any = None


class Buffer:
    """`size` numbers on a device, starting at element `offset` of a block. A slice shares the buffer's memory."""

    __slots__ = ("__weakref__", "_whole", "block", "dtype", "offset", "size")

    def __init__(self, block: Block, dtype: np.dtype[Any], size: int, offset: int = 0) -> None:
        self.block = block
        self.dtype = dtype
        self.size = size
        self.offset = offset
        self._whole: Buffer | None = None  # keeps the block out of the pool while a slice exists

    def __getitem__(self, part: slice) -> "Buffer":
        start, stop, _ = part.indices(self.size)
        view = Buffer(self.block, self.dtype, stop - start, self.offset + start)
        view._whole = self
        return view


class Pool:
    """Holds at most `capacity` bytes, in use or idle. A buffer beyond that is freed as soon as it is dropped."""

    def __init__(self, allocate: Callable[[int], Block], capacity: int) -> None:
        self._allocate = allocate
        self._capacity = capacity
        self._owned = 0
        self._idle: defaultdict[int, list[Block]] = defaultdict(list)
        self._lent: dict[weakref.ref[Buffer], Block] = {}
        # A finaliser written in Python would swallow Ctrl-C, so a collected buffer is only appended to this queue.
        self._returned: deque[weakref.ref[Buffer]] = deque()
        self._lock = threading.Lock()

    def take(self, size: int, dtype: np.dtype[Any], largest: int) -> Buffer:
        """Return a buffer of `size` numbers, in a block of at most `largest` bytes."""
        needed = max(size, 1) * dtype.itemsize
        nbytes = min(_rounded(needed), largest)
        with self._lock:
            self._collect()
            block = self._idle_block(nbytes) or self._new_block(nbytes)
            if block is None:
                return Buffer(self._allocate(needed), dtype, size)
            buffer = Buffer(block, dtype, size)
            self._lent[weakref.ref(buffer, self._returned.append)] = block
            return buffer

    def give_away(self, buffer: Buffer) -> None:
        """Remove a buffer's block from the pool permanently, because its memory now belongs to the user."""
        with self._lock:
            if self._lent.pop(weakref.ref(buffer), None) is not None:
                self._owned -= buffer.block.nbytes

    def _collect(self) -> None:
        while self._returned:
            block = self._lent.pop(self._returned.popleft(), None)
            if block is not None:
                self._idle[block.nbytes].append(block)

    def _idle_block(self, nbytes: int) -> Block | None:
        if self._idle[nbytes]:
            return self._idle[nbytes].pop()
        fitting = [size for size, blocks in self._idle.items() if blocks and nbytes < size <= _WORST_FIT * nbytes]
        return self._idle[min(fitting)].pop() if fitting else None

    def _new_block(self, nbytes: int) -> Block | None:
        if self._owned + nbytes > self._capacity:
            self._owned -= sum(size * len(blocks) for size, blocks in self._idle.items())
            self._idle.clear()
        if self._owned + nbytes > self._capacity:
            return None
        block = self._allocate(nbytes)
        self._owned += nbytes
        return block


def _rounded(nbytes: int) -> int:
    """Round up to one of a few sizes between two powers of two, so that similar requests can share blocks."""
    octave = 1 << (nbytes.bit_length() - 1)
    step = max(octave // _SIZES_PER_OCTAVE, _SMALLEST_BLOCK)
    return -(-nbytes // step) * step
