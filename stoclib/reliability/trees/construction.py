"""Build the binary decision diagram of a formula with OxiDD, in an order of the variables that keeps it small.

No heuristic finds a good order for every tree. So several orders are tried, with a node budget that starts small and
grows.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

from oxidd.bdd import BDDManager

from .formula import CONSTANT, EVENT, Formula, Gate

_FIRST_BUDGET = 30_000  # nodes
_BUDGET_GROWTH = 4
_LARGE_BUDGET = 1_000_000  # from this budget on, only the two orders that got furthest are tried
_LARGEST_CACHE = 1 << 21  # entries in OxiDD's cache of operations
_JOINS = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}


class _OutOfNodes(MemoryError):
    """The node budget ran out. `gates` is the number of gates that had been built."""

    def __init__(self, gates: int) -> None:
        self.gates = gates


def smallest(formula: Formula, max_nodes: int) -> tuple[Any, list[Any]]:
    """Return the top event's function, and the component that each of its variables stands for."""
    orders = _orders(formula)
    budgets = [max_nodes]
    while budgets[0] >= _BUDGET_GROWTH * _FIRST_BUDGET:
        budgets.insert(0, budgets[0] // _BUDGET_GROWTH)
    for budget in budgets:
        progress = []
        for order in orders if budget < _LARGE_BUDGET else orders[:2]:
            try:
                return built(formula, order, budget), order
            except _OutOfNodes as failure:
                progress.append((failure.gates, order))
        orders = [order for _, order in sorted(progress, key=lambda pair: -pair[0])]
    raise ValueError(
        f"the tree is too large: its decision diagram needs more than the limit of {max_nodes:,} nodes; raise "
        "max_nodes, at about 60 bytes a node, or solve an independent subtree first and give its probability"
    )


def _orders(formula: Formula) -> list[list[Any]]:
    """Return candidate variable orders, from depth-first walks that differ in which input of a gate comes first."""
    parents = Counter(number for gate in formula.gates for number in gate.inputs)
    below: list[int] = []  # the set of the components under each gate, as bits
    for number, gate in enumerate(formula.gates):
        inputs = (below[operand] for operand in gate.inputs)
        below.append(reduce(operator.or_, inputs, (gate.operator == EVENT) << number))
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


def built(formula: Formula, order: Sequence[Any], budget: int) -> Any:
    """Return the top event's function, in a manager with room for `budget` nodes, or raise a MemoryError."""
    manager = BDDManager(budget, min(budget, _LARGEST_CACHE), 1)
    variables = dict(zip(order, manager.add_vars(len(order)), strict=True))
    last_uses = {operand: number for number, gate in enumerate(formula.gates) for operand in gate.inputs}
    functions: dict[int, Any] = {}
    for number, gate in enumerate(formula.gates):
        try:
            functions[number] = _function(manager, gate, variables, [functions[operand] for operand in gate.inputs])
        except MemoryError:
            raise _OutOfNodes(number) from None
        for operand in set(gate.inputs):
            if last_uses[operand] == number:
                del functions[operand]  # so that its nodes can be used again
    return functions[len(formula.gates) - 1]


def _function(manager: Any, gate: Gate, variables: dict[Any, int], inputs: list[Any]) -> Any:
    if gate.operator == EVENT:
        return manager.var(variables[gate.value])
    if gate.operator == CONSTANT:
        return manager.true() if gate.value else manager.false()
    if gate.operator == "not":
        return ~inputs[0]
    inputs.sort(key=lambda operand: -(operand.node_level() or 0))  # bottom up, so each only adds nodes on top
    if gate.operator in _JOINS:
        return reduce(_JOINS[gate.operator], inputs)
    at_least = [manager.true()] + [manager.false()] * gate.value  # 0, 1, ... k of the inputs so far
    for operand in inputs:
        at_least[1:] = [operand.ite(fewer, as_many) for fewer, as_many in pairwise(at_least)]
    return at_least[-1]
