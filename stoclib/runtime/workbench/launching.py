"""Build and run a user's kernel. Every transfer is an explicit copy, so that a timeline shows them all."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _arrays as arrays
from .. import timeline
from ..command_queues import prerequisites
from ..driver import driver_errors, kernel_of, opencl
from ..errors import DeviceError
from ..execution import Target
from ..selection import target
from ..templates import render, with_literals_of
from ..tuning import WIDTHS
from .binding import Argument, bind_arguments

# A kernel without a bounds check writes just past the end of its array. A margin there makes that harmless, and lets
# us detect it.
_MARGIN = 1 << 16  # bytes
_UNTOUCHED = 0xA5  # the value that fills the margin


def run_kernel(
    source: str, /, items: int, *, group: int | None = None, width: int = 1, chunks: int = 1, **arguments: Any
) -> Any:
    """Build an OpenCL C kernel, run it on the chosen device, and return its outputs.

    It is for learning and for experiments, as in :doc:`the course </lessons/index>`. Every transfer is a real copy,
    which `record` sees. Beside OpenCL C 1.2, the source may use `real` (double or float, as the device was chosen),
    `vreal` (a vector of `WIDTH` of those), `LOAD(pointer)` and `STORE(value, pointer)` for such vectors, and `GROUP`.

    Parameters
    ----------
    source : str
        The text, with one `__kernel`. Its parameters are numbers or `__global` pointers, of real, float, double, int,
        uint, long or ulong. A pointer without `const` is an output.
    items : int
        How many work-items to launch.
    group : int, optional
        The size of a work-group, which must divide `items`. By default the driver chooses, and `GROUP` is undefined.
    width : {1, 2, 4, 8, 16}
        The number of lanes in a `vreal`.
    chunks : int
        Cut `items` and every array into this many equal chunks, and run the chunks one after another, so that the
        transfers of one chunk overlap the kernel of another.
    **arguments
        A number or an array for each parameter, by its name. An output's array gives its shape and its first contents,
        and is left unchanged.

    Returns
    -------
    ndarray or tuple of them
        The outputs in the order of the parameters, each in the kernel's type.

    Raises
    ------
    ValueError
        If the arguments do not match the parameters, a size is past the device's limit, or the kernel wrote just past
        the end of an output.
    DeviceError
        If the source does not build. The message has the compiler's errors, with their line numbers.

    Notes
    -----
    A kernel is not sandboxed. One that goes far outside its arrays can end the process, and an endless loop hangs it.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> source = '''
    ... __kernel void square(__global const real *x, __global real *y)
    ... {
    ...     const int i = get_global_id(0);
    ...     y[i] = x[i] * x[i];
    ... }'''
    >>> stoclib.run_kernel(source, items=3, x=[1, 2, 3], y=np.zeros(3)).tolist()
    [1.0, 4.0, 9.0]
    """
    device = target()
    if not isinstance(source, str):
        raise ValueError(f"source must be the text of a kernel, not {type(source).__name__}")
    items = arrays.count(items, "items", 1, 2**31 - 1)
    chunks = arrays.count(chunks, "chunks", 1, 1024)
    group = None if group is None else arrays.count(group, "group", 1, device.largest_group)
    if arrays.count(width, "width") not in WIDTHS:
        raise ValueError(f"width must be one of {WIDTHS}, not {width!r}")
    if items % (chunks * (group or 1)):
        raise ValueError(f"items, {items}, must be a multiple of {chunks * (group or 1)}: the group times the chunks")
    name, ordered = bind_arguments(source, arguments, device.dtype)
    for argument in ordered:
        if argument.is_array and argument.values.size % chunks:
            raise ValueError(f"the {argument.values.size} values of {argument.name} do not make {chunks} equal chunks")

    with driver_errors(f"the kernel {name} on {device.device}"):
        program = _program(device, source, name, int(width), group if "GROUP" in source else None)
        kernel = kernel_of(program, name)
        _check_fit(kernel, device, group)
        run = _KernelRun(device, kernel, name, ordered, chunks)
        try:
            for chunk in range(chunks):
                run.queue(chunk, items // chunks, group)
        finally:  # the arrays must stay alive until the device has finished with them
            run.wait()
    results = run.results()
    return results[0] if len(results) == 1 else results


@lru_cache(maxsize=64)
def _program(device: Target, source: str, name: str, width: int, group: int | None) -> Any:
    prelude = render("common/workbench", real=device.real, width=width, profile=device.profile, group=group)
    try:
        return device.device._compiler.build(f"{prelude}\n#line 1\n{with_literals_of(device.real, source)}\n", name)
    except DeviceError as error:
        complaints = [line for line in str(error).splitlines() if "error:" in line]
        log = "\n".join(complaints) or str(error)
        raise DeviceError(f"the kernel {name} does not build:\n{log}") from None


def _check_fit(kernel: Any, device: Target, group: int | None) -> None:
    """Check the kernel's work-group size and local memory. Some drivers crash if a launch exceeds these limits."""
    about = opencl().kernel_work_group_info
    handle = device.device._handle
    largest_group = kernel.get_work_group_info(about.WORK_GROUP_SIZE, handle)
    if group and group > largest_group:
        raise ValueError(f"group is {group}, above this kernel's limit of {largest_group}")
    local_bytes = kernel.get_work_group_info(about.LOCAL_MEM_SIZE, handle)
    if local_bytes > handle.local_mem_size:
        raise ValueError(f"the kernel needs {local_bytes} bytes of local memory, but there are {handle.local_mem_size}")


