"""Find the devices, rank them, and resolve the ways a user may name one."""

import os
import threading
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from .device import Device
from .driver import install_hint, opencl
from .errors import DeviceError

_lock = threading.Lock()
_listed: list[Device] | None = None
_wrapped: dict[int, Device] = {}  # the user's own queues and sub-devices, by OpenCL handle


def devices() -> list[Device]:
    """Return the usable devices, best first. A device is usable once it has built and run a kernel."""
    return [device for device in _ranked() if device._fault is None]


def rejected() -> list[tuple[Device, str]]:
    """Return the devices that are listed but do not work, each with the reason."""
    return [(device, device._fault) for device in _ranked() if device._fault is not None]


def no_device() -> DeviceError:
    """Return the error for a machine without a usable device."""
    reasons = "".join(f" Passed over: {reason}." for _, reason in rejected())
    return DeviceError(f"No usable OpenCL device.{reasons} {install_hint()}")


def resolve(choice: Any) -> tuple[Device, ...]:
    """Return the devices that `choice` names; None means the environment's choice, else the best."""
    if choice is None:
        return _from_environment()
    if isinstance(choice, list | tuple):
        if not choice:
            raise ValueError("device must name at least one device, but the list is empty")
        return tuple(_one(entry) for entry in choice)
    return (_one(choice),)


def parse(text: str) -> list[int | str]:
    """Read indices or parts of names, separated by semicolons."""
    return [int(part) if part.strip().isdecimal() else part.strip() for part in text.split(";")]


def _ranked() -> list[Device]:
    global _listed
    cl = opencl()
    with _lock:
        if _listed is None:
            handles = [h for p in _listing(cl.get_platforms) for h in _listing(p.get_devices)]
            _listed = sorted(map(Device, dict.fromkeys(handles)), key=_merit, reverse=True)
        return _listed


def _listing(query: Any) -> list[Any]:
    try:
        return list(query())
    except opencl().Error:  # this is how drivers say "none"
        return []


def _merit(device: Device) -> tuple[Any, ...]:
    """Accuracy first, then the kind and its size; among runtimes of one CPU, the newest compiler."""
    handle = device._handle
    return (
        device.supports_float64,
        ["cpu", "accelerator", "gpu"].index(device.kind),
        0 if device.kind == "cpu" else handle.max_compute_units * handle.max_clock_frequency,
        handle.opencl_c_version.split()[2:3],
    )


def _first_usable(candidates: Iterable[Device]) -> Device | None:
    return next((device for device in candidates if device._fault is None), None)


def _from_environment() -> tuple[Device, ...]:
    if text := os.environ.get("STOCLIB_DEVICE"):
        return resolve(parse(text))
    if (text := os.environ.get("PYOPENCL_CTX")) and _ranked():
        cl = opencl()
        try:
            handles = cl.choose_devices(interactive=False, answers=text.split(":"))
        except (cl.Error, RuntimeError, IndexError) as error:
            raise DeviceError(f"PYOPENCL_CTX={text!r} names no device: {error}") from None
        return resolve(list(handles))
    if best := _first_usable(_ranked()):
        return (best,)
    raise no_device()


def _one(choice: Any) -> Device:
    cl = opencl()
    if isinstance(choice, str):
        device = _by_name(choice)
    elif isinstance(choice, Integral) and not isinstance(choice, bool):
        usable = devices()
        if not -len(usable) <= int(choice) < len(usable):
            raise _unknown(choice)
        device = usable[int(choice)]
    elif isinstance(choice, cl.CommandQueue):
        device = _wrapped.setdefault(choice.int_ptr, Device(choice.device, choice))
    elif isinstance(choice, cl.Device):
        listed = [device for device in _ranked() if device._handle == choice]
        device = listed[0] if listed else _wrapped.setdefault(choice.int_ptr, Device(choice))
    elif isinstance(choice, Device):
        device = choice
    else:
        raise ValueError(
            "device must be a Device, an index, part of a name, a pyopencl Device or CommandQueue, "
            f"or a list of these, not {choice!r}"
        )
    if device._fault is not None:
        raise DeviceError(f"{device} is not usable: {device._fault}")
    return device


def _by_name(text: str) -> Device:
    part = text.casefold()
    # The platform's version string is where PoCL calls itself "PoCL".
    matches = [d for d in _ranked() if part in str(d).casefold()] or [
        d for d in _ranked() if part in d._handle.platform.version.casefold()
    ]
    if not matches:
        raise _unknown(text)
    return _first_usable(matches) or matches[0]


def _unknown(choice: object) -> DeviceError:
    if not devices():
        return no_device()
    listing = "; ".join(f"{index}: {device}" for index, device in enumerate(devices()))
    return DeviceError(f"no device matches {choice!r}; the usable devices are {listing}")
