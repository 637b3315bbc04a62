"""The look of each style that a layer can name, as Matplotlib's keywords."""

from typing import Any

BLUE = "#3d5a80"
PALE_BLUE = "#b9c6d6"
RED = "#c8402b"
GREEN = "#7fb069"
GROUPS = (BLUE, RED, "#4f8f3a", "#d98e04", "#7b4b94", "#2a9d9f")

_DOTS = {"marker": ".", "markersize": 4, "linestyle": "", "color": BLUE}
_LINE = {"color": RED, "linewidth": 1.6}

BARS = {"filled": {"fill": True, "color": PALE_BLUE}, "outline": {"color": BLUE, "linewidth": 1.4}}
AREAS = {"data": {"color": BLUE, "linewidth": 0.8}, "model": {"color": RED, "alpha": 0.18, "linewidth": 0}}
POINTS: dict[str, Any] = {
    "dots": _DOTS,
    "green dots": {**_DOTS, "color": GREEN},
    "large dots": {**_DOTS, "markersize": 7},
    "large green dots": {**_DOTS, "markersize": 7, "color": GREEN},
    "crosses": {**_DOTS, "marker": "x"},
    "ticks": {**_DOTS, "marker": "|", "markersize": 7},
    "joined": {"marker": ".", "color": BLUE},
    "steps": {"drawstyle": "steps-post", "color": BLUE},
}
CURVES = {
    "solid": _LINE,
    "dashed": {**_LINE, "linestyle": "--"},
    "thin dashed": {**_LINE, "linestyle": "--", "linewidth": 1.0},
    "marked": {**_LINE, "marker": "."},
    "steps": {**_LINE, "drawstyle": "steps-post"},
    "centred steps": {**_LINE, "drawstyle": "steps-mid"},
    "guide": {"color": "grey", "linewidth": 0.6},
}
