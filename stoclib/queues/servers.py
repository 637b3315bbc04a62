"""The states of several servers with phase-type service. A state only counts the servers in each phase."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .._arrays import Floats
from ..numerics import markov
from ..phase_type.distribution import PhaseType

Counts = tuple[int, ...]


def states_of(phases: int, busy: int) -> int:
    """Return the ways to spread so many busy servers over the phases."""
    return math.comb(busy + phases - 1, busy)


class Busy(NamedTuple):
    """So many busy servers: how the last began, the rates of `moves` between phases, and those of `ends`."""

    begins: Floats  # (states with one less, states), probabilities
    moves: Floats  # (states, states), without a diagonal
    ends: Floats  # (states, states with one less)


class Servers:
    """`busy[k]` describes k busy servers, for k from 0 to all.

    While customers wait, all are busy, and each end is followed by a beginning. Departures are then a MAP, with
    `moves`, `departures` and the time `shares` of its states.
    """

    def __init__(self, service: PhaseType, count: int) -> None:
        is_reached = markov.reaches(service.generator.T, service.initial > 0)
        self._initial = service.initial[is_reached]
        self._rates = markov.off_diagonal(service.generator)[np.ix_(is_reached, is_reached)]
        self._exits = service.exits[is_reached]

        states = {(0,) * self._initial.size: 0}
        self.busy = [Busy(np.empty((0, 1)), np.zeros((1, 1)), np.empty((1, 0)))]
        for _ in range(count):
            fewer = states
            grown = dict.fromkeys(more for counts in fewer for more in _with_one_more(counts))
            states = {counts: index for index, counts in enumerate(grown)}
            self.busy.append(self._transitions(fewer, states))

        all_busy = self.busy[-1]
        self.moves = all_busy.moves
        self.departures = all_busy.ends @ all_busy.begins
        self.shares = self._multinomial(np.array(list(states)))

    def _transitions(self, fewer: dict[Counts, int], states: dict[Counts, int]) -> Busy:
        """Every transition concerns one server, while the others are in one of the states with one less."""
        begins = np.zeros((len(fewer), len(states)))
        moves = np.zeros((len(states), len(states)))
        ends = np.zeros((len(states), len(fewer)))
        for others, row in fewer.items():
            with_it = [states[counts] for counts in _with_one_more(others)]  # for each phase of that server
            alike = np.array(others) + 1  # the servers in its phase, any of which may be the one
            begins[row, with_it] = self._initial
            moves[np.ix_(with_it, with_it)] += alike[:, None] * self._rates
            ends[with_it, row] = alike * self._exits
        return Busy(begins, moves, ends)

    def _multinomial(self, counts: Floats) -> Floats:
        """Servers that are never idle are independent."""
        times = self._initial @ markov.occupation(self._rates, self._exits, tries_lapack=True)
        logs = counts @ np.log(times) - gammaln(counts + 1).sum(axis=1)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())


def _with_one_more(counts: Counts) -> Iterator[Counts]:
    for phase, count in enumerate(counts):
        yield (*counts[:phase], count + 1, *counts[phase + 1 :])
