"""The survival function of the wait, as the time to absorption of a transient Markov chain."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from .. import _limits
from .._arrays import Floats
from ..numerics.exponentials import Evolution, without_tiny
from .servers import Servers

Survival = Callable[[Floats], Floats]

_SMALL_CHAIN = 300  # up to this number of states, squaring is quick
_STIFF_STEPS = 20_000  # a chain that needs more uniformisation steps to be absorbed is squared, if it is small enough
_MAX_WORK = 4e9  # steps times states
_WORK_PER_STEP = 2000  # the interpreter's overhead per step, in the same unit


def by_squaring(start: Floats, rates: Floats, exits: Floats, values: Floats) -> Survival:
    """Return t -> start exp(T t) values, for the generator T with these off-diagonal rates and exits."""
    size = start.size
    with_absorption = np.zeros((size + 1, size + 1))
    with_absorption[:size] = np.column_stack([rates, exits])
    np.fill_diagonal(with_absorption, 0.0)
    evolution = Evolution(with_absorption)

    def survival(times: Floats) -> Floats:
        return np.asarray(evolution.distributions(np.append(start, 0.0), times)[:, :size] @ values)

    return lambda times: _in_pieces(survival, times, size)


def from_queue_position(found: Floats, servers: Servers) -> Survival:
    """Return the survival function of the wait in a finite queue.

    `found[k, j]` is the probability that an admitted arrival finds k customers waiting and the servers in state j.
    """
    places, states = found.shape
    if not places:
        return np.zeros_like
    rates = sparse.kron(sparse.eye_array(places), servers.moves)
    rates += sparse.kron(sparse.eye_array(places, k=-1), servers.departures)
    departing = servers.departures.sum(axis=1)
    leaving = servers.moves.sum(axis=1) + departing
    expected_steps = places * leaving.max() / (servers.shares @ departing)
    if states > 1 and found.size <= (_limits.QUEUE_PHASES if expected_steps > _STIFF_STEPS else _SMALL_CHAIN):
        exits = np.pad(departing, (0, found.size - states))
        return by_squaring(found.ravel(), rates.toarray(), exits, np.ones(found.size))
    return _Uniformised(found.ravel(), rates, np.tile(leaving, places), is_pure_death=states == 1)


class _Uniformised:
    """A survival function by uniformisation. `surviving[j]` is the probability of no absorption within j steps."""

    def __init__(self, start: Floats, rates: sparse.sparray, leaving: Floats, is_pure_death: bool) -> None:
        self._rate = float(leaving.max())
        self._step = (rates / self._rate + sparse.diags_array(1 - leaving / self._rate)).T.tocsr()
        self._known = (np.array([start.sum()]), start)  # `surviving`, and the distribution after the last step
        if is_pure_death:  # every step is a departure
            self._known = (np.cumsum(start[::-1])[::-1], np.zeros(start.size))

    def __call__(self, times: Floats) -> Floats:
        max_mean = self._rate * float(times.max(initial=0.0))
        surviving = self._surviving(max_mean + 12 * math.sqrt(max_mean) + 50)  # covers the Poisson tail
        steps = np.arange(surviving.size)
        log_factorials = gammaln(steps + 1)

        def survival(some_times: Floats) -> Floats:
            expected = self._rate * some_times[:, None]
            return np.asarray(np.exp(xlogy(steps, expected) - expected - log_factorials) @ surviving)

        return _in_pieces(survival, times, surviving.size)

    def _surviving(self, steps: float) -> Floats:
        known, distribution = self._known
        surviving = known.tolist()
        while len(surviving) < steps and distribution.any():
            if len(surviving) * (distribution.size + _WORK_PER_STEP) > _MAX_WORK:
                raise ValueError(
                    "the distribution of the wait is out of reach: the capacity is large, and the rates of service "
                    "span many decades; use a smaller capacity or none"
                )
            distribution = without_tiny(self._step @ distribution)
            surviving.append(distribution.sum())
        self._known = (np.array(surviving), distribution)
        return self._known[0]


def _in_pieces(survival: Survival, times: Floats, numbers_each: int) -> Floats:
    """Evaluate `survival` in pieces, to bound the memory. Each time needs `numbers_each` numbers."""
    pieces = np.array_split(times, 1 + times.size * numbers_each // 2**22)
    return np.concatenate([survival(piece) for piece in pieces])
