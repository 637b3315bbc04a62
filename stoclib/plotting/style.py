"""The look that all panels share."""

from collections.abc import Callable
from typing import Any, TypeAlias

Panel: TypeAlias = Callable[[Any], None]  # draws on the axes given

BARS = {"fill": True, "color": "#b9c6d6", "label": "data"}
DOTS = {"marker": ".", "markersize": 4, "linestyle": "", "color": "#3d5a80", "label": "data"}
LARGE_DOTS = {**DOTS, "markersize": 7}
LINE = {"color": "#c8402b", "linewidth": 1.6, "label": "model"}
CURVE_POINTS = 400


def finish(axes: Any, title: str, x: str, y: str, **scales: Any) -> None:
    """Label a panel."""
    axes.set(title=title, xlabel=x, ylabel=y, **scales)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
