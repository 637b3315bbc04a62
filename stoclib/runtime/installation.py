"""Make an installed OpenCL runtime visible to the loader, and tell the user how to install one."""

import ctypes
import os
import platform
import shutil
import sys
from importlib import metadata
from pathlib import PurePath

_INTEL_LIBRARIES = ("libintelocl.so", "intelocl64.dll")
_WINDOWS_DRIVER_LIST = r"HKLM\SOFTWARE\Khronos\OpenCL\Vendors"
_POCL_COMMANDS = {
    "apt-get": "sudo apt-get install pocl-opencl-icd",
    "dnf": "sudo dnf install pocl",
    "pacman": "sudo pacman -S pocl",
    "zypper": "sudo zypper install pocl",
}


def register_intel_wheel() -> None:
    """Register Intel's pip-installed runtime with the ICD loader. The wheel's .icd file has a wrong path."""
    if os.environ.get("OCL_ICD_VENDORS", "").endswith(".icd"):
        return  # the user has isolated one driver
    library = _intel_library()
    named = _named_libraries()
    if library and not any(PurePath(library).name in path for path in named):
        os.environ["OCL_ICD_FILENAMES"] = os.pathsep.join([*named, library])


def advice() -> str:
    """Return instructions for installing an OpenCL runtime on this system."""
    if sys.platform == "darwin":
        return "Install a CPU runtime with: conda install -c conda-forge pocl ocl_icd_wrapper_apple"
    warning = elevation_advice()
    if warning and _named_libraries():  # a runtime is installed, and only hidden
        return warning
    commands = []
    if platform.machine().lower() in ("x86_64", "amd64"):
        commands.append("pip install intel-opencl-rt intel-cmplr-lib-rt")
    managers = [manager for manager in _POCL_COMMANDS if shutil.which(manager)]
    if managers:
        commands.append(_POCL_COMMANDS[managers[0]])
    choice = ", or: ".join(commands or ["conda install -c conda-forge pocl"])
    return f"{warning} Install your GPU's driver, or a CPU runtime with: {choice}".lstrip()


def elevation_advice() -> str:
    """Return advice for an elevated Windows process, which ignores `OCL_ICD_FILENAMES`; else an empty string."""
    if not _is_elevated():
        return ""
    text = (
        "This process runs as administrator, where Windows' OpenCL loader ignores OCL_ICD_FILENAMES, and with it a "
        "runtime that pip installed. Start Python from a terminal that does not run as administrator"
    )
    commands = [f'reg add {_WINDOWS_DRIVER_LIST} /v "{path}" /t REG_DWORD /d 0' for path in _named_libraries()]
    if commands:
        return f"{text}, or register the runtime once with: {' and '.join(commands)}"
    return f"{text}."


def _is_elevated() -> bool:
    windows = getattr(ctypes, "windll", None)
    return windows is not None and bool(windows.shell32.IsUserAnAdmin())


def _named_libraries() -> list[str]:
    return [path for path in os.environ.get("OCL_ICD_FILENAMES", "").split(os.pathsep) if path]


def _intel_library() -> str | None:
    try:
        files = metadata.files("intel-opencl-rt") or []
    except metadata.PackageNotFoundError:
        return None
    for file in files:
        if file.name in _INTEL_LIBRARIES:
            return os.path.normpath(str(file.locate()))
    return None
