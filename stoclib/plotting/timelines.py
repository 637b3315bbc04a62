"""A panel for what the devices did, and when."""

from itertools import cycle
from typing import Any

from ..runtime.timeline import KINDS, Event, Timeline
from .style import finish

_COLOURS = {"build": "#b9c6d6", "upload": "#2a9d8f", "download": "#e9a23b"}
_KERNEL_COLOURS = ("#3d5a80", "#c8402b", "#7b5ea7", "#5fa8d3", "#8c6d31", "#d4679f", "#6a994e", "#555555")
_BAR_HEIGHT = 0.7
_MILLISECOND = 1e-3


def rows_of(timeline: Timeline) -> dict[str, list[Event]]:
    """Return the events of each row: one for each kernel and for each other kind, on each device."""
    events = timeline.events
    devices = list(dict.fromkeys(event.device for event in events))
    rows: dict[str, list[Event]] = {}
    for event in sorted(events, key=lambda event: (devices.index(event.device), KINDS.index(event.kind))):
        label = event.name if event.kind == "kernel" else f"({event.kind})"
        if len(devices) > 1:
            label = f"{event.device}: {label}"
        rows.setdefault(label, []).append(event)
    return rows


def draw(axes: Any, rows: dict[str, list[Event]]) -> None:
    """Draw a bar for each event, with an edge so that even the shortest shows."""
    kernel_colours = cycle(_KERNEL_COLOURS)
    labels = []
    for place, (label, events) in enumerate(rows.items()):
        colour = _COLOURS.get(events[0].kind) or next(kernel_colours)
        bars = [(event.start / _MILLISECOND, (event.end - event.start) / _MILLISECOND) for event in events]
        axes.broken_barh(bars, (place - _BAR_HEIGHT / 2, _BAR_HEIGHT), color=colour, linewidth=0.5)
        labels.append(f"{label}  {sum(length for _, length in bars):.3g} ms")
    axes.set_yticks(range(len(rows)), labels)
    axes.invert_yaxis()
    finish(axes, "Timeline" if rows else "Timeline: nothing ran on a device", "milliseconds", "")
