"""Simplification, modules, orders and splicing, against truth tables."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stoclib import FaultTree
from stoclib.reliability.trees import construction, orders, trials
from stoclib.reliability.trees.formula import EVENT, Formula, Gate
from stoclib.reliability.trees.simplification import simplified

EVENTS = 9
STATES = np.array(list(itertools.product([False, True], repeat=EVENTS))).T  # (event, state)


@st.composite
def shared_trees(draw):
    """Gates over earlier gates. An input may be withdrawn once it is used, which makes modules."""
    pool = list(range(EVENTS))
    for _ in range(draw(st.integers(1, 10))):
        kind = draw(st.sampled_from(["and", "or"] * 3 + ["atleast", "not", "xor"]))
        inputs = []
        for _ in range(1 if kind == "not" else draw(st.integers(2, 4))):
            place = -1 - draw(st.integers(0, len(pool) - 1))
            inputs.append(pool.pop(place) if len(pool) > 2 and draw(st.booleans()) else pool[place])
        pool.append((kind, draw(st.integers(1, len(inputs))), *inputs) if kind == "atleast" else (kind, *inputs))
    return pool[-1]


def truth_table(tree):
    if not isinstance(tree, tuple):
        return STATES[tree]
    inputs = tree[2:] if tree[0] == "atleast" else tree[1:]
    count = np.sum([truth_table(part) for part in inputs], axis=0)
    if tree[0] == "atleast":
        return count >= tree[1]
    return {"and": count == len(inputs), "or": count > 0, "not": count == 0, "xor": count % 2 == 1}[tree[0]]


NEVER = ("and", ("xor", 0, 1), ("or", ("and", 0, 1), ("not", ("or", 0, 1))))


@settings(max_examples=150)
@given(shared_trees())
@example(("atleast", 2, NEVER, 2, ("not", ("and", 3, 4)), 5))
@example(("xor", ("or", ("xor", 0, 1), 2), ("and", ("not", NEVER), 3)))
def test_the_diagram_is_the_reduced_one_of_the_truth_table(tree):
    diagram, order = construction.smallest(Formula.of(tree, range(EVENTS)), 10_000)
    tables = [np.zeros_like(STATES[0]), np.ones_like(STATES[0])]
    for level, low, high in zip(diagram.levels[2:], diagram.lows[2:], diagram.highs[2:], strict=True):
        assert max(diagram.levels[[low, high]]) < level
        tables.append(np.where(STATES[order[diagram.variables[level - 1]]], tables[high], tables[low]))
    np.testing.assert_array_equal(tables[diagram.root], truth_table(tree))
    assert len({table.tobytes() for table in tables}) == diagram.size
    assert {*diagram.lows, *diagram.highs, diagram.root, 0, 1} == set(range(diagram.size))


@settings(max_examples=30)
@given(shared_trees())
def test_every_order_has_every_event_once(tree):
    formula = Formula.of(tree, range(EVENTS))
    for order in [orders.first(formula), *orders.others(formula)]:
        assert sorted(formula.gates[number].value for number in order) == sorted(formula.events)


def test_a_shared_supply_is_factored_out():
    trains = ("atleast", 2, *(("or", name, ("or", "bus", "cooling")) for name in "abc"))
    formula = simplified(Formula.of(("or", "cooling", trains), ["a", "b", "c", "bus", "cooling"]))
    assert [len(parents) for parents in formula.parents] == [1] * 6 + [0]


def test_a_poor_first_order_is_replaced(monkeypatch):
    """With all the left events before the right ones, this diagram has millions of nodes."""
    pairs = [("and", k, 30 + k) for k in range(30)]
    links = [("and", k, k + 1) for k in range(29)]
    formula = Formula.of(("or", *pairs, *links), range(60))
    monkeypatch.setattr(orders, "first", lambda formula: [formula.gates.index(Gate(EVENT, k)) for k in range(60)])
    order, budget = list(itertools.islice(trials.attempts(formula, 1_000_000), 3))[-1]
    assert construction.built(formula, order, budget).node_count() < 2000


@pytest.mark.parametrize("least", [1, 2, 17, 39, 40])
def test_the_limit_of_a_vote_is_its_size(least):
    nodes = least * (41 - least)
    vote, parts = ("atleast", least, *range(40)), dict.fromkeys(range(40), 0.5)
    assert FaultTree(vote, parts, max_nodes=nodes).nodes == nodes + 2
    with pytest.raises(ValueError, match="too large"):
        FaultTree(vote, parts, max_nodes=nodes - 1)
