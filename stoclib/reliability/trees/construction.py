"""Build the binary decision diagram of a formula with OxiDD, in an order of the variables that keeps it small.

No rule finds a good order for every tree. So several are tried, each with room for few nodes at first.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from oxidd.bdd import BDDManager

from .formula import CONSTANT, EVENT, Formula, Gate

_FIRST_ROOM = 30_000  # nodes
_ROOM_GROWTH = 4
_AMPLE_ROOM = 1_000_000  # from here on only the most promising orders go on
_ORDERS_KEPT = 2
_LARGEST_CACHE = 1 << 21  # results of operations
_JOINS = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}


class _OutOfRoom(Exception):
    """The nodes ran out, after so many `gates` were built."""

    def __init__(self, gates: int) -> None:
        self.gates = gates


def smallest(formula: Formula, max_nodes: int) -> tuple[Any, list[Any]]:
    """Return the top event's function, and the component that each of its variables stands for."""
    orders = _orders(formula)
    rooms = [max_nodes]
    while rooms[0] >= _ROOM_GROWTH * _FIRST_ROOM:
        rooms.insert(0, rooms[0] // _ROOM_GROWTH)
    for room in rooms:
        progress = []
        for order in orders if room < _AMPLE_ROOM else orders[:_ORDERS_KEPT]:
            try:
                return _built(formula, order, room), order
            except _OutOfRoom as failure:
                progress.append((failure.gates, order))
        orders = [order for _, order in sorted(progress, key=lambda pair: -pair[0])]
    raise ValueError(
        f"the tree is too large: its decision diagram needs more than the limit of {max_nodes:,} nodes; raise "
        "max_nodes, at about 60 bytes a node, or solve an independent subtree first and give its probability"
    )


def rebuilt(formula: Formula, order: Sequence[Any], max_nodes: int) -> Any:
    """Return the function again, with all the room left for more."""
    try:
        return _built(formula, order, max_nodes)
    except _OutOfRoom:
        raise MemoryError from None


def _orders(formula: Formula) -> list[list[Any]]:
    """The components as depth-first walks meet them. The walks differ in which input of a gate they take first."""
    parents = Counter(number for gate in formula.gates for number in gate.inputs)
    below: list[int] = []  # the set of the components under each gate, as bits
    for number, gate in enumerate(formula.gates):
        below.append(reduce(operator.or_, (below[one] for one in gate.inputs), (gate.operator == EVENT) << number))
    sizes = [bits.bit_count() for bits in below]
    keys: list[Callable[[int], int]] = [lambda n: -parents[n], lambda n: sizes[n], lambda n: -sizes[n], lambda n: 0]
    return [list(order) for order in dict.fromkeys(_walk(formula, key) for key in keys)]


def _walk(formula: Formula, key: Callable[[int], int]) -> tuple[Any, ...]:
    visited: dict[int, Gate] = {}
    waiting = [len(formula.gates) - 1]
    while waiting:
        number = waiting.pop()
        if number not in visited:
            visited[number] = formula.gates[number]
            waiting += sorted(visited[number].inputs, key=key)[::-1]
    return tuple(gate.value for gate in visited.values() if gate.operator == EVENT)


def _built(formula: Formula, order: Sequence[Any], room: int) -> Any:
    manager = BDDManager(room, min(room, _LARGEST_CACHE), 1)
    variables = dict(zip(order, manager.add_vars(len(order)), strict=True))
    last_uses = {one: number for number, gate in enumerate(formula.gates) for one in gate.inputs}
    functions: dict[int, Any] = {}
    for number, gate in enumerate(formula.gates):
        try:
            functions[number] = _function(manager, gate, variables, [functions[one] for one in gate.inputs])
        except MemoryError:
            raise _OutOfRoom(number) from None
        for one in set(gate.inputs):
            if last_uses[one] == number:
                del functions[one]  # so that its nodes can be used again
    return functions[len(formula.gates) - 1]


def _function(manager: Any, gate: Gate, variables: dict[Any, int], inputs: list[Any]) -> Any:
    if gate.operator == EVENT:
        return manager.var(variables[gate.value])
    if gate.operator == CONSTANT:
        return manager.true() if gate.value else manager.false()
    if gate.operator == "not":
        return ~inputs[0]
    inputs.sort(key=lambda one: -(one.node_level() or 0))  # from the bottom up, each only adds to the top
    if gate.operator in _JOINS:
        return reduce(_JOINS[gate.operator], inputs)
    at_least = [manager.true()] + [manager.false()] * gate.value  # 0, 1, ... k of the inputs so far
    for one in inputs:
        at_least[1:] = [one.ite(fewer, as_many) for fewer, as_many in zip(at_least, at_least[1:], strict=False)]
    return at_least[-1]
