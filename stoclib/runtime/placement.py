"""Spread the worker processes of one host over its GPUs.

Workers cannot communicate, so each finds its rank from a series of numbered lock files: it locks the first file that is
free. The system releases that lock when the process ends, however it ends, and the next worker takes over the rank.

A worker keeps only its own GPU open, because a GPU in exclusive mode serves one process at a time.
"""

import getpass
import os
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from . import discovery, ranking
from .device import Device

_SLOWEST_USEFUL_GPU = 0.1  # as a share of the best GPU's speed: a slower one would hold up every iteration
_LONGEST_CHOICE = 60.0  # seconds; after that, a worker stops waiting for one that may hang in its driver
_WITHOUT_LOCKS = OSError, KeyError, NotImplementedError  # no writable folder, no user name, or no locks on that disk

_choosing = threading.Lock()
_taken: dict[tuple[str | None, str | None], Device | None] = {}  # by the arguments of `worker_device`
_lock = threading.Lock()
_held: tuple[int, Any] | None = None  # this worker's rank, and the file lock that it must hold until it ends


def worker_device(dtype: str | None, name: str | None) -> Device | None:
    """Return the device for this worker, or None for the default choice. `name` names the caller's device."""
    if discovery.environment_chooses():
        return None
    with _choosing:
        if (dtype, name) not in _taken:
            with _this_workers_turn():
                _taken[dtype, name] = discovery.open_first(_candidates(dtype, name))
        return _taken[dtype, name]


def local_rank() -> int:
    """Return a number that no other running worker of this user on this host has."""
    global _held
    with _lock:
        if _held is None:
            _held = _lock_a_rank()
        return _held[0]


def _candidates(dtype: str | None, name: str | None) -> Iterator[Device]:
    """Yield the devices in the order in which this worker should try them. A later one serves if those are busy."""
    able = [device for device in discovery.listed() if device.supports_float64 or dtype != "float64"]
    yield from _own_first([device for device in able if str(device) == name])

    # Equal devices share one measurement, which is taken on the first: so let that be this worker's own.
    equals: dict[str, list[Device]] = {}
    for device in able:
        equals.setdefault(str(device), []).append(device)
    best_first = list(ranking.ranked([device for group in equals.values() for device in _own_first(group)], dtype))
    gpus = _best_gpus(best_first, dtype)
    yield from _own_first([device for device in able if device in gpus])
    yield from best_first


def _own_first(peers: list[Device]) -> list[Device]:
    """Rotate devices by this worker's rank. They must come in the drivers' order, which every process shares."""
    first = local_rank() % len(peers) if len(peers) > 1 else 0
    return peers[first:] + peers[:first]


def _best_gpus(best_first: list[Device], dtype: str | None) -> list[Device]:
    if len(best_first) < 2 or best_first[0].kind == "cpu":
        return []
    best = best_first[0]
    dtype = dtype or ("float64" if best.supports_float64 else "float32")
    gpus = [device for device in best_first if device.kind != "cpu" and (device.supports_float64 or dtype == "float32")]
    return [gpu for gpu in gpus if ranking.speed(gpu, dtype) >= _SLOWEST_USEFUL_GPU * ranking.speed(best, dtype)]


@contextmanager
def _this_workers_turn() -> Iterator[None]:
    """Keep the host's other workers from choosing, so that none finds a GPU busy because it is being timed."""
    import filelock

    with ExitStack() as held:
        if any(device.kind != "cpu" for device in discovery.listed()):
            with suppress(*_WITHOUT_LOCKS):  # a time-out is an OSError too
                held.enter_context(filelock.FileLock(_lock_folder() / "choosing", timeout=_LONGEST_CHOICE))
        yield


def _lock_a_rank() -> tuple[int, Any]:
    import filelock

    with suppress(*_WITHOUT_LOCKS):
        folder = _lock_folder()
        for number in range(4096):
            lock = filelock.FileLock(folder / str(number), thread_local=False)
            with suppress(filelock.Timeout):
                lock.acquire(blocking=False)
                return number, lock
    return os.getpid(), None  # without locks, workers that start together still get different numbers


def _lock_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"stoclib-seats-{getpass.getuser()}-{socket.gethostname()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder
