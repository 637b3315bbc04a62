"""Which devices, real type and profile the calling thread computes with."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .device import Device
from .discovery import resolve
from .driver import opencl
from .errors import DeviceError
from .execution import Target

_lock = threading.RLock()
_made: dict[tuple[Device, str, str], Target] = {}
_warned: set[Device] = set()
_process: tuple[Target, ...] | None = None
_thread = threading.local()


def set_device(device: Any = None, *, dtype: Any = None, profile: str | None = None) -> None:
    """Choose the device, or a list of devices to share the work, for the whole process.

    `device` is a `Device`, an index into `devices()`, part of "platform name, device name", or a
    pyopencl `Device` or `CommandQueue`. None means `STOCLIB_DEVICE`, then `PYOPENCL_CTX`, then the best.
    `dtype` is "float64" or "float32". `profile`, "cpu" or "gpu", overrides the kernel layout.
    """
    global _process
    _process = _choose(device, dtype, profile)


@contextmanager
def use_device(device: Any = None, *, dtype: Any = None, profile: str | None = None) -> Iterator[None]:
    """Like `set_device`, but for one block in this thread."""
    with using(_choose(device, dtype, profile)):
        yield


@contextmanager
def using(chosen: tuple[Target, ...]) -> Iterator[None]:
    """Compute on `chosen` for one block in this thread."""
    previous, _thread.chosen = getattr(_thread, "chosen", None), chosen
    try:
        yield
    finally:
        _thread.chosen = previous


def targets() -> tuple[Target, ...]:
    """Return the targets that share this thread's work. They have one real type."""
    global _process
    opencl()  # refuses a forked child
    chosen: tuple[Target, ...] | None = getattr(_thread, "chosen", None)
    if chosen is None and _process is None:
        _process = _choose(None, None, None)
    return chosen or _process or ()


def target() -> Target:
    """Return the target for work that is not shared."""
    return targets()[0]


def _choose(choice: Any, dtype: Any, profile: str | None) -> tuple[Target, ...]:
    if profile not in (None, "cpu", "gpu"):
        raise ValueError(f"profile must be 'cpu' or 'gpu', not {profile!r}")
    if dtype not in (None, "float64", "float32", np.float64, np.float32):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
    opencl()
    with _lock:
        chosen = resolve(choice)
        real = _real_type(chosen, None if dtype is None else np.dtype(dtype).name)
        # The CPU layout has long loops, which a device with a limit on them would cut short.
        keys = [(d, real, "gpu" if d._loop_limit else profile or ("cpu" if d.kind == "cpu" else "gpu")) for d in chosen]
        for key in keys:
            if key not in _made:
                _made[key] = Target(*key)
        return tuple(_made[key] for key in keys)


def _real_type(chosen: tuple[Device, ...], asked: str | None) -> str:
    lacking = [device for device in chosen if not device.supports_float64]
    if not lacking or asked == "float32":
        return asked or "float64"
    if asked == "float64":
        raise DeviceError(f"{lacking[0]} has no float64; pass dtype='float32' or choose another device")
    if lacking[0] not in _warned:
        _warned.add(lacking[0])
        warnings.warn(f"{lacking[0]} has no float64: computing in float32", stacklevel=4)
    return "float32"
