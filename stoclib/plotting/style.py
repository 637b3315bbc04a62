"""The look that all panels share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Floats

Panel: TypeAlias = Callable[[Any], None]  # draws on the axes given

BARS = {"fill": True, "color": "#b9c6d6", "label": "data"}
DOTS = {"marker": ".", "markersize": 4, "linestyle": "", "color": "#3d5a80", "label": "data"}
LARGE_DOTS = {**DOTS, "markersize": 7}
LINE = {"color": "#c8402b", "linewidth": 1.6, "label": "model"}
BAND = {"color": LINE["color"], "alpha": 0.18, "linewidth": 0}
BAND_LEVELS = (0.025, 0.975)
SECOND_COLOUR = "#7fb069"
CURVE_POINTS = 400


def curve(axes: Any, x: Floats, models: Sequence[Any], function: Callable[[Any], Floats], **style: Any) -> None:
    """Draw a function of the first model at `x`. The others are its replicates, which give it a band."""
    axes.plot(x, function(models[0]), **{**LINE, **style})
    band(axes, x, models, function)


def band(axes: Any, x: Floats, models: Sequence[Any], function: Callable[[Any], Floats], **style: Any) -> None:
    """Draw the band alone, point by point."""
    if len(models) > 1:
        ends = np.quantile([function(model) for model in models[1:]], BAND_LEVELS, axis=0)
        axes.fill_between(x, *ends, **BAND, **style, label=None if axes.collections else "95% band")


def finish(axes: Any, title: str, x: str, y: str, **scales: Any) -> None:
    """Label a panel."""
    axes.set(title=title, xlabel=x, ylabel=y, **scales)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
