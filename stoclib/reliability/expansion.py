"""Expand each state of a regenerative process into the joint phases of the clocks that run in it.

A transition that starts new clocks goes through a hub, an instantaneous intermediate state. `out` leads from the source
state to the phases of the clocks that keep running, and `back` leads from there to the target state, with the new
clocks' initial vectors.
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
    """Collects the transitions of a process, and builds a Markov chain from them."""

    def __init__(self, states: Sequence[Any], clocks: Sequence[Clock]) -> None:
        self._clocks = clocks
        self._running = {state: [k for k, clock in enumerate(clocks) if state in clock.states] for state in states}
        self._sizes = {state: math.prod(time.phases for time in self._times(state)) for state in states}
        self._offsets = dict(zip(states, np.cumsum([0, *self._sizes.values()]).tolist(), strict=False))
        self._local: list[_StateBlock] = []
        self._out: list[_StateBlock] = []
        self._back: list[_StateBlock] = []
        self._hubs: dict[tuple[Any, ...], int] = {}  # each hub's offset, by its target state and the clocks kept
        self._hub_phases = 0
        for state in states:
            self._add_local(state, state, kronecker.running(self._times(state)))

    def add_exponential(self, source: Any, target: Any, rate: float) -> None:
        """Add an exponential transition. Every clock that runs in both states keeps its phase."""
        self._connect(source, target, rate, fired=None)
        self._add_local(source, source, -rate * sparse.eye_array(self._sizes[source]))

    def add_firing(self, clock: int, source: Any, target: Any, chance: float) -> None:
        """Add one outcome of a clock's firing, which also restarts the clocks that have the same set of states."""
        self._connect(source, target, chance, fired=clock)

    def chain(self) -> ExpandedChain:
        """Return the chain of all the transitions added so far."""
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
        """Return the expanded initial vector, given each state's probability. Every clock starts afresh."""
        parts = []
        for state, running in self._running.items():
            fresh = kronecker.entering(self._times(state), [False] * len(running))
            parts.append(chances.get(state, 0.0) * fresh.toarray()[0])
        return np.concatenate(parts)

    def _times(self, state: Any) -> list[PhaseType]:
        return [self._clocks[k].time for k in self._running[state]]

    def _add_local(self, source: Any, target: Any, rates: Any) -> None:
        self._local.append(_StateBlock(self._offsets[source], self._offsets[target], rates))

    def _connect(self, source: Any, target: Any, factor: float, fired: int | None) -> None:
        before = self._running[source]
        after = self._running[target]
        kept = [k for k in before if k in after]
        place_of_fired = None
        if fired is not None:
            kept = [k for k in kept if self._clocks[k].states != self._clocks[fired].states]
            place_of_fired = before.index(fired)
        leaving = factor * kronecker.leaving(self._times(source), [k in kept for k in before], place_of_fired)
        if kept == after:
            self._add_local(source, target, leaving)
            return

        hub = (target, *kept)
        if hub not in self._hubs:
            entering = kronecker.entering(self._times(target), [k in kept for k in after])
            self._hubs[hub] = self._hub_phases
            self._back.append(_StateBlock(self._hub_phases, self._offsets[target], entering))
            self._hub_phases += entering.shape[0]
        self._out.append(_StateBlock(self._offsets[source], self._hubs[hub], leaving))


def expanded(
    transitions: Transitions, times: Sequence[PhaseType], start: Mapping[Any, float]
) -> tuple[ExpandedChain, Floats]:
    """Return the chain in which `times` replace the general transitions' distributions, and its initial vector."""
    clocks = [Clock(time, frozenset(moves)) for time, (_, moves) in zip(times, transitions.general, strict=True)]
    expansion = Expansion(transitions.states, clocks)
    for source, target, rate in transitions.exponential:
        expansion.add_exponential(source, target, rate)
    for clock, (_, moves) in enumerate(transitions.general):
        for source, targets in moves.items():
            for target, chance in chances_of(targets).items():
                expansion.add_firing(clock, source, target, chance)
    return expansion.chain(), expansion.initial(start)


def _assembled(blocks: list[_StateBlock], height: int, width: int) -> Any:
    """Return the sum of the sparse blocks, each at its offset."""
    if not blocks:
        return sparse.csr_array((height, width))
    entries = [block.rates.tocoo() for block in blocks]
    rows = np.concatenate([block.row + entry.row for block, entry in zip(blocks, entries, strict=True)])
    columns = np.concatenate([block.column + entry.col for block, entry in zip(blocks, entries, strict=True)])
    rates = np.concatenate([entry.data for entry in entries])
    matrix = sparse.csr_array((rates, (rows, columns)), shape=(height, width))
    matrix.eliminate_zeros()
    return matrix
