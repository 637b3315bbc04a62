"""Build the binary decision diagram of a formula.

The formula is simplified and split into independent modules. Each module gets its own diagram, in an order of the
variables that keeps it small, and the diagrams are spliced into one.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from . import functions, modules, splicing, stack, trials
from .diagram import FALSE, TERMINALS, TRUE, Diagram
from .formula import CONSTANT, EVENT, Formula, Gate
from .simplification import Writer, simplified


def smallest(formula: Formula, max_nodes: int) -> tuple[Diagram, list[Any]]:
    """Return the top event's diagram, and the component that each of its variables stands for."""
    try:
        return stack.call(len(formula.events), _spliced, formula, max_nodes)
    except MemoryError:
        raise ValueError(
            f"the tree is too large: its decision diagram needs more than the limit of {max_nodes:,} nodes; raise "
            "max_nodes, at about 60 bytes a node, or solve an independent subtree first and give its probability"
        ) from None


def built(formula: Formula, order: Sequence[Any], budget: int) -> Any:
    """Return the top event's OxiDD function, in a manager with room for `budget` nodes, or raise a MemoryError."""
    return stack.call(len(order), functions.of, simplified(formula), order, budget)


def _spliced(formula: Formula, max_nodes: int) -> tuple[Diagram, list[Any]]:
    whole, parts = modules.split(simplified(formula))
    solved: dict[int, splicing.Module] = {}
    by_shape: dict[Formula, tuple[Diagram, list[int]]] = {}  # trains of the same design are solved once
    for head, part in parts.items():
        shape, inputs = _shape(part, solved)
        if shape not in by_shape:
            by_shape[shape] = _solve(shape, max_nodes)
        diagram, order = by_shape[shape]
        members = [solved.get(inputs[event]) or splicing.Component(whole.gates[inputs[event]].value) for event in order]
        solved[head] = splicing.Module.of(diagram, members)

    top = solved[len(whole.gates) - 1]
    if top.nodes > max_nodes:
        raise MemoryError
    diagram, names = splicing.flattened(top)
    return diagram, list(dict.fromkeys([*names, *formula.events]))


def _shape(part: Formula, solved: dict[int, splicing.Module]) -> tuple[Formula, list[int]]:
    """Return a module's formula with its events renamed 0, 1, ..., and their former names.

    The smallest come first, since a large module on top of the order would be copied whenever `built` adds a gate. An
    inner module that has proved to be constant is no longer an event.
    """
    names = sorted(part.events, key=lambda name: solved[name].nodes if name in solved else 1)
    places = {name: place for place, name in enumerate(names)}
    writer = Writer()
    for place in places.values():
        writer.add(EVENT, place, ())
    new: list[int] = []
    for operator, value, inputs in part.gates:
        if operator == EVENT and value in solved and not solved[value].nodes:
            new.append(writer.add(CONSTANT, solved[value].diagram.root == TRUE, ()))
        else:
            new.append(writer.add(operator, places[value] if operator == EVENT else value, [new[n] for n in inputs]))
    return writer.formula(new[-1]), names


def _solve(formula: Formula, max_nodes: int) -> tuple[Diagram, list[Any]]:
    """Return the diagram of one module, and the event that each of its variables stands for."""
    if any(_fewest_nodes(formula, gate) > max_nodes for gate in formula.gates if gate.operator == "atleast"):
        raise MemoryError
    operator, value, inputs = formula.gates[-1]
    if operator in ("and", "or", "atleast") and len(inputs) == len(formula.events) == len(formula.gates) - 1:
        least = {"and": len(inputs), "or": 1}.get(operator, value)
        return _vote(least, len(inputs)), list(formula.events)
    for order, budget in trials.attempts(formula, max_nodes):
        with suppress(MemoryError):
            return Diagram.of(functions.of(formula, order, budget)), list(order)
    raise MemoryError


def _fewest_nodes(formula: Formula, gate: Gate) -> int:
    """Return a lower bound on the nodes of an "atleast" gate.

    Fix the inputs that share events. What is left is "at least k of n" independent inputs, with k (n - k + 1) nodes.
    """
    supports = [formula.supports[operand] for operand in gate.inputs]
    seen = shared = 0
    for support in supports:
        shared |= seen & support
        seen |= support
    independent = sum(not support & shared for support in supports)
    fixed = len(supports) - independent
    return int(min(least * (independent - least + 1) for least in (gate.value - fixed, gate.value)))


def _vote(least: int, inputs: int) -> Diagram:
    """Return the diagram of "at least `least` of `inputs` variables", which is a grid."""
    at_least = np.full(least + 1, FALSE, np.int32)  # the nodes for 0, 1, ... of the variables so far
    at_least[0] = TRUE
    levels, lows, highs = np.zeros((3, len(TERMINALS) + least * (inputs - least + 1)), np.int32)
    size = len(TERMINALS)
    for level in range(1, inputs + 1):
        counts = functions.useful_counts(least, inputs, level)
        nodes = slice(size, size + len(counts))
        levels[nodes] = level
        lows[nodes] = at_least[counts.start : counts.stop]
        highs[nodes] = at_least[counts.start - 1 : counts.stop - 1]
        at_least[counts.start : counts.stop] = np.arange(nodes.start, nodes.stop)
        size = nodes.stop
    return Diagram(list(reversed(range(inputs))), levels, lows, highs, size - 1)
