"""Take and return `pyopencl.array.Array`: a call computes on the array's device, in the array's type."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import plan, selection, timeline
from .command_queues import drain
from .discovery import resolve, tag_of
from .driver import driver_errors, opencl
from .errors import DeviceError
from .execution import Target, target_for
from .memory import Block, Buffer
from .selection import choice_so_far, using

_C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int64": "long",
    "int32": "int",
    "int16": "short",
    "int8": "char",
    "uint64": "ulong",
    "uint32": "uint",
    "uint16": "ushort",
    "uint8": "uchar",
    "bool": "uchar",
}


def is_device_array(values: Any) -> bool:
    """Return whether `values` is a pyopencl array, without importing pyopencl."""
    module = sys.modules.get("pyopencl.array")
    return module is not None and isinstance(values, module.Array)


class UserArray:
    """A user's device array. It is valid inside `opened`, while the array's device is this thread's target."""

    def __init__(self, array: Any, queue: Any, target: Target) -> None:
        self.shape: tuple[int, ...] = array.shape
        self._array = array
        self._queue = queue
        self._target = target

    def flat(self, shape: tuple[int, ...]) -> Buffer:
        """Return the array broadcast to `shape`, as a flat buffer of reals in C order. It is copied only if need be."""
        array = self._array
        size = math.prod(shape)
        if not size:
            return self._target.empty(0)
        block = Block(_memory_of(array, self._queue), array.nbytes)
        if _is_plain(array) and array.size == size and array.dtype == self._target.dtype:
            return Buffer(block, array.dtype, size, array.offset // array.dtype.itemsize)

        strides = np.zeros(len(shape), np.int64)  # in bytes; a broadcast axis has a stride of 0
        strides[len(shape) - array.ndim :] = np.where(np.equal(array.shape, 1), 0, array.strides)
        copy = self._target.empty(size)
        self._target.kernel("common/strided", "strided", source=_C_TYPES[array.dtype.name], width=1).launch(
            plan.each(self._target, size),
            count=size,
            axes=len(shape),
            shape=np.array(shape, np.int64),
            strides=strides,
            is_swapped=not array.dtype.isnative,
            bytes=Buffer(block, np.dtype(np.uint8), array.nbytes, array.offset),
            out=copy,
        )
        return copy

    def like(self, values: Buffer, shape: tuple[int, ...]) -> Any:
        """Hand a whole buffer of results to the user, as a pyopencl array on the same queue as this array."""
        import pyopencl.array

        # pyopencl cannot copy between a buffer and shared virtual memory, so the result's copies must be buffers too.
        allocator = None if _is_svm(self._array.base_data) else self._array.allocator
        self._target.pool.give_away(values)
        data = values.block.handle if values.size else None
        return pyopencl.array.Array(self._queue, shape, values.dtype, data=data, allocator=allocator)


@contextmanager
def opened(array: Any, name: str) -> Iterator[UserArray]:
    """Compute on an array's device for a `with` block.

    The commands that are queued for the array run first. Every kernel and transfer has ended when the block ends.
    """
    if array.dtype.name not in _C_TYPES:
        raise ValueError(f"{name} must be real numbers, not {array.dtype.name}")
    queue = _settled(array, name)
    target = _target_of(queue, array.dtype.newbyteorder("="), name)
    with using((target,)):
        try:
            yield UserArray(array, queue, target)
        finally:
            target.queues.finish()


def check_output(out: Any) -> None:
    """Refuse an `out=` argument that a kernel or NumPy cannot simply fill."""
    if not (is_device_array(out) or isinstance(out, np.ndarray)):
        raise ValueError(f"out must be a pyopencl or NumPy array, not {type(out).__name__}")
    if not out.dtype.isnative:
        raise ValueError(f"out must have this machine's byte order, not that of {out.dtype.str}")
    if out.dtype not in (np.float32, np.float64):
        raise ValueError(f"out must be of float64 or float32, not {out.dtype.name}")
    if is_device_array(out) and not _is_plain(out):
        raise ValueError("out must be contiguous, in C order, and start at a multiple of its item size")


def from_host(values: NDArray[Any]) -> Any:
    """Return a pyopencl array of reals on this thread's device, as a user would make it."""
    chosen = selection.target()
    import pyopencl.array

    return pyopencl.array.to_device(chosen.device.queue, chosen.convert(values))


def to_host(array: Any, name: str) -> NDArray[Any]:
    """Return a copy of a device array on the host, whatever its strides."""
    if not array.size:
        return np.empty(array.shape, array.dtype)
    queue = _settled(array, name)
    extents = [(length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)]
    before = -sum(extent for extent in extents if extent < 0)  # bytes that lie before the first element
    span = np.empty(sum(map(abs, extents)) + array.dtype.itemsize, np.uint8)
    owners = _chosen_for(queue)
    tag = owners[0].device._tag if owners else tag_of(queue)
    with driver_errors(f"reading {name}"), timeline.on_host("download", name, tag, span.size):
        opencl().enqueue_copy(queue, span, _memory_of(array, queue), src_offset=array.offset - before)
    return np.ndarray(array.shape, array.dtype, span, before, array.strides)


def _is_plain(array: Any) -> bool:
    """Return whether a kernel can index an array's memory directly, as far as its layout goes."""
    return bool(array.flags.c_contiguous and array.offset % array.dtype.itemsize == 0)


def _memory_of(array: Any, queue: Any) -> Any:
    """Return the OpenCL buffer that holds an array. Shared virtual memory is wrapped in one, without a copy."""
    memory = array.base_data
    if not _is_svm(memory):
        return memory
    with driver_errors("wrapping shared virtual memory"):
        return memory.as_buffer(queue.context)


def _is_svm(memory: Any) -> bool:
    """Return whether `memory` is shared virtual memory. A pyopencl that was built for OpenCL 1.2 knows none."""
    return isinstance(memory, getattr(opencl(), "SVMPointer", ()))


def _chosen_for(queue: Any) -> list[Target]:
    """Return those of this thread's targets that share a device and a context with `queue`."""
    choice = choice_so_far()
    return [target for target in choice.targets if target.device._owns(queue)] if choice else []


def _settled(array: Any, name: str) -> Any:
    """Wait for every command that may still write to the array, and return a queue in its context."""
    cl = opencl()
    with driver_errors(f"waiting for {name}"):
        queue = array.queue or cl.CommandQueue(array.context)
        array.finish()
        drain(queue)
    return queue


def _target_of(queue: Any, dtype: np.dtype[Any], name: str) -> Target:
    """Return the target for an array on `queue`. Integers are computed in the chosen real type, or else the widest."""
    chosen = _chosen_for(queue)
    device = chosen[0].device if chosen else resolve(queue)[0]
    if dtype.kind != "f":
        return chosen[0] if chosen else target_for(device, "float64" if device.supports_float64 else "float32")
    if dtype == np.float64 and not device.supports_float64:
        raise DeviceError(f"{name} is of float64, which {device} lacks: make it float32")
    if chosen and chosen[0].dtype == dtype:
        return chosen[0]
    return target_for(device, dtype.name, chosen[0].profile if chosen else None)
