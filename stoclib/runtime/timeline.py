"""Record what the devices do, from OpenCL's profiling events."""

import json
import os
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .driver import driver_errors, opencl

KINDS = ("build", "upload", "kernel", "download")

_NANOSECOND = 1e-9
_MICROSECOND = 1e-6  # the unit of the Chrome trace format
_MOST_UNREAD = 1024  # a driver's event holds memory, so older events are read and released

recording: list["Timeline"] = []  # the timelines that are open; callers test it before they describe a command


@dataclass(frozen=True)
class Event:
    """One entry of a `Timeline`.

    Attributes
    ----------
    kind : {"build", "upload", "kernel", "download"}
        The kind of command.
    name : str
        The name of the program, the array or the kernel.
    start, end : float
        Seconds since the recording began.
    bytes, work_items : int
        The size of a transfer, and the size of a launch.
    device : str
        The device's platform and name. If several in the timeline have that name, " #1", " #2" and so on follow.

    Examples
    --------
    >>> import stoclib
    >>> with stoclib.record() as timeline:
    ...     draws = stoclib.Stable(1.5, 0).rvs(1000)
    >>> {event.kind for event in timeline.events} <= {"build", "upload", "kernel", "download"}
    True
    """

    kind: str
    name: str
    start: float
    end: float
    bytes: int
    work_items: int
    device: str


class DeviceTag(NamedTuple):
    """A device's name, and a serial number that tells equal devices apart. It keeps no device alive."""

    name: str
    serial: int


class Command(NamedTuple):
    """What is known of an event when it is queued."""

    kind: str
    name: str
    device: DeviceTag
    bytes: int = 0
    work_items: int = 0


