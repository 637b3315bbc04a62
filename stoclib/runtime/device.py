"""One OpenCL device: what it is, what it can do, and whether it works."""

import logging
import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from .driver import driver_errors, opencl
from .errors import DeviceError
from .templates import render

logger = logging.getLogger("stoclib")
_build_lock = threading.Lock()  # catch_warnings is not thread-safe, and neither is every compiler


class Device:
    """An OpenCL device, with its `name`, `platform`, `kind` and `supports_float64`."""

    def __init__(self, handle: Any, queue: Any = None) -> None:
        types = opencl().device_type
        self._handle, self._given_queue = handle, queue
        self.name: str = handle.name.strip()
        self.platform: str = handle.platform.name.strip()
        self.kind = "cpu" if handle.type & types.CPU else "gpu" if handle.type & types.GPU else "accelerator"
        self.supports_float64: bool = "cl_khr_fp64" in handle.extensions.split()
        self._loop_limit: int | None = None
        self._simulated = self.platform == "Oclgrind"

    def __str__(self) -> str:
        return f"{self.platform}, {self.name}"

    def __repr__(self) -> str:
        return f"<Device {self} ({self.kind}, {'float64' if self.supports_float64 else 'float32 only'})>"

    @cached_property
    def _context(self) -> Any:
        with driver_errors(f"opening {self}"):
            return opencl().Context([self._handle]) if self._given_queue is None else self._given_queue.context

    @cached_property
    def _queues(self) -> tuple[Any, Any]:
        """Two in-order queues: one's transfers overlap the other's kernels."""
        cl, context, first = opencl(), self._context, self._given_queue
        with driver_errors(f"opening {self}"):
            if first is None or first.properties & cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE:
                first = cl.CommandQueue(context, self._handle)
            return first, cl.CommandQueue(context, self._handle)

    @cached_property
    def _fault(self) -> str | None:
        """Why the device is unusable, or None once it has built and run a kernel correctly."""
        cl = opencl()
        try:
            queue = self._queues[0]
            program = build(self, render("common/probe", real="float", width=1, profile="gpu"))
            found, iterations = np.zeros(8, np.float32), 1 if self._simulated else 200_000
            with driver_errors("running a test kernel"):
                buffer = cl.Buffer(self._context, cl.mem_flags.READ_WRITE, found.nbytes)
                cl.Kernel(program, "probe")(queue, (4,), (1,), buffer, np.int32(iterations), np.float32(1))
                cl.enqueue_copy(queue, found, buffer)
        except DeviceError as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip()]
            return " ".join([lines[0], *[line for line in lines[1:] if "error" in line.lower()][:1]])
        if found[4] < iterations:
            self._loop_limit = int(found[4])
        return None if np.allclose(found[:4], np.exp(np.arange(4))) else "a test kernel gave a wrong result"


def build(device: Device, source: str) -> Any:
    """Build a program. The log goes to `logging`, or with the numbered source into the error."""
    cl = opencl()
    with _build_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=cl.CompilerWarning)
        warnings.filterwarnings("ignore", message="PyOpenCL compiler caching")
        try:
            program = cl.Program(device._context, source).build(
                ["-w"] + ["-DNO_ALIASING_HINTS"] * device._simulated, devices=[device._handle]
            )
        except cl.Error as error:
            listing = "\n".join(f"{n:4} {line}" for n, line in enumerate(source.splitlines(), 1))
            raise DeviceError(f"a kernel does not build on {device}:\n{error}\n{listing}") from None
    if log := program.get_build_info(device._handle, cl.program_build_info.LOG).strip():
        logger.debug("build log of %s:\n%s", device, log)
    return program
