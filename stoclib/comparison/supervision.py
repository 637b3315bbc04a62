"""Run the tour in another process, so that the check outlives a driver that crashes or hangs.

After an error, a driver may refuse all further work. So the remaining steps then get a new process too. The calling
process never loads a driver.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..runtime import DeviceError

_LONGEST_LOG = 4000  # characters, of one step
_LEAST_SECONDS_TO_START = 120.0


@dataclass
class Verdict:
    """How one step ended. `status` is "ok", "skipped", "wrong", "error", "crashed" or "timed out".

    `error` is the largest error of its results, and `log` is what the driver printed in the meantime.
    """

    name: str
    status: str
    error: float | None = None
    message: str = ""
    log: str = ""
    seconds: float = 0.0
    kernels: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return self.status not in ("ok", "skipped")


class CheckRequest(NamedTuple):
    """The names of the steps to run, and the device as the command line gives it."""

    steps: list[str]
    device: str | None = None
    dtype: str | None = None
    profile: str | None = None


class _LostError(Exception):
    """The process gave no answer. The arguments are the status and the message."""


class Supervisor:
    """Runs a request, allowing each step `timeout` seconds. `device` is the description of the device."""

    def __init__(self, request: CheckRequest, timeout: float) -> None:
        self._request = request
        self._timeout = timeout
        self._child: _Child | None = None
        self.device: dict[str, Any] = {}

    def __enter__(self) -> "Supervisor":
        self._start(self._request.steps)
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def verdicts(self) -> Iterator[Verdict]:
        """Yield the verdict on each step in turn."""
        steps = self._request.steps
        for index, name in enumerate(steps):
            try:
                child = self._child or self._start(steps[index:])
            except DeviceError as error:
                yield from (Verdict(left, "error", message=str(error)) for left in steps[index:])
                return
            try:
                verdict = Verdict(**child.next_step(self._timeout))
            except _LostError as lost:
                verdict = Verdict(name, lost.args[0], message=lost.args[1])
            verdict.log = child.new_log()
            if verdict.has_failed and verdict.status != "wrong":
                self._stop()
            yield verdict

    def _start(self, steps: list[str]) -> "_Child":
        """Start a process for `steps`, and wait until it has opened the device."""
        self._child = child = _Child(self._request._replace(steps=steps))
        try:
            answer = child.answer(max(self._timeout, _LEAST_SECONDS_TO_START))
            if "refusal" in answer:
                raise DeviceError(answer["refusal"])
            if self.device and answer["device"]["name"] != self.device["name"]:
                raise DeviceError(f"{self.device['name']} is no longer usable")
        except _LostError as lost:
            message = f"while the device was being opened, {lost.args[1]}\n{child.new_log()}"
            self._stop()
            raise DeviceError(message.strip()) from None
        except BaseException:
            self._stop()
            raise
        self.device = self.device or answer["device"]
        return child

    def _stop(self) -> None:
        if self._child:
            self._child.end()
        self._child = None


class _Child:
    """A process that runs `checking.py`, with the same modules as this one."""

    def __init__(self, request: CheckRequest) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="stoclib-check-", ignore_cleanup_errors=True)
        self._log = Path(self._folder.name, "log")
        self._log_read = 0  # bytes
        command = [sys.executable, "-P", "-m", f"{__package__}.checking", json.dumps(request._asdict())]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, env=environment, bufsize=0
            )
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()  # not every system can read a pipe with a time-out

    def next_step(self, timeout: float) -> dict[str, Any]:
        """Let the process run its next step, and return its answer."""
        assert self._process.stdin
        with suppress(OSError):  # if it has ended, the answer will be missing
            self._process.stdin.write(b"\n")
        return self.answer(timeout)

    def answer(self, timeout: float) -> dict[str, Any]:
        """Wait for the next line that the process prints."""
        try:
            line = self._lines.get(timeout=timeout)
        except queue.Empty:
            raise _LostError("timed out", f"there was no answer for {timeout:g} s") from None
        if not line.endswith(b"\n"):
            raise _LostError("crashed", f"the process ended {_ending(self._process.wait())}")
        return dict(json.loads(line))

    def new_log(self) -> str:
        """Return the start of what the process has written to standard error since the last call."""
        text = self._log.read_bytes()[self._log_read :]
        self._log_read += len(text)
        return text.decode(errors="replace").strip()[:_LONGEST_LOG]

    def end(self) -> None:
        """End the process, whatever it is doing."""
        assert self._process.stdin
        self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)  # an idle process ends by itself, and removes its temporary files
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)  # one that is stuck in a driver may not even die
        self._folder.cleanup()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put(b"")


def _ending(status: int) -> str:
    return f"by signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"with status {status}"
