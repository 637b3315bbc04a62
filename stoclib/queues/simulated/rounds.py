"""A simulation in rounds. Each round doubles the arrivals, so a question can stop as soon as its answer is accurate.

A model has a fixed number of runs, which start empty and grow longer. The first quarter of each run is its warm-up:

    round 0:  | warm-up | kept |   kept    |
    round 1:  |    warm-up     |   kept    |        kept         |

A trace is replayed whole from an empty system, with new random numbers each time, and a round adds more replays.
"""

import math
import threading
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...runtime import plan, target
from ..demand import Demand
from ..sources import Modulated
from ..station import Station
from . import pipeline
from .tallies import Tally

EFFORT = 1.2e8  # arrivals in all runs, warm-up included
_USUAL_NANOSECONDS = 45.0  # of one arrival; where arrivals cost more, the effort shrinks in proportion
_SMALLEST_ROUND = 1 << 19  # arrivals; a smaller round would spend its time on the host
_FEWEST_RUNS = 8  # from which a spread can be trusted
_SHORTEST_WARM_UP = 512  # arrivals
_WARM_UP_SERVICES = 8  # for each server
_VISITS = 50  # to the rarest state of the arrivals, in all runs together
_CLEAR_DRIFT = 4.0  # standard errors
_SMALL_DRIFT = 0.01  # relative


class Round(NamedTuple):
    """The tally of each run so far, as (run, column), from so many `arrivals` in all.

    If the runs' spread may understate the error, `flaw` says why.
    """

    table: Floats
    arrivals: int
    effort_spent: float  # from 0 to 1
    flaw: str = ""

    @property
    def is_last(self) -> bool:
        """Whether the effort is spent."""
        return self.effort_spent >= 1


class Simulation:
    """The rounds of one queue. They are kept, so that an answer does not depend on the questions before it."""

    def __init__(self, demand: Demand, station: Station, tally: Tally, effort: float = EFFORT) -> None:
        self._demand = demand
        self._station = station.for_at_most(demand.source.size) if demand.source.size else station
        self._tally = tally
        self._station.check_size()
        nanoseconds = pipeline.cost(demand, self._station, tally).nanoseconds
        self._effort = effort * min(_USUAL_NANOSECONDS / nanoseconds, 1.0)
        self._done: list[Round] = []
        self._coming: Iterator[Round] | None = None
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[Round]:
        for index in count():
            yield (latest := self.round(index))
            if latest.is_last:
                return

    def round(self, index: int) -> Round:
        """Return a round, or the last one if there are not so many."""
        with self._lock:
            while len(self._done) <= index and not (self._done and self._done[-1].is_last):
                self._coming = self._coming or (self._replays() if self._demand.source.size else self._longer_runs())
                try:
                    self._done.append(next(self._coming))
                except BaseException:  # after Ctrl-C, say, the runs are in the middle of a round
                    self._done, self._coming = [], None
                    raise
            return self._done[min(index, len(self._done) - 1)]

    def _replays(self) -> Iterator[Round]:
        """Yield the rounds of a trace."""
        size = self._demand.source.size
        if not self._demand.is_random:
            yield Round(pipeline.Pipeline(self._demand, self._station, self._tally, 1).advance(size), size, 1.0)
        most_runs = plan.independent_runs(target())
        most_replays = max(int(self._effort // size), 2)
        tables = []
        done = 0
        for batch in count():
            replays = min(max(done, math.ceil(_SMALLEST_ROUND / size), 2), most_replays - done)
            runs = min(replays, most_runs)
            repeats = replays // runs
            tables.append(
                pipeline.Pipeline(self._demand, self._station, self._tally, runs, batch).advance(repeats * size)
            )
            done += runs * repeats
            spent = 1.0 if done > 0.9 * most_replays else done / most_replays
            is_early = done < _FEWEST_RUNS and spent < 1
            yield Round(np.vstack(tables), done * size, spent, f"it rests on {done} replays" if is_early else "")

    def _longer_runs(self) -> Iterator[Round]:
        """Yield the rounds of a model."""
        needed = self._warm_up()
        affordable = self._effort / (32 * needed)  # runs that can still grow eightfold
        runs = int(np.clip(affordable, _FEWEST_RUNS, plan.independent_runs(target())))
        if self._effort < 4 * runs * _SHORTEST_WARM_UP:
            raise ValueError("the arrivals change their state too often between two arrivals to be simulated")
        shortest = max(needed, _SMALLEST_ROUND / (8 * runs))
        doublings = max(math.floor(math.log2(self._effort / (4 * runs * shortest))), 0)
        warm_up = int(self._effort / (4 * runs)) >> doublings

        simulated = pipeline.Pipeline(self._demand, self._station, self._tally, runs)
        simulated.advance(warm_up)
        later = simulated.advance(warm_up)
        for index in count():
            earlier, later = later, simulated.advance(2 * warm_up)
            arrivals = 4 * warm_up * runs
            if warm_up < needed:
                flaw = "the runs are too short for so many servers, or for so long a schedule"
            else:
                flaw = self._rare_state(arrivals) or self._drift(earlier, later)
            yield Round(earlier + later, arrivals, 2.0 ** (index - doublings), flaw)
            warm_up *= 2

    def _warm_up(self) -> float:
        """Return the fewest arrivals in which a run can forget that it started empty."""
        station = self._station
        busy = min(station.servers, self._demand.erlangs)
        in_a_cycle = station.is_scheduled * station.levels.size * station.duration * self._demand.source.rate
        return max(_SHORTEST_WARM_UP, _WARM_UP_SERVICES * busy, in_a_cycle)

    def _rare_state(self, arrivals: int) -> str:
        source = self._demand.source
        if isinstance(source, Modulated) and arrivals < _VISITS * source.longest_search:
            return f"the arrivals reach one of their states only once in about {source.longest_search:.2g} arrivals"
        return ""

    def _drift(self, earlier: Floats, later: Floats) -> str:
        """Compare the second quarter of the runs with their second half."""
        before = self._tally.congestion(earlier)
        growth = self._tally.congestion(later) / 2 - before
        is_clear = growth.mean() > _CLEAR_DRIFT * growth.std(ddof=1) / math.sqrt(growth.size)
        return "the queue was still filling up" if is_clear and growth.mean() > _SMALL_DRIFT * before.mean() else ""
