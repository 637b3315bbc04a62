"""Independent runs of a regenerative process: the host half of `cl/reliability/runs.cl`."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, random_key
from ..phase_type import quantiles
from ..runtime import Buffer, plan, target
from .transitions import Transitions, chances_of

_HORIZON_TICKS = 1 << 60  # the most ticks up to the last observation
_LARGEST_DENOMINATOR = 10**6  # of the ratio of two delays whose multiples are to coincide exactly
_ROUNDING = 1e-15  # relative; times that differ by less are the same time
_NO_EXIT = 1e4  # the log of the sojourn in a state without exponential transitions
_THRESHOLD_SCALE = 2.0**63
_NOW, _STATE, _OBSERVATION, _PROGRESS = range(4)  # the rows of `progress`


class ProcessTables:
    """A process as arrays. `cache` keeps the distributions' quantiles between calls."""

    def __init__(self, transitions: Transitions, start: Mapping[Any, float], cache: dict[Any, Any]) -> None:
        self.transitions = transitions
        self.states = len(transitions.states)
        self.clocks = len(transitions.general)
        self.start = np.array([start.get(state, 0.0) for state in transitions.states])
        self.delays = np.array([dist if isinstance(dist, float) else 0.0 for dist, _ in transitions.general])
        self.is_running = np.array([[s in moves for s in transitions.states] for _, moves in transitions.general])
        sets = list(transitions.clocks)
        self.groups = np.array([sets.index(frozenset(moves)) for _, moves in transitions.general])

        self.log_quantiles = np.empty((self.clocks, quantiles.LEVELS.size))
        for row, (dist, _) in zip(self.log_quantiles, transitions.general, strict=True):
            if not isinstance(dist, float) and id(dist) not in cache:
                cache[id(dist)] = quantiles.log_quantiles(dist)
            row[:] = math.log(dist) if isinstance(dist, float) else cache[id(dist)]
        self.means = np.array([quantiles.mean_of(np.exp(row)) for row in self.log_quantiles])

        # Every move: its source, its clock, its target, and its probability or, if it is exponential, its rate.
        places = {state: place for place, state in enumerate(transitions.states)}
        moves = [(places[a], self.clocks, places[b], rate) for a, b, rate in transitions.exponential if a != b]
        for clock, (_, targets) in enumerate(transitions.general):
            moves += [(places[a], clock, places[b], p) for a in targets for b, p in chances_of(targets[a]).items()]
        columns = np.array(sorted(move for move in moves if move[-1] > 0)).T
        self.sources, self.movers, self.targets = columns[:3].astype(int)
        self.weights = columns[3]
        self.exit_rates = np.bincount(self.sources, self.weights * (self.movers == self.clocks), self.states)

        pairs = self.sources * (self.clocks + 1) + self.movers
        self.firsts = np.searchsorted(pairs, np.arange(self.states * (self.clocks + 1) + 1))
        sums = [np.cumsum(part) for part in np.split(self.weights, np.unique(self.firsts)[1:-1])]
        self.thresholds = np.concatenate([part / part[-1] * _THRESHOLD_SCALE for part in sums]).astype(np.uint64)

    @property
    def time_scales(self) -> Floats:
        """The mean time of each general transition, and to each state's first exponential transition."""
        return np.append(self.means, 1 / self.exit_rates[self.exit_rates > 0])


