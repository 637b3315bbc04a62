"""Markov regenerative processes, solved by phase-type expansion (Okamura and Dohi, section 5)."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits, _markov
from .._arrays import Floats
from ..fitting.em import completed
from ..phase_type.approximation import approximate_phase_type
from ..phase_type.distribution import PhaseType
from .expanded import ExpandedChain
from .expansion import Clock, Expansion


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
        for _, moves in clocked:
            for source, goal in moves.items():
                named += [source, *_chances(goal)]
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
        _, (exponential, general) = self.__reduce__()
        return f"RegenerativeProcess(exponential={list(exponential)!r}, general={general!r})"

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
        self._check_size(phases)
        clocks = [Clock(self._clock(dist, phases), frozenset(moves)) for dist, moves in self.general]
        expansion = Expansion(self.states, clocks)
        for source, goal, rate in self.exponential:
            expansion.add_exponential(source, goal, rate)
        for clock, (_, moves) in enumerate(self.general):
            for source, goals in moves.items():
                for goal, chance in _chances(goals).items():
                    expansion.add_firing(clock, source, goal, chance)
        return expansion.chain(), expansion.initial(chances)

    def _check_size(self, phases: int) -> None:
        """Refuse a model that is too large, before any distribution is fitted."""
        states = 0
        transitions = 0
        for state in self.states:
            shapes = [_phases_and_rates(dist, phases) for dist, moves in self.general if state in moves]
            size = math.prod(own_phases for own_phases, _ in shapes)
            states += size
            transitions += sum(size * rates // own_phases for own_phases, rates in shapes)
        if states > _limits.EXPANDED_STATES or transitions > _limits.EXPANDED_TRANSITIONS:
            raise ValueError(
                f"the expanded model is too large: it has {states} states and {transitions} transitions, and the "
                f"limits are {_limits.EXPANDED_STATES} and {_limits.EXPANDED_TRANSITIONS}; use fewer phases"
            )

    def _clock(self, dist: Any, phases: int) -> PhaseType:
        if isinstance(dist, PhaseType):
            return dist
        if (id(dist), phases) not in self._clocks:
            self._clocks[id(dist), phases] = completed(approximate_phase_type(dist, phases)).model
        return self._clocks[id(dist), phases]


def _phases_and_rates(dist: Any, phases: int) -> tuple[int, int]:
    """Of a distribution's generator, or of the CF1 that will approximate it."""
    if isinstance(dist, PhaseType):
        return dist.phases, int(np.count_nonzero(dist.generator))
    return phases, 2 * phases


def _chances(goal: Any, name: str = "a transition") -> dict[Any, float]:
    """Return a state, or a dict of states and probabilities, as the latter."""
    if not isinstance(goal, Mapping):
        if not isinstance(goal, Hashable):
            raise ValueError(f"{name} must be a state or a dict of probabilities, not {goal!r}")
        return {goal: 1.0}
    checked = _markov.probabilities(list(goal.values()), f"the probabilities of {name}, {dict(goal)!r},", len(goal))
    return dict(zip(goal, checked.tolist(), strict=True))


def _exponential(entry: Any, name: str) -> tuple[Any, Any, float]:
    try:
        source, goal, rate = entry if isinstance(entry, tuple | list) else ()
        hash((source, goal))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (from, to, rate), not {entry!r}") from None
    if not (isinstance(rate, Real) and 0 <= float(rate) < math.inf):
        raise ValueError(
            f"the rate of {name}, from {source!r} to {goal!r}, must be finite and non-negative, not {rate!r}"
        )
    return source, goal, float(rate)


def _general(entry: Any, name: str) -> tuple[Any, Mapping[Any, Any]]:
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping) and entry[1]):
        raise ValueError(f"{name} must be (distribution, {{state: next state}}), not {entry!r}")
    dist, moves = entry
    if not callable(getattr(dist, "pdf", dist)):
        raise ValueError(
            f"{name} must begin with a PhaseType, a frozen SciPy distribution or a density function, not {dist!r}"
        )
    checked = dict(moves)
    for state, goal in moves.items():
        chances = _chances(goal, f"{name} from state {state!r}")
        if isinstance(goal, Mapping):
            checked[state] = chances
    return dist, MappingProxyType(checked)
