"""Apply the gates of a formula in OxiDD, which calls a binary decision diagram a function."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from oxidd.bdd import BDDManager

from . import stack
from .formula import CONSTANT, EVENT, Formula, Gate

# OxiDD's cache of operations. One that is too small can make building many times slower, and a large one takes 20 ms.
_CACHE_PER_NODE = 4
_LARGEST_CACHE = 1 << 21  # entries
_JOINS = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}


def of(formula: Formula, order: Sequence[Any], budget: int, may_reuse_nodes: bool = True) -> Any:
    """Return the top event's function, in a manager with room for `budget` nodes, or raise a MemoryError.

    Variable i is the event `order[i]`, and variable 0 is tested first. Unless it `may_reuse_nodes`, the budget also
    counts the nodes that are no longer needed.
    """
    manager = BDDManager(budget, min(_CACHE_PER_NODE * budget, _LARGEST_CACHE), 1)
    variables = dict(zip(order, manager.add_vars(len(order)), strict=True))
    functions: dict[int, Any] = {}
    for number, gate in enumerate(formula.gates):
        stack.stop_if_abandoned()
        functions[number] = _function(manager, gate, variables, [functions[operand] for operand in gate.inputs])
        if not may_reuse_nodes and manager.gc_count():
            raise MemoryError
        for operand in gate.inputs:
            if formula.parents[operand][-1] == number:
                functions.pop(operand, None)  # so that its nodes can be used again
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
    for taken, operand in enumerate(inputs, 1):
        for count in reversed(useful_counts(gate.value, len(inputs), taken)):
            at_least[count] = operand.ite(at_least[count - 1], at_least[count])
    return at_least[-1]


def useful_counts(least: int, inputs: int, taken: int) -> range:
    """Return each j for which "at least `least` of the `inputs`" depends on "at least j of the last `taken`"."""
    return range(max(least - (inputs - taken), 1), min(least, taken) + 1)
