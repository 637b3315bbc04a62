"""Tuning values: defaults from what a device reports, overridden by those that `bench --tune` stored."""

import json
import logging
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .device import Device
from .driver import cache_folder

WIDTHS = (1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Tuning:
    """The vector width, the work-group size, and the work-items that share one trace's partitions."""

    width: int
    group: int
    chain_items: int


def default(device: Device, real: str, profile: str) -> Tuning:
    """Return the values for a device that has not been tuned."""
    handle = device._handle
    if profile == "gpu":
        return Tuning(width=1, group=64, chain_items=256 * handle.max_compute_units)
    native = getattr(handle, f"native_vector_width_{real}")
    return Tuning(width=native if native in WIDTHS else 1, group=8, chain_items=handle.max_compute_units)


def load(device: Device, real: str, profile: str) -> Tuning:
    """Return the stored values, or else the defaults."""
    entry = _stored().get(_key(device, real, profile))
    if entry is not None:
        try:
            stored = Tuning(**entry)
            if stored.width in WIDTHS and all(type(v) is int and 0 < v < 1 << 20 for v in entry.values()):
                return stored
        except TypeError:
            pass
        logging.getLogger("stoclib").warning("ignoring invalid tuning values in %s", location())
    return default(device, real, profile)


def store(device: Device, real: str, profile: str, values: Tuning) -> Path:
    """Keep `values` for later processes, and return the file."""
    path = location()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps({**_stored(), _key(device, real, profile): asdict(values)}, indent=1))
    return draft.replace(path)


def location() -> Path:
    """Return the file of stored values."""
    return cache_folder() / "stoclib" / "tuning.json"


def _key(device: Device, real: str, profile: str) -> str:
    return f"{device}, {device._handle.driver_version}, {real}, {profile}"


def _stored() -> dict[str, Any]:
    try:
        return dict(json.loads(location().read_text()))
    except (OSError, ValueError, TypeError):
        return {}
