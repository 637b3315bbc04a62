"""Search for the fewest servers that reach a service level.

The level rises with the servers, so a bisection finds the answer. A simulated level is uncertain, though. So the search
is repeated from its last answer with each longer round of the simulations, until the answer is clear.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from .. import _limits
from ..fitting.messages import warn
from ..fitting.progress import Progress
from .demand import Demand
from .estimates import ACCURACY, Answer, complement
from .exact import NoExactMethod
from .simulated.rounds import EFFORT, Simulation
from .simulated.tallies import LateTally
from .solved import Solved
from .station import Station

_EFFORT_EACH = EFFORT / 8  # for one candidate; only a few of them get so far
# The seconds that one exact solution may take: at first, and if simulation leaves the answer in doubt.
_EXACT_SECONDS = (0.2, 2.0)
_NEAR_TIE = 0.2  # an error that moves the answer by less than this share of its slack does not matter


class Goal(NamedTuple):
    """The service of a `share` of the arrivals must start within `wait`."""

    wait: float
    share: float


class ServerLevels:
    """The service levels of one demand with any number of servers. Solutions and simulations are kept."""

    def __init__(self, demand: Demand, wait: float, capacity: int | None, progress: Progress) -> None:
        self.exact_seconds = _EXACT_SECONDS[0]
        self._demand = demand
        self._wait = wait
        self._capacity = capacity
        self._progress = progress
        self._exact: dict[tuple[int, float], Answer | None] = {}
        self._simulations: dict[int, Simulation] = {}

    def level(self, servers: int, index: int) -> Answer:
        """Return the exact service level, or else the one from the round `index` of the simulation."""
        self._progress.update(1, f"{servers} servers")
        station = Station.of(servers, self._capacity)
        if exact := self._exact_level(station):
            return exact
        if servers not in self._simulations:
            self._simulations[servers] = Simulation(self._demand, station, LateTally(self._wait), _EFFORT_EACH)
        latest = self._simulations[servers].round(index)
        found = complement(latest.table[:, LateTally.LATE], latest.table[:, 0])
        return Answer(found.value[0], found.error[0], flaw=latest.flaw)

    def can_improve(self, servers: int, index: int) -> bool:
        """Return whether the level of these servers was simulated, and has a round after `index`."""
        is_simulated = self._exact[servers, self.exact_seconds] is None
        return is_simulated and not self._simulations[servers].round(index).is_last

    def _exact_level(self, station: Station) -> Answer | None:
        key = station.servers, self.exact_seconds
        if key not in self._exact:
            try:
                solution = self._demand.exact_solution(station, self.exact_seconds)
                found = Solved(solution, self._demand.service.mean).service_level(np.array([self._wait]))
                self._exact[key] = Answer(found.value[0])
            except NoExactMethod:
                self._exact[key] = None
        return self._exact[key]


def fewest_servers(demand: Demand, goal: Goal, capacity: int | None, progress: Progress) -> int:
    """Return the fewest servers that reach the goal, with a warning if that is in doubt."""
    lowest = 1 if capacity else demand.fewest_stable
    highest = min(capacity or _limits.QUEUE_LEVELS, _limits.QUEUE_LEVELS)
    search = _RepeatedSearch(
        ServerLevels(demand, goal.wait, capacity, progress), goal.share, range(lowest, highest + 1)
    )
    spread = math.sqrt(demand.erlangs)  # of the number of busy servers, if the arrivals are random
    answer = math.ceil(demand.erlangs + spread / 2)
    stride = math.ceil(spread / 2)
    for search.candidates.exact_seconds in _EXACT_SECONDS:
        answer, index = search.until_clear(answer, stride)
        doubt = search.doubt(answer, index)
        if not doubt:
            break
    if answer > highest:
        reason = "the capacity" if highest == capacity else "the limit"
        raise ValueError(f"no number of servers up to {highest}, which is {reason}, serves {goal.share:g} in time")
    if doubt:
        warn(
            "inaccurate",
            f"the {answer} servers may be off by more than {_slack(answer)}, as simulation cannot tell: {doubt}",
        )
    return answer


class _RepeatedSearch(NamedTuple):
    """A search among the `allowed` numbers of servers. Its answer is one past them if none reaches the `share`."""

    candidates: ServerLevels
    share: float
    allowed: range

    def until_clear(self, answer: int, stride: int) -> tuple[int, int]:
        """Return the answer, and the round of the simulations that it rests on. Begin from a guess at it."""
        for index in count():
            answer = first_that_holds(self._is_enough(index), self.allowed, answer, 1 if index else stride)
            pair = {c: self.candidates.level(c, index) for c in (answer - 1, answer) if c in self.allowed}
            gain = np.ptp([level.value for level in pair.values()]) if pair else 0.0
            unclear = [
                servers
                for servers, level in pair.items()
                if level.flaw or level.error > max(abs(level.value - self.share), _NEAR_TIE * gain * _slack(answer))
            ]
            if not any(self.candidates.can_improve(servers, index) for servers in unclear):
                break
        return answer, index

    def doubt(self, answer: int, index: int) -> str:
        """Return why the answer may be off by more than its slack, or nothing."""
        slack = _slack(answer)
        for near, far, side in (answer, answer + slack, 1), (answer - 1, answer - 1 - slack, -1):
            # The far candidate is new, but is so far from the goal that a short simulation usually shows it.
            tries = [(near, index), *((far, shorter) for shorter in range(max(index - 3, 0), index + 1))]
            if any(self._is_clearly(side, servers, shorter) for servers, shorter in tries):
                continue
            level = self.candidates.level(far, index)
            late = f"the share that is late with {far} servers is {1 - level.value:.2g} +- {level.error:.2g}"
            direction = "; more servers may be needed" if side > 0 else ""
            return level.flaw or f"{late}, and {1 - self.share:.2g} is allowed{direction}"
        return ""

    def _is_clearly(self, side: int, servers: int, index: int) -> bool:
        """Return whether these servers are clearly enough, for the `side` 1, or clearly too few, for -1."""
        if servers not in self.allowed:
            return True
        level = self.candidates.level(servers, index)
        return not level.flaw and bool(side * (level.value - self.share) >= level.error)

    def _is_enough(self, index: int) -> Callable[[int], bool]:
        return lambda servers: bool(self.candidates.level(servers, index).value >= self.share)


def first_that_holds(holds: Callable[[int], bool], allowed: range, guess: int, stride: int) -> int:
    """Return the first allowed number from which on a condition holds, or else the number after the last.

    Strides away from the `guess` double until they pass that number, and a bisection follows.
    """
    failing = allowed.start - 1
    holding = max(allowed.stop, allowed.start)
    tried = guess
    while holding - failing > 1:
        tried = min(max(tried, failing + 1), holding - 1)
        if holds(tried):
            holding = tried
            tried = max(tried - stride, (failing + holding) // 2)
        else:
            failing = tried
            tried = min(tried + stride, (failing + holding) // 2)
        stride *= 2
    return holding


def _slack(servers: int) -> int:
    return max(int(ACCURACY * servers), 1)
