"""Minimal cut sets, in order of size.

The minimal cut sets of order k are the sets of exactly k failed components that cause the top event and contain no
smaller cut set.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import _limits
from . import stack
from .diagram import FALSE, TERMINALS, TRUE, Diagram


def minimal(top: Any, max_order: int) -> list[tuple[int, ...]]:
    """Return the variables of each minimal cut set of `top`, an OxiDD function, up to `max_order`."""
    return stack.call(top.manager.num_vars(), _minimal, top, max_order)


def _minimal(top: Any, max_order: int) -> list[tuple[int, ...]]:
    manager = top.manager
    variables = [manager.var(number) for number in range(manager.num_vars())]
    covered = manager.false()  # the failures that contain a cut set found so far
    exactly = [manager.false()] * (len(variables) + 1)
    found: list[tuple[int, ...]] = []
    for order in range(min(max_order, len(variables)) + 1):
        stack.stop_if_abandoned()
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


def _one_more(variables: list[Any], fewer: list[Any], base_case: Any) -> list[Any]:
    """Return, for each i, the function "exactly k of the variables from i on are true".

    `fewer` holds these functions for k - 1, and `base_case` is the function for no variables.
    """
    exactly = [base_case]
    for variable, rest_of_fewer in zip(variables[::-1], fewer[:0:-1], strict=True):
        exactly.append(variable.ite(rest_of_fewer, exactly[-1]))
    return exactly[::-1]


def _choices(diagram: Diagram) -> list[int]:
    """Return, for each node, the first node along its low edges whose variable may be true, or else the terminal."""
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
    """Return the function that is true if the failed components include one of the diagram's sets."""
    functions = {FALSE: manager.false(), TRUE: manager.true()}
    for node in np.flatnonzero(diagram.highs != FALSE).tolist():
        variable = manager.var(diagram.variables[diagram.levels[node] - 1])
        if_failed = variable & functions[choices[diagram.highs[node]]]
        functions[node] = if_failed | functions[choices[diagram.lows[node]]]
    return functions[choices[diagram.root]]
