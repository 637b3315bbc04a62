"""Which devices, real type and profile the calling thread computes with."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .device import Device
from .discovery import resolve
from .driver import opencl
from .errors import DeviceError
from .execution import Target, target_for


class Choice(NamedTuple):
    """The targets that share the work, and whether the user named their device."""

    targets: tuple[Target, ...]
    is_named: bool = True


class _Thread(threading.local):
    choice: Choice | None = None


_lock = threading.RLock()
_warned: set[Device] = set()
_process: Choice | None = None
_thread = _Thread()


def set_device(device: Any = None, *, dtype: Any = None, profile: str | None = None) -> None:
    """Choose the device for the whole process.

    Parameters
    ----------
    device : Device, int, str, pyopencl.Device, pyopencl.CommandQueue, or list of them, optional
        A number is an index into `devices()`, and a string is part of "platform name, device name". The devices in a
        list share the work. None means `STOCLIB_DEVICE`, then `PYOPENCL_CTX`, then the fastest device. A queue gives
        its device and its context; to run the kernels on the queue itself, pass `Device(queue.device, queue)`.
    dtype : {"float64", "float32"}, optional
        The type to compute in; by default float64, where the device has it.
    profile : {"cpu", "gpu"}, optional
        The kernels' layout: vector lanes or work-items. By default it suits the device.

    Raises
    ------
    DeviceError
        If there is no such device, or it lacks the type.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.set_device(dtype="float64")
    """
    global _process
    _process = _choose(device, dtype, profile)


@contextmanager
def use_device(device: Any = None, *, dtype: Any = None, profile: str | None = None) -> Iterator[Device]:
    """Choose the device for a `with` block in this thread.

    Parameters
    ----------
    device : Device, int, str, pyopencl.Device, pyopencl.CommandQueue, or list of them, optional
        A number is an index into `devices()`, and a string is part of "platform name, device name". The devices in a
        list share the work. None means `STOCLIB_DEVICE`, then `PYOPENCL_CTX`, then the fastest device. A queue gives
        its device and its context; to run the kernels on the queue itself, pass `Device(queue.device, queue)`.
    dtype : {"float64", "float32"}, optional
        The type to compute in; by default float64, where the device has it.
    profile : {"cpu", "gpu"}, optional
        The kernels' layout: vector lanes or work-items. By default it suits the device.

    Yields
    ------
    Device
        The chosen device, or the first of several.

    Raises
    ------
    DeviceError
        If there is no such device, or it lacks the type.

    Examples
    --------
    >>> import stoclib
    >>> with stoclib.use_device(dtype="float32") as device:
    ...     print(f"{stoclib.Stable(1, 0).cdf(1):.4f}")
    0.7500
    """
    with using(*_choose(device, dtype, profile)):
        yield target().device


@contextmanager
def using(chosen: tuple[Target, ...], is_named: bool = True) -> Iterator[None]:
    """Compute on `chosen` for one block in this thread."""
    previous = _thread.choice
    _thread.choice = Choice(chosen, is_named)
    try:
        yield
    finally:
        _thread.choice = previous


def choice_so_far() -> Choice | None:
    """Return this thread's choice, or None if none has been made. It does not load OpenCL."""
    return _thread.choice or _process


def targets() -> tuple[Target, ...]:
    """Return the targets that share this thread's work. They all have the same real type."""
    global _process
    opencl()  # refuses a forked child
    choice = choice_so_far()
    if choice is None:
        choice = _process = _choose(None, None, None)
    return choice.targets


def target() -> Target:
    """Return the target for work that is not shared."""
    return targets()[0]


def _choose(named: Any, dtype: Any, profile: str | None) -> Choice:
    if profile not in (None, "cpu", "gpu"):
        raise ValueError(f"profile must be 'cpu' or 'gpu', not {profile!r}")
    if dtype not in (None, "float64", "float32", np.float64, np.float32):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
    asked = None if dtype is None else np.dtype(dtype).name
    opencl()
    with _lock:
        devices = resolve(named, asked)
        real = _real_type(devices, asked)
        return Choice(tuple(target_for(device, real, profile) for device in devices), named is not None)


def _real_type(devices: tuple[Device, ...], asked: str | None) -> str:
    lacking = [device for device in devices if not device.supports_float64]
    if not lacking or asked == "float32":
        return asked or "float64"
    if asked == "float64":
        raise DeviceError(f"{lacking[0]} has no float64; pass dtype='float32' or choose another device")
    if lacking[0] not in _warned:
        _warned.add(lacking[0])
        warnings.warn(f"{lacking[0]} has no float64: computing in float32", stacklevel=4)
    return "float32"
