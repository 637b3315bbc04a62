"""Draw panels with Matplotlib."""

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._extras import optional
from ..fitting.figures import Area, Bars, Curve, Layer, Panel, Points, StateDiagram, Text
from . import diagrams, style

Drawable = Panel | Callable[[Any], None]  # a picture that layers cannot describe is a function that draws on the axes

_TITLE_LETTERS_PER_INCH = 10  # a longer title would be clipped, so it is wrapped
_WEIBULL_TICKS = [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.632, 0.9, 0.999]


def figure_of(panels: Sequence[Drawable], title: str, inches: tuple[float, float] = (4.4, 3.3)) -> Any:
    """Return a figure with the panels in rows of three, or four panels in a square. `inches` is a panel's size."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    size = inches[0] * columns, inches[1] * rows + (0.3 if title else 0.0)
    figure = optional("matplotlib.figure", "plotting").Figure(figsize=size, layout="constrained")
    figure._repr_png_ = partial(_as_png, figure)  # a notebook knows how to show a figure only once pyplot has made one
    if title:
        figure.suptitle(textwrap.fill(title, int(_TITLE_LETTERS_PER_INCH * size[0])))
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        if isinstance(panel, Panel):
            draw(axes, panel)
        else:
            panel(axes)
    return figure


def draw(axes: Any, panel: Panel) -> None:
    """Draw a panel's layers on Matplotlib's `axes`, and set its scales, labels and legend."""
    for layer in panel.layers:
        _draw_layer(axes, layer)
    scales = (panel.xscale, axes.xaxis, axes.set_xscale), (panel.yscale, axes.yaxis, axes.set_yscale)
    for scale, axis, set_scale in scales:
        if scale == "integer":
            axis.get_major_locator().set_params(integer=True)
        elif scale == "sqrt":
            set_scale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
        elif scale == "symlog":
            set_scale("symlog", linthresh=panel.linear_range)
        elif scale == "log":
            set_scale("log")
            _label_plainly_if_short(axis)
        elif scale == "weibull":
            set_scale("function", functions=(_to_weibull_scale, lambda y: -np.expm1(-np.exp(y))))
            axis.set_major_locator(optional("matplotlib.ticker", "plotting").FixedLocator(_WEIBULL_TICKS))
            axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    if panel.ylim:
        axes.set_ylim(panel.ylim)
    axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))  # several bands share one entry
    if entries:
        axes.legend(entries.values(), entries.keys(), frameon=False)


def _draw_layer(axes: Any, layer: Layer) -> None:
    match layer:
        case StateDiagram():
            diagrams.draw_diagram(axes, layer)
        case Bars(edges, heights, label):
            axes.stairs(heights, edges, label=label, **style.BARS[layer.style])
        case Points(x, y, label):
            axes.plot(x, y, label=label, **style.POINTS[layer.style] | _colour(layer.group))
        case Curve(x, rows, label):
            axes.plot(x, rows[0], label=label, **style.CURVES[layer.style] | _colour(layer.group))
            if len(rows) > 1:
                low, high = np.quantile(np.array(rows[1:]), [0.025, 0.975], axis=0)
                step = {"steps": "post", "centred steps": "mid"}.get(layer.style)
                look = style.AREAS["model"] | _colour(layer.group)
                axes.fill_between(x, low, high, step=step, label="95% band" if label else "", **look)
        case Area(x, low, high, label):
            axes.fill_between(x, low, high, label=label, **style.AREAS[layer.style])
        case Text():
            axes.text(*layer, rotation="vertical", ha="center", va="bottom", color="grey")


def _label_plainly_if_short(axis: Any) -> None:
    """Within about one decade, a logarithmic axis would crowd in labels such as 6 x 10^1."""
    low, high = axis.get_view_interval()
    if high < 12 * low:
        ticker = optional("matplotlib.ticker", "plotting")
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_major_formatter(ticker.ScalarFormatter())
        axis.set_minor_locator(ticker.NullLocator())


def _colour(group: int | None) -> dict[str, str]:
    return {} if group is None else {"color": style.GROUPS[group]}


def _to_weibull_scale(shares: Any) -> Any:
    return np.log(-np.log1p(-np.clip(shares, 1e-12, 1 - 1e-12)))


def _as_png(figure: Any) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
