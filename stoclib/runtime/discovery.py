"""Find the devices, and resolve the ways a user may name one."""

import os
import threading
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from . import installation
from .device import Device
from .driver import opencl
from .errors import DeviceError
from .ranking import ranked
from .timeline import DeviceTag

_lock = threading.Lock()
_listed: list[Device] | None = None
_adopted: list[Device] = []  # devices made for the user's contexts and sub-devices


def devices() -> list[Device]:
    """Return the usable devices, best first. A device is usable once it has built and run a kernel.

    Returns
    -------
    list of Device
        The devices that have float64, fastest first, followed by the devices that lack it.

    Examples
    --------
    >>> import stoclib
    >>> all(device.name for device in stoclib.devices())
    True
    """
    return usable(None)


def usable(dtype: str | None) -> list[Device]:
    """Return the usable devices, best first for a real type."""
    return [device for device in ranked(listed(), dtype) if device._fault is None]


def rejected() -> list[tuple[Device, str]]:
    """Return the devices that are listed but do not work, each with the reason."""
    return [(device, device._fault) for device in listed() if device._fault is not None]


def listed() -> list[Device]:
    """Return every device that a driver lists."""
    global _listed
    cl = opencl()
    with _lock:
        if _listed is None:
            platforms = _listing(cl.get_platforms)
            handles = [handle for platform in platforms for handle in _listing(platform.get_devices)]
            _listed = [Device(handle) for handle in dict.fromkeys(handles)]
        return _listed


def no_device() -> DeviceError:
    """Return the error for a machine without a usable device."""
    reasons = "".join(f" Passed over: {reason}." for _, reason in rejected())
    return DeviceError(f"No usable OpenCL device.{reasons} {installation.advice()}")


def resolve(choice: Any, dtype: str | None = None) -> tuple[Device, ...]:
    """Return the devices that `choice` names; None means the environment's choice, else the best for `dtype`."""
    if choice is None:
        return _from_environment(dtype)
    if not isinstance(choice, list | tuple):
        return (_one(choice),)
    if not choice:
        raise ValueError("device must name at least one device, but the list is empty")
    return tuple(_one(entry) for entry in choice)


def open_first(candidates: Iterable[Device]) -> Device | None:
    """Open and return the first usable device among `candidates`. The later ones are not touched."""
    return next((device for device in candidates if device._open() is None), None)


def tag_of(queue: Any) -> DeviceTag:
    """Return the tag of the device that a user's `queue` is on, without opening anything."""
    on_it = [device for device in listed() + _adopted if device._handle == queue.device]
    owners = [device for device in on_it if device._owns(queue)]
    return (owners or on_it or [_known_or_adopted(queue.device)])[0]._tag


def parse(text: str) -> list[int | str]:
    """Split a text at its semicolons into device indices and parts of device names."""
    parts = [part.strip() for part in text.split(";")]
    return [int(part) if part.isdecimal() else part for part in parts]


def environment_chooses() -> bool:
    """Return whether an environment variable names the device."""
    return bool(os.environ.get("STOCLIB_DEVICE") or os.environ.get("PYOPENCL_CTX"))


def _listing(query: Any) -> list[Any]:
    try:
        return list(query())
    except opencl().Error:  # drivers report an empty list as an error
        return []


def _from_environment(dtype: str | None) -> tuple[Device, ...]:
    names = os.environ.get("STOCLIB_DEVICE")
    if names:
        return resolve(parse(names))
    answers = os.environ.get("PYOPENCL_CTX")
    if answers and listed():
        cl = opencl()
        try:
            handles = cl.choose_devices(interactive=False, answers=answers.split(":"))
        except (cl.Error, RuntimeError, IndexError) as error:
            raise DeviceError(f"PYOPENCL_CTX={answers!r} names no device: {error}") from None
        return resolve(list(handles))
    best = open_first(ranked(listed(), dtype))
    if best is None:
        raise no_device()
    return (best,)


def _one(choice: Any) -> Device:
    cl = opencl()
    if isinstance(choice, str):
        device = _by_name(choice)
    elif isinstance(choice, Integral) and not isinstance(choice, bool):
        device = _by_index(int(choice))
    elif isinstance(choice, cl.CommandQueue):
        device = _known_or_adopted(choice.device, choice)
    elif isinstance(choice, cl.Device):
        device = _known_or_adopted(choice)
    elif isinstance(choice, Device):
        device = choice
    else:
        raise ValueError(
            "device must be a Device, an index, part of a name, a pyopencl Device or CommandQueue, "
            f"or a list of these, not {choice!r}"
        )
    if device._open() is not None:
        raise DeviceError(f"{device} is not usable: {device._fault}")
    return device


def _by_index(index: int) -> Device:
    found = devices()
    if not -len(found) <= index < len(found):
        raise _unknown(index)
    return found[index]


def _by_name(text: str) -> Device:
    part = text.casefold()
    matches = [device for device in listed() if part in str(device).casefold()]
    if not matches:  # the platform's version string is where PoCL calls itself "PoCL"
        matches = [device for device in listed() if part in device._handle.platform.version.casefold()]
    if not matches:
        raise _unknown(text)
    return open_first(ranked(matches, None)) or matches[0]


def _known_or_adopted(handle: Any, queue: Any = None) -> Device:
    """Return the `Device` of a pyopencl device, and make one if there is none yet.

    With a `queue`, the device is opened in the queue's context, so that stoclib and the user can share buffers.
    """
    known = listed()
    with _lock:
        for device in known + _adopted:
            if device._handle == handle and (queue is None or device._owns(queue)):
                return device
        _adopted.append(Device(handle, context=None if queue is None else queue.context))
        return _adopted[-1]


def _unknown(choice: object) -> DeviceError:
    if not devices():
        return no_device()
    listing = "; ".join(f"{index}: {device}" for index, device in enumerate(devices()))
    message = f"no device matches {choice!r}; the usable devices are {listing}"
    advice = installation.elevation_advice()
    return DeviceError(f"{message}. {advice}" if advice else message)
