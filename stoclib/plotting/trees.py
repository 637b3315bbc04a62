"""Panels for a fault tree."""

from functools import partial
from typing import Any

import numpy as np

from .. import _arrays as arrays
from .._arrays import Floats
from ..reliability.trees.formula import CONSTANT, EVENT, Gate
from ..reliability.trees.tree import FaultTree
from .style import BARS, CURVE_POINTS, LINE, Panel, finish

_MOST_BARS = 12
_MOST_LEAVES = 10  # of a drawing; the gates below those are left closed
_DEEPEST = 6
_WIDEST_LABEL = 4  # characters, that fit across a leaf
_EARLIEST = 1e-3  # of the shortest median life
_LATEST = 3.0  # of the middle one
_MISSION = 0.1  # of the shortest median: where the importance is shown, if no time is given


def panels(tree: FaultTree, times: Any) -> list[Panel]:
    """Return the logic, the probability up to the last of `times`, and the importance then."""
    logic = partial(_logic, tree._formula.gates)
    if not tree._laws:
        return [logic, partial(_importance, tree, None)]
    medians = np.array([abs(law.ppf(0.5)) or 1.0 for law in tree._laws.values()])
    if times is None:
        curve = np.geomspace(_EARLIEST * medians.min(), _LATEST * np.median(medians), CURVE_POINTS)
        return [logic, partial(_probability, tree, curve, "log"), partial(_importance, tree, _MISSION * medians.min())]
    curve = np.sort(arrays.floats(times, "the times"), axis=None)
    arrays.non_negative(curve, "the times")
    if not curve.any():
        raise ValueError("the times of a fault tree's plot must reach beyond 0")
    if curve.size == 1:
        curve = np.linspace(0, curve[0], CURVE_POINTS)
    return [logic, partial(_probability, tree, curve, "linear"), partial(_importance, tree, curve[-1])]


def _probability(tree: FaultTree, times: Floats, scale: str, axes: Any) -> None:
    found = tree.probability(times)
    axes.plot(times, found, **{**LINE, "label": None})
    finish(axes, "The top event", "time", "probability", xscale=scale, yscale=scale if found.any() else "linear")


def _importance(tree: FaultTree, time: float | None, axes: Any) -> None:
    measure = "criticality" if tree.probability(time) > 0 else "birnbaum"
    values = {str(name): measures[measure] for name, measures in tree.importance(time).items()}
    names = sorted(values, key=lambda name: abs(values[name]))[-_MOST_BARS:]
    axes.barh(names, [values[name] for name in names], color=BARS["color"])
    finish(axes, "What matters most" + ("" if time is None else f" at time {time:.5g}"), measure, "")


def _logic(gates: tuple[Gate, ...], axes: Any) -> None:
    depth = max(depth for depth in range(_DEEPEST + 1) if depth < 2 or _leaves(gates, -1, depth) <= _MOST_LEAVES)
    leaves = 0

    def draw(gate: Gate | None, level: int) -> float:
        """Draw a gate above its inputs, and return its place. None stands for those of too many that are left out."""
        nonlocal leaves
        inputs: list[Gate | None] = [gates[number] for number in gate.inputs] if gate and level < depth else []
        if len(inputs) > _MOST_LEAVES:
            inputs[_MOST_LEAVES - 1 :] = [None]
        places = [draw(one, level + 1) for one in inputs]
        leaves += not places
        place = float(np.mean(places or [leaves]))
        for below in places:
            axes.plot([place, place, below, below], -level - np.array([0, 0.5, 0.5, 1]), color="0.6", linewidth=0.9)
        _box(axes, gate, place, -level, is_open=bool(places))
        return place

    draw(gates[-1], 0)
    axes.set(title="The tree", xlim=(0.5, leaves + 0.5))
    axes.margins(y=0.15)
    axes.set_axis_off()


def _box(axes: Any, gate: Gate | None, x: float, y: float, is_open: bool) -> None:
    """Draw a leaf or a gate. One that `is_open` has its inputs below it."""
    label = _label(gate)
    box: dict[str, Any] = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.4"}
    if gate and gate.inputs:
        box["facecolor"] = BARS["color"]
        label += "" if is_open else "…"
    is_upright = len(label) > _WIDEST_LABEL and not is_open
    axes.text(x, y, label, ha="center", va="center", bbox=box, size="small", rotation="vertical" if is_upright else 0)


def _leaves(gates: tuple[Gate, ...], number: int, depth: int) -> int:
    inputs = gates[number].inputs
    if not inputs or not depth:
        return 1
    return len(inputs) if len(inputs) > _MOST_LEAVES else sum(_leaves(gates, one, depth - 1) for one in inputs)


def _label(gate: Gate | None) -> str:
    if gate is None:
        return "…"
    if gate.operator in (EVENT, CONSTANT):
        return str(gate.value)
    return f"{gate.value} of {len(gate.inputs)}" if gate.operator == "atleast" else gate.operator
