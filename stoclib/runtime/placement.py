"""Spread the worker processes of one host over its GPUs.

Workers know nothing of each other, so each takes a seat: the first of a row of files that no other process holds a
lock on. The system frees that lock when its process ends, however it ends, and the next worker takes the seat.
"""

import getpass
import os
import socket
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import discovery, ranking
from .device import Device

_WORST_PEER = 0.1  # of the best GPU's speed: a slower one would hold up every iteration
_MOST_SEATS = 4096

_lock = threading.Lock()
_seat: tuple[int, Any] | None = None  # its number, and the lock that must live as long as this process


def own_device(dtype: str | None, name: str | None) -> Device | None:
    """Return the device for this worker, or None for the usual choice. `name` is that of the caller's device."""
    if discovery.environment_chooses():
        return None
    usable = [device for device in discovery.usable(dtype) if device.supports_float64 or dtype != "float64"]
    peers = [device for device in usable if str(device) == name] or _best_gpus(usable, dtype)
    if len(peers) > 1:
        listed = discovery.listed()
        peers.sort(key=listed.index)  # the drivers' order is the same in every process
        return peers[seat() % len(peers)]
    return peers[0] if peers else None


def seat() -> int:
    """Return a number that no other living worker of this user on this host has."""
    global _seat
    with _lock:
        if _seat is None:
            _seat = _take_seat()
        return _seat[0]


def _best_gpus(usable: list[Device], dtype: str | None) -> list[Device]:
    if len(usable) < 2 or usable[0].kind == "cpu":
        return []
    best = usable[0]
    dtype = dtype or ("float64" if best.supports_float64 else "float32")
    able = [device for device in usable if device.kind != "cpu" and (device.supports_float64 or dtype == "float32")]
    return [device for device in able if ranking.speed(device, dtype) >= _WORST_PEER * ranking.speed(best, dtype)]


def _take_seat() -> tuple[int, Any]:
    import filelock

    with suppress(OSError, KeyError, NotImplementedError):
        folder = Path(tempfile.gettempdir()) / f"stoclib-seats-{getpass.getuser()}-{socket.gethostname()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        for number in range(_MOST_SEATS):
            lock = filelock.FileLock(folder / str(number), thread_local=False)
            with suppress(filelock.Timeout):
                lock.acquire(blocking=False)
                return number, lock
    return os.getpid(), None  # without locks, workers that start together still get different numbers