class Timeline:
    """What the devices did during a `record` block.

    Examples
    --------
    >>> import stoclib
    >>> with stoclib.record() as timeline:
    ...     draws = stoclib.Stable(1.5, 0).rvs(1000)
    >>> stoclib.plot(timeline).savefig("timeline.png")
    """

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._lock = threading.Lock()
        self._unread: deque[tuple[Command, Any, float]] = deque()
        # Each entry is (command, clock, start, end). The clock is the command's device, or None for the host's clock.
        self._spans: list[tuple[Command, object, float, float]] = []
        self._clock_offsets: dict[object, float] = {None: 0.0}

    @property
    def events(self) -> list[Event]:
        """Everything recorded so far, as a list of `Event` in the order of their starts.

        Reading it waits for the commands that are still running.

        Examples
        --------
        >>> import stoclib
        >>> with stoclib.record() as timeline:
        ...     draws = stoclib.Stable(1.5, 0).rvs(1000)
        >>> all(event.end >= event.start for event in timeline.events)
        True
        """
        with self._lock:
            self._read(len(self._unread))
            events = []
            names = distinct_names(command.device for command, *_ in self._spans)
            for command, clock, start, end in self._spans:
                shift = self._clock_offsets[clock] - self._began
                kind, name, device, size, work_items = command
                events.append(Event(kind, name, start + shift, end + shift, size, work_items, names[device]))
        return sorted(events, key=lambda event: event.start)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the Chrome trace format, which Perfetto opens: a process for each device, a thread for each kind.

        Parameters
        ----------
        path : path-like
            The JSON file.

        Raises
        ------
        OSError
            If it cannot be written.

        Examples
        --------
        >>> import stoclib
        >>> with stoclib.record() as timeline:
        ...     draws = stoclib.Stable(1.5, 0).rvs(1000)
        >>> timeline.save("trace.json")
        """
        events = self.events
        devices = list(dict.fromkeys(event.device for event in events))
        entries = [entry for number, device in enumerate(devices, 1) for entry in _track_names(number, device)]
        for event in events:
            entry = {
                "name": event.name,
                "cat": event.kind,
                "ph": "X",  # a complete event, with a start and a duration
                "ts": event.start / _MICROSECOND,
                "dur": (event.end - event.start) / _MICROSECOND,
                "pid": devices.index(event.device) + 1,
                "tid": KINDS.index(event.kind) + 1,
                "args": {"bytes": event.bytes, "work_items": event.work_items},
            }
            entries.append(entry)
        Path(path).write_text(json.dumps({"traceEvents": entries, "displayTimeUnit": "ms"}), "utf-8")

    def __repr__(self) -> str:
        events = self.events
        totals = []
        for kind in KINDS:
            durations = [event.end - event.start for event in events if event.kind == kind]
            totals.append(f"{len(durations)} {kind}s in {sum(durations):.3g} s")
        return f"<Timeline: {', '.join(totals)}>"

    def _add_queued(self, command: Command, event: Any) -> None:
        with self._lock:
            self._unread.append((command, event, time.perf_counter()))
            if len(self._unread) > _MOST_UNREAD:
                self._read(_MOST_UNREAD // 2)

    def _read(self, count: int) -> None:
        """Read the start and end times of the oldest `count` queued commands."""
        for _ in range(count):
            command, event, noted = self._unread.popleft()
            with driver_errors(f"reading the times of {command.name}"):
                if event.command_execution_status > 0:
                    event.wait()
                profile = event.profile
                span = profile.start * _NANOSECOND, profile.end * _NANOSECOND
                # The host notes a command just after the device does, so the smallest lag estimates the clocks' offset.
                lag = noted - profile.queued * _NANOSECOND
            self._clock_offsets[command.device] = min(lag, self._clock_offsets.get(command.device, lag))
            self._spans.append((command, command.device, *span))


@contextmanager
def record() -> Iterator[Timeline]:
    """Record every build, transfer and kernel of this process, in any thread, during a `with` block.

    Yields
    ------
    Timeline
        It has `events` and `save`, and `plot` draws it.

    Examples
    --------
    >>> import stoclib
    >>> with stoclib.record() as timeline:
    ...     draws = stoclib.Stable(1.5, 0).rvs(1000)
    >>> any(event.kind == "kernel" for event in timeline.events)
    True
    """
    timeline = Timeline()
    recording.append(timeline)
    try:
        yield timeline
    finally:
        recording.remove(timeline)


def note(command: Command, event: Any) -> None:
    """Add a command that has just been queued, with its OpenCL event, to the open timelines.

    A user's queue may have no profiling. Then the host waits for the command, and times it by the host's clock.
    """
    if recording and not event.command_queue.properties & opencl().command_queue_properties.PROFILING_ENABLE:
        with on_host(*command):
            event.wait()
        return
    for timeline in list(recording):
        timeline._add_queued(command, event)


@contextmanager
def on_host(kind: str, name: str, device: DeviceTag, size: int = 0, work_items: int = 0) -> Iterator[None]:
    """Time a `with` block by the host's clock, for work that has no OpenCL profiling event, such as a build."""
    start = time.perf_counter()
    yield
    end = time.perf_counter()
    for timeline in list(recording):
        timeline._spans.append((Command(kind, name, device, size, work_items), None, start, end))


def distinct_names(tags: Iterable[DeviceTag]) -> dict[DeviceTag, str]:
    """Return a name for each device. Equal devices are numbered, in the order in which their driver lists them."""
    ordered = sorted(set(tags))
    names = {}
    for tag in ordered:
        equals = [other for other in ordered if other.name == tag.name]
        names[tag] = tag.name if len(equals) == 1 else f"{tag.name} #{equals.index(tag) + 1}"
    return names


def _track_names(process: int, device: str) -> list[dict[str, Any]]:
    names: list[dict[str, Any]] = [{"name": "process_name", "ph": "M", "pid": process, "args": {"name": device}}]
    for thread, kind in enumerate(KINDS, 1):
        names.append({"name": "thread_name", "ph": "M", "pid": process, "tid": thread, "args": {"name": kind}})
    return names
