"""Build a program from its source, or from the binary that an earlier process kept.

pyopencl has such a cache, but guards it with a lock file. A process that is killed leaves the lock behind, and every
later build waits a minute for it. So pyopencl's cache is never used.
"""

import hashlib
import logging
import os
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import caches, timeline
from .driver import opencl
from .errors import DeviceError

if TYPE_CHECKING:
    from .device import Device

logger = logging.getLogger("stoclib")

_lock = threading.Lock()  # catch_warnings is not thread-safe, and neither is every compiler
_DIGEST_BYTES = hashlib.sha256().digest_size


def build(device: "Device", source: str, name: str = "program") -> Any:
    """Return a built pyopencl program. The log goes to `logging`, or with the numbered source into the error."""
    cl = opencl()
    options = ["-w"]
    if device._is_simulator:
        options.append("-DNO_ALIASING_HINTS")
    if device._is_intel_cpu:
        options.append("-DHIDE_LOCAL_ID")
    with _lock, timeline.on_host("build", name, device), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=cl.CompilerWarning)
        program = cl.Program(device._context, source)
        if not _needs_cache(device):
            return _compile(program, device, source, options)
        path = _cache_file(device, source, options)
        kept = _load(path, device, options)
        if kept is not None:
            return kept
        _compile(program, device, source, options)
        _keep(path, program, device)
        return program


def _compile(program: Any, device: "Device", source: str, options: list[str]) -> Any:
    cl = opencl()
    try:
        program.build(options, devices=[device._handle], cache_dir=False)
    except cl.Error as error:
        listing = "\n".join(f"{number:4} {line}" for number, line in enumerate(source.splitlines(), 1))
        raise DeviceError(f"a kernel does not build on {device}:\n{error}\n{listing}") from None
    log = program.get_build_info(device._handle, cl.program_build_info.LOG).strip()
    if log:
        logger.debug("build log of %s:\n%s", device, log)
    return program


def _needs_cache(device: "Device") -> bool:
    """PoCL and NVIDIA's driver keep what they have compiled themselves."""
    from pyopencl.characterize import has_src_build_cache

    is_turned_off = os.environ.get("PYOPENCL_NO_CACHE", "").lower() not in ("", "0", "false", "no", "off")
    return not (is_turned_off or has_src_build_cache(device._handle))


def _cache_file(device: "Device", source: str, options: list[str]) -> Path:
    handle = device._handle
    compiler = [str(device), handle.platform.version, handle.version, handle.driver_version]
    # A CPU runtime compiles for the instructions at hand, and machines may share a home folder.
    hardware = [str(handle.native_vector_width_float), os.environ.get("PYOPENCL_BUILD_OPTIONS", "")]
    identity = "\n".join([*compiler, *hardware, *options, source])
    return caches.own_folder() / "kernels" / hashlib.sha256(identity.encode()).hexdigest()


def _load(path: Path, device: "Device", options: list[str]) -> Any:
    """Return the program in a file of a checksum and a binary; None if it is missing, damaged or refused."""
    cl = opencl()
    try:
        contents = path.read_bytes()
        binary = contents[_DIGEST_BYTES:]
        if hashlib.sha256(binary).digest() != contents[:_DIGEST_BYTES]:
            return None
        return cl.Program(device._context, [device._handle], [binary]).build(options, devices=[device._handle])
    except (OSError, cl.Error):
        return None


def _keep(path: Path, program: Any, device: "Device") -> None:
    with suppress(OSError, opencl().Error):  # without a cache, the next process compiles again
        binary = program.binaries[program.devices.index(device._handle)]
        caches.replace(path, hashlib.sha256(binary).digest() + binary)
