"""Launch kernels, with their arguments bound by name.

The kernel's parameter list determines the arguments. A pointer takes a `Buffer`, None, or an array, which is uploaded
as the declared type. A number takes a number. A kernel that may get a slice of a buffer as `x` also declares
`long x_offset`, which is filled in here.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import timeline
from .command_queues import Queues, issued, prerequisites
from .driver import driver_errors, kernel_of, opencl
from .errors import DeviceError
from .memory import Buffer
from .signatures import kernels_in, number_types


class LaunchGrid(NamedTuple):
    """How many work-items to launch, and how many form a work-group. Only the planner makes one."""

    items: int  # the kernel must check its own bounds, as the last work-group is padded
    group: int
    is_fixed: bool = False  # whether the kernel was compiled for exactly this group
    nanoseconds: float = 0.0  # roughly how long the launch will take


class Kernel:
    """One kernel of a built program.

    It runs on `queues`, in work-groups of at most `largest_group`. `upload(values, dtype, name)` copies an array to
    the device, and `real` is the type that the source calls `real`.
    """

    def __init__(
        self,
        program: Any,
        source: str,
        name: str,
        queues: Queues,
        upload: Callable[..., Buffer],
        real: np.dtype[Any],
        largest_group: int,
    ) -> None:
        cl = opencl()
        self.name = name
        self._queues = queues
        self._upload = upload
        self._driver_error = cl.Error
        self._lock = threading.Lock()  # setting a kernel's arguments is not thread-safe

        parameters = dict(kernels_in(source, "KERNEL")).get(name)
        if parameters is None:
            raise TypeError(f"the program has no kernel {name!r}")
        self._names = [parameter.name for parameter in parameters]
        self._offsets = dict.fromkeys((name for name in self._names if name.endswith("_offset")), 0)
        self._given = set(self._names) - set(self._offsets)
        types = number_types(real)
        # A pointer to a record has no entry in `types`. It takes rows of the type that all its fields have.
        self._pointers = [(p.name, types.get(p.kind)) for p in parameters if p.is_pointer]

        device = queues.device._handle
        with driver_errors(f"preparing {name} on {queues.device}"):
            self._handle = kernel_of(program, name, [None if p.is_pointer else types[p.kind] for p in parameters])
            kernel_limit = self._handle.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, device)
        self._largest_group = power_of_two_below(min(kernel_limit, largest_group))

    def launch(self, grid: LaunchGrid, /, **arguments: Any) -> None:
        """Queue the kernel."""
        if arguments.keys() != self._given:
            missing = sorted(self._given - arguments.keys())
            unknown = sorted(arguments.keys() - self._given)
            raise TypeError(f"the call of {self.name} lacks {missing}, and has {unknown} too many")
        buffers = self._bind_pointers(arguments)
        blocks = [buffer.block for buffer in buffers]
        values = [arguments[name] for name in self._names]

        group = grid.group if grid.is_fixed else min(grid.group, self._largest_group)
        items = max(-(-grid.items // group), 1) * group
        queues = self._queues
        queue = queues.kernels
        try:
            with self._lock:
                event = self._handle(queue, (items,), (group,), *values, wait_for=prerequisites(queue, blocks))
            if timeline.recording:
                timeline.note(timeline.Command("kernel", self.name, queues.device._tag, work_items=items), event)
            issued(queue, blocks, event)
        except self._driver_error as error:
            raise DeviceError(f"the kernel {self.name} failed on {queues.device}: {error}") from None
        queues.pace(event, grid.nanoseconds)

    def _bind_pointers(self, arguments: dict[str, Any]) -> list[Buffer]:
        """Replace the pointer arguments by OpenCL handles, add the offsets, and return the buffers that are used."""
        arguments.update(self._offsets)
        buffers = []
        for name, dtype in self._pointers:
            value = arguments[name]
            if value is None:
                continue
            buffer = value if isinstance(value, Buffer) else self._uploaded(value, dtype, name)
            if buffer.offset:
                if f"{name}_offset" not in self._offsets:
                    raise TypeError(f"{self.name} cannot take a slice as {name}: it has no {name}_offset")
                arguments[f"{name}_offset"] = buffer.offset
            arguments[name] = buffer.block.handle
            buffers.append(buffer)
        return buffers

    def _uploaded(self, values: Any, dtype: Any, name: str) -> Buffer:
        if dtype is None and values.dtype.kind == "i":
            dtype = np.int32
        return self._upload(values, dtype, name)


def power_of_two_below(number: int) -> int:
    """Return the largest power of two that is at most `number`, and at least 1."""
    return 1 << (max(int(number), 1).bit_length() - 1)