class _KernelRun:
    """Uploads, computes and downloads each chunk on three queues. A command waits only for those of its own chunk."""

    def __init__(self, device: Target, kernel: Any, name: str, arguments: list[Argument], chunks: int) -> None:
        self._device = device
        self._tag = device.device._tag
        self._kernel = kernel
        self._name = name
        self._arguments = arguments
        self._chunks = chunks
        self._outputs = {argument.name: np.empty_like(argument.values) for argument in arguments if argument.is_output}
        self._margins = {name: np.full((chunks, _MARGIN), _UNTOUCHED, np.uint8) for name in self._outputs}
        self._events: list[Any] = []
        self._buffers: list[Any] = []

    def queue(self, chunk: int, items: int, group: int | None) -> None:
        """Queue all the commands of one chunk."""
        cl = opencl()
        queues = self._device.queues
        first_upload = len(self._events)
        values = [self._uploaded(arg, chunk) if arg.is_array else arg.values[()] for arg in self._arguments]
        self._kernel.set_args(*values)
        uploads = self._events[first_upload:]
        launch = cl.enqueue_nd_range_kernel(queues.kernels, self._kernel, (items,), group and (group,), None, uploads)
        self._issued(queues.kernels, launch, timeline.Command("kernel", self._name, self._tag, work_items=items))

        for argument, buffer in zip(self._arguments, values, strict=True):
            if argument.is_output:
                self._download(argument.name, chunk, buffer, launch)

    def wait(self) -> None:
        """Wait for every queued command."""
        for event in self._events:
            event.wait()

    def results(self) -> tuple[NDArray[Any], ...]:
        """Return the outputs, in the order of the parameters."""
        for name, margins in self._margins.items():
            if (margins != _UNTOUCHED).any():
                raise ValueError(f"the kernel {self._name} wrote past the end of {name}: check its bounds")
        return tuple(self._outputs[arg.name].reshape(arg.shape) for arg in self._arguments if arg.is_output)

    def _uploaded(self, argument: Argument, chunk: int) -> Any:
        cl = opencl()
        queues = self._device.queues
        part = argument.values.reshape(self._chunks, -1)[chunk]
        buffer = self._device.empty(part.nbytes + _MARGIN, np.uint8)
        self._buffers.append(buffer)
        handle = buffer.block.handle
        order = {"wait_for": prerequisites(queues.uploads, [buffer.block]), "is_blocking": False}
        upload = cl.enqueue_copy(queues.uploads, handle, part, **order)
        self._issued(queues.uploads, upload, timeline.Command("upload", argument.name, self._tag, part.nbytes))
        if argument.is_output:
            margin = self._margins[argument.name][chunk]
            marking = cl.enqueue_copy(queues.uploads, handle, margin, dst_offset=part.nbytes, **order)
            self._issued(queues.uploads, marking)
        return handle

    def _download(self, name: str, chunk: int, handle: Any, launch: Any) -> None:
        cl = opencl()
        queues = self._device.queues
        part = self._outputs[name].reshape(self._chunks, -1)[chunk]
        order = {"wait_for": [launch], "is_blocking": False}
        download = cl.enqueue_copy(queues.downloads, part, handle, **order)
        self._issued(queues.downloads, download, timeline.Command("download", name, self._tag, part.nbytes))
        margin = self._margins[name][chunk]
        inspection = cl.enqueue_copy(queues.downloads, margin, handle, src_offset=part.nbytes, **order)
        self._issued(queues.downloads, inspection)

    def _issued(self, queue: Any, event: Any, command: timeline.Command | None = None) -> None:
        self._events.append(event)
        if command:
            timeline.note(command, event)
        queue.flush()
