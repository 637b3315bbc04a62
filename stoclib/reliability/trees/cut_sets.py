"""Minimal cut sets, an order at a time.

Those of order k are the ways for exactly k components to fail that give the top event, and contain no smaller cut set.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import _limits
from .diagram import FALSE, TERMINALS, TRUE, Diagram


def minimal(top: Any, max_order: int) -> list[tuple[int, ...]]:
    """Return the variables of each minimal cut set of one of OxiDD's functions."""
    manager = top.manager
    variables = [manager.var(number) for number in range(manager.num_vars())]
    covered = manager.false()  # the failures that contain a cut set found so far
    exactly = [manager.false()] * (len(variables) + 1)
    found: list[tuple[int, ...]] = []
    for order in range(min(max_order, len(variables)) + 1):
        exactly = _one_more(variables, exactly, manager.false() if order else manager.true())
        fresh = exactly[0] & ~covered & top
        if not fresh.satisfiable():
            if top.imp(covered).valid():
                break
            continue
        if len(found) + fresh.sat_count(len(variables)) > _limits.CUT_SETS:
            raise ValueError(
                f"the tree has more than the limit of {_limits.CUT_SETS:,} minimal cut sets up to order {order}: ask "
                f"for max_order={order - 1}"
            )
        diagram = Diagram.of(fresh)
        choices = _choices(diagram)
        found += _sets(diagram, choices)
        if order < max_order:
            covered |= _supersets(diagram, choices, manager)
    return found


def _one_more(variables: list[Any], fewer: list[Any], of_none: Any) -> list[Any]:
    """Entry i of `fewer` says that exactly k - 1 of the variables from i on are true. Return the same for k."""
    exactly = [of_none]
    for variable, rest_of_fewer in zip(variables[::-1], fewer[:0:-1], strict=True):
        exactly.append(variable.ite(rest_of_fewer, exactly[-1]))
    return exactly[::-1]


def _choices(diagram: Diagram) -> list[int]:
    """For each node, the first along its low edges at which a variable may be true; or the terminal."""
    numbers = np.arange(diagram.size)
    ahead = np.where((diagram.highs != FALSE) | (numbers < len(TERMINALS)), numbers, diagram.lows)
    while (ahead != ahead[ahead]).any():
        ahead = ahead[ahead]
    return [*ahead.tolist()]


def _sets(diagram: Diagram, choices: list[int]) -> Iterator[tuple[int, ...]]:
    levels, lows, highs = (column.tolist() for column in (diagram.levels, diagram.lows, diagram.highs))
    waiting: list[tuple[int, tuple[int, ...]]] = [(choices[diagram.root], ())]
    while waiting:
        node, failed = waiting.pop()
        if node == TRUE:
            yield failed
        elif node != FALSE:
            waiting.append((choices[lows[node]], failed))
            waiting.append((choices[highs[node]], (*failed, diagram.variables[levels[node] - 1])))


def _supersets(diagram: Diagram, choices: list[int], manager: Any) -> Any:
    """The function that is true where all of one of the sets have failed, whatever the others do."""
    functions = {FALSE: manager.false(), TRUE: manager.true()}
    for node in np.flatnonzero(diagram.highs != FALSE).tolist():
        variable = manager.var(diagram.variables[diagram.levels[node] - 1])
        with_it = variable & functions[choices[diagram.highs[node]]]
        functions[node] = with_it | functions[choices[diagram.lows[node]]]
    return functions[choices[diagram.root]]
