"""The speeds that the pools of `pools.py` need for a trace, from a replay in steps of time.

The trace is first fed to infinitely many servers. The number that are busy, M, is the rate averaged over about a
service time, plus noise. A pool of c servers holds M + X customers, where the backlog X gains the departures of the
infinite pool, and loses those of c busy servers. That is Lindley's recursion, so any c costs one replay at one server.
It neglects that the last of a backlog drains more slowly, as servers fall idle.
"""

import math

import numpy as np
from scipy.signal import lfilter

from ..._arrays import Floats, Ints
from ...arrivals.counts.data import Counts
from ..replay import replay
from .pools import ALLOWED_WAIT, ERLANGS, SpeedSearch

_STEP = 1 / 8  # in mean service times
_FEWEST_STEPS = 50_000  # a shorter trace is replayed several times, up to _MOST_RUNS
_MOST_RUNS = 40
_MOST_STEPS = 2_000_000  # counts that would need more are thinned, but not below _STEPS_PER_INTERVAL
_STEPS_PER_INTERVAL = 32
_STEPS_IN_MEMORY = 16_000_000  # counts that would still need more get longer steps
_OBSERVERS = 40_000  # the arrivals whose waits are looked at


def needed_speeds(trace: Floats | Counts, rng: np.random.Generator) -> Floats:
    """Return the speeds that the pools need for gaps or counts, as in `SpeedSearch.values`."""
    replays = []
    for erlangs in ERLANGS.tolist():
        steps = _counts_in_steps(trace, erlangs, rng) if isinstance(trace, Counts) else _gaps_in_steps(trace, erlangs)
        replays.append(_ReplayedPool(*steps, erlangs, rng))

    def late(pools: Ints, speeds: Floats) -> Floats:
        return np.array([replays[pool].late(speed) for pool, speed in zip(pools, speeds, strict=True)])

    return SpeedSearch(late).values


class _ReplayedPool:
    """A pool that starts empty in each run. `arrivals` is (run, step), and a `step` is in mean service times."""

    def __init__(self, arrivals: Ints, step: float, erlangs: float, rng: np.random.Generator) -> None:
        self._erlangs = erlangs
        self._step = step
        self._steps = arrivals.shape[1]
        after = _infinite_pool(arrivals, step, rng)
        before = np.pad(after[:, :-1], ((0, 0), (1, 0))).ravel()
        arrived = arrivals.ravel()
        departures = before + arrived - after.ravel()
        self._shift = max(-departures.min(), 0.0)  # added to gains and losses alike, since `replay` takes none below 0
        self._gains = departures + self._shift
        self._total = float(self._gains.sum())

        numbers = (np.arange(_OBSERVERS) + rng.random(_OBSERVERS)) / _OBSERVERS * arrived.sum()
        self._seen = seen = np.searchsorted(np.cumsum(arrived)[:-1], numbers, side="right")  # each observer's step
        self._moments = rng.random(_OBSERVERS)  # within that step
        self._busy = before[seen] + self._moments * (arrived[seen] - 1 - departures[seen])
        self._normals = rng.standard_normal(_OBSERVERS)

    def late(self, speed: float) -> float:
        """Return the fraction of the arrivals that wait too long."""
        servers = speed * self._erlangs
        loss = servers * self._step + self._shift
        losses = np.full(self._gains.size, loss)
        losses[:: self._steps] = self._total  # this clears the backlog of the previous run
        backlogs = replay(losses, self._gains)[self._seen]
        backlogs = np.maximum(backlogs + self._moments * (self._gains[self._seen] - loss), 0.0)
        expected = ALLOWED_WAIT * servers  # departures during the allowed wait
        departing = np.maximum(expected + math.sqrt(expected) * self._normals, 0.0)
        return float(np.mean(self._busy + backlogs + 0.5 > servers + departing))


def _infinite_pool(arrivals: Ints, step: float, rng: np.random.Generator) -> Floats:
    """Return the busy servers of an infinite pool after each step. Binomial departures are replaced by normal ones."""
    stays = math.exp(-step)  # the probability that a service outlasts a step
    remains = (1 - stays) / step  # that it outlasts the step in which it began
    means = lfilter([remains], [1, -stays], arrivals)
    carried = np.maximum(means - remains * arrivals, 0.0)
    variances = carried * (1 - stays) + arrivals * remains * (1 - remains)
    noise = np.sqrt(variances) * rng.standard_normal(arrivals.shape)
    return np.asarray(means + lfilter([1], [1, -stays], noise))


def _gaps_in_steps(gaps: Floats, erlangs: float) -> tuple[Ints, float]:
    """Return the arrivals as (run, step), and the length of a step in mean service times."""
    arrivals = np.bincount((np.cumsum(gaps) / (_STEP * erlangs * gaps.mean())).astype(np.int64))
    return np.tile(arrivals, (_runs(arrivals.size), 1)), _STEP


def _counts_in_steps(data: Counts, erlangs: float, rng: np.random.Generator) -> tuple[Ints, float]:
    """Return the same as `_gaps_in_steps`. Intervals are merged, or split with their arrivals at random.

    Thinning shortens an interval, beside a service time. That matters little while it still lasts for several.
    """
    counts = data.counts
    width = float(counts.mean()) / erlangs  # in mean service times
    if width < _STEP:
        merged = int(_STEP / width)
        arrivals = np.add.reduceat(counts, np.arange(0, counts.size, merged))
        return np.tile(arrivals, (_runs(arrivals.size), 1)), merged * width

    most_parts = max(_MOST_STEPS // counts.size, _STEPS_PER_INTERVAL)
    kept = min(most_parts * _STEP / width, 1.0)
    parts = min(round(kept * width / _STEP), math.ceil(_STEPS_IN_MEMORY / counts.size))
    runs = _runs(parts * counts.size)
    arrivals = rng.multinomial(rng.binomial(counts, kept, (runs, counts.size)), np.full(parts, 1 / parts))
    return arrivals.reshape(runs, -1), kept * width / parts


def _runs(steps: int) -> int:
    return min(math.ceil(_FEWEST_STEPS / steps), _MOST_RUNS)
