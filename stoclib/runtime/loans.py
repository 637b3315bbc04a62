"""Lend host arrays to kernels: in place if the device shares the host's memory, and otherwise as copies."""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

from .command_queues import is_done
from .execution import Target
from .memory import Buffer

Values: TypeAlias = NDArray[Any] | Buffer  # a flat array, on the host or on the device

_WORTH_WRAPPING = 1 << 16  # bytes; a smaller array is quicker to copy

# OpenCL leaves it undefined what happens if two buffers wrap the same host memory, even for reading. These are the
# ranges of addresses that are wrapped now, by any thread for any device.
_wrapped: list[range] = []
_lock = threading.Lock()


class Loan:
    """Arrays that kernels may use until the loan is closed. Closing waits for the kernels, and fills the outputs."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._in_place: list[tuple[Buffer, range]] = []
        self._outputs: list[tuple[Buffer, NDArray[Any], str]] = []
        self._downloads: list[Callable[[], None]] = []  # each function waits for one download

    def __enter__(self) -> "Loan":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self.cancel()

    def input(self, values: Values, name: str, dtype: Any = None) -> Buffer:
        """Return `values` as a buffer for kernels to read. It holds reals, unless `dtype` says otherwise."""
        if isinstance(values, Buffer):
            return values
        array = self._target.convert(values, dtype)
        return self._wrap(array, name, is_output=False) or self._target.upload(array, array.dtype, name)

    def output(self, values: Values, name: str) -> Buffer:
        """Return a buffer for kernels to write. Its contents are in the contiguous array `values` after `close`."""
        if isinstance(values, Buffer):
            return values
        dtype = self._target.dtype if values.dtype.kind == "f" else values.dtype
        buffer = self._wrap(values, name, is_output=True) if values.dtype == dtype else None
        buffer = buffer or self._target.empty(values.size, dtype)
        self._outputs.append((buffer, values, name))
        return buffer

    def queue_downloads(self) -> None:
        """Queue the downloads of the outputs. Call this after queueing the kernels that write them."""
        self._downloads += [self._target.fetch(*output) for output in self._outputs]
        self._outputs = []

    def close(self) -> None:
        """Wait until the outputs are filled and no kernel uses the inputs any more."""
        try:
            self.queue_downloads()
            for wait in self._downloads:
                wait()
        finally:
            self.cancel()

    def cancel(self) -> None:
        """End the loan without results. It still waits for the kernels that use host memory in place."""
        while self._in_place:
            buffer, addresses = self._in_place[-1]
            if buffer.block.event is not None and not is_done(buffer.block.event):
                self._target.queues.wait(buffer.block.event)
            self._in_place.pop()
            buffer.block.handle.release()
            with _lock:
                _wrapped.remove(addresses)

    def _wrap(self, array: NDArray[Any], name: str, is_output: bool) -> Buffer | None:
        """Return a buffer that uses the array's memory in place, or None if the array must be copied."""
        if not (self._target.shares_memory and array.nbytes >= _WORTH_WRAPPING and array.flags.aligned):
            return None
        start = array.__array_interface__["data"][0]
        addresses = range(start, start + array.nbytes)
        with _lock:
            if any(other.start < addresses.stop and addresses.start < other.stop for other in _wrapped):
                return None
            buffer = self._target.wrap(array, name, is_output)
            _wrapped.append(addresses)
            self._in_place.append((buffer, addresses))
        return buffer
