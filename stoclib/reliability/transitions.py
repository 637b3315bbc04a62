"""The transitions of a regenerative process, checked."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any

from .. import _arrays as arrays
from ..numerics import markov
from ..phase_type.distribution import PhaseType


@dataclass(frozen=True)
class Transitions:
    """`exponential` has (from, to, rate), and `general` has (law, moves). A law may be a float: a constant delay."""

    exponential: tuple[tuple[Any, Any, float], ...]
    general: tuple[tuple[Any, Mapping[Any, Any]], ...]

    @cached_property
    def states(self) -> tuple[Any, ...]:
        """In order of first mention."""
        named = [state for entry in self.exponential for state in entry[:2]]
        for _, moves in self.general:
            for source, goal in moves.items():
                named += [source, *chances_of(goal)]
        return tuple(dict.fromkeys(named))

    @cached_property
    def clocks(self) -> dict[frozenset[Any], list[int]]:
        """The general transitions over each set of states. They compete and restart together, so they are one clock."""
        clocks: dict[frozenset[Any], list[int]] = {}
        for number, (_, moves) in enumerate(self.general):
            clocks.setdefault(frozenset(moves), []).append(number)
        return clocks

    @property
    def delays(self) -> list[float]:
        """The distinct constant delays, ascending."""
        return sorted({law for law, _ in self.general if isinstance(law, float)})

    @property
    def fitted_laws(self) -> list[Any]:
        """The laws that a phase-type distribution must be fitted to."""
        return [law for law, _ in self.general if not isinstance(law, float | PhaseType)]

    def moves(self) -> Iterator[tuple[Any, Any, int | None]]:
        """Yield each possible move: its source, its goal, and the number of its general transition, if it is one."""
        yield from ((source, goal, None) for source, goal, rate in self.exponential if rate)
        for number, (_, moves) in enumerate(self.general):
            for source, goals in moves.items():
                yield from ((source, goal, number) for goal, chance in chances_of(goals).items() if chance)

    def reachable(self, start: Mapping[Any, float]) -> set[Any]:
        """Return the states to which some moves lead from `start`."""
        onward: dict[Any, set[Any]] = {}
        for source, goal, _ in self.moves():
            onward.setdefault(source, set()).add(goal)
        found = {state for state, chance in start.items() if chance}
        fresh = set(found)
        while fresh:
            fresh = set().union(*(onward.get(state, ()) for state in fresh)) - found
            found |= fresh
        return found

    def renewed_at(self, goals: Collection[Any], start: Mapping[Any, float], rest: Any, rate: float) -> "Transitions":
        """Return the process that goes to a new state `rest` in place of `goals`, and from there to `start`."""

        def redirected(chances: Mapping[Any, float]) -> dict[Any, float]:
            new = {state: chance for state, chance in chances.items() if state not in goals}
            return new | {rest: math.fsum(chance for state, chance in chances.items() if state in goals)}

        exponential = [(rest, state, rate * chance) for state, chance in redirected(start).items()]
        exponential += [(source, rest if goal in goals else goal, own) for source, goal, own in self.exponential]
        general = [
            (law, {state: redirected(chances_of(goal)) for state, goal in moves.items()}) for law, moves in self.general
        ]
        return Transitions(tuple(exponential), tuple(general))


def chances_of(goal: Any) -> Mapping[Any, float]:
    """Return a checked state, or dict of states and probabilities, as the latter."""
    return goal if isinstance(goal, Mapping) else {goal: 1.0}


def checked_chances(goal: Any, name: str) -> dict[Any, float]:
    """Return the same of an argument."""
    if not isinstance(goal, Mapping):
        if not isinstance(goal, Hashable):
            raise ValueError(f"{name} must be a state or a dict of probabilities, not {goal!r}")
        return {goal: 1.0}
    checked = markov.probabilities(list(goal.values()), f"the probabilities of {name}, {dict(goal)!r},", len(goal))
    return dict(zip(goal, checked.tolist(), strict=True))


def checked_exponential(entry: Any, name: str) -> tuple[Any, Any, float]:
    """Return (from, to, rate)."""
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


def checked_general(entry: Any, name: str) -> tuple[Any, Mapping[Any, Any]]:
    """Return (law, moves)."""
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping) and entry[1]):
        raise ValueError(f"{name} must be (distribution, {{state: next state}}), not {entry!r}")
    law, moves = entry
    if arrays.is_number(law):
        law = arrays.positive_number(law, f"the delay of {name}")
    elif not callable(getattr(law, "pdf", law)):
        raise ValueError(
            f"{name} must begin with a constant delay, a PhaseType, a frozen SciPy distribution or a density function, "
            f"not {law!r}"
        )
    checked = dict(moves)
    for state, goal in moves.items():
        chances = checked_chances(goal, f"{name} from state {state!r}")
        if isinstance(goal, Mapping):
            checked[state] = chances
    return law, MappingProxyType(checked)
