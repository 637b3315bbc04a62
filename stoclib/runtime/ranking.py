"""Rank devices by how fast they compute in a real type.

A device's reported properties say little: a consumer GPU has as many compute units as a data-centre GPU, but a sixtieth
of its float64 rate. So each device is timed once on `cl/common/speed.cl`, for a few milliseconds, and the result is
cached on disk.
"""

import gc
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from . import caches, plan
from .device import Device
from .errors import DeviceError
from .execution import Target, profile_for, target_for

_LONG_ENOUGH = 3e-3  # seconds: a launch of this length has little overhead
# A device overtakes an earlier one only if it is this much faster, so that noise does not reorder equal devices.
_CLEAR_LEAD = 1.25


def ranked(devices: Sequence[Device], dtype: str | None) -> Iterator[Device]:
    """Yield the devices, fastest in `dtype` first. Unless that is float32, all devices with float64 come first."""
    if dtype == "float32":
        yield from _fastest_first(devices, "float32")
        return
    yield from _fastest_first([device for device in devices if device.supports_float64], "float64")
    yield from _fastest_first([device for device in devices if not device.supports_float64], "float32")


@cache
def speed(device: Device, dtype: str) -> float:
    """Return how many vector lanes of `cl/common/speed.cl` a device computes per second, or 0 if it fails."""
    handle = device._handle
    key = f"{device}, {handle.driver_version}, {device.kind} of {handle.max_compute_units} units, {dtype}"
    known = caches.entries(location()).get(key)
    if isinstance(known, float) and 0 < known < math.inf:
        return known
    if device._fault is not None:
        return 0.0
    try:
        measured = _measure_on(device, dtype)
    except DeviceError:
        return 0.0
    with suppress(OSError):  # without a cache, the next process measures again
        caches.add_entry(location(), key, measured)
    return measured


def measure(target: Target) -> float:
    """Time the kernel of `speed` on a target, now."""
    kernel = target.kernel("common/speed", "speed")
    unused = target.empty(1)

    def seconds(items: int) -> float:
        start = time.perf_counter()
        kernel.launch(plan.each(target, items), count=items, never=unused)
        target.queues.finish()
        return time.perf_counter() - start

    items = target.units * target.tuning.group
    seconds(items)  # some runtimes finish compiling at the first launch
    while items < 1 << 26 and min(seconds(items), seconds(items)) < _LONG_ENOUGH:
        items *= 4
    return items * target.tuning.width / min(seconds(items) for _ in range(3))


def location() -> Path:
    """Return the file of measured speeds."""
    return caches.stoclib_folder() / "speeds.json"


def _fastest_first(devices: Sequence[Device], dtype: str) -> Iterator[Device]:
    waiting = sorted(devices, key=_preference, reverse=True)
    while waiting:
        best = waiting[0]
        for candidate in waiting[1:]:
            if _overtakes(candidate, best, dtype):
                best = candidate
        waiting.remove(best)
        yield best


def _overtakes(candidate: Device, best: Device, dtype: str) -> bool:
    """Return whether `candidate` is clearly faster than `best`.

    Two runtimes for a CPU are compared by their number of cores, and are not timed: the test kernel is too simple to
    show the difference between their compilers.
    """
    if candidate.kind == best.kind == "cpu":
        has_more_cores = candidate._handle.max_compute_units > _CLEAR_LEAD * best._handle.max_compute_units
        return bool(has_more_cores and candidate.supports_float64 >= best.supports_float64)
    to_beat = _CLEAR_LEAD * speed(best, dtype)  # measured first, so that an equal candidate finds its speed cached
    return speed(candidate, dtype) > to_beat


def _preference(device: Device) -> tuple[object, ...]:
    """Return the sort key for devices of similar speed: float64 support, then the kind, then the compiler's version."""
    compiler_version = device._handle.opencl_c_version.split()[2:3]
    return device.supports_float64, ["cpu", "accelerator", "gpu"].index(device.kind), compiler_version


def _measure_on(device: Device, dtype: str) -> float:
    """Measure a device's speed, and leave the device closed if it was."""
    trial = device._for_a_trial()
    if trial is device:
        return measure(target_for(device, dtype))
    try:
        return measure(Target(trial, dtype, profile_for(trial)))
    finally:
        del trial
        gc.collect()  # a target and its kernels refer to each other, and would keep the context until some later time
