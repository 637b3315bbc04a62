"""Tuning values: defaults from what a device reports, overridden by those that `bench --tune` stored."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from . import caches
from .device import Device

WIDTHS = (1, 2, 4, 8, 16)

_GROUPS = {"cpu": (1, 8, 32), "gpu": (32, 64, 128, 256)}  # the work-group sizes worth trying
_DEFAULT_GROUP = {"cpu": 8, "gpu": 64}
_ITEMS_PER_GPU_UNIT = 256  # enough to hide memory latency, and few enough that each work-item keeps its registers


@dataclass(frozen=True)
class Tuning:
    """The vector width, the work-group size, and how many work-items with long tasks keep the device busy."""

    width: int
    group: int
    chain_items: int


def default(device: Device, real: str, profile: str) -> Tuning:
    """Return the values for a device that has not been tuned."""
    units = device._handle.max_compute_units
    if profile == "gpu":
        return Tuning(width=1, group=_DEFAULT_GROUP[profile], chain_items=_ITEMS_PER_GPU_UNIT * units)
    native = getattr(device._handle, f"native_vector_width_{real}")
    return Tuning(width=native if native in WIDTHS else 1, group=_DEFAULT_GROUP[profile], chain_items=units)


def trials(device: Device, real: str, profile: str) -> dict[str, list[int]]:
    """Return the values of each field that are worth trying."""
    usual = default(device, real, profile)
    items = usual.chain_items
    return {
        "width": [width for width in WIDTHS if usual.width / 2 <= width <= 2 * usual.width],
        "group": list(_GROUPS[profile]),
        "chain_items": [max(items // 2, 1), items, 2 * items, 4 * items],
    }


def load(device: Device, real: str, profile: str) -> Tuning:
    """Return the stored values, or else the defaults."""
    entry = caches.entries(location()).get(_key(device, real, profile))
    if _is_valid(entry):
        return Tuning(**entry)  # type: ignore[arg-type]
    if entry is not None:
        logging.getLogger("stoclib").warning("ignoring invalid tuning values in %s", location())
    return default(device, real, profile)


def store(device: Device, real: str, profile: str, values: Tuning) -> Path:
    """Keep `values` for later processes, and return the file."""
    caches.add_entry(location(), _key(device, real, profile), asdict(values))
    return location()


def location() -> Path:
    """Return the file of stored values."""
    return caches.stoclib_folder() / "tuning.json"


def _key(device: Device, real: str, profile: str) -> str:
    return f"{device}, {device._handle.driver_version}, {real}, {profile}"


def _is_valid(entry: Any) -> bool:
    if not isinstance(entry, dict) or entry.keys() != Tuning.__dataclass_fields__.keys():
        return False
    return all(type(value) is int and 0 < value < 1 << 20 for value in entry.values()) and entry["width"] in WIDTHS
