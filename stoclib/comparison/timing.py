"""Time workloads on a target, and search for the tuning values that make them fastest."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..runtime import DeviceError, Target, Timeline, record, tuning, using
from .workloads import Workload

TOLERANCES = {"float64": 1e-10, "float32": 1e-3}

_CLEARLY_FASTER = 0.95  # a new value must cut the time to this share, so that noise does not change the tuning


@dataclass(frozen=True)
class Timing:
    """The times of one workload, in seconds.

    `build` is paid once. `transfer`, `kernel` and `wall` are for one warm call, and `wall` includes the host's work.
    """

    device: str
    dtype: str
    name: str
    items: int
    build: float
    transfer: float
    kernel: float
    wall: float
    error: float
    correct: bool


@dataclass(frozen=True)
class Winner:
    """The fastest `device` in a real type. It is `lead` times as fast as the `runner_up`, if there is one."""

    dtype: str
    device: str
    runner_up: str | None = None
    lead: float | None = None


def measure(target: Target, workload: Workload) -> Timing:
    """Time one workload, and check its result.

    Some runtimes finish building at the first launch, so the build time is all the extra time of the first call.
    """
    with using((target,)):
        with record() as cold:
            cold_wall, _ = _clocked(workload)
        with record() as warm:
            workload.run()
        walls, errors = zip(*(_clocked(workload) for _ in range(3)), strict=True)
    building = _seconds(cold, "build")
    return Timing(
        device=str(target.device),
        dtype=target.dtype.name,
        name=workload.name,
        items=workload.items,
        build=max(building, cold_wall - min(walls)) if building else 0.0,
        transfer=_seconds(warm, "upload") + _seconds(warm, "download"),
        kernel=_seconds(warm, "kernel"),
        wall=min(walls),
        error=max(errors),
        correct=all(error <= TOLERANCES[target.dtype.name] for error in errors),
    )


def winners_among(runs: Sequence[Sequence[Timing]]) -> list[Winner]:
    """Return the fastest device in each real type. A run holds the timings of one device in one type.

    Devices are compared by the geometric mean of their wall times, so that every workload counts equally.
    """
    winners = []
    for dtype in dict.fromkeys(run[0].dtype for run in runs):
        means = {
            run[0].device: statistics.geometric_mean(timing.wall for timing in run)
            for run in runs
            if run[0].dtype == dtype
        }
        best, *others = sorted(means, key=means.__getitem__)
        comparison = (others[0], means[others[0]] / means[best]) if others else (None, None)
        winners.append(Winner(dtype, best, *comparison))
    return winners


def tune(target: Target, workloads: Sequence[Workload], say: Callable[[str], None]) -> tuning.Tuning:
    """Tune one parameter at a time, and store the result. A value is kept if it is correct and clearly faster."""
    key = target.device, target.real, target.profile
    best = tuning.default(*key)
    try:
        for name, values in tuning.trials(*key).items():
            affected = [workload for workload in workloads if _depends_on(workload, name)]
            costs = {value: _cost(target, replace(best, **{name: value}), affected) for value in values}
            shown = ", ".join(f"{value}: {cost * 1e3:.3g} ms" for value, cost in costs.items())
            say(f"{target.device}, {target.dtype.name}: {name} {shown}")
            fastest = min(costs, key=costs.__getitem__)
            if costs[fastest] < _CLEARLY_FASTER * costs[getattr(best, name)]:
                best = replace(best, **{name: fastest})
    finally:
        target.tuning = best
    say(f"stored {best} in {tuning.store(*key, best)}")
    return best


def _depends_on(workload: Workload, name: str) -> bool:
    """Return whether the tuning parameter `name` affects a workload.

    The width affects all workloads, the number of partitions affects chains, and the work-group size affects the rest.
    """
    return name == "width" or workload.chain == (name == "chain_items")


def _cost(target: Target, values: tuning.Tuning, workloads: Sequence[Workload]) -> float:
    """Return the geometric mean of the wall times with these tuning values; infinity if a run fails or is wrong."""
    target.tuning = values
    try:
        timings = [measure(target, workload) for workload in workloads]
    except DeviceError:
        return math.inf
    if not all(timing.correct for timing in timings):
        return math.inf
    return statistics.geometric_mean(timing.wall for timing in timings)


def _clocked(workload: Workload) -> tuple[float, float]:
    start = time.perf_counter()
    result = workload.run()
    return time.perf_counter() - start, workload.error(result)


def _seconds(timeline: Timeline, kind: str) -> float:
    return sum(event.end - event.start for event in timeline.events if event.kind == kind)
