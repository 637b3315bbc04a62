"""Rank devices by how fast they compute in a real type.

What a device reports says little: a card for games has as many units as one for science, and a sixtieth of its
float64 rate. So each is timed on `cl/common/speed.cl` for a few milliseconds, once, and the result is kept on disk.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from . import caches, plan
from .device import Device
from .errors import DeviceError
from .execution import Target, target_for

_LONG_ENOUGH = 3e-3  # seconds of one launch, beside which its overhead is small
_REPEATS = 3
_MOST_ITEMS = 1 << 26
# A device overtakes one that is listed before it only if it is this much faster, so that noise does not reorder equal
# ones.
_CLEAR_LEAD = 1.25


def ranked(devices: Sequence[Device], dtype: str | None) -> Iterator[Device]:
    """Yield devices, best first, for a type. For None, the type is float64 on those that have it, and they lead."""
    if dtype == "float32":
        yield from _fastest_first(devices, "float32")
        return
    yield from _fastest_first([device for device in devices if device.supports_float64], "float64")
    yield from _fastest_first([device for device in devices if not device.supports_float64], "float32")


@cache
def speed(device: Device, dtype: str) -> float:
    """Return the vectors' lanes of `cl/common/speed.cl` that a device computes in a second; 0 if it fails."""
    handle = device._handle
    key = f"{device}, {handle.driver_version}, {device.kind} of {handle.max_compute_units} units, {dtype}"
    known = caches.entries(location()).get(key)
    if isinstance(known, float) and 0 < known < math.inf:
        return known
    if device._fault is not None:
        return 0.0
    try:
        measured = _measure(target_for(device, dtype))
    except DeviceError:
        return 0.0
    with suppress(OSError):  # without a cache, the next process measures again
        caches.add_entry(location(), key, measured)
    return measured


def location() -> Path:
    """Return the file of measured speeds."""
    return caches.stoclib_folder() / "speeds.json"


def _fastest_first(devices: Sequence[Device], dtype: str) -> Iterator[Device]:
    waiting = sorted(devices, key=_promise, reverse=True)
    while waiting:
        best = waiting[0]
        for rival in waiting[1:]:
            if _overtakes(rival, best, dtype):
                best = rival
        waiting.remove(best)
        yield best


def _overtakes(rival: Device, best: Device, dtype: str) -> bool:
    """The runtimes of one CPU differ in their compilers, which so simple a kernel does not show, and in their cores."""
    if rival.kind == best.kind == "cpu":
        is_as_accurate = rival.supports_float64 >= best.supports_float64
        return bool(is_as_accurate and rival._handle.max_compute_units > _CLEAR_LEAD * best._handle.max_compute_units)
    return speed(rival, dtype) > _CLEAR_LEAD * speed(best, dtype)


def _promise(device: Device) -> tuple[object, ...]:
    """The order among devices that are about as fast: accuracy, the kind, and then the newest compiler."""
    compiler_version = device._handle.opencl_c_version.split()[2:3]
    return device.supports_float64, ["cpu", "accelerator", "gpu"].index(device.kind), compiler_version


def _measure(target: Target) -> float:
    kernel = target.kernel("common/speed", "speed")
    unused = target.empty(1)

    def seconds(items: int) -> float:
        start = time.perf_counter()
        kernel.launch(plan.each(target, items), count=items, never=unused)
        target.queues.finish()
        return time.perf_counter() - start

    items = target.units * target.tuning.group
    seconds(items)  # some runtimes finish compiling at the first launch
    while items < _MOST_ITEMS and min(seconds(items), seconds(items)) < _LONG_ENOUGH:
        items *= 4
    return items * target.tuning.width / min(seconds(items) for _ in range(_REPEATS))
