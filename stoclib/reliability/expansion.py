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


class _StateBlock(NamedTuple):
    row: int
    column: int
    rates: Any


class Expansion:
    """The Markov chain of a process, in which phase-type `times` replace the general transitions' distributions.

    Here each general transition is one clock, which runs in the states from which the transition has moves.
    """

    def __init__(self, transitions: Transitions, times: Sequence[PhaseType]) -> None:
        states = transitions.states
        self._clock_times = times
        self._runs_in = [frozenset(moves) for _, moves in transitions.general]
        self._running = {state: [k for k, where in enumerate(self._runs_in) if state in where] for state in states}
        self._sizes = {state: math.prod(time.phases for time in self._times(state)) for state in states}
        self._offsets = dict(zip(states, np.cumsum([0, *self._sizes.values()]).tolist(), strict=False))
        self._local: list[_StateBlock] = []
        self._out: list[_StateBlock] = []
        self._back: list[_StateBlock] = []
        self._hubs: dict[tuple[Any, ...], int] = {}  # each hub's offset, by its target state and the clocks kept
        self._hub_phases = 0

        for state in states:
            self._add_local(state, state, kronecker.running(self._times(state)))
        for source, target, rate in transitions.exponential:
            self._connect(source, target, rate, fired=None)
            self._add_local(source, source, -rate * sparse.eye_array(self._sizes[source]))
        for clock, (_, moves) in enumerate(transitions.general):
            for source, targets in moves.items():
                for target, chance in chances_of(targets).items():
                    self._connect(source, target, chance, fired=clock)

    def chain(self) -> ExpandedChain:
        """Return the expanded chain."""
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
        return [self._clock_times[k] for k in self._running[state]]

    def _add_local(self, source: Any, target: Any, rates: Any) -> None:
        self._local.append(_StateBlock(self._offsets[source], self._offsets[target], rates))

    def _connect(self, source: Any, target: Any, factor: float, fired: int | None) -> None:
        """Add an exponential transition with the rate `factor`, or a firing's outcome with the probability `factor`.

        A clock that runs in both states keeps its phase, unless it has the same set of states as the clock `fired`.
        """
        before = self._running[source]
        after = self._running[target]
        kept = [k for k in before if k in after]
        place_of_fired = None
        if fired is not None:
            kept = [k for k in kept if self._runs_in[k] != self._runs_in[fired]]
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
