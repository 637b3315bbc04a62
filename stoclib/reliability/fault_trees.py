"""The time to the top event of a fault tree."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._markov import with_diagonal
from ..phase_type.distribution import PhaseType, checked_size
from . import kronecker


class _Gate(NamedTuple):
    needs_all: bool
    inputs: frozenset[Any]  # gates, and the numbers of components


def fault_tree(tree: Any, components: Mapping[Any, PhaseType]) -> PhaseType:
    """Return the system's time to failure, given independent `components` by name.

    `tree` is a name, or a tuple of "and" or "or" and its inputs: ("or", "a", ("and", "b", "c")). A name may
    appear any number of times; it is one component, which fails once.
    """
    if not isinstance(components, Mapping):
        raise ValueError(f"components must map names to PhaseType distributions, not {components!r}")
    names: dict[Any, int] = {}
    top = _parsed(tree, components, names)
    parts = [components[name] for name in names]

    # A state is what remains of the tree, with the phase of each component that still matters.
    members, offsets, size, queue = {top: sorted(_members(top))}, {}, 0, [top]
    moves = []
    for state in queue:
        offsets[state] = size
        size = checked_size(
            size + math.prod(parts[i].phases for i in members[state]), "the fault tree, counted so far,"
        )
        for index, failed in enumerate(members[state]):
            moves.append((state, index, rest := _without(state, failed)))
            if rest is not None and rest not in members:
                members[rest] = sorted(_members(rest))
                queue.append(rest)

    rates, exits, initial = np.zeros((size, size)), np.zeros(size), np.zeros(size)

    def add(source: Any, goal: Any, block: Any) -> None:
        entries = block.tocoo()
        if goal is None:
            exits[offsets[source] + entries.row] += entries.data
        else:
            rates[offsets[source] + entries.row, offsets[goal] + entries.col] += entries.data

    for state in queue:
        add(state, state, kronecker.running([parts[i] for i in members[state]]))
    for state, index, rest in moves:
        # Components of one phase that do not fail are factors of 1.
        active = [i for k, i in enumerate(members[state]) if k == index or parts[i].phases > 1]
        kept = [i in members.get(rest, ()) for i in active]
        add(state, rest, kronecker.leaving([parts[i] for i in active], kept, active.index(members[state][index])))
    first = kronecker.product(parts[i].initial[None] for i in members[top]).toarray()[0]
    initial[: first.size] = first
    return PhaseType(initial, with_diagonal(rates, exits))


def _parsed(tree: Any, components: Mapping[Any, PhaseType], names: dict[Any, int]) -> Any:
    if isinstance(tree, tuple | list):
        if len(tree) < 2 or not isinstance(tree[0], str) or tree[0].lower() not in ("and", "or"):
            raise ValueError(f"a gate must be 'and' or 'or' followed by its inputs, not {tree!r}")
        return _gate(tree[0].lower() == "and", [_parsed(part, components, names) for part in tree[1:]])
    if not isinstance(tree, Hashable) or tree not in components:
        raise ValueError(
            f"the tree names {tree!r}, which is not among the components: {', '.join(map(repr, components))}"
        )
    if not isinstance(components[tree], PhaseType):
        raise ValueError(
            f"component {tree!r} must be a PhaseType; approximate_phase_type makes one of any distribution"
        )
    return names.setdefault(tree, len(names))


def _gate(needs_all: bool, inputs: list[Any]) -> Any:
    """Simplify, so that equal states meet: merge gates of one kind, and drop inputs that another implies."""
    flat = {
        leaf
        for part in inputs
        for leaf in (part.inputs if isinstance(part, _Gate) and part.needs_all == needs_all else [part])
    }
    flat -= {part for part in flat if isinstance(part, _Gate) and part.inputs & flat}
    return _Gate(needs_all, frozenset(flat)) if len(flat) > 1 else flat.pop()


def _members(tree: Any) -> set[int]:
    return set().union(*map(_members, tree.inputs)) if isinstance(tree, _Gate) else {tree}


def _without(tree: Any, failed: int) -> Any:
    """Return the tree once a component has failed, or None if its event has then happened."""
    if not isinstance(tree, _Gate):
        return None if tree == failed else tree
    rest = [left for part in tree.inputs if (left := _without(part, failed)) is not None]
    return _gate(tree.needs_all, rest) if len(rest) >= (1 if tree.needs_all else len(tree.inputs)) else None
