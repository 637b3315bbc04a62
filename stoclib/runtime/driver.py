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


def kernel_of(program: Any, name: str, scalar_types: list[Any] | None = None) -> Any:
    """Return a pyopencl kernel. `scalar_types` has the type of each argument, or None for a pointer.

    pyopencl keeps the code that sets the arguments in a cache of pytools. If an entry is damaged, that is turned off.
    """
    cl = opencl()
    try:
        kernel = cl.Kernel(program, name)
        if scalar_types is not None:
            kernel.set_scalar_arg_dtypes(scalar_types)
    except Exception as error:  # a damaged pickle may raise anything
        if isinstance(error, cl.Error) or cl._PYOPENCL_NO_CACHE:
            raise
        cl._PYOPENCL_NO_CACHE = True
        return kernel_of(program, name, scalar_types)
    return kernel


def _load() -> None:
    global _module, _loading_pid
    with _lock:
        if _module is not None:
            return
        installation.register_intel_wheel()
        _avoid_unwritable_caches()
        caches.remove_damaged_databases(caches.user_folder() / "pytools")  # pyopencl opens one as it is imported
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
