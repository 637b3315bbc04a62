"""Devices, rendering, building, buffers and launches. Only this package touches pyopencl."""

from .device import Device
from .discovery import devices
from .errors import DeviceError
from .execution import Buffer, Program, Target
from .remote import distribute
from .selection import set_device, target, targets, use_device, using
from .streaming import Chunk, share, stream

__all__ = [
    "Buffer",
    "Chunk",
    "Device",
    "DeviceError",
    "Program",
    "Target",
    "devices",
    "distribute",
    "set_device",
    "share",
    "stream",
    "target",
    "targets",
    "use_device",
    "using",
]
