"""The states of several servers with phase-type service. A state only counts the servers in each phase."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._arrays import Floats
from ...numerics import markov
from ...phase_type.distribution import PhaseType


class Busy(NamedTuple):
    """The transitions with k busy servers: a service `begins`, `moves` between phases, or `ends`."""

    begins: Floats  # probabilities, as (states of k - 1 servers, states of k)
    moves: Floats  # rates, as (states of k servers, states of k), without a diagonal
    ends: Floats  # rates, as (states of k servers, states of k - 1)


class Servers:
    """The transitions of `count` servers. One service has the phases `initial`, `rates` and `exits`.

    While customers wait, all servers are busy, and each completion starts a new service. Departures then form a MAP,
    with the hidden rates `moves`, the rates `departures`, and the stationary distribution `shares`.

    A state lists the servers in every phase but the first, which has the rest. States are numbered by the sum of that
    list, so the states of k - 1 busy servers are the first of those of k.
    """

    def __init__(self, service: PhaseType, count: int) -> None:
        is_reached = markov.reaches(service.generator.T, service.initial > 0)
        self.initial = service.initial[is_reached]
        self.rates = markov.off_diagonal(service.generator)[np.ix_(is_reached, is_reached)]
        self.exits = service.exits[is_reached]
        times = self.initial @ markov.occupation(self.rates, self.exits, tries_lapack=True)
        self.mean_service = float(times.sum())

        lists, grown = _numbered_states(self.initial.size, self._states(count - 1))
        self._grown = np.array(grown)  # (state, phase): the state with one more server, which is in that phase
        self._counts = np.array([(-sum(counts), *counts) for counts in lists])  # add k to the first column
        self._is_first = np.arange(self.initial.size) == 0

        all_busy = self.busy(count)
        self.moves = all_busy.moves
        self.departures = all_busy.ends @ all_busy.begins
        self.shares = _multinomial(self._counts + count * self._is_first, times)

    def busy(self, count: int) -> Busy:
        """Return the transitions of `count` busy servers. Each changes one server, and leaves the others alone."""
        if count == 0:
            return Busy(np.empty((0, 1)), np.zeros((1, 1)), np.empty((1, 0)))
        fewer = self._states(count - 1)
        states = self._states(count)
        others = np.arange(fewer)[:, None]
        targets = self._grown[:fewer]
        same_phase = self._counts[:fewer] + (count - 1) * self._is_first + 1  # any of these may be the one that changes
        busy = Busy(np.zeros((fewer, states)), np.zeros((states, states)), np.zeros((states, fewer)))
        busy.begins[others, targets] = self.initial
        busy.moves[targets[:, :, None], targets[:, None, :]] = same_phase[:, :, None] * self.rates
        busy.ends[targets, others] = same_phase * self.exits
        return busy

    def _states(self, count: int) -> int:
        return math.comb(count + self.initial.size - 1, count)


def _numbered_states(phases: int, to_grow: int) -> tuple[list[tuple[int, ...]], list[list[int]]]:
    """Return the states in order, and for the first `to_grow`, the state with one more server in each phase."""
    states = [(0,) * (phases - 1)]
    numbers = {states[0]: 0}
    grown = [[number] for number in range(to_grow)]
    for number, targets in enumerate(grown):
        counts = states[number]
        for phase, count in enumerate(counts):
            more = (*counts[:phase], count + 1, *counts[phase + 1 :])
            if more not in numbers:
                numbers[more] = len(states)
                states.append(more)
            targets.append(numbers[more])
    return states, grown


def _multinomial(counts: Floats, times: Floats) -> Floats:
    """Return the stationary distribution of the `counts` of independent servers with these mean `times` per phase."""
    logs = counts @ np.log(times) - gammaln(counts + 1).sum(axis=1)
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())
