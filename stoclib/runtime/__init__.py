"""Devices, the planner, memory and launches. Only this package touches pyopencl."""

from . import plan
from .device import Device
from .discovery import devices
from .errors import DeviceError
from .execution import Target
from .kernels import Kernel
from .loans import Loan, Values
from .memory import Buffer
from .records import Field, Record
from .reduction import Sums
from .remote import distribute
from .scan import Operator, Place, Scan
from .selection import set_device, target, targets, use_device, using
from .streaming import Chunk, empty_like, stream
from .timeline import Timeline, record

__all__ = [
    "Buffer",
    "Chunk",
    "Device",
    "DeviceError",
    "Field",
    "Kernel",
    "Loan",
    "Operator",
    "Place",
    "Record",
    "Scan",
    "Sums",
    "Target",
    "Timeline",
    "Values",
    "devices",
    "distribute",
    "empty_like",
    "plan",
    "record",
    "set_device",
    "stream",
    "target",
    "targets",
    "use_device",
    "using",
]
