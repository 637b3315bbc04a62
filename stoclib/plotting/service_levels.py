"""Panels for choosing servers: the service level against their number, and a schedule over its load."""

from typing import Any

import numpy as np

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from ..fitting.figures import Curve, Layer, Panel, Points
from ..fitting.progress import Progress
from ..queues.demand import Demand
from ..queues.fewest_servers import ServerLevels, first_that_holds
from ..queues.queue import Queue
from ..queues.schedule import Schedule
from ..queues.simulated.rounds import Simulation
from ..queues.simulated.tallies import LateTally
from ..queues.sources import source_of

_LEVELS_SHOWN = (0.2, 0.995)  # the curve against the servers runs between these service levels
_MOST_CANDIDATES = 12
_ROUND = 1  # of a simulation; it is accurate enough for a picture


def of_a_queue(queue: Queue, wait: Any) -> list[Panel]:
    """Return a queue's schedule over its load, if it has one, and with a `wait` its service level."""
    panels = []
    if isinstance(queue.servers, Schedule):
        panels.append(_over_its_load(queue.servers, queue._demand))
    if wait is not None:
        limit = arrays.floats(wait, "wait", 0)
        arrays.non_negative(limit, "wait")
        draw = _level_by_step if isinstance(queue.servers, Schedule) else _level_by_servers
        panels.append(draw(queue, float(limit)))
    return panels


def of_a_schedule(schedule: Schedule, trace: Any, service: Any) -> list[Panel]:
    """Return a schedule, over the load of a trace if the `service` times are known, or else beside its arrival rate."""
    if service is not None:
        return [_over_its_load(schedule, Demand(trace, service, None, 0))]
    panels = [Panel("Schedule", "time in the cycle", "servers", [_servers(schedule)], ylim=(0, None))]
    if trace is not None:
        rates = source_of(trace).rates_over_a_cycle(schedule.servers.size, schedule.step)
        layers = [Points(*_stairs(rates, schedule), "", "steps")]
        panels.append(Panel("Arrivals", "time in the cycle", "arrival rate", layers, ylim=(0, None)))
    return panels


def _stairs(values: Floats, schedule: Schedule) -> tuple[Floats, Floats]:
    """Return the corners of a line that holds each value for one step of the schedule."""
    return np.arange(values.size + 1, dtype=float) * schedule.step, np.append(values, values[-1])


def _servers(schedule: Schedule) -> Curve:
    times, servers = _stairs(schedule.servers.astype(float), schedule)
    return Curve(times, [servers], "servers", "steps")


def _over_its_load(schedule: Schedule, demand: Demand) -> Panel:
    erlangs = demand.source.rates_over_a_cycle(schedule.servers.size, schedule.step) * demand.service.mean
    layers: list[Layer] = [Points(*_stairs(erlangs, schedule), "offered load", "steps"), _servers(schedule)]
    return Panel("Schedule", "time in the cycle", "servers, or erlangs", layers, ylim=(0, None))


def _level_by_step(queue: Queue, wait: float) -> Panel:
    schedule = queue.servers
    steps = schedule.servers.size
    totals = Simulation(queue._demand, queue._station, LateTally(wait, steps, schedule.step)).round(_ROUND).table.sum(0)
    arrivals = totals[LateTally.ARRIVALS]
    levels = 1 - totals[LateTally.LATE] / np.where(arrivals > 0, arrivals, np.nan)
    times, levels = _stairs(levels, schedule)
    overall = 1 - totals[LateTally.LATE].sum() / arrivals.sum()
    whole_cycle = Curve(times[[0, -1]], [[overall, overall]], "over the cycle", "thin dashed")
    return _level_panel(wait, "time in the cycle", [Curve(times, [levels], "", "steps"), whole_cycle])


def _level_by_servers(queue: Queue, wait: float) -> Panel:
    candidates = ServerLevels(queue._demand, wait, queue.capacity, Progress(False))
    lowest = 1 if queue.capacity else queue._demand.fewest_stable
    allowed = range(lowest, min(queue.capacity or _limits.QUEUE_LEVELS, _limits.QUEUE_LEVELS) + 1)

    def fewest_for(level: float) -> int:
        found = first_that_holds(lambda c: candidates.level(c, 0).value >= level, allowed, queue.servers, 1)
        return min(found, allowed[-1])

    low, high = map(fewest_for, _LEVELS_SHOWN)
    spread = np.linspace(max(low - 1, lowest), high, _MOST_CANDIDATES).round().astype(int)
    servers = sorted({*spread.tolist(), queue.servers})
    levels = [candidates.level(count, _ROUND).value for count in servers]
    own = Points([queue.servers], [levels[servers.index(queue.servers)]], "this queue", "large dots")
    return _level_panel(wait, "servers", [Curve(servers, [levels], "", "marked"), own])._replace(xscale="integer")


def _level_panel(wait: float, xlabel: str, layers: list[Layer]) -> Panel:
    return Panel("Service level", xlabel, f"share that starts within {wait:g}", layers, ylim=(0, 1.02))
