"""Search for a lean schedule that reaches a service level in every step of a cycle.

One simulation of a schedule gives the level of every step, so all steps are searched at once. A step's level depends
mostly on its own servers, and partly on those of its neighbours. The search has four stages:

    approach    each step moves towards the goal, with a stride that halves when it has passed it
    cover       a step gains servers if more are still at work in it, finishing earlier services, than are on duty
    repair      the steps that miss the goal gain servers, until none does
    trim        every second step tries one server fewer, which is kept if all steps still reach the goal
"""

import numpy as np

from .. import _limits
from .._arrays import Bools, Floats, Ints
from ..fitting.progress import Progress
from .demand import Demand
from .fewest_servers import Goal
from .simulated.rounds import Round, Simulation
from .simulated.tallies import BusyTally, LateTally, Tally
from .station import Station

_ROUGH_ARRIVALS = 500_000  # that are simulated for each schedule of the first stage, at least
_FINE_ARRIVALS = 6_000_000  # and for those of the later stages
_MOST_REPLAYS = 300  # a short trace needs no more
_MARGIN = 2.0  # standard errors by which a simulated step must reach the goal
_MOST_APPROACHES = 40
_MOST_COVERS = 3
_MOST_TRIMS = 12
_REPAIRS_BY_ONE = 3  # after this many in a row, a step's gains double


class _Schedules:
    """Simulations of one trace under any schedule of `steps` steps."""

    def __init__(self, demand: Demand, goal: Goal, steps: int, duration: float, progress: Progress) -> None:
        self._demand = demand
        self._goal = goal
        self._tally = LateTally(goal.wait, steps, duration)
        self._duration = duration
        self._progress = progress

    def simulated(self, servers: Ints, tally: Tally, arrivals: int) -> Round:
        """Return the round of a simulation that has at least this many arrivals, or enough replays."""
        self._progress.update(1, f"{servers.mean():.1f} servers on average")
        if servers.max() > _limits.QUEUE_LEVELS:
            raise ValueError(f"a step needs more than {_limits.QUEUE_LEVELS} servers, which is the limit")
        simulation = Simulation(self._demand, Station(servers, self._duration, None), tally)
        enough = min(arrivals, _MOST_REPLAYS * self._demand.source.size)
        return next(each for each in simulation if each.arrivals >= enough or each.is_last)

    def busy(self, servers: Ints) -> Floats:
        """Return the mean number of services in progress in each step."""
        tally = BusyTally(servers.size, self._duration)
        latest = self.simulated(servers, tally, _ROUGH_ARRIVALS)
        source = self._demand.source
        steps_observed = source.time_over_a_cycle(servers.size, self._duration) / self._duration
        times_seen = np.ceil(steps_observed - 1e-9).clip(1) * latest.arrivals / source.size
        return np.asarray(tally.busy_periods(latest.table) / times_seen)

    def misses(self, servers: Ints, is_final: bool = True) -> Bools:
        """Return whether each step misses the goal. A final verdict also counts a step that may miss it."""
        table = self.simulated(servers, self._tally, _FINE_ARRIVALS if is_final else _ROUGH_ARRIVALS).table
        allowed = (1 - self._goal.share) * (1 + 1e-12) * table[:, LateTally.ARRIVALS]
        excess = table[:, LateTally.LATE] - allowed  # (run, step)
        margin = _MARGIN * excess.std(axis=0, ddof=1) / np.sqrt(len(excess)) if is_final and len(excess) > 1 else 0.0
        return np.asarray((excess.mean(axis=0) + margin > 0) & table[:, LateTally.LATE].any(axis=0))


def fewest_in_each_step(demand: Demand, goal: Goal, steps: int, duration: float, progress: Progress) -> Ints:
    """Return the servers in each step, for a demand whose arrivals are a trace."""
    schedules = _Schedules(demand, goal, steps, duration, progress)
    erlangs = demand.source.rates_over_a_cycle(steps, duration) * demand.service.mean
    is_open = erlangs > 0
    lowest = (is_open | np.roll(is_open, 1)).astype(np.int64)  # after closing, one server stays for those still waiting

    servers = _approached(schedules, erlangs, lowest)
    for _ in range(_MOST_COVERS):
        busy = np.maximum(np.round(schedules.busy(servers)).astype(np.int64), lowest)
        if (busy <= servers).all():
            break
        servers = np.maximum(servers, busy)
    servers = _repaired(schedules, servers)
    return _trimmed(schedules, servers, busy)


def _approached(schedules: _Schedules, erlangs: Floats, lowest: Ints) -> Ints:
    """Return a schedule near the best, from each step's offered load."""
    strides = np.maximum(np.sqrt(erlangs), 1.0)
    servers = erlangs + strides * (erlangs > 0)
    directions = np.zeros(erlangs.size)
    has_turned = np.zeros(erlangs.size, bool)
    for _ in range(_MOST_APPROACHES):
        whole = np.maximum(np.ceil(servers), lowest).astype(np.int64)
        wanted = np.where(schedules.misses(whole, is_final=False), 1.0, -1.0)
        is_turning = wanted * directions < 0
        has_turned |= is_turning
        growth = np.where(has_turned, 1.2, 2.0)  # a step may have to follow its neighbours, even after it has turned
        strides *= np.where(is_turning, 0.5, np.where(directions, growth, 1.0))
        directions = np.where(is_turning, 0.0, wanted)
        is_at_the_bottom = (whole == lowest) & (wanted < 0)
        strides[is_at_the_bottom] = np.minimum(strides[is_at_the_bottom], 0.5)
        servers = np.maximum(servers + wanted * strides, lowest - 0.5)
        if strides.max() < 0.6:
            break
    return np.asarray(np.maximum(np.round(servers), lowest), np.int64)


def _repaired(schedules: _Schedules, servers: Ints) -> Ints:
    """Add servers until every step reaches the goal. That ends, as a step with enough servers has no waits."""
    in_a_row = np.zeros(servers.size, np.int64)
    while (misses := schedules.misses(servers)).any():
        in_a_row = (in_a_row + 1) * misses
        servers = servers + misses * 2 ** np.maximum(in_a_row - _REPAIRS_BY_ONE, 0)
    return servers


def _trimmed(schedules: _Schedules, servers: Ints, lowest: Ints) -> Ints:
    """Remove servers from a schedule that reaches the goal, as long as it still does."""
    may_spare = servers > lowest
    is_even = np.arange(servers.size) % 2 == 0
    cuts = np.zeros(servers.size, bool)
    for _ in range(_MOST_TRIMS):
        if not cuts.any():
            is_even = ~is_even if (may_spare & ~is_even).any() else is_even
            cuts = may_spare & is_even
        if not cuts.any():
            break
        misses = schedules.misses(servers - cuts)
        if not misses.any():
            servers = servers - cuts
            may_spare &= servers > lowest
            cuts[:] = False
            continue
        # A cut is to blame for a miss in its own step, or else for one in a neighbour, or else all are.
        elsewhere = misses & ~cuts & ~np.roll(cuts & misses, 1)
        blamed = cuts & (misses | np.roll(elsewhere, -1) | np.roll(elsewhere, 1))
        blamed = blamed if blamed.any() else cuts
        may_spare &= ~blamed
        cuts = cuts & ~blamed
    return servers
