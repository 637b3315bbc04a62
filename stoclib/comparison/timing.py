"""Time workloads on a target, and search for the tuning values that make them fastest."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..runtime import DeviceError, Target, tuning, using
from .workloads import Workload

TOLERANCES = {"float64": 1e-10, "float32": 1e-3}


@dataclass(frozen=True)
class Timing:
    """Seconds: `build` once, and the others for each warm call. `wall` includes the host's share."""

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


def _clocked(workload: Workload) -> tuple[float, float]:
    start = time.perf_counter()
    result = workload.run()
    return time.perf_counter() - start, workload.error(result)


def measure(target: Target, workload: Workload) -> Timing:
    """Time one workload. Some runtimes finish building at the first launch, which counts as building."""
    with using((target,)):
        cold, warm = defaultdict[str, float](float), defaultdict[str, float](float)
        try:
            target.seconds = cold
            workload.run()
            target.seconds = warm
            workload.run()
        finally:
            target.seconds = None
        walls, errors = zip(*(_clocked(workload) for _ in range(3)), strict=True)
    build, error = cold["build"] + max(cold["kernel"] - warm["kernel"], 0.0), max(errors)
    correct = all(each <= TOLERANCES[target.dtype.name] for each in errors)
    return Timing(
        str(target.device),
        target.dtype.name,
        workload.name,
        workload.items,
        build,
        warm["transfer"],
        warm["kernel"],
        min(walls),
        error,
        correct,
    )


def tune(target: Target, workloads: Sequence[Workload], say: Callable[[str], None]) -> tuning.Tuning:
    """Try one value at a time, keep it if it is correct and clearly faster, and store the winners."""
    best = tuning.default(target.device, target.real, target.profile)
    trials = {
        "width": [w for w in tuning.WIDTHS if best.width / 2 <= w <= 2 * best.width],
        "group": [1, 8, 32] if target.profile == "cpu" else [32, 64, 128, 256],
        "chain_items": [max(best.chain_items // 2, 1), best.chain_items, 2 * best.chain_items, 4 * best.chain_items],
    }

    def cost(values: tuning.Tuning, chosen: Sequence[Workload]) -> float:
        target.tuning = values
        try:
            timings = [measure(target, workload) for workload in chosen]
        except DeviceError:
            return math.inf
        return (
            math.exp(sum(math.log(t.wall) for t in timings) / len(timings))
            if all(t.correct for t in timings)
            else math.inf
        )

    try:
        for name, values in trials.items():
            chosen = [w for w in workloads if name == "width" or w.chain == (name == "chain_items")]
            costs = {value: cost(replace(best, **{name: value}), chosen) for value in values}
            say(
                f"{target.device}, {target.dtype.name}: {name} "
                + ", ".join(f"{v}: {1e3 * c:.3g} ms" for v, c in costs.items())
            )
            if min(costs.values()) < 0.95 * costs[getattr(best, name)]:
                best = replace(best, **{name: min(costs, key=costs.__getitem__)})
    finally:
        target.tuning = best
    say(f"stored {best} in {tuning.store(target.device, target.real, target.profile, best)}")
    return best
