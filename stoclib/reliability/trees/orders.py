"""Heuristic orders of the variables of a decision diagram.

Each of them is ten times worse than another on some trees, so it is their variety that counts. In this file an order is
a list of the numbers of the events' gates.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .formula import EVENT, Formula

_MOST_RESORTED = 64  # the inputs of a wider gate are sorted only once
_WEIGHT_STEPS = 200_000  # bounds the work of passing weights down
_SOME_FORCE, _MUCH_FORCE = 3, 20  # iterations


def first(formula: Formula) -> list[int]:
    """Return an order that is quick to find and seldom very bad: first the inputs with most events placed already."""
    parents = formula.parents
    return _walk(formula, lambda number, events, unplaced: (unplaced / events, events, -len(parents[number])))


def others(formula: Formula) -> Iterator[list[int]]:
    """Yield more orders, the most promising first."""
    parents = formula.parents
    by_weight = _by_weight(formula)
    fewest_new = _walk(formula, lambda number, events, unplaced: (unplaced, -len(parents[number])))
    most_shared = _walk(formula, lambda number, events, unplaced: -len(parents[number]))
    largest = _walk(formula, lambda number, events, unplaced: -events)
    yield _force(formula, by_weight, _SOME_FORCE)
    yield from (fewest_new, most_shared, by_weight, largest)
    yield _walk_along(formula, by_weight)
    yield _walk(formula, lambda number, events, unplaced: events)
    yield _walk(formula, lambda number, events, unplaced: number)
    yield _walk(formula, lambda number, events, unplaced: (events > 1, unplaced / events, -events))
    for start in (fewest_new, most_shared, by_weight, largest):
        order = _force(formula, start, _MUCH_FORCE)
        yield from (order, order[::-1], _walk_along(formula, order))


def _walk(formula: Formula, key: Callable[[int, int, int], Any]) -> list[int]:
    """Return the events as a depth-first walk meets them. It goes on to the input with the least `key`.

    The key is a function of the input's number, the count of the events under it, and the count of those not yet met.
    """
    supports = formula.supports
    order = []
    unplaced = supports[-1]

    def rank(number: int) -> Any:
        return key(number, supports[number].bit_count(), (supports[number] & unplaced).bit_count())

    path = [[len(formula.gates) - 1]]  # for each gate on the way down, its inputs that wait, with the next one last
    while path:
        waiting = path[-1]
        if 1 < len(waiting) <= _MOST_RESORTED:
            waiting.sort(key=rank, reverse=True)
        if not waiting:
            path.pop()
        elif supports[number := waiting.pop()] & unplaced:
            inputs = formula.gates[number].inputs[::-1]
            if inputs:
                path.append(sorted(inputs, key=rank, reverse=True) if len(inputs) > _MOST_RESORTED else list(inputs))
            else:
                order.append(number)
                unplaced ^= supports[number]
    return order


def _walk_along(formula: Formula, order: list[int]) -> list[int]:
    """Return the depth-first order that is most like `order`."""
    places = _places(formula, order)
    return _walk(formula, lambda number, events, unplaced: places[number])


def _places(formula: Formula, order: list[int]) -> list[float]:
    """Return the place of each event in the order, and for each other gate the mean place of its inputs."""
    of_events = {number: place for place, number in enumerate(order)}
    places: list[float] = []
    for number, gate in enumerate(formula.gates):
        places.append(sum(places[n] for n in gate.inputs) / len(gate.inputs) if gate.inputs else of_events[number])
    return places


def _by_weight(formula: Formula) -> list[int]:
    """Return the events by Minato's dynamic weights.

    The top gate has weight 1, and each gate divides its weight among its inputs. The heaviest event is taken out of the
    tree, and so on. A large tree gives up several events at a time.
    """
    inputs = {number: list(gate.inputs) for number, gate in reversed(list(enumerate(formula.gates))) if gate.inputs}
    remaining = [number for number, gate in enumerate(formula.gates) if gate.operator == EVENT]
    at_once = 1 + len(remaining) * sum(map(len, inputs.values())) // _WEIGHT_STEPS
    order: list[int] = []
    while remaining:
        weights = [0.0] * (len(formula.gates) - 1) + [1.0]
        for number, operands in inputs.items():
            share = weights[number] / len(operands)
            for operand in operands:
                weights[operand] += share
        remaining.sort(key=weights.__getitem__, reverse=True)
        removed, remaining = remaining[:at_once], remaining[at_once:]
        order += removed
        for number in removed:  # the list grows by the gates that lose their last input
            for parent in formula.parents[number]:
                inputs[parent].remove(number)
                if not inputs[parent]:
                    del inputs[parent]
                    removed.append(parent)
    return order


def _force(formula: Formula, order: list[int], iterations: int) -> list[int]:
    """Draw related events together, by the FORCE heuristic of Aloul, Markov and Sakallah.

    A gate and its inputs form a group. In an iteration, everything moves to the mean of the centres of its groups.
    """
    pairs = [(number, n) for number, gate in enumerate(formula.gates) if gate.inputs for n in (number, *gate.inputs)]
    groups, members = np.transpose(pairs)
    places = np.array(_places(formula, order))
    for _ in range(iterations):
        centres = np.bincount(groups, places[members]) / np.maximum(np.bincount(groups), 1)
        targets = np.bincount(members, centres[groups]) / np.bincount(members)
        places[np.argsort(targets, kind="stable")] = np.arange(places.size)
    return sorted(order, key=places.__getitem__)
