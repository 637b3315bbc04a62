"""One OpenCL device: what it is, what it can do, and whether it works.

A device is *open* while it has a context. An open GPU holds hundreds of megabytes, and in exclusive mode no other
process can use it. So only a device that is chosen stays open: the others are tested and timed on a temporary copy.
"""

import itertools
import threading
from functools import cached_property
from typing import Any

import numpy as np

from .building import Compiler
from .driver import driver_errors, kernel_of, opencl
from .errors import DeviceError
from .templates import render
from .timeline import DeviceTag

_PROBE_ITEMS = 4
_PROBE_ITERATIONS = 200_000  # well past the only known loop limit, which is 65,535

_lock = threading.Lock()
_serial_numbers = itertools.count()


class Device:
    """An OpenCL device, as `devices` lists it.

    Make one yourself to compute on a command queue, or in a context, that your program already has.

    Parameters
    ----------
    handle : pyopencl.Device
        The device.
    queue : pyopencl.CommandQueue, optional
        A queue on that device. Kernels run on it, after the commands that it already holds. An out-of-order queue
        supplies only its context. A `pyopencl.Context` in this position is taken as `context`.
    context : pyopencl.Context, optional
        The context for buffers and programs. By default it is the context of `queue`, or else a new one.

    Attributes
    ----------
    name, platform : str
        As the driver reports them.
    kind : {"cpu", "gpu", "accelerator"}
        The type of device.
    supports_float64 : bool
        Whether it can compute in float64. If it cannot, stoclib computes in float32.

    Raises
    ------
    ValueError
        If the queue or the context belongs to another device, or the queue to another context.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.devices()[0].kind in ("cpu", "gpu", "accelerator")
    True
    >>> import pyopencl
    >>> handle = stoclib.devices()[0].queue.device
    >>> context = pyopencl.Context([handle])
    >>> queue = pyopencl.CommandQueue(context)
    >>> with stoclib.use_device(stoclib.Device(handle, queue)) as device:
    ...     print(device.queue is queue, f"{stoclib.Stable(1, 0).cdf(1):.4f}")
    True 0.7500
    """

    def __init__(self, handle: Any, queue: Any = None, context: Any = None) -> None:
        self._handle = handle
        with driver_errors("reading the given queue or context"):
            self._given_queue, self._open_context = _queue_and_context(handle, queue, context)
        self.name: str = handle.name.strip()
        self.platform: str = handle.platform.name.strip()
        self._tag = DeviceTag(str(self), next(_serial_numbers))
        self.kind = _kind_of(handle)
        self.supports_float64: bool = "cl_khr_fp64" in handle.extensions.split()
        self._loop_limit: int | None = None  # total loop iterations allowed in one work-item, found by the probe
        self._is_simulator = self.platform == "Oclgrind"
        # PoCL on a CPU duplicates the code after a barrier for each path to it: a dozen barriers take minutes to build.
        self._compiles_barriers = not (self.platform == "Portable Computing Language" and self.kind == "cpu")

    def __str__(self) -> str:
        return f"{self.platform}, {self.name}"

    def __repr__(self) -> str:
        precision = "float64" if self.supports_float64 else "float32 only"
        return f"<Device {self} ({self.kind}, {precision})>"

    @cached_property
    def queue(self) -> Any:
        """An in-order `pyopencl.CommandQueue` on this device, for making device arrays.

        It is the queue that the device was made with, if there was one. Its `device` attribute has OpenCL's limits.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.devices()[0].queue.device.max_work_group_size >= 1
        True
        """
        if self._given_queue is not None:
            return self._given_queue
        with driver_errors(f"opening {self}"):
            return opencl().CommandQueue(self._context, self._handle)

    @property
    def _context(self) -> Any:
        if self._open_context is None:
            with _lock, driver_errors(f"opening {self}"):
                self._open_context = self._open_context or opencl().Context([self._handle])
        return self._open_context

    @cached_property
    def _compiler(self) -> Compiler:
        options = ["-w"]
        if self._is_simulator:
            options.append("-DNO_ALIASING_HINTS")
        if self.platform.startswith("Intel") and "cl_intel_vec_len_hint" in self._handle.extensions:  # its CPU runtime
            options.append("-DHIDE_LOCAL_ID")
        return Compiler(self._tag, self._handle, self._context, options)

    def _owns(self, queue: Any) -> bool:
        """Return whether `queue` is on this device, and in the context that this object uses."""
        if self._open_context is None:
            return False
        return bool(queue.device == self._handle and queue.context == self._open_context)

    def _for_a_trial(self) -> "Device":
        """Return this device if it is open or a CPU, and otherwise a copy, whose context is released with it."""
        if self.kind == "cpu" or self._open_context is not None:
            return self
        copy = Device(self._handle)
        copy._tag = self._tag
        copy._loop_limit = self._loop_limit
        return copy

    def _open(self) -> str | None:
        """Open the device for good, and return None. If it is unusable or busy, return the reason."""
        if self.__dict__.get("_fault") is not None:
            return self._fault
        was_closed = self._open_context is None
        try:
            self._context  # noqa: B018
        except DeviceError as error:
            self._fault = str(error)
        if self._fault is not None and was_closed:
            self._open_context = None
            for name in "queue", "_compiler":
                self.__dict__.pop(name, None)
        return self._fault

    @cached_property
    def _fault(self) -> str | None:
        """The reason why the device is unusable, or None once it has built and run a kernel correctly."""
        iterations = 1 if self._is_simulator else _PROBE_ITERATIONS
        try:
            exponentials, counted = self._for_a_trial()._probe(iterations)
        except DeviceError as error:
            summary, *details = [line.strip() for line in str(error).splitlines() if line.strip()]
            complaints = [line for line in details if "error" in line.lower()]
            return " ".join([summary, *complaints[:1]])
        if counted[0] < iterations:
            self._loop_limit = int(counted[0])
        if not np.allclose(exponentials, np.exp(np.arange(_PROBE_ITEMS))):
            return "a test kernel gave a wrong result"
        return None

    def _probe(self, iterations: int) -> Any:
        """Run `cl/common/probe.cl`. Return two rows: each work-item's exponential, and its count of iterations."""
        cl = opencl()
        program = self._compiler.build(render("common/probe", real="float", width=1, profile="gpu"), "common/probe")
        found = np.zeros((2, _PROBE_ITEMS), np.float32)
        with driver_errors("running a test kernel"):
            buffer = cl.Buffer(self._context, cl.mem_flags.READ_WRITE, found.nbytes)
            kernel = kernel_of(program, "probe")
            kernel(self.queue, (_PROBE_ITEMS,), (1,), buffer, np.int32(iterations), np.float32(1))
            cl.enqueue_copy(self.queue, found, buffer)
        if self._is_simulator:  # Oclgrind gives false reports on a buffer that replaces a freed one
            self._kept_alive = buffer
        return found


def _queue_and_context(handle: Any, queue: Any, context: Any) -> tuple[Any, Any]:
    """Check the arguments of `Device`. Return the in-order queue and the context to use; either may be None."""
    cl = opencl()
    if isinstance(queue, cl.Context) and context is None:
        queue, context = None, queue
    if context is not None and not (isinstance(context, cl.Context) and handle in context.devices):
        raise ValueError(f"context must be a pyopencl Context that holds the device, not {context!r}")
    if queue is None:
        return None, context
    if not (isinstance(queue, cl.CommandQueue) and queue.device == handle):
        raise ValueError(f"queue must be a pyopencl CommandQueue on the device, not {queue!r}")
    if context is not None and queue.context != context:
        raise ValueError("queue belongs to another context than the one given")
    is_out_of_order = queue.properties & cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
    return None if is_out_of_order else queue, queue.context


def _kind_of(handle: Any) -> str:
    types = opencl().device_type
    if handle.type & types.CPU:
        return "cpu"
    if handle.type & types.GPU:
        return "gpu"
    return "accelerator"
