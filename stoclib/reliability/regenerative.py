"""Markov regenerative processes, solved by phase-type expansion (Okamura and Dohi, section 5)."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats
from ..fitting.em import completed
from ..phase_type.approximation import approximate_phase_type
from ..phase_type.distribution import PhaseType
from . import kronecker
from .expanded import ExpandedChain


class RegenerativeProcess:
    """A process with `exponential` transitions (from, to, rate) and `general` ones (distribution, moves).

    `moves` maps each state in which the distribution's clock runs to the state that it leads to, or to a dict
    of probabilities. A clock keeps its age while the process moves among its states, and loses it on leaving
    them. Transitions over the same set of states compete, and all restart when one fires.
    `states` are in order of first mention.
    """

    exponential: tuple[tuple[Any, Any, float], ...]
    general: tuple[tuple[Any, Mapping[Any, Any]], ...]
    states: tuple[Any, ...]
    _clocks: dict[tuple[int, int], PhaseType]

    def __init__(
        self, exponential: Iterable[tuple[Any, Any, float]] = (), general: Iterable[tuple[Any, Mapping[Any, Any]]] = ()
    ) -> None:
        timed = tuple(_exponential(entry, f"exponential[{i}]") for i, entry in enumerate(exponential))
        clocked = tuple(_general(entry, f"general[{i}]") for i, entry in enumerate(general))
        named = [state for entry in timed for state in entry[:2]]
        named += [
            state for _, moves in clocked for source, goal in moves.items() for state in (source, *_chances(goal))
        ]
        if not named:
            raise ValueError("a process needs at least one transition")
        vars(self).update(exponential=timed, general=clocked, states=tuple(dict.fromkeys(named)), _clocks={})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("RegenerativeProcess is immutable: make a new one")

    def __reduce__(self) -> tuple[Any, ...]:
        return RegenerativeProcess, (self.exponential, [(dist, dict(moves)) for dist, moves in self.general])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RegenerativeProcess) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.exponential, self.states))

    def __repr__(self) -> str:
        return f"RegenerativeProcess(exponential={list(self.exponential)!r}, general={self.__reduce__()[1][1]!r})"

    def transient(self, times: ArrayLike, start: Any = None, phases: int = 50) -> Floats:
        """Return the probability of each state (columns) at each of `times` (rows), which must not decrease.

        `start` is a state, by default the first, or a dict of probabilities; its clocks start at time 0.
        A distribution that is not a `PhaseType` is approximated with `phases` phases.
        """
        when = arrays.floats(times, "times")
        flat = arrays.floats(np.atleast_1d(when), "times", 1)
        arrays.require(flat >= 0, flat, "times", "non-negative")
        arrays.require(np.append(True, flat[1:] >= flat[:-1])[: flat.size], flat, "times", "in order")
        chain, initial = self._expanded(start, phases)
        distinct, position = np.unique(flat, return_inverse=True)
        rows = np.empty((distinct.size, len(self.states)))
        if (finite := distinct < np.inf).any():
            rows[finite] = chain.transient(initial, distinct[finite])
        if not finite.all():
            rows[-1] = chain.steady_state(initial)
        return np.clip(rows[position], 0.0, 1.0).reshape(*when.shape, len(self.states))

    def steady_state(self, phases: int = 50, *, start: Any = None) -> Floats:
        """Return the long-run probability of each state. `start` matters only if some cannot reach others."""
        return self.transient(np.inf, start, phases)

    def _expanded(self, start: Any, phases: int) -> tuple[ExpandedChain, Floats]:
        phases = arrays.count(phases, "phases", 1, _limits.FITTED_PHASES)
        chances = _chances(self.states[0] if start is None else start, "start")
        if unknown := [state for state in chances if state not in self.states]:
            raise ValueError(
                f"start names {unknown[0]!r}, which is not among the states: {', '.join(map(repr, self.states))}"
            )
        active = {state: [g for g, (_, moves) in enumerate(self.general) if state in moves] for state in self.states}
        sizes = self._sizes(active, phases)
        offsets = dict(zip(self.states, np.cumsum([0, *sizes]).tolist(), strict=False))
        clocks = [self._clock(dist, phases) for dist, _ in self.general]
        of = {state: [clocks[g] for g in active[state]] for state in self.states}
        local = [(offsets[state], offsets[state], kronecker.running(of[state])) for state in self.states]
        out: list[tuple[int, int, Any]] = []
        back: list[tuple[int, int, Any]] = []
        hubs: dict[Any, int] = {}

        def connect(source: Any, goal: Any, rate: float, fired: int | None = None) -> None:
            restarted = (
                []
                if fired is None
                else [g for g in active[source] if self.general[g][1].keys() == self.general[fired][1].keys()]
            )
            kept = [g for g in active[source] if g in active[goal] and g not in restarted]
            leave = rate * kronecker.leaving(
                of[source], [g in kept for g in active[source]], None if fired is None else active[source].index(fired)
            )
            if kept == active[goal]:
                local.append((offsets[source], offsets[goal], leave))
                return
            if (key := (goal, *kept)) not in hubs:
                hubs[key] = sum(block.shape[0] for _, _, block in back)
                back.append((hubs[key], offsets[goal], kronecker.entering(of[goal], [g in kept for g in active[goal]])))
            out.append((offsets[source], hubs[key], leave))

        for source, goal, rate in self.exponential:
            connect(source, goal, rate)
            local.append(
                (offsets[source], offsets[source], -rate * sparse.eye_array(math.prod(c.phases for c in of[source])))
            )
        for fired, (_, moves) in enumerate(self.general):
            for source, goals in moves.items():
                for goal, chance in _chances(goals).items():
                    connect(source, goal, chance, fired)
        size, width = sum(sizes), sum(block.shape[0] for _, _, block in back) + 1
        owners = sparse.csr_array((np.ones(size), (np.arange(size), np.arange(len(sizes)).repeat(sizes))))
        initial = [
            chances.get(s, 0.0) * kronecker.entering(of[s], [False] * len(of[s])).toarray()[0] for s in self.states
        ]
        chain = ExpandedChain(
            _assembled(local, size, size), _assembled(out, size, width), _assembled(back, width, size), owners
        )
        return chain, np.concatenate(initial)

    def _sizes(self, active: dict[Any, list[int]], phases: int) -> list[int]:
        """Return the expanded size of each state, or refuse before any distribution is fitted."""
        shapes = [
            (d.phases, np.count_nonzero(d.generator)) if isinstance(d, PhaseType) else (phases, 2 * phases)
            for d, _ in self.general
        ]
        sizes = [math.prod(shapes[g][0] for g in active[state]) for state in self.states]
        entries = sum(
            size * int(shapes[g][1]) // shapes[g][0]
            for state, size in zip(self.states, sizes, strict=True)
            for g in active[state]
        )
        if sum(sizes) > _limits.EXPANDED_STATES or entries > _limits.EXPANDED_TRANSITIONS:
            raise ValueError(
                f"the expanded model is too large: it has {sum(sizes)} states and {entries} transitions, and the "
                "limits are "
                f"{_limits.EXPANDED_STATES} and {_limits.EXPANDED_TRANSITIONS}; use fewer phases"
            )
        return sizes

    def _clock(self, dist: Any, phases: int) -> PhaseType:
        if isinstance(dist, PhaseType):
            return dist
        if (id(dist), phases) not in self._clocks:
            self._clocks[id(dist), phases] = completed(approximate_phase_type(dist, phases)).model
        return self._clocks[id(dist), phases]


def _assembled(blocks: list[tuple[int, int, Any]], *shape: int) -> Any:
    parts = [(row, column, block.tocoo()) for row, column, block in [(0, 0, sparse.csr_array((1, 1))), *blocks]]
    rows, columns, rates = map(
        np.concatenate, zip(*((row + b.row, column + b.col, b.data) for row, column, b in parts), strict=True)
    )
    matrix = sparse.csr_array((rates, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _chances(goal: Any, name: str = "a transition") -> dict[Any, float]:
    """Return a state, or a dict of states and probabilities, as the latter."""
    if not isinstance(goal, Mapping):
        if not isinstance(goal, Hashable):
            raise ValueError(f"{name} must be a state or a dict of probabilities, not {goal!r}")
        return {goal: 1.0}
    checked = _markov.probabilities(list(goal.values()), f"the probabilities of {name}, {dict(goal)!r},", len(goal))
    return dict(zip(goal, checked.tolist(), strict=True))


def _exponential(entry: Any, name: str) -> tuple[Any, Any, float]:
    if not (
        isinstance(entry, tuple | list)
        and len(entry) == 3
        and isinstance(entry[0], Hashable)
        and isinstance(entry[1], Hashable)
    ):
        raise ValueError(f"{name} must be (from, to, rate), not {entry!r}")
    if not (isinstance(entry[2], Real) and 0 <= float(entry[2]) < math.inf):
        raise ValueError(
            f"the rate of {name}, from {entry[0]!r} to {entry[1]!r}, must be finite and non-negative, not {entry[2]!r}"
        )
    return entry[0], entry[1], float(entry[2])


def _general(entry: Any, name: str) -> tuple[Any, Mapping[Any, Any]]:
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping) and entry[1]):
        raise ValueError(f"{name} must be (distribution, {{state: next state}}), not {entry!r}")
    if not callable(getattr(entry[0], "pdf", entry[0])):
        raise ValueError(
            f"{name} must begin with a PhaseType, a frozen SciPy distribution or a density function, not {entry[0]!r}"
        )
    checked = {state: _chances(goal, f"{name} from state {state!r}") for state, goal in entry[1].items()}
    return entry[0], MappingProxyType(
        {s: checked[s] if isinstance(goal, Mapping) else goal for s, goal in entry[1].items()}
    )
