"""Load pyopencl: on first use only, after making the process's environment safe for it."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import caches, installation
from .errors import DeviceError

_lock = threading.Lock()
_module: Any = None
_loading_pid = 0  # the process that loaded the drivers


def opencl() -> Any:
    """Return the pyopencl module."""
    if _module is None:
        _load()
    if os.getpid() != _loading_pid:
        raise DeviceError(
            "OpenCL drivers hang in a process forked after their first use; start workers with "
            "'spawn', as in multiprocessing.get_context('spawn')"
        )
    return _module


@contextmanager
def driver_errors(action: str) -> Iterator[None]:
    """Turn whatever the driver raises during `action` into a DeviceError."""
    try:
        yield
    except opencl().Error as error:
        raise DeviceError(f"{action} failed: {error}") from None


def _load() -> None:
    global _module, _loading_pid
    with _lock:
        if _module is not None:
            return
        installation.register_intel_wheel()
        _avoid_unwritable_caches()
        try:
            import pyopencl
        except (ImportError, OSError) as error:
            raise DeviceError(f"pyopencl cannot be loaded ({error}). {installation.advice()}") from None
        _loading_pid = os.getpid()
        _module = pyopencl


def _avoid_unwritable_caches() -> None:
    """Turn off or move caches that cannot be written. Otherwise PoCL lists no device, and pyopencl raises an error."""
    os.environ.setdefault("PYOPENCL_CACHE_FAILURE_FATAL", "")  # pyopencl reads it without a default
    home = caches.user_folder()
    if not all(caches.is_writable(home / name) for name in ("pyopencl", "pytools")):
        os.environ["PYOPENCL_NO_CACHE"] = "1"
    pocl_folder = Path(os.environ.get("POCL_CACHE_DIR") or home / "pocl")
    if not caches.is_writable(pocl_folder):
        temporary = tempfile.mkdtemp(prefix="stoclib-pocl-")
        os.environ["POCL_CACHE_DIR"] = temporary
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
