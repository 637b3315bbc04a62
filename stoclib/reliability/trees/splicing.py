"""Splice the diagrams of modules into one diagram over the components.

A node that tests a module becomes a copy of that module's diagram, whose two terminals are the node's two children.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .diagram import FALSE, TERMINALS, TRUE, Diagram

Nodes = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Component:
    """A variable that is not a module."""

    name: Any
    nodes: int = 1


@dataclass(frozen=True, eq=False)
class Module:
    """Variable i of the `diagram` is `members[i]`. `nodes` counts the inner nodes once the members are spliced in."""

    diagram: Diagram
    members: list["Module | Component"]
    nodes: int

    @classmethod
    def of(cls, diagram: Diagram, members: list["Module | Component"]) -> "Module":
        """Count the nodes."""
        widths = np.bincount(diagram.levels)[1:].tolist()
        nodes = sum(width * members[variable].nodes for variable, width in zip(diagram.variables, widths, strict=True))
        return cls(diagram, members, nodes)


def flattened(top: Module) -> tuple[Diagram, list[Any]]:
    """Return the diagram over the components, and the name of each variable, from the top down."""
    names = _names(top)
    numbers = {name: number for number, name in enumerate(names)}
    variables: list[int] = []
    levels, lows, highs = np.zeros((3, len(TERMINALS) + top.nodes), np.int32)
    size = len(TERMINALS)

    # This is a recursion over the modules, with a stack of its own because they may be nested thousands deep.
    calls = [_copies(top, np.array([FALSE], np.int32), np.array([TRUE], np.int32))]
    roots: Any = None
    while calls:
        try:
            member, if_false, if_true = calls[-1].send(roots)
        except StopIteration as finished:
            calls.pop()
            roots = finished.value
            continue
        if isinstance(member, Module):
            calls.append(_copies(member, if_false, if_true))
            roots = None
        else:
            variables.append(numbers[member.name])
            nodes = slice(size, size + if_false.size)
            levels[nodes], lows[nodes], highs[nodes] = len(variables), if_false, if_true
            roots = np.arange(nodes.start, nodes.stop, dtype=np.int32)
            size = nodes.stop
    return Diagram(variables, levels, lows, highs, int(roots[0])), names


def _copies(module: Module, if_false: Nodes, if_true: Nodes) -> Generator[tuple[Any, Nodes, Nodes], Nodes, Nodes]:
    """Make a copy of a module's diagram for each pair of terminals, and return the copies' roots.

    For each level from the bottom up, yield its member and the children of its nodes, and receive the new nodes.
    """
    diagram = module.diagram
    new = np.empty((diagram.size, if_false.size), np.int32)  # (node, copy)
    new[FALSE], new[TRUE] = if_false, if_true
    firsts = np.cumsum(np.bincount(diagram.levels)).tolist()
    for level, variable in enumerate(diagram.variables):
        nodes = slice(firsts[level], firsts[level + 1])
        roots = yield module.members[variable], new[diagram.lows[nodes]].ravel(), new[diagram.highs[nodes]].ravel()
        new[nodes] = roots.reshape(-1, if_false.size)
    return np.asarray(new[diagram.root])


def _names(top: Module) -> list[Any]:
    """Return the components under a module in the order of its variables, even those that have no effect."""
    names = []
    waiting: list[Module | Component] = [top]
    while waiting:
        member = waiting.pop()
        if isinstance(member, Module):
            waiting += reversed(member.members)
        else:
            names.append(member.name)
    return names
