"""Build a program from its source, or load the binary that an earlier process cached.

pyopencl has such a cache, but guards it with a lock file. A process that is killed leaves the lock behind, and every
later build waits a minute for it. So pyopencl's cache is never used.
"""

import hashlib
import logging
import os
import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._writing import write_whole
from . import caches, timeline
from .driver import opencl
from .errors import DeviceError

logger = logging.getLogger("stoclib")

_lock = threading.Lock()  # catch_warnings is not thread-safe, and neither is every compiler
_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclass(frozen=True)
class Compiler:
    """Builds programs for the pyopencl device `handle` in `context`. Messages name it by its `tag`."""

    tag: timeline.DeviceTag
    handle: Any
    context: Any
    options: list[str]

    def build(self, source: str, name: str = "program") -> Any:
        """Return a built pyopencl program. The build log goes to `logging`, or with the source into the error."""
        with _lock, timeline.on_host("build", name, self.tag), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=opencl().CompilerWarning)
            if not self._needs_cache():
                return self._compile(source)
            path = self._cache_file(source)
            program = self._load(path)
            if program is None:
                program = self._compile(source)
                self._store(path, program)
            return program

    def _compile(self, source: str) -> Any:
        cl = opencl()
        program = cl.Program(self.context, source)
        try:
            program.build(self.options, devices=[self.handle], cache_dir=False)
        except cl.Error as error:
            listing = "\n".join(f"{number:4} {line}" for number, line in enumerate(source.splitlines(), 1))
            raise DeviceError(f"a kernel does not build on {self.tag.name}:\n{error}\n{listing}") from None
        log = program.get_build_info(self.handle, cl.program_build_info.LOG).strip()
        if log:
            logger.debug("build log of %s:\n%s", self.tag.name, log)
        return program

    def _needs_cache(self) -> bool:
        """Return whether to cache binaries. PoCL and NVIDIA's driver have caches of their own."""
        from pyopencl.characterize import has_src_build_cache

        is_turned_off = os.environ.get("PYOPENCL_NO_CACHE", "").lower() not in ("", "0", "false", "no", "off")
        return not (is_turned_off or has_src_build_cache(self.handle))

    def _cache_file(self, source: str) -> Path:
        handle = self.handle
        versions = [self.tag.name, handle.platform.version, handle.version, handle.driver_version]
        # A CPU runtime compiles for this machine's instruction set, and machines may share a home folder.
        hardware = [str(handle.native_vector_width_float), os.environ.get("PYOPENCL_BUILD_OPTIONS", "")]
        identity = "\n".join([*versions, *hardware, *self.options, source])
        return caches.stoclib_folder() / "kernels" / hashlib.sha256(identity.encode()).hexdigest()

    def _load(self, path: Path) -> Any:
        """Return the program in a cache file (a checksum, then a binary); None if missing, damaged or refused."""
        cl = opencl()
        try:
            contents = path.read_bytes()
            binary = contents[_DIGEST_BYTES:]
            if hashlib.sha256(binary).digest() != contents[:_DIGEST_BYTES]:
                return None
            return cl.Program(self.context, [self.handle], [binary]).build(self.options, devices=[self.handle])
        except (OSError, cl.Error):
            return None

    def _store(self, path: Path, program: Any) -> None:
        with suppress(OSError, opencl().Error):  # without a cache, the next process compiles again
            binary = program.binaries[program.devices.index(self.handle)]
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, hashlib.sha256(binary).digest() + binary)
