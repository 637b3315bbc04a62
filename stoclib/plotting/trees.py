"""Panels for a fault tree."""

import textwrap
from functools import partial
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.figures import CURVE_POINTS, Curve, Panel, Scale
from ..reliability.trees.expressions import in_order, value_of
from ..reliability.trees.formula import CONSTANT, EVENT, Formula, Gate
from ..reliability.trees.operations import operation
from ..reliability.trees.tree import FaultTree
from . import drawing
from .style import PALE_BLUE

_MOST_LEAVES = 10  # more would not fit side by side; deeper gates are drawn without their inputs
_NAME_WIDTH = 16  # characters in a line of a gate's name
_POINTS_PER_TEST = 40
_MOST_POINTS = 20_000


def panels(tree: FaultTree, times: Any) -> list[drawing.Drawable]:
    """Return the gates, the top event's probability up to the last of `times`, and the importances at that time.

    Without `times`, the axis spans the components' median lifetimes, and the importances are those at a tenth of the
    shortest median.
    """
    logic = partial(_logic, tree._formula)
    if not tree._lifetimes:
        return [logic, partial(_importance, tree, None)]
    if times is None:
        medians = np.array([abs(lifetime.ppf(0.5)) or 1.0 for lifetime in tree._lifetimes.values()])
        times = np.geomspace(1e-3 * medians.min(), 3 * np.median(medians), _points(tree, 3 * np.median(medians)))
        return [logic, _probability(tree, times, "log"), partial(_importance, tree, 0.1 * medians.min())]
    times = np.sort(arrays.floats(times, "the times"), axis=None)
    arrays.non_negative(times, "the times")
    if not times.any():
        raise ValueError("the times of a fault tree's plot must reach beyond 0")
    if times.size == 1:
        times = np.linspace(0, times[0], _points(tree, times[0]))
    return [logic, _probability(tree, times, "linear"), partial(_importance, tree, times[-1])]


def _points(tree: FaultTree, end: float) -> int:
    """Return how many times a curve up to `end` needs, to show the teeth that periodic tests give it."""
    points = CURVE_POINTS
    for expression in in_order(tree.components.values()):
        if expression.operator == "periodic-test":
            names = operation(expression.operator, len(expression.arguments)).arguments
            interval = value_of(expression.arguments[names.index("test interval")]) or end
            points = max(points, int(min(_POINTS_PER_TEST * end / interval, _MOST_POINTS)))
    return points


def _probability(tree: FaultTree, times: Floats, scale: Scale) -> Panel:
    probabilities = tree.probability(times)
    yscale = scale if probabilities.any() else "linear"
    label = f"time, in {tree._time_unit}" if tree._time_unit else "time"
    return Panel("The top event", label, "probability", [Curve(times, [probabilities], "")], scale, yscale)


def _importance(tree: FaultTree, time: float | None, axes: Any) -> None:
    """Draw a bar for each of the 12 most important basic events."""
    measure = "criticality" if tree.probability(time) > 0 else "birnbaum"
    values = {str(name): measures[measure] for name, measures in tree.importance(time).items()}
    names = sorted(values, key=lambda name: abs(values[name]))[-12:]
    axes.barh(names, [values[name] for name in names], color=PALE_BLUE)
    drawing.draw(axes, Panel("What matters most" + ("" if time is None else f" at time {time:.5g}"), measure, ""))


def _logic(formula: Formula, axes: Any) -> None:
    """Draw the top gate and as many levels below it as fit, up to six."""
    gates = formula.gates
    depth = max(depth for depth in range(7) if depth < 2 or _leaves(gates, -1, depth) <= _MOST_LEAVES)
    leaves = 0

    def draw(number: int | None, level: int) -> float:
        """Draw a gate above its inputs, and return its x coordinate. None stands for inputs that are left out."""
        nonlocal leaves
        inputs: list[int | None] = list(gates[number].inputs) if number is not None and level < depth else []
        if len(inputs) > _MOST_LEAVES:
            inputs[_MOST_LEAVES - 1 :] = [None]
        places = [draw(child, level + 1) for child in inputs]
        leaves += not places
        place = float(np.mean(places or [leaves]))
        for below in places:
            axes.plot([place, place, below, below], -level - np.array([0, 0.5, 0.5, 1]), color="0.6", linewidth=0.9)
        _box(axes, formula, number, place, -level, is_open=bool(places))
        return place

    draw(len(gates) - 1, 0)
    axes.set(title="The tree", xlim=(0.5, leaves + 0.5))
    axes.margins(y=0.15)
    axes.set_axis_off()


def _box(axes: Any, formula: Formula, number: int | None, x: float, y: float, is_open: bool) -> None:
    """Draw the box of a basic event or a gate. `is_open` says that the gate's inputs are drawn below it."""
    label = "…" if number is None else _label(formula.gates[number])
    box: dict[str, Any] = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.4"}
    if number is not None and formula.gates[number].inputs:
        box["facecolor"] = PALE_BLUE
        label += "" if is_open else "…"
        if name := formula.gate_names.get(number):
            lines = textwrap.fill(name, _NAME_WIDTH, break_long_words=False, max_lines=3, placeholder="…")
            label = f"{lines}\n{label}" if is_open else f"{lines}: {label}"
    is_upright = len(label) > 4 and not is_open  # a longer label would overlap its neighbours
    axes.text(x, y, label, ha="center", va="center", bbox=box, size="small", rotation="vertical" if is_upright else 0)


def _leaves(gates: tuple[Gate, ...], number: int, depth: int) -> int:
    """Return the number of leaves in a drawing of the gate `number` with `depth` levels below it."""
    inputs = gates[number].inputs
    if not inputs or not depth:
        return 1
    return len(inputs) if len(inputs) > _MOST_LEAVES else sum(_leaves(gates, child, depth - 1) for child in inputs)


def _label(gate: Gate) -> str:
    if gate.operator in (EVENT, CONSTANT):
        return str(gate.value)
    return f"{gate.value} of {len(gate.inputs)}" if gate.operator == "atleast" else gate.operator
