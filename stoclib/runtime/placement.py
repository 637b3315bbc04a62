"""Spread the worker processes of one host over its GPUs.

Workers cannot communicate, so each finds its rank from a series of numbered lock files: it locks the first file that is
free. The system releases that lock when the process ends, however it ends, and the next worker takes over the rank.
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

_SLOWEST_USEFUL_GPU = 0.1  # as a share of the best GPU's speed: a slower one would hold up every iteration

_lock = threading.Lock()
_held: tuple[int, Any] | None = None  # this worker's rank, and the file lock that it must hold until it ends


def worker_device(dtype: str | None, name: str | None) -> Device | None:
    """Return the device for this worker, or None for the default choice. `name` names the caller's device."""
    if discovery.environment_chooses():
        return None
    usable = [device for device in discovery.usable(dtype) if device.supports_float64 or dtype != "float64"]
    peers = [device for device in usable if str(device) == name] or _best_gpus(usable, dtype)
    if len(peers) > 1:
        listed = discovery.listed()
        peers.sort(key=listed.index)  # the drivers' order is the same in every process
        return peers[local_rank() % len(peers)]
    return peers[0] if peers else None


def local_rank() -> int:
    """Return a number that no other running worker of this user on this host has."""
    global _held
    with _lock:
        if _held is None:
            _held = _lock_a_rank()
        return _held[0]


def _best_gpus(usable: list[Device], dtype: str | None) -> list[Device]:
    if len(usable) < 2 or usable[0].kind == "cpu":
        return []
    best = usable[0]
    dtype = dtype or ("float64" if best.supports_float64 else "float32")
    gpus = [device for device in usable if device.kind != "cpu" and (device.supports_float64 or dtype == "float32")]
    return [gpu for gpu in gpus if ranking.speed(gpu, dtype) >= _SLOWEST_USEFUL_GPU * ranking.speed(best, dtype)]


def _lock_a_rank() -> tuple[int, Any]:
    import filelock

    with suppress(OSError, KeyError, NotImplementedError):
        folder = Path(tempfile.gettempdir()) / f"stoclib-seats-{getpass.getuser()}-{socket.gethostname()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        for number in range(4096):
            lock = filelock.FileLock(folder / str(number), thread_local=False)
            with suppress(filelock.Timeout):
                lock.acquire(blocking=False)
                return number, lock
    return os.getpid(), None  # without locks, workers that start together still get different numbers
