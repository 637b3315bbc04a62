"""What to draw, as plain data. A family returns a list of `Panel`, and `stoclib.plot` draws the list.

A family gets a list of `models`. The first is the fitted model, and any others are its bootstrap replicates:

    def panels(models, times, counts):
        x = np.linspace(0, times.max(), CURVE_POINTS)
        layers = [Points(times, counts), Curve(x, [model.mean_value(x) for model in models])]
        return [Panel("Mean value function", "time", "faults found", layers)]

For a sample against a distribution, `sample_figures.panels` has the usual panels. A layer's `label` is its entry in the
legend, and an empty label gives no entry. Layers with the same `group` number share a colour.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

CURVE_POINTS = 400  # enough for a curve to look smooth

Scale = Literal["linear", "integer", "log", "sqrt", "symlog", "weibull"]
PointStyle = Literal["dots", "green dots", "large dots", "large green dots", "crosses", "ticks", "joined", "steps"]


class Bars(NamedTuple):
    """A histogram of the data, with `edges` of shape (bins + 1,) and `heights` of shape (bins,)."""

    edges: ArrayLike
    heights: ArrayLike
    label: str = "data"
    style: Literal["filled", "outline"] = "filled"


class Points(NamedTuple):
    """Values from the data. The style "steps" joins them by a step line, which holds each `y` until the next `x`."""

    x: ArrayLike
    y: ArrayLike
    label: str = "data"
    style: PointStyle = "dots"
    group: int | None = None


class Curve(NamedTuple):
    """A function of the model. `y` has a row of values at `x` for each of the models.

    The first row is drawn as a line. Any further rows give that line a pointwise 95% band. The style "steps" holds each
    value until the next `x`, and "guide" is a thin grey line for reference.
    """

    x: ArrayLike
    y: Sequence[ArrayLike]
    label: str = "model"
    style: Literal["solid", "dashed", "thin dashed", "marked", "steps", "centred steps", "guide"] = "solid"
    group: int | None = None


class Area(NamedTuple):
    """The area between `low` and `high`: the range of the data, or the range that the model expects."""

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    label: str = "data"
    style: Literal["data", "model"] = "data"


class Text(NamedTuple):
    """A note that is written upwards from the point (x, y)."""

    x: float
    y: float
    text: str


class StateDiagram(NamedTuple):
    """Named `states`, and the label of each link, by the indices of its source and its target. It fills its panel."""

    states: Sequence[str]
    links: dict[tuple[int, int], str]


Layer = Bars | Points | Curve | Area | Text | StateDiagram


class Panel(NamedTuple):
    """One pair of axes, whose `layers` are drawn in order.

    The scale "integer" is linear, with ticks at whole numbers only. The scale "symlog" is linear within `linear_range`
    of zero, and logarithmic beyond. The scale "weibull" shows a probability p at log(-log(1 - p)). A limit of None in
    `ylim` is chosen to fit the layers.
    """

    title: str
    xlabel: str
    ylabel: str
    layers: Sequence[Layer] = ()
    xscale: Scale = "linear"
    yscale: Scale = "linear"
    ylim: tuple[float | None, float | None] | None = None
    linear_range: float = 1.0
