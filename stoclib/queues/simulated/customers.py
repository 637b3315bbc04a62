"""Draw the customers of a simulation, block by block: the host half of `cl/queues/customers.cl`."""

from typing import Any

import numpy as np

from ..._arrays import Floats, random_key
from ...runtime import Buffer, Target, plan
from ..durations import Durations
from ..sources import CountTrace, GapTrace, Modulated, Renewal, Source

_THRESHOLD_SCALE = 2.0**63
_DRAW_NANOSECONDS = 6.0
_JUMP_NANOSECONDS = 14.0  # of a chain; an arrival of counts costs as much


class Drawer:
    """One kernel that fills an array of times, (run, customer), with its arguments. It continues where it stopped."""

    def __init__(self, device: Target, runs: int, kernel: str, is_serial: bool = False, **arguments: Any) -> None:
        self._device = device
        self._runs = runs
        self._kernel = device.kernel("queues/customers", kernel)
        self._is_serial = is_serial
        self._arguments = arguments

    def fill(self, times: Buffer, first: int, each: int) -> None:
        """Queue the times of `each` customers of every run, from the customer `first` on."""
        device = self._device
        grid = plan.tasks(device, self._runs) if self._is_serial else plan.elements(device, each, self._runs)
        arguments = dict(self._arguments)
        if "trace" in arguments:
            arguments["first"] = first % arguments["size"]
        elif "thresholds" not in arguments:  # a chain counts its jumps instead
            arguments["first"] = first
        self._kernel.launch(grid, runs=self._runs, each=each, times=times, **arguments)


def of_durations(device: Target, runs: int, times: Durations, rng: np.random.Generator) -> Drawer:
    """Return the drawer of times that are not constant."""
    key = random_key(rng)
    if times.is_paired:
        assert times.array is not None
        return _of_a_trace(device, runs, times.array, times.name)
    if times.pool is not None:
        pool = device.upload(times.pool, name=times.name)
        return Drawer(device, runs, "draw_from_pool", key=key, size=times.pool.size, pool=pool)
    table = np.minimum(times.table, float(np.finfo(device.dtype).max) / 4)  # a very heavy tail may overflow
    return Drawer(device, runs, "draw_by_quantiles", key=key, quantiles=device.upload(table, name=times.name))


def of_gaps(device: Target, runs: int, source: Source, rng: np.random.Generator) -> Drawer:
    """Return the drawer of the gaps between arrivals."""
    if isinstance(source, Renewal):
        return of_durations(device, runs, source.gaps, rng)
    if isinstance(source, GapTrace):
        return _of_a_trace(device, runs, source.gaps, "gaps")
    if isinstance(source, CountTrace):
        return _of_counts(device, runs, source, rng)
    assert isinstance(source, Modulated)
    return _of_a_chain(device, runs, source, rng)


def cost(source: Source, *times: Durations) -> plan.Cost:
    """Return the cost of drawing one customer's gap and other `times`."""
    nanoseconds = _DRAW_NANOSECONDS * sum(each.is_random for each in times)
    if isinstance(source, Modulated):
        jumps = source.jumps_per_arrival
        return plan.Cost(nanoseconds + _JUMP_NANOSECONDS * jumps, loops=32 * jumps + 4)
    gap = _JUMP_NANOSECONDS if isinstance(source, CountTrace) else _DRAW_NANOSECONDS
    return plan.Cost(nanoseconds + gap, loops=4)


def _of_a_trace(device: Target, runs: int, values: Floats, name: str) -> Drawer:
    return Drawer(device, runs, "repeat_trace", size=values.size, trace=device.upload(values, name=name))


def _of_counts(device: Target, runs: int, source: CountTrace, rng: np.random.Generator) -> Drawer:
    occupied = np.flatnonzero(source.counts)
    idle_before = (np.diff(occupied, prepend=-1) - 1) * source.width
    return Drawer(
        device,
        runs,
        "spread_counts",
        is_serial=True,
        key=random_key(rng),
        intervals=occupied.size,
        width=source.width,
        counts=device.upload(source.counts[occupied], np.int32, "counts"),
        idle_before=device.upload(idle_before, name="idle times"),
        progress=device.upload(np.tile([-1, 0], runs), np.int32, "progress"),
        time_left=device.upload(np.zeros(runs), name="progress"),
    )


def _of_a_chain(device: Target, runs: int, source: Modulated, rng: np.random.Generator) -> Drawer:
    """Return the drawer of a Markov arrival process. Each run starts in a state from the stationary distribution."""
    states = source.shares.size
    rates = np.concatenate(list(source.rates), axis=1)  # (state, batch size and target state)
    possible = int(np.count_nonzero(rates, axis=1).max())
    columns = 1 << (possible - 1).bit_length()
    padded = np.pad(rates, ((0, 0), (0, columns)))
    jumps = np.argsort(-padded, axis=1, kind="stable")[:, :columns]  # those of rate 0 come last, and are never drawn
    cumulative = np.cumsum(np.take_along_axis(padded, jumps, axis=1), axis=1)
    leaving = cumulative[:, -1]
    batches, targets = np.divmod(jumps, states)

    key = random_key(rng)
    progress = np.zeros((runs, 3), np.uint64)
    progress[:, 0] = rng.choice(states, runs, p=source.shares)
    return Drawer(
        device,
        runs,
        "walk_chain",
        is_serial=True,
        key=key,
        columns=columns,
        thresholds=device.upload(cumulative / leaving[:, None] * _THRESHOLD_SCALE, np.uint64, "thresholds"),
        targets=device.upload(targets, np.int32, "targets"),
        batches=device.upload(batches, np.int32, "batches"),
        mean_sojourns=device.upload(1 / leaving, name="sojourns"),
        progress=device.upload(progress, np.uint64, "progress"),
    )
