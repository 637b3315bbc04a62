"""Expand each state of a regenerative process into the joint phases of the clocks that run in it.

A transition that starts new clocks goes through a hub: `out` leads from the source to the phases of the clocks that
are kept, and `back` from there to the goal, with the new clocks' initial vectors.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Floats
from ..phase_type.distribution import PhaseType
from . import kronecker
from .expanded import ExpandedChain
from .transitions import Transitions, chances_of


class Clock(NamedTuple):
    """A phase-type time, and the states in which it runs."""

    time: PhaseType
    states: frozenset[Any]


class _StateBlock(NamedTuple):
    row: int
    column: int
    rates: Any


class Expansion:
    """Collects the transitions of a process, and makes a Markov chain of them."""

    def __init__(self, states: Sequence[Any], clocks: Sequence[Clock]) -> None:
        self._clocks = clocks
        self._running = {state: [k for k, clock in enumerate(clocks) if state in clock.states] for state in states}
        self._sizes = {state: math.prod(time.phases for time in self._times(state)) for state in states}
        self._offsets = dict(zip(states, np.cumsum([0, *self._sizes.values()]).tolist(), strict=False))
        self._local: list[_StateBlock] = []
        self._out: list[_StateBlock] = []
        self._back: list[_StateBlock] = []
        self._hubs: dict[tuple[Any, ...], int] = {}  # the offset of each, by its goal and the clocks kept
        self._hub_phases = 0
        for state in states:
            self._add_local(state, state, kronecker.running(self._times(state)))

    def add_exponential(self, source: Any, goal: Any, rate: float) -> None:
        """Add a transition that leaves running every clock that both states have."""
        self._connect(source, goal, rate, fired=None)
        self._add_local(source, source, -rate * sparse.eye_array(self._sizes[source]))

    def add_firing(self, clock: int, source: Any, goal: Any, chance: float) -> None:
        """Add one outcome of a clock's end, which also restarts the clocks that have the same states."""
        self._connect(source, goal, chance, fired=clock)

    def chain(self) -> ExpandedChain:
        """Return the chain of all that was added."""
        size = sum(self._sizes.values())
        hubs = self._hub_phases + 1  # a sparse matrix must not be empty
        owner_of = np.arange(len(self._sizes)).repeat(list(self._sizes.values()))
        return ExpandedChain(
            local=_assembled(self._local, size, size),
            out=_assembled(self._out, size, hubs),
            back=_assembled(self._back, hubs, size),
            owners=sparse.csr_array((np.ones(size), (np.arange(size), owner_of))),
        )

    def initial(self, chances: Mapping[Any, float]) -> Floats:
        """Return the vector that is in each state with its chance, with every clock at its start."""
        parts = []
        for state, running in self._running.items():
            fresh = kronecker.entering(self._times(state), [False] * len(running))
            parts.append(chances.get(state, 0.0) * fresh.toarray()[0])
        return np.concatenate(parts)

    def _times(self, state: Any) -> list[PhaseType]:
        return [self._clocks[k].time for k in self._running[state]]

    def _add_local(self, source: Any, goal: Any, rates: Any) -> None:
        self._local.append(_StateBlock(self._offsets[source], self._offsets[goal], rates))

    def _connect(self, source: Any, goal: Any, factor: float, fired: int | None) -> None:
        before = self._running[source]
        after = self._running[goal]
        kept = [k for k in before if k in after]
        place_of_fired = None
        if fired is not None:
            kept = [k for k in kept if self._clocks[k].states != self._clocks[fired].states]
            place_of_fired = before.index(fired)
        leaving = factor * kronecker.leaving(self._times(source), [k in kept for k in before], place_of_fired)
        if kept == after:
            self._add_local(source, goal, leaving)
            return

        hub = (goal, *kept)
        if hub not in self._hubs:
            entering = kronecker.entering(self._times(goal), [k in kept for k in after])
            self._hubs[hub] = self._hub_phases
            self._back.append(_StateBlock(self._hub_phases, self._offsets[goal], entering))
            self._hub_phases += entering.shape[0]
        self._out.append(_StateBlock(self._offsets[source], self._hubs[hub], leaving))


def expanded(
    transitions: Transitions, times: Sequence[PhaseType], start: Mapping[Any, float]
) -> tuple[ExpandedChain, Floats]:
    """Return the chain in which `times` stand for the laws of the general transitions, and its first vector."""
    clocks = [Clock(time, frozenset(moves)) for time, (_, moves) in zip(times, transitions.general, strict=True)]
    expansion = Expansion(transitions.states, clocks)
    for source, goal, rate in transitions.exponential:
        expansion.add_exponential(source, goal, rate)
    for clock, (_, moves) in enumerate(transitions.general):
        for source, goals in moves.items():
            for goal, chance in chances_of(goals).items():
                expansion.add_firing(clock, source, goal, chance)
    return expansion.chain(), expansion.initial(start)


def _assembled(blocks: list[_StateBlock], height: int, width: int) -> Any:
    """The sum of sparse blocks, each at its place."""
    if not blocks:
        return sparse.csr_array((height, width))
    entries = [block.rates.tocoo() for block in blocks]
    rows = np.concatenate([block.row + own.row for block, own in zip(blocks, entries, strict=True)])
    columns = np.concatenate([block.column + own.col for block, own in zip(blocks, entries, strict=True)])
    rates = np.concatenate([own.data for own in entries])
    matrix = sparse.csr_array((rates, (rows, columns)), shape=(height, width))
    matrix.eliminate_zeros()
    return matrix
