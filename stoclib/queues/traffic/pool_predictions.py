"""The speeds that the pools of `pools.py` need for a MAP of rate 1: exactly, and as an estimate that has gradients.

While all of a pool's servers are busy, it works exactly like one server of its speed. The pool differs in that a burst
must first occupy its idle servers. The estimate allows for that by letting the one server's waits be longer. It is
usually within 5% of the exact speed, and within 25% for short, tall bursts.
"""

import numpy as np

from ..._arrays import Floats, Ints
from .pools import ALLOWED_WAIT, ERLANGS, SpeedSearch
from .predictions import Matrices, Waits

_FILLING_TIME = 0.65  # of an idle pool, in mean service times; fitted to simulations of pools on real traces
_MOST_SERVERS = 500  # a larger pool is solved for thinned arrivals, as the noise of so many servers hardly matters
_FOREVER = 1e100  # longer mean times are cut to this, so that they do not overflow


class Speeds:
    """The speeds, `values`, as in `SpeedSearch.values`: the estimates times their `corrections`.

    By default, the corrections make the values exact. Those of a similar model are nearly as good, and cost nothing.
    """

    def __init__(self, model: Matrices, corrections: Floats | None = None) -> None:
        self._model = model
        self._search = SpeedSearch(self._late, bisections=3)
        estimates = self._search.values
        self.corrections = _exact_speeds(model, estimates) / estimates if corrections is None else corrections
        self.values = self.corrections * estimates

    def gradients(self) -> Matrices:
        """Return the gradients of the values with respect to the model's matrices, for constant corrections."""
        speeds, slopes = self._search.slopes()
        loads, index = np.unique(1 / speeds, return_inverse=True)
        late_gradients = Waits(self._model, loads).survival_gradients(_allowed_waits(loads))
        at_the_ends = (part[self._search.pools, index.reshape(speeds.shape)] for part in late_gradients)
        return Matrices(*(np.einsum("ev,ev...->v...", self.corrections * slopes, part) for part in at_the_ends))

    def _late(self, pools: Ints, speeds: Floats) -> Floats:
        loads, index = np.unique(1 / speeds, return_inverse=True)
        return Waits(self._model, loads).survival(index, _allowed_waits(loads)[pools, index])


def _allowed_waits(loads: Floats) -> Floats:
    """Return the waits at one server that stand for the allowed wait in each pool, as (pool, load)."""
    in_services = ALLOWED_WAIT + _FILLING_TIME * (1 - loads)
    return np.asarray(ERLANGS[:, None] * in_services + 1.0)


def _exact_speeds(model: Matrices, estimates: Floats) -> Floats:
    """Return the speeds that the pools need, as in `SpeedSearch.values`. The `estimates` tell which to thin."""
    most_servers = ERLANGS * estimates.reshape(ERLANGS.size, -1).max(axis=1)
    kept = np.minimum(_MOST_SERVERS / most_servers, 1.0)
    queues = [
        _SolvedPool(_thinned(model, share), share * erlangs) for share, erlangs in zip(kept, ERLANGS, strict=True)
    ]

    def late(pools: Ints, speeds: Floats) -> Floats:
        return np.concatenate([queues[pool].late(speeds[pools == pool]) for pool in np.unique(pools)])

    return SpeedSearch(late).values


def _thinned(model: Matrices, kept: float) -> Matrices:
    """Return the MAP that keeps each arrival with the probability `kept`, scaled to a rate of 1."""
    return Matrices((model.d0 + (1 - kept) * model.d1) / kept, model.d1, model.shares)


class _SolvedPool:
    """The MAP/M/c queue, for any c. The levels below c do not depend on c, so they are reduced once, from level 0 up.

    Consider a departure from level k, and the next return to that level. `_returns[k]` is the distribution of the state
    at the return, and `_absences[k]` is the mean time until then, both by the state at the departure.
    """

    def __init__(self, model: Matrices, erlangs: float) -> None:
        self._model = model
        self._erlangs = erlangs
        self._returns = [np.zeros(model.d0.shape)]
        self._absences = [np.zeros(model.shares.size)]

    def late(self, speeds: Floats) -> Floats:
        """Return the fraction of the arrivals that wait too long, at each speed."""
        servers = speeds * self._erlangs
        levels = servers.astype(np.int64)  # above these, the pool works at its full speed
        self._reduce(int(levels.max()))
        departure_rates = levels[:, None] / self._erlangs
        returns = np.array([self._returns[level] for level in levels])
        absences = np.array([self._absences[level] for level in levels])
        from_below = departure_rates[..., None] * (returns - np.eye(returns.shape[-1]))

        # With a fraction of a server, part of the arrivals that find this level start at once.
        times = ALLOWED_WAIT * self._erlangs + (servers - levels) / speeds
        return Waits(self._model, 1 / speeds).survival_in_pool(from_below, departure_rates * absences, times)

    def _reduce(self, top: int) -> None:
        d0, d1, _ = self._model
        others = 1 - np.eye(len(d0))
        arrival_rates = d1.sum(axis=1)
        for level in range(len(self._returns) - 1, top):
            rate = level / self._erlangs
            moves = (d0 + rate * self._returns[level]) * others
            leaving = moves.sum(axis=1) + arrival_rates  # summed, as the diagonal of the line above would cancel
            times = np.linalg.inv(np.diag(leaving) - moves)
            self._returns.append(times @ d1)
            self._absences.append(np.minimum(times @ (1 + rate * self._absences[level]), _FOREVER))
