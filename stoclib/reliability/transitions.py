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
    """`exponential` holds (from, to, rate), and `general` holds (distribution, moves).

    A distribution may be a float, which is a constant delay. `moves` maps each state in which the clock runs to a
    target state, or to a dict of target states and their probabilities.
    """

    exponential: tuple[tuple[Any, Any, float], ...]
    general: tuple[tuple[Any, Mapping[Any, Any]], ...]

    @cached_property
    def states(self) -> tuple[Any, ...]:
        """The states, in order of first mention."""
        named = [state for entry in self.exponential for state in entry[:2]]
        for _, moves in self.general:
            for source, target in moves.items():
                named += [source, *chances_of(target)]
        return tuple(dict.fromkeys(named))

    @cached_property
    def clocks(self) -> dict[frozenset[Any], list[int]]:
        """The indices of the general transitions over each set of states.

        Such transitions compete and restart together, so they form one clock.
        """
        clocks: dict[frozenset[Any], list[int]] = {}
        for number, (_, moves) in enumerate(self.general):
            clocks.setdefault(frozenset(moves), []).append(number)
        return clocks

    @property
    def delays(self) -> list[float]:
        """The distinct constant delays, ascending."""
        return sorted({dist for dist, _ in self.general if isinstance(dist, float)})

    @property
    def fitted_distributions(self) -> list[Any]:
        """The distributions that must be approximated by phase-type fits."""
        return [dist for dist, _ in self.general if not isinstance(dist, float | PhaseType)]

    def moves(self) -> Iterator[tuple[Any, Any, int | None]]:
        """Yield each possible move: its source, its target, and the index of its general transition, or None."""
        yield from ((source, target, None) for source, target, rate in self.exponential if rate)
        for number, (_, moves) in enumerate(self.general):
            for source, targets in moves.items():
                yield from ((source, target, number) for target, chance in chances_of(targets).items() if chance)

    def reachable(self, start: Mapping[Any, float]) -> set[Any]:
        """Return the states that can be reached from `start`."""
        successors: dict[Any, set[Any]] = {}
        for source, target, _ in self.moves():
            successors.setdefault(source, set()).add(target)
        found = {state for state, chance in start.items() if chance}
        frontier = set(found)
        while frontier:
            frontier = set().union(*(successors.get(state, ()) for state in frontier)) - found
            found |= frontier
        return found

    def renewed_at(self, targets: Collection[Any], start: Mapping[Any, float], rest: Any, rate: float) -> "Transitions":
        """Return the process that enters a new state `rest` instead of `targets`, and restarts from it at `rate`."""

        def redirected(chances: Mapping[Any, float]) -> dict[Any, float]:
            new = {state: chance for state, chance in chances.items() if state not in targets}
            return new | {rest: math.fsum(chance for state, chance in chances.items() if state in targets)}

        exponential = [(rest, state, rate * chance) for state, chance in redirected(start).items()]
        exponential += [(a, rest if b in targets else b, old_rate) for a, b, old_rate in self.exponential]
        general = [
            (dist, {state: redirected(chances_of(target)) for state, target in moves.items()})
            for dist, moves in self.general
        ]
        return Transitions(tuple(exponential), tuple(general))


def chances_of(target: Any) -> Mapping[Any, float]:
    """Return the probability of each target state, given one state or an already checked dict."""
    return target if isinstance(target, Mapping) else {target: 1.0}


def checked_chances(target: Any, name: str) -> dict[Any, float]:
    """Check an argument that is one state or a dict of probabilities, and return it as a dict."""
    if not isinstance(target, Mapping):
        if not isinstance(target, Hashable):
            raise ValueError(f"{name} must be a state or a dict of probabilities, not {target!r}")
        return {target: 1.0}
    what = f"the probabilities of {name}, {dict(target)!r},"
    checked = markov.probabilities(list(target.values()), what, len(target))
    return dict(zip(target, checked.tolist(), strict=True))


def checked_exponential(entry: Any, name: str) -> tuple[Any, Any, float]:
    """Check an exponential transition, and return it as (from, to, rate)."""
    try:
        source, target, rate = entry if isinstance(entry, tuple | list) else ()
        hash((source, target))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (from, to, rate), not {entry!r}") from None
    if not (isinstance(rate, Real) and 0 <= float(rate) < math.inf):
        raise ValueError(
            f"the rate of {name}, from {source!r} to {target!r}, must be finite and non-negative, not {rate!r}"
        )
    return source, target, float(rate)


def checked_general(entry: Any, name: str) -> tuple[Any, Mapping[Any, Any]]:
    """Check a general transition, and return it as (distribution, moves)."""
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping) and entry[1]):
        raise ValueError(f"{name} must be (distribution, {{state: next state}}), not {entry!r}")
    dist, moves = entry
    if arrays.is_number(dist):
        dist = arrays.positive_number(dist, f"the delay of {name}")
    elif not callable(getattr(dist, "pdf", dist)):
        raise ValueError(
            f"{name} must begin with a constant delay, a PhaseType, a frozen SciPy distribution or a density function, "
            f"not {dist!r}"
        )
    checked = dict(moves)
    for state, target in moves.items():
        chances = checked_chances(target, f"{name} from state {state!r}")
        if isinstance(target, Mapping):
            checked[state] = chances
    return dist, MappingProxyType(checked)
