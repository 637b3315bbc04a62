"""Load pyopencl: on first use only, after making the process's environment safe for it."""

import atexit
import os
import platform
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from .errors import DeviceError

_lock = threading.Lock()
_module: Any = None
_owner = 0  # the process that loaded the drivers


def opencl() -> Any:
    """Return the pyopencl module."""
    global _module, _owner
    if _module is None:
        with _lock:
            if _module is None:
                _register_intel_wheel()
                _secure_caches()
                try:
                    import pyopencl
                except (ImportError, OSError) as error:
                    raise DeviceError(f"pyopencl cannot be loaded ({error}). {install_hint()}") from None
                _owner, _module = os.getpid(), pyopencl
    if os.getpid() != _owner:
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


def cache_folder() -> Path:
    """Return the user's cache folder, which may not exist."""
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def install_hint() -> str:
    """Return the command that gives this system an OpenCL device."""
    if sys.platform == "darwin":
        return "Install a CPU runtime with: conda install -c conda-forge pocl ocl_icd_wrapper_apple"
    commands = []
    if platform.machine().lower() in ("x86_64", "amd64"):
        commands.append("pip install intel-opencl-rt intel-cmplr-lib-rt")
    managers = {
        "apt-get": "sudo apt-get install pocl-opencl-icd",
        "dnf": "sudo dnf install pocl",
        "pacman": "sudo pacman -S pocl",
        "zypper": "sudo zypper install pocl",
    }
    commands += [command for manager, command in managers.items() if shutil.which(manager)][:1]
    choice = ", or: ".join(commands or ["conda install -c conda-forge pocl"])
    return f"Install your GPU's driver, or a CPU runtime with: {choice}"


def _register_intel_wheel() -> None:
    """Show Intel's pip-installed runtime to the ICD loader; its own .icd file has a wrong path."""
    if os.environ.get("OCL_ICD_VENDORS", "").endswith(".icd"):
        return  # the user has isolated one driver
    try:
        files = metadata.files("intel-opencl-rt") or []
    except metadata.PackageNotFoundError:
        return
    known = [name for name in os.environ.get("OCL_ICD_FILENAMES", "").split(os.pathsep) if name]
    for file in files:
        if file.name in ("libintelocl.so", "intelocl64.dll") and not any(file.name in k for k in known):
            known.append(os.path.normpath(str(file.locate())))
            os.environ["OCL_ICD_FILENAMES"] = os.pathsep.join(known)


def _secure_caches() -> None:
    """With an unwritable cache, PoCL lists no device and pyopencl raises: steer both around it."""
    os.environ.setdefault("PYOPENCL_CACHE_FAILURE_FATAL", "")  # pyopencl reads it without a default
    home = cache_folder()
    if not all(_writable(home / name) for name in ("pyopencl", "pytools")):
        os.environ["PYOPENCL_NO_CACHE"] = "1"
    if not _writable(Path(os.environ.get("POCL_CACHE_DIR") or home / "pocl")):
        os.environ["POCL_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="stoclib-pocl-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
