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
from ..station import Station
from . import pipeline, steadiness
from .tallies import Tally

EFFORT = 1.2e8  # arrivals in all runs, warm-up included
_USUAL_NANOSECONDS = 45.0  # of one arrival; where arrivals cost more, the effort shrinks in proportion
_SMALLEST_ROUND = 1 << 19  # arrivals; a smaller round would spend its time on the host
_FEWEST_RUNS = 8  # from which a spread can be trusted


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
            flaw = steadiness.unseen_times(self._demand, self._station, done * size)
            if done < _FEWEST_RUNS and spent < 1:
                flaw = f"it rests on {done} replays"
            yield Round(np.vstack(tables), done * size, spent, flaw)

    def _longer_runs(self) -> Iterator[Round]:
        """Yield the rounds of a model."""
        needed = steadiness.warm_up(self._demand, self._station)
        affordable = self._effort / (32 * needed)  # runs that can still grow eightfold
        runs = int(np.clip(affordable, _FEWEST_RUNS, plan.independent_runs(target())))
        if self._effort < 4 * runs * steadiness.SHORTEST_WARM_UP:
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
                flaw = f"a run needs a warm-up of about {needed:.2g} arrivals"
            else:
                flaw = (
                    steadiness.rare_state(self._demand, arrivals)
                    or steadiness.unseen_times(self._demand, self._station, arrivals, 2 * warm_up)
                    or steadiness.drift(self._tally.congestion(earlier), self._tally.congestion(later))
                )
            yield Round(earlier + later, arrivals, 2.0 ** (index - doublings), flaw)
            warm_up *= 2
