"""The chance that a wait outlasts a time: a transient Markov chain that has not yet ended."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from .. import _limits
from .._arrays import Floats
from ..numerics.exponentials import Evolution
from .servers import Servers

Survival = Callable[[Floats], Floats]

_NUMBERS_AT_ONCE = 1 << 22
_SMALL_CHAIN = 300  # states, up to which squaring is quick
_USUAL_STEPS = 20_000  # of uniformisation, until the longest wait has ended; a stiffer chain is squared if it can be
_MOST_WORK = 4e9  # steps times states
_WORK_PER_STEP = 2000  # that stands for the interpreter's time
_POISSON_DEVIATIONS = 12
_SPARE_STEPS = 50
_NEGLIGIBLE = 1e-150


def by_squaring(start: Floats, rates: Floats, exits: Floats, values: Floats) -> Survival:
    """Return t -> start exp(T t) values, for the generator T with these off-diagonal rates and exits."""
    size = start.size
    with_end = np.zeros((size + 1, size + 1))
    with_end[:size] = np.column_stack([rates, exits])
    np.fill_diagonal(with_end, 0.0)
    evolution = Evolution(with_end)

    def survival(times: Floats) -> Floats:
        return np.asarray(evolution.distributions(np.append(start, 0.0), times)[:, :size] @ values)

    return lambda times: _in_pieces(survival, times, size)


def behind_others(found: Floats, servers: Servers) -> Survival:
    """Return the survival function of the wait of one who finds k waiting, and the servers in state j: found[k, j]."""
    places, states = found.shape
    if not places:
        return np.zeros_like
    rates = sparse.kron(sparse.eye_array(places), servers.moves)
    rates += sparse.kron(sparse.eye_array(places, k=-1), servers.departures)
    departing = servers.departures.sum(axis=1)
    leaving = servers.moves.sum(axis=1) + departing
    usual_steps = places * leaving.max() / (servers.shares @ departing)
    if states > 1 and found.size <= (_limits.QUEUE_PHASES if usual_steps > _USUAL_STEPS else _SMALL_CHAIN):
        exits = np.pad(departing, (0, found.size - states))
        return by_squaring(found.ravel(), rates.toarray(), exits, np.ones(found.size))
    return _Uniformised(found.ravel(), rates, np.tile(leaving, places), is_a_line=states == 1)


class _Uniformised:
    """The chain moves at the events of a Poisson process. `lasting[j]` is the chance that it outlasts j of them."""

    def __init__(self, start: Floats, rates: sparse.sparray, leaving: Floats, is_a_line: bool) -> None:
        self._rate = float(leaving.max())
        self._step = (rates / self._rate + sparse.diags_array(1 - leaving / self._rate)).T.tocsr()
        self._known = (np.array([start.sum()]), start)  # `lasting`, and the distribution after the last step
        if is_a_line:  # every step is a departure
            self._known = (np.cumsum(start[::-1])[::-1], np.zeros(start.size))

    def __call__(self, times: Floats) -> Floats:
        most_expected = self._rate * float(times.max(initial=0.0))
        lasting = self._lasting(most_expected + _POISSON_DEVIATIONS * math.sqrt(most_expected) + _SPARE_STEPS)
        steps = np.arange(lasting.size)
        log_factorials = gammaln(steps + 1)

        def survival(some_times: Floats) -> Floats:
            expected = self._rate * some_times[:, None]
            return np.asarray(np.exp(xlogy(steps, expected) - expected - log_factorials) @ lasting)

        return _in_pieces(survival, times, lasting.size)

    def _lasting(self, steps: float) -> Floats:
        known, distribution = self._known
        lasting = known.tolist()
        while len(lasting) < steps and distribution.any():
            if len(lasting) * (distribution.size + _WORK_PER_STEP) > _MOST_WORK:
                raise ValueError(
                    "the distribution of the wait is out of reach: the capacity is large, and the rates of service "
                    "span many decades; use a smaller capacity or none"
                )
            distribution = self._step @ distribution
            distribution[distribution < _NEGLIGIBLE] = 0.0
            lasting.append(distribution.sum())
        self._known = (np.array(lasting), distribution)
        return self._known[0]


def _in_pieces(survival: Survival, times: Floats, numbers_each: int) -> Floats:
    pieces = np.array_split(times, 1 + times.size * numbers_each // _NUMBERS_AT_ONCE)
    return np.concatenate([survival(piece) for piece in pieces])
