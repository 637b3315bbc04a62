"""The time to the top event of a fault tree."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _limits
from ..numerics.markov import with_diagonal
from ..phase_type.distribution import PhaseType
from . import kronecker

_ADVICE = "stoclib.FaultTree takes the same arguments, and solves trees"


class _PhaseTypeGate(NamedTuple):
    needs_all: bool
    inputs: frozenset[Any]  # gates, and the numbers of components


def fault_tree(tree: Any, components: Mapping[Any, PhaseType]) -> PhaseType:
    """Return a system's time to failure as a phase-type distribution.

    Parameters
    ----------
    tree : name or tuple
        A component's name, or a tuple of "and" or "or" and its inputs. A name may appear any number of times; it is one
        component, which fails once.
    components : dict of PhaseType
        The independent lifetimes, by name.

    Returns
    -------
    PhaseType
        The time to the top event.

    Raises
    ------
    ValueError
        If a name or a gate is unknown, or the result would have over 4,096 phases.

    See Also
    --------
    FaultTree : For trees of any size, more gates, and any lifetime distribution.

    Examples
    --------
    >>> import stoclib
    >>> parts = {name: stoclib.PhaseType([1], [[-1]]) for name in "abc"}
    >>> print(f"{stoclib.fault_tree(('or', 'a', ('and', 'b', 'c')), parts).mean():.4f}")
    0.6667
    """
    if not isinstance(components, Mapping):
        raise ValueError(f"components must map names to PhaseType distributions, not {components!r}")
    names: dict[Any, int] = {}
    top = _parsed(tree, components, names)
    parts = [components[name] for name in names]
    offsets, size = _states(top, parts)

    rates = np.zeros((size, size))
    exits = np.zeros(size)

    def add(source: Any, target: Any, block: Any) -> None:
        entries = block.tocoo()
        if target is None:
            exits[offsets[source] + entries.row] += entries.data
        else:
            rates[offsets[source] + entries.row, offsets[target] + entries.col] += entries.data

    for state in offsets:
        members = sorted(_members(state))
        add(state, state, kronecker.running([parts[i] for i in members]))
        for failed in members:
            rest = _without(state, failed)
            survivors = set() if rest is None else _members(rest)
            involved = [i for i in members if i == failed or parts[i].phases > 1]  # the others are factors of 1
            kept = [i in survivors for i in involved]
            add(state, rest, kronecker.leaving([parts[i] for i in involved], kept, involved.index(failed)))

    first = kronecker.product(parts[i].initial[None] for i in sorted(_members(top))).toarray()[0]
    return PhaseType(np.pad(first, (0, size - first.size)), with_diagonal(rates, exits))


def _states(top: Any, parts: list[PhaseType]) -> tuple[dict[Any, int], int]:
    """Return the offset of each state's phases, and the total number of phases.

    A state is what remains of the tree, with the phase of each component that still matters.
    """
    offsets = {}
    size = 0
    queue = [top]
    seen = {top, None}
    for state in queue:
        members = sorted(_members(state))
        offsets[state] = size
        size += math.prod(parts[i].phases for i in members)
        if size > _limits.PHASES:
            raise ValueError(f"the tree needs more phases than the limit of {_limits.PHASES}: {_ADVICE}, of any size")
        for failed in members:
            rest = _without(state, failed)
            if rest not in seen:
                seen.add(rest)
                queue.append(rest)
    return offsets, size


def _parsed(tree: Any, components: Mapping[Any, PhaseType], names: dict[Any, int]) -> Any:
    if isinstance(tree, tuple | list):
        if len(tree) < 2 or not isinstance(tree[0], str) or tree[0].lower() not in ("and", "or"):
            raise ValueError(
                f"a gate must be 'and' or 'or' followed by its inputs, not {tree!r}; {_ADVICE} with other gates"
            )
        return _gate(tree[0].lower() == "and", [_parsed(part, components, names) for part in tree[1:]])
    if not isinstance(tree, Hashable) or tree not in components:
        raise ValueError(
            f"the tree names {tree!r}, which is not among the components: {', '.join(map(repr, components))}"
        )
    if not isinstance(components[tree], PhaseType):
        raise ValueError(
            f"component {tree!r} must be a PhaseType, as approximate_phase_type makes; {_ADVICE} with any distributions"
        )
    return names.setdefault(tree, len(names))


def _gate(needs_all: bool, inputs: list[Any]) -> Any:
    """Return a simplified gate, so that equivalent states compare equal.

    Nested gates of the same kind are merged, and inputs that another input absorbs are dropped.
    """
    flat: set[Any] = set()
    for part in inputs:
        if isinstance(part, _PhaseTypeGate) and part.needs_all == needs_all:
            flat |= part.inputs
        else:
            flat.add(part)
    flat -= {part for part in flat if isinstance(part, _PhaseTypeGate) and part.inputs & flat}
    if len(flat) == 1:
        return flat.pop()
    return _PhaseTypeGate(needs_all, frozenset(flat))


def _members(tree: Any) -> set[int]:
    if isinstance(tree, _PhaseTypeGate):
        return set().union(*map(_members, tree.inputs))
    return {tree}


def _without(tree: Any, failed: int) -> Any:
    """Return the tree once a component has failed, or None if its event has then happened."""
    if not isinstance(tree, _PhaseTypeGate):
        return None if tree == failed else tree
    inputs = [_without(part, failed) for part in tree.inputs]
    waiting = [part for part in inputs if part is not None]
    has_happened = not waiting if tree.needs_all else None in inputs
    return None if has_happened else _gate(tree.needs_all, waiting)
