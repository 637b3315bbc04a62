"""A figure of what the devices did, and when."""

from functools import partial
from itertools import cycle
from typing import Any

from ..fitting.figures import Panel
from ..runtime.timeline import KINDS, Event, Timeline
from .drawing import draw, figure_of
from .style import BLUE, PALE_BLUE, RED

_COLOURS = {"build": PALE_BLUE, "upload": "#2a9d8f", "download": "#e9a23b"}
_KERNEL_COLOURS = (BLUE, RED, "#7b5ea7", "#5fa8d3", "#8c6d31", "#d4679f", "#6a994e", "#555555")


def figure(timeline: Timeline) -> Any:
    """Return a figure with a row for each kernel and for each other kind of event, on each device."""
    events = timeline.events
    devices = list(dict.fromkeys(event.device for event in events))
    rows: dict[str, list[Event]] = {}
    for event in sorted(events, key=lambda event: (devices.index(event.device), KINDS.index(event.kind))):
        label = event.name if event.kind == "kernel" else f"({event.kind})"
        if len(devices) > 1:
            label = f"{event.device}: {label}"
        rows.setdefault(label, []).append(event)
    return figure_of([partial(_draw_rows, rows)], "", inches=(9.0, 1.2 + 0.3 * len(rows)))


def _draw_rows(rows: dict[str, list[Event]], axes: Any) -> None:
    """Draw a bar for each event, with an edge so that even the shortest bar shows."""
    kernel_colours = cycle(_KERNEL_COLOURS)
    labels = []
    for row, (label, events) in enumerate(rows.items()):
        colour = _COLOURS.get(events[0].kind) or next(kernel_colours)
        bars = [(1000 * event.start, 1000 * (event.end - event.start)) for event in events]
        axes.broken_barh(bars, (row - 0.35, 0.7), color=colour, linewidth=0.5)
        labels.append(f"{label}  {sum(length for _, length in bars):.3g} ms")
    axes.set_yticks(range(len(rows)), labels)
    axes.invert_yaxis()
    draw(axes, Panel("Timeline" if rows else "Timeline: nothing ran on a device", "milliseconds", ""))
