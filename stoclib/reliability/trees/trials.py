"""Choose an order of the variables without building the whole diagram in each.

A *thinned* formula has only a random share of the events. Its diagram is far smaller, but an order that is good for it
is mostly good for the whole formula. So the orders are compared on thinned formulas, by successive halving: as the
share grows, fewer orders go on.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import functions, orders
from .formula import EVENT, Formula
from .simplification import Writer

Order = tuple[Any, ...]  # the names of the events, from the top of the diagram down

# Each round's share of the events, and the most orders that go on from it. The last is for formulas that any
# thinning makes trivial.
_ROUNDS = {0.1: 12, 0.2: 12, 0.35: 12, 0.5: 5, 0.65: 3, 0.8: 1, 1.0: 1}
_TRUSTED_SHARE = 0.65  # earlier rounds only weed out bad orders
_GROWTH = 5  # on real trees, the nodes grow roughly as this power of the share
_MARGIN = 1.6  # an order that needs so many times the nodes of the best is out
_KEPT_WEIGHT = 6  # a node of the finished diagram is also converted, spliced, and evaluated again and again
_TIE = 1.02  # if all orders are as close as this, or all fail, there is nothing to choose

# These are numbers of nodes.
_PER_GATE = 10  # even an easy formula needs so many for each gate
_TELLING = 1500  # a smaller trial says little about an order
_QUICK = 50_000  # take about as long to make as a round does
_PROMISING = 200_000  # with a smaller forecast the whole diagram is attempted, before any further round
_LARGEST_TRIAL = 1_500_000
_LARGE_LIMIT = 1_000_000  # from this `max_nodes` on, only the two best orders get all of it


def attempts(formula: Formula, max_nodes: int) -> Iterator[tuple[Order, int]]:
    """Yield an order and a node budget for each attempt to build the whole diagram, with ever more effort."""
    first = _names(formula, orders.first(formula))
    easy = 2 * _PER_GATE * len(formula.gates)
    yield first, min(easy, max_nodes)  # enough for most modules, and so small a manager is quick to set up
    yield first, min(easy + _QUICK, max_nodes)

    ranking = list(dict.fromkeys([first, *(_names(formula, order) for order in orders.others(formula))]))
    is_attempted = False
    for forecast in _rounds(formula, ranking, min(max_nodes, _LARGEST_TRIAL)):
        if forecast < _PROMISING and not is_attempted:
            is_attempted = True
            yield ranking[0], min(easy + 3 * _PROMISING, max_nodes)
    for order in ranking if max_nodes < _LARGE_LIMIT else ranking[:2]:
        yield order, max_nodes


def _names(formula: Formula, order: list[int]) -> Order:
    return tuple(formula.gates[number].value for number in order)


def _rounds(formula: Formula, ranking: list[Order], limit: int) -> Iterator[float]:
    """Sort the `ranking` in place, round by round. After late rounds, yield a forecast of the best order's cost."""
    shuffled = [formula.events[place] for place in np.random.default_rng(0).permutation(len(formula.events))]
    running = len(ranking)
    forecast = 0.0
    for share, survivors in _ROUNDS.items():
        thinned = _thinned(formula, set(shuffled[: math.ceil(share * len(shuffled))]))
        linear_part = _PER_GATE * len(thinned.gates)
        if not forecast and _cost(thinned, ranking[0], _TELLING + linear_part) < math.inf:
            continue
        expected = max(forecast * share**_GROWTH, 2 * _TELLING) + linear_part
        costs = _costs(thinned, ranking[:running], int(_MARGIN * expected), limit)
        best = min(costs)
        if max(costs) <= _TIE * best:
            return
        ranking[:running] = [ranking[place] for place in np.argsort(costs, kind="stable")]
        forecast = max(best - linear_part, 1) / share**_GROWTH
        if share >= _TRUSTED_SHARE:
            yield forecast
        running = min(max(sum(cost < math.inf for cost in costs), 2), survivors)
        if running == 1:
            return


def _costs(formula: Formula, candidates: list[Order], budget: int, limit: int) -> list[float]:
    """Return the cost of each order, or infinity if that is far more than the best one's.

    The `budget` grows until some order succeeds, or up to the `limit`.
    """
    best = math.inf
    while True:
        costs = []
        for order in candidates:
            costs.append(_cost(formula, order, min(budget, limit)))
            best = min(best, costs[-1])
            if best < math.inf:
                budget = int(_MARGIN * best) + 1
        if best < math.inf or budget >= limit:
            return costs
        budget *= 4


def _cost(formula: Formula, order: Order, budget: int) -> float:
    """Return a weighted count of the nodes made and those kept, or infinity if more than `budget` are made."""
    events = set(formula.events)
    try:
        function = functions.of(formula, [name for name in order if name in events], budget, may_reuse_nodes=False)
    except MemoryError:
        return math.inf
    return float(function.manager.num_inner_nodes() + _KEPT_WEIGHT * function.node_count()) / 2


def _thinned(formula: Formula, kept: set[Any]) -> Formula:
    """Return the formula with only the `kept` events, and the gates that still have an input."""
    writer = Writer()
    new: dict[int, int] = {}
    for number, (operator, value, old_inputs) in enumerate(formula.gates):
        inputs = [new[operand] for operand in old_inputs if operand in new]
        if operator == "atleast":
            value = min(max(round(value * len(inputs) / len(old_inputs)), 2), len(inputs))
        if inputs or (operator == EVENT and value in kept):
            new[number] = writer.add(operator, value, inputs)
    return writer.formula(new[len(formula.gates) - 1])