class SimulatedRuns:
    """`count` runs, a multiple of 16, which are observed at ascending `times`. They are numbered from `first`.

    If they `keep_totals`, they also add up the time in each state before each observation, and the firings.
    """

    def __init__(
        self, tables: ProcessTables, times: Floats, count: int, first: int = 0, keep_totals: bool = False
    ) -> None:
        device = self._device = target()
        self._tables = tables
        self._count = count
        self._observations = times.size
        self.steps = 0
        self._tick, delays = _in_ticks(tables.delays, float(times[-1]))
        log_tick = math.log(self._tick)
        with np.errstate(divide="ignore"):
            log_sojourns = np.minimum(-np.log(tables.exit_rates) - log_tick, _NO_EXIT)

        progress = np.zeros((_PROGRESS + tables.clocks, count), np.uint64)
        progress[_NOW] = 1
        progress[_STATE] = np.random.default_rng(first).choice(tables.states, count, p=tables.start)
        arrays = {
            "times": (1 + (times / self._tick * (1 + 4 * _ROUNDING)).astype(np.uint64), np.uint64),
            "log_sojourns": (log_sojourns, None),
            "is_running": (tables.is_running, np.uint64),
            "groups": (tables.groups, np.uint64),
            "delays": (delays, np.uint64),
            "log_quantiles": (tables.log_quantiles - log_tick, None),
            "firsts": (tables.firsts, np.int32),
            "thresholds": (tables.thresholds, np.uint64),
            "targets": (tables.targets, np.int32),
            "progress": (progress, np.uint64),
            "ranks": (np.zeros(tables.clocks * count), None),
            "seen": (np.full(times.size * count, tables.states, np.int32), np.int32),
        }
        if keep_totals:
            arrays["stays"] = np.zeros(count * times.size * tables.states, np.uint64), np.uint64
            arrays["firings"] = np.zeros(count * tables.states * tables.clocks, np.uint64), np.uint64
        self._buffers = {name: device.upload(values, dtype, name) for name, (values, dtype) in arrays.items()}
        self._arguments = {
            "stays": None,
            "firings": None,
            **self._buffers,
            "runs": count,
            "states": tables.states,
            "clocks": tables.clocks,
            "observations": times.size,
            "levels": quantiles.LEVELS.size,
            "reach": quantiles.REACH,
            "key": random_key(0),  # fixed, so that results repeat
            "first_run": first,
        }

    def advance(self, steps: int) -> int:
        """Take `steps` more steps. Return the number of observations that every run has made."""
        kernel = self._device.kernel("reliability/runs", "advance_runs")
        end = self.steps + steps
        made = 0
        while self.steps < end and made < self._observations:
            taken, grid = plan.continued(self._device, self._count, end - self.steps, step_cost(self._tables))
            kernel.launch(grid, **self._arguments, steps=taken, first_step=self.steps)
            self.steps += taken
            made = int(self._read("progress", _PROGRESS, self._count)[_OBSERVATION].min())
        return made

    def elapsed(self) -> Floats:
        """Return the time that each run has reached."""
        return np.asarray(self._read("progress", self._count) * self._tick)

    def counts(self) -> NDArray[Any]:
        """Return the number of runs in each state, as (time, state + 1). The last column has those not yet there."""
        seen = self._read("seen", self._observations, self._count)
        return np.array([np.bincount(row, minlength=self._tables.states + 1) for row in seen])

    def totals(self) -> tuple[Floats, NDArray[Any]]:
        """Return the time spent, as (run, observation, state), and the firings of all runs, as (state, clock)."""
        stays = self._read("stays", self._count, self._observations, self._tables.states)
        firings = self._read("firings", self._count, self._tables.states, self._tables.clocks)
        return stays * self._tick, firings.sum(axis=0)

    def _read(self, name: str, *shape: int) -> NDArray[Any]:
        buffer: Buffer = self._buffers[name]
        values = np.empty(shape, buffer.dtype)
        self._device.fetch(buffer, values, name)()
        return values


def step_cost(tables: ProcessTables) -> plan.Cost:
    """Return the cost of one step of one run."""
    return plan.Cost(30.0 + 10.0 * tables.clocks, loops=12 + 3 * tables.clocks)


def _in_ticks(delays: Floats, horizon: float) -> tuple[float, list[int]]:
    """Return the length of a tick, and the `delays` in ticks. Simple ratios, such as 0.3 to 0.1, become exact."""
    is_due = (delays > 0) & (delays <= 2 * horizon)
    unit = Fraction(float(delays[is_due].min()) if is_due.any() else horizon)
    most_per_unit = int(_HORIZON_TICKS * unit / Fraction(horizon))
    ratios = [Fraction(min(delay, 2 * horizon)) / unit for delay in delays.tolist()]
    per_unit = 1
    for clock, ratio in enumerate(ratios):
        simple = ratio.limit_denominator(_LARGEST_DENOMINATOR)
        common = math.lcm(per_unit, simple.denominator)
        if abs(simple - ratio) <= _ROUNDING * ratio and common <= most_per_unit:
            ratios[clock] = simple
            per_unit = common
    per_unit *= most_per_unit // per_unit
    return float(unit / per_unit), [round(ratio * per_unit) for ratio in ratios]
