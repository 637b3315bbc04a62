"""A device with a real type and a profile: its kernels, its memory and its limits."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import timeline, tuning
from .command_queues import Queues, issued, prerequisites
from .device import Device
from .driver import opencl
from .errors import DeviceError
from .kernels import Kernel
from .memory import Block, Buffer, Pool
from .staging import Staging
from .templates import render

_NO_LOOP_LIMIT = 1 << 60
_LARGEST_POOL = {"cpu": 1 << 29, "gpu": 1 << 30}  # bytes: twice the scratch memory of the largest launches

_lock = threading.Lock()
_targets: dict[tuple[Device, str, str], "Target"] = {}


class Target:
    """Where and how kernels run. The limits are for the planner; a model family never reads them."""

    def __init__(self, device: Device, dtype: str, profile: str) -> None:
        self._cl = opencl()
        self.device = device
        self.profile = profile
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.real = "double" if dtype == "float64" else "float"
        self.eps = float(np.finfo(self.dtype).eps)
        self.tuning = tuning.load(device, self.real, profile)

        handle = device._handle
        self.units: int = handle.max_compute_units
        self.memory: int = handle.global_mem_size
        self.buffer_limit: int = handle.max_mem_alloc_size
        self.largest_group: int = min(handle.max_work_group_size, handle.max_work_item_sizes[0])
        self.loop_limit = device._loop_limit or _NO_LOOP_LIMIT
        self.has_teams = profile == "gpu" and device._compiles_barriers
        # Mesa's software device, the one with a loop limit, sometimes misreads host memory that it uses in place.
        separate_memory = self._cl.device_type.GPU | self._cl.device_type.ACCELERATOR
        self.shares_memory = not (handle.type & separate_memory or device._loop_limit)

        self.queues = Queues(device)
        self.allocated = 0  # bytes requested so far, for benchmarks
        # Oclgrind detects reads of uninitialised memory only in a new buffer, and gives false reports on a buffer that
        # replaces a freed one. So it gets no pool, and its most recent buffers are kept alive.
        capacity = 0 if device._is_simulator else min(self.memory // 4, _LARGEST_POOL[profile])
        self._kept_alive: deque[Block] = deque(maxlen=30_000 if device._is_simulator else 0)
        self.pool = Pool(self._allocate, capacity)
        self._pinned: Staging | None = None
        self._programs: dict[Any, tuple[Any, str]] = {}
        self._kernels: dict[Any, Kernel] = {}
        self._lock = threading.Lock()

    def kernel(self, template: str, name: str, /, **options: Any) -> Kernel:
        """Return the kernel `name` of a template rendered with `options`, building it on first use."""
        key = (template, name, self.tuning.width, *options.items())
        if key not in self._kernels:
            with self._lock:
                program, source = self._program(template, options)
                self._kernels[key] = Kernel(
                    program, source, name, self.queues, self.upload, self.dtype, self.largest_group
                )
        return self._kernels[key]

    def empty(self, size: int, dtype: DTypeLike | None = None, *, pooled: bool = True) -> Buffer:
        """Allocate `size` numbers, reals by default. A large, long-lived buffer should not be `pooled`."""
        dtype = self.dtype if dtype is None else np.dtype(dtype)
        nbytes = max(int(size), 1) * dtype.itemsize
        self._count(nbytes)
        if pooled:
            return self.pool.take(int(size), dtype, self.buffer_limit)
        return Buffer(self._allocate(nbytes), dtype, int(size))

    def upload(self, values: ArrayLike, dtype: DTypeLike | None = None, name: str = "array") -> Buffer:
        """Copy an array to the device, as reals by default. The host does not wait for it."""
        array = self.convert(values, dtype)
        if self.shares_memory and array.size:
            return self._from_host(array, self._cl.mem_flags.READ_WRITE | self._cl.mem_flags.COPY_HOST_PTR, name)
        buffer = self.empty(array.size, array.dtype)
        if array.size:
            self._staging.upload(array, buffer, name)
        return buffer

    def wrap(self, array: NDArray[Any], name: str, is_output: bool) -> Buffer:
        """Return a buffer that uses a host array's memory in place. Only a `Loan` knows when that is safe."""
        flags = self._cl.mem_flags
        if is_output:
            self._count(array.nbytes)
            block = self._allocate(array.nbytes, flags.READ_WRITE | flags.USE_HOST_PTR, array)
            return Buffer(block, array.dtype, array.size)
        # Intel's runtime copies a read-only buffer that is not aligned to 128 bytes, and NumPy's seldom are.
        access = flags.READ_WRITE if array.flags.writeable else flags.READ_ONLY
        return self._from_host(array, access | flags.USE_HOST_PTR, name)

    def fetch(self, buffer: Buffer, into: NDArray[Any], name: str) -> Callable[[], None]:
        """Queue a copy of a buffer's start into a contiguous array. Return a function that waits for the copy."""
        array = into if into.dtype == buffer.dtype else np.empty(into.shape, buffer.dtype)
        if self.shares_memory:
            wait = partial(self.queues.wait, self._read(buffer, array, name))
        else:
            wait = partial(self._staging.complete, self._staging.download(buffer, array, name))

        def complete() -> None:
            wait()
            if array is not into:
                into[...] = array

        return complete

    def download(self, buffer: Buffer, shape: tuple[int, ...], name: str = "array") -> NDArray[np.float64]:
        """Wait for the reals at the start of a buffer, and return them as float64."""
        values = np.empty(shape)
        if values.size:
            self.fetch(buffer, values, name)()
        return values

    def convert(self, values: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[Any]:
        """Return `values` as a contiguous array, of reals by default."""
        dtype = self.dtype if dtype is None else dtype
        if dtype != np.float32:
            return np.ascontiguousarray(values, dtype)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(values, np.float32)

    @property
    def _staging(self) -> Staging:
        if self._pinned is None:
            with self._lock:
                self._pinned = self._pinned or Staging(self.queues, self.buffer_limit)
        return self._pinned

    def _program(self, template: str, options: dict[str, Any]) -> tuple[Any, str]:
        settings = {"real": self.real, "width": self.tuning.width, "profile": self.profile, **options}
        key = (template, *sorted(settings.items()))
        if key not in self._programs:
            source = render(template, **settings)
            self._programs[key] = self.device._compiler.build(source, template), source
        return self._programs[key]

    def _count(self, nbytes: int) -> None:
        if nbytes > self.buffer_limit:
            raise DeviceError(f"{self.device} allows buffers of {self.buffer_limit} bytes, not {nbytes}")
        self.allocated += nbytes

    def _from_host(self, array: NDArray[Any], flags: int, name: str) -> Buffer:
        self._count(array.nbytes)
        if timeline.recording:
            with timeline.on_host("upload", name, self.device._tag, array.nbytes):
                block = self._allocate(array.nbytes, flags, array)
        else:
            block = self._allocate(array.nbytes, flags, array)
        return Buffer(block, array.dtype, array.size)

    def _allocate(self, nbytes: int, flags: int | None = None, host: NDArray[Any] | None = None) -> Block:
        try:
            handle = self._cl.Buffer(self.device._context, flags or self._cl.mem_flags.READ_WRITE, nbytes, host)
        except self._cl.Error as error:
            raise DeviceError(f"allocating {nbytes} bytes failed on {self.device}: {error}") from None
        block = Block(handle, nbytes)
        self._kept_alive.append(block)
        return block

    def _read(self, buffer: Buffer, array: NDArray[Any], name: str) -> Any:
        queue = self.queues.kernels
        offset = buffer.offset * buffer.dtype.itemsize
        order = {"wait_for": prerequisites(queue, [buffer.block]), "is_blocking": False}
        try:
            event = self._cl.enqueue_copy(queue, array, buffer.block.handle, src_offset=offset, **order)
            if timeline.recording:
                timeline.note(timeline.Command("download", name, self.device._tag, array.nbytes), event)
            issued(queue, [buffer.block], event)
        except self._cl.Error as error:
            raise DeviceError(f"the download of {name} failed on {self.device}: {error}") from None
        return event


def profile_for(device: Device, asked: str | None = None) -> str:
    """Return the profile for a usable device: the one that is `asked` for if possible, or the one that suits it."""
    if device._loop_limit:
        return "gpu"  # the CPU layout has long loops, which the device would cut short
    return asked or ("cpu" if device.kind == "cpu" else "gpu")


def target_for(device: Device, dtype: str, profile: str | None = None) -> Target:
    """Return the shared target for a usable device, a real type and a profile. The default profile suits the device."""
    profile = profile_for(device, profile)
    with _lock:
        if (device, dtype, profile) not in _targets:
            _targets[device, dtype, profile] = Target(device, dtype, profile)
        return _targets[device, dtype, profile]
