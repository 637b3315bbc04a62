"""A device with a real type and a profile: its programs, buffers and launches."""

import threading
import time
from collections import defaultdict, deque
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import tuning
from .device import Device, build
from .driver import driver_errors, opencl
from .errors import DeviceError
from .templates import render

Buffer: TypeAlias = Any  # a pyopencl.Buffer; other layers only pass it back


class Target:
    """Where and how kernels run. Commands go to queue 0 unless `queue` says otherwise."""

    def __init__(self, device: Device, dtype: str, profile: str) -> None:
        handle, self._cl = device._handle, opencl()
        self.device, self.profile = device, profile
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.real = "double" if dtype == "float64" else "float"
        self.eps = float(np.finfo(self.dtype).eps)
        self.units: int = handle.max_compute_units
        self.memory: int = handle.global_mem_size
        self.buffer_limit: int = handle.max_mem_alloc_size
        # Mesa's software device, the one with a loop limit, now and then misreads host memory shown to it in place.
        own_memory = self._cl.device_type.GPU | self._cl.device_type.ACCELERATOR
        self.shares_memory = not (handle.type & own_memory or device._loop_limit)
        # A CPU runtime only imitates barriers, and takes minutes to compile a kernel that has dozens.
        self.has_teams = profile == "gpu" and not self.shares_memory
        self.loop_limit = device._loop_limit or 1 << 60  # iterations that one work-item may make in all
        # Oclgrind reports false uninitialised values in a buffer that takes the place of a freed one.
        self._spent: deque[Buffer] = deque(maxlen=30_000 if device._simulated else 0)
        self.queues = device._queues
        self.allocated = 0  # bytes requested so far, for benchmarks
        self.seconds: defaultdict[str, float] | None = None
        self._programs: dict[Any, Program] = {}
        self._lock = threading.Lock()
        self.tuning = tuning.load(device, self.real, profile)

    @property
    def width(self) -> int:
        """The number of reals that one work-item handles at once."""
        return self.tuning.width

    @property
    def span(self) -> int:
        """The values that one work-item of an element-wise kernel handles: SPAN of `cl/common/types.cl`."""
        return self.width * (32 if self.profile == "cpu" else 1)

    def repeats(self, iterations: float, what: str) -> int:
        """Return how often one work-item may do something of so many loop iterations, which is at least once."""
        if iterations > self.loop_limit:
            raise DeviceError(
                f"{self.device} ends loops after {self.loop_limit} iterations, too few for {what}: choose another "
                "device"
            )
        return int(self.loop_limit // iterations)

    def program(self, template: str, **options: Any) -> "Program":
        """Return the template specialised by `options`, building it on first use."""
        options = {"width": self.width, "profile": self.profile, **options}
        key = (template, *sorted(options.items()))
        with self._lock:
            if key not in self._programs:
                with _Command(self, "build"):
                    source = render(template, real=self.real, **options)
                    self._programs[key] = Program(self, build(self.device, source))
            return self._programs[key]

    @cached_property
    def speed(self) -> float:
        """The measured rate of typical arithmetic, in units that only compare targets."""
        items = self.units * (64 if self.device.kind == "cpu" else 2048)
        program, out, best = self.program("common/speed"), self.empty(items), float("inf")
        for _ in range(4):
            start = time.perf_counter()
            program.launch("speed", items, items, out)
            self.finish()
            best = min(best, time.perf_counter() - start)
        return items * self.width / best

    def empty(self, count: int, dtype: DTypeLike | None = None) -> Buffer:
        """Allocate `count` elements, reals by default."""
        size = max(int(count), 1) * np.dtype(dtype or self.dtype).itemsize
        return self._allocate(self._cl.mem_flags.READ_WRITE, size, None)

    def upload(self, values: ArrayLike, dtype: DTypeLike | None = None) -> Buffer:
        """Copy an array to the device, as reals by default."""
        flags = self._cl.mem_flags
        array = self.convert(values, dtype)
        if not array.size:
            return self.empty(1, dtype)
        return self._allocate(flags.READ_WRITE | flags.COPY_HOST_PTR, array.nbytes, array)

    def attach(self, array: NDArray[Any], queue: int = 0, *, output: bool = False) -> Buffer:
        """Show a contiguous array to kernels: in place on a CPU, else by a transfer that is only queued.

        The array must live until the queue is finished. `read` makes an output's contents visible.
        """
        cl = self._cl
        if self.shares_memory:
            access = cl.mem_flags.READ_WRITE if output else cl.mem_flags.READ_ONLY
            return self._allocate(access | cl.mem_flags.USE_HOST_PTR, array.nbytes, array)
        buffer = self.empty(array.size, array.dtype)
        if not output:
            with _Command(self, "transfer"):
                _PENDING.keep(cl.enqueue_copy(self.queues[queue], buffer, array, is_blocking=False))
        return buffer

    def read(self, buffer: Buffer, into: NDArray[Any], queue: int = 0) -> None:
        """Wait for the queue, and fill a contiguous array from the start of a buffer."""
        with _Command(self, "transfer"):
            self._cl.enqueue_copy(self.queues[queue], into, buffer)
        _PENDING.release()

    def download(self, buffer: Buffer, *shape: int) -> NDArray[np.float64]:
        """Return the reals at the start of a buffer, as float64."""
        values = np.empty(shape, self.dtype)
        self.read(buffer, values)
        return values.astype(np.float64, copy=False)

    def finish(self) -> None:
        """Wait for everything queued."""
        with driver_errors(f"a kernel on {self.device}"):
            for queue in self.queues:
                queue.finish()
        _PENDING.release()

    def convert(self, values: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[Any]:
        """Return `values` as a contiguous array, of reals by default."""
        if (dtype or self.dtype) != np.float32:
            return np.ascontiguousarray(values, dtype or self.dtype)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(values, np.float32)

    def _allocate(self, flags: int, size: int, host: NDArray[Any] | None) -> Buffer:
        if size > self.buffer_limit:
            raise DeviceError(f"{self.device} allows buffers of {self.buffer_limit} bytes, not {size}")
        self.allocated += size
        with _Command(self, "transfer"):
            buffer = self._cl.Buffer(self.device._context, flags, size, host)
        self._spent.append(buffer)
        return buffer


class _Command:
    """Guards a driver call. While the target's `seconds` is set, also waits for it and charges its time."""

    __slots__ = ("kind", "start", "target")

    def __init__(self, target: Target, kind: str) -> None:
        self.target, self.kind = target, kind

    def __enter__(self) -> None:
        self.start = time.perf_counter()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        target = self.target
        if isinstance(error, target._cl.Error):
            raise DeviceError(f"a {self.kind} failed on {target.device}: {error}") from None
        if target.seconds is not None:
            target.finish()
            target.seconds[self.kind] += time.perf_counter() - self.start


class _Pending(threading.local):
    """Holds queued transfers: pyopencl waits for one as soon as its event is dropped."""

    def __init__(self) -> None:
        self.events: list[Any] = []

    def keep(self, event: Any) -> None:
        self.events.append(event)

    def release(self) -> None:
        self.events = [event for event in self.events if event.command_execution_status > 0]


_PENDING = _Pending()


class Program:
    """A built template. A Python int is passed to a kernel as `int`, and a float as `real`."""

    def __init__(self, target: Target, handle: Any) -> None:
        self._target, self._handle = target, handle
        self._kernels: dict[str, tuple[Any, int]] = {}
        self._lock = threading.Lock()  # setting a kernel's arguments is not thread-safe

    def launch(self, name: str, items: int, *arguments: Any, queue: int = 0, team: int = 0) -> None:
        """Queue a kernel for `items` work-items, which it must bound itself: the last group is padded.

        With `team`, each item is instead a work-group of at most that many work-items: `team=1` lets a CPU
        give a few heavy items to different cores.
        """
        target = self._target
        with self._lock, _Command(target, "kernel"):
            kernel, limit = self._kernels.get(name) or self._prepare(name, arguments)
            group = 1 << (min(team or target.tuning.group, limit).bit_length() - 1)
            groups = items if team else -(-items // group)
            kernel(target.queues[queue], (max(int(groups), 1) * group,), (group,), *arguments)
            target.queues[queue].flush()

    def _prepare(self, name: str, arguments: tuple[Any, ...]) -> tuple[Any, int]:
        cl, device = self._target._cl, self._target.device._handle
        kernel = cl.Kernel(self._handle, name)
        types = {int: np.int32, bool: np.int32, float: self._target.dtype, np.float64: self._target.dtype}
        kernel.set_scalar_arg_dtypes(
            [types.get(type(a), type(a) if isinstance(a, np.generic) else None) for a in arguments]
        )
        limit = kernel.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, device)
        self._kernels[name] = kernel, min(limit, device.max_work_item_sizes[0])
        return self._kernels[name]
