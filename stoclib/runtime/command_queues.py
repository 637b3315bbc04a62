"""A target's command queues, and the dependencies between their commands.

Each queue runs its commands in order. A device with separate memory has three queues, so that an upload, a kernel and
a download can run at the same time:

    uploads     | chunk 0 | chunk 1 | chunk 2 |
    kernels               | chunk 0 | chunk 1 | chunk 2 |
    downloads                       | chunk 0 | chunk 1 | chunk 2 |

Every block of memory records the last command that used it. A command on another queue waits only for that command.
The user's own queues know nothing of blocks, so `Queues.finish` must come before any memory is handed to the user.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from .device import Device
from .driver import driver_errors, opencl
from .errors import DeviceError
from .memory import Block

_LONGEST_BACKLOG = 1e9  # nanoseconds of kernel time that may be queued: Ctrl-C must wait for all of it


class Queues:
    """The queues for `kernels`, `uploads` and `downloads`.

    Kernels run on the user's queue, if the device was made with one. Every queue that is opened here has profiling
    enabled, which costs too little to measure.
    """

    def __init__(self, device: Device) -> None:
        self.device = device
        self.kernels = device._given_queue or self._open()
        self._in_use = [self.kernels]
        self._driver_error = opencl().Error
        self._backlog = 0.0

    @cached_property
    def uploads(self) -> Any:
        """The queue for large transfers to the device."""
        return self._open_for_transfers()

    @cached_property
    def downloads(self) -> Any:
        """The queue for large transfers from the device."""
        return self._open_for_transfers()

    def wait(self, event: Any) -> None:
        """Wait until a command has run."""
        try:
            event.wait()
        except self._driver_error as error:
            raise DeviceError(f"a command failed on {self.device}: {error}") from None
        self._backlog = 0.0

    def pace(self, event: Any, nanoseconds: float) -> None:
        """Add a queued kernel's duration to the backlog, and wait for it if the host has run too far ahead."""
        self._backlog += nanoseconds
        if self._backlog > _LONGEST_BACKLOG:
            self.wait(event)

    def finish(self) -> None:
        """Wait until every queued kernel and transfer has run."""
        with driver_errors(f"a command on {self.device}"):
            for queue in self._in_use:
                drain(queue)
        self._backlog = 0.0

    def _open_for_transfers(self) -> Any:
        queue = self._open()
        self._in_use.append(queue)
        return queue

    def _open(self) -> Any:
        cl = opencl()
        with driver_errors(f"opening {self.device}"):
            return cl.CommandQueue(
                self.device._context, self.device._handle, cl.command_queue_properties.PROFILING_ENABLE
            )


def drain(queue: Any) -> None:
    """Wait for all of a queue's commands. It uses a marker, as Mesa's `clFinish` misses commands already flushed."""
    opencl().enqueue_marker(queue).wait()


def prerequisites(queue: Any, blocks: Sequence[Block]) -> list[Any]:
    """Return the commands on other queues that a new command on these blocks must wait for."""
    return [block.event for block in blocks if block.queue is not queue and block.queue is not None]


def issued(queue: Any, blocks: Sequence[Block], event: Any) -> None:
    """Record a queued command as the last to use `blocks`, and flush the queue so that the device starts on it."""
    for block in blocks:
        block.event = event
        block.queue = queue
    queue.flush()


def is_done(event: Any) -> bool:
    """Return whether a command has run, without waiting for it."""
    return bool(event.command_execution_status == 0)  # CL_COMPLETE; a failure is negative, and shows in the wait
