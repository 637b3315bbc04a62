"""The states of several servers with phase-type service. A state only counts the servers in each phase."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .._arrays import Floats
from ..numerics import markov
from ..phase_type.distribution import PhaseType

Counts = tuple[int, ...]


class Busy(NamedTuple):
    """The transitions with k busy servers: a service `begins`, `moves` between phases, or `ends`."""

    begins: Floats  # probabilities, as (states of k - 1 servers, states of k)
    moves: Floats  # rates, as (states of k servers, states of k), without a diagonal
    ends: Floats  # rates, as (states of k servers, states of k - 1)


class Servers:
    """The transitions of `count` servers. `busy[k]` describes k busy servers, for k from 0 to `count`.

    While customers wait, all servers are busy, and each completion starts a new service. Departures then form a MAP,
    with the hidden rates `moves`, the rates `departures`, and the stationary distribution `shares`.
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
        """Return the transitions of k busy servers. Each changes one server; the rest are in a `fewer` state."""
        begins = np.zeros((len(fewer), len(states)))
        moves = np.zeros((len(states), len(states)))
        ends = np.zeros((len(states), len(fewer)))
        for others, row in fewer.items():
            # The state, for each phase of the server that changes.
            targets = [states[counts] for counts in _with_one_more(others)]
            same_phase = np.array(others) + 1  # any of the servers in a phase may be the one that changes
            begins[row, targets] = self._initial
            moves[np.ix_(targets, targets)] += same_phase[:, None] * self._rates
            ends[targets, row] = same_phase * self._exits
        return Busy(begins, moves, ends)

    def _multinomial(self, counts: Floats) -> Floats:
        """Return the stationary distribution of the `counts`. It is multinomial, as busy servers are independent."""
        times = self._initial @ markov.occupation(self._rates, self._exits, tries_lapack=True)
        logs = counts @ np.log(times) - gammaln(counts + 1).sum(axis=1)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())


def _with_one_more(counts: Counts) -> Iterator[Counts]:
    for phase, count in enumerate(counts):
        yield (*counts[:phase], count + 1, *counts[phase + 1 :])
