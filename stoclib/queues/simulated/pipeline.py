"""Independent runs of a queue on the device. Each block of customers goes through three kernels:

    draw (`customers.cl`)  ->  gaps, services, patiences  ->  serve (`servers.cl`)  ->  waits  ->  tally (`tallies.cl`)

Only the tally's tables come back to the host.
"""

from typing import Any

import numpy as np

from ... import _limits
from ..._arrays import Floats
from ...runtime import plan, target
from .. import serving
from ..demand import Demand
from ..sources import GapTrace
from ..station import Station
from . import customers
from .tallies import Tally


def cost(demand: Demand, station: Station, tally: Tally) -> plan.Cost:
    """Return the cost of one customer."""
    drawing = customers.cost(demand.source, demand.service, demand.patience)
    serve = serving.cost(station)
    nanoseconds = drawing.nanoseconds + serve.nanoseconds + tally.nanoseconds
    return plan.Cost(nanoseconds, serve.reals, max(drawing.loops, 3 * serve.loops))


class Pipeline:
    """Runs that start empty. Those of another `batch` are independent. A run of a trace repeats it from empty."""

    def __init__(self, demand: Demand, station: Station, tally: Tally, runs: int, batch: int = 0) -> None:
        device = self._device = target()
        self._demand = demand
        self._tally = tally
        self._runs = runs
        self._served = 0
        self._plan = plan.blocks(device, runs, cost(demand, station, tally), "this queue")
        _check_range(demand, device.dtype)

        gaps_rng, service_rng, patience_rng, phase_rng = np.random.default_rng([demand.seed, batch]).spawn(4)
        self._drawers = {"gaps": customers.of_gaps(device, runs, demand.source, gaps_rng)}
        for name, times, rng in ("services", demand.service, service_rng), ("patiences", demand.patience, patience_rng):
            if times.constant is None:
                self._drawers[name] = customers.of_durations(device, runs, times, rng)

        # A model's runs start at random times of the schedule's cycle, so that no part of it is favoured.
        phases = phase_rng.random(runs) * station.cycle
        states = np.tile(serving.empty_state(station), (runs, 1))
        states[:, serving.HEADER.column("period_end")] = -phases
        gaps = demand.source.gaps if isinstance(demand.source, GapTrace) else None
        self._constants: dict[str, Any] = {
            "services": None,
            "service": demand.service.constant or 0.0,
            "patiences": None,
            "patience": demand.patience.constant or 0.0,
            "tolerance": serving.tolerance(device, station, demand.service.mean, gaps),
        }
        self._station = serving.arguments(device, station, demand.service.mean)
        self._station.update(partitions=None, found=None, left=device.upload(states, name="states"))
        self._lasting = tally.lasting_arguments(device, phases)

    def advance(self, count: int) -> Floats:
        """Serve `count` more customers in each run, and return their tally, as (run, column)."""
        device = self._device
        serve = device.kernel("queues/servers", "serve")
        add_to_tally = device.kernel("queues/tallies", self._tally.kernel)
        longest = min(self._plan.length, count)
        times = {name: device.empty(self._runs * longest) for name in self._drawers}
        waits = device.empty(self._runs * longest)
        tables = self._tally.zeros(device, self._runs)
        grid = self._plan.grid(device, self._runs)

        end = self._served + count
        while self._served < end:
            each = min(longest, end - self._served)
            for name, drawer in self._drawers.items():
                drawer.fill(times[name], self._served, each)
            block = {**self._constants, **times, **self._restarts()}
            serve.launch(
                grid,
                jobs=self._runs,
                each=each,
                last=each,
                count=self._runs * each,
                waits=waits,
                **block,
                **self._station,
            )
            read = {name: block[name] for name in self._tally.reads}
            tally_grid = plan.tasks(device, self._runs)
            add_to_tally.launch(tally_grid, runs=self._runs, each=each, waits=waits, **read, **self._lasting, **tables)
            self._served += each
        return self._tally.download(device, self._runs, tables)

    def _restarts(self) -> dict[str, int]:
        """Return where in the next block a trace begins again."""
        size = self._demand.source.size
        return {"restart": -self._served % size, "trace_length": size} if size else serving.NO_RESTART


def _check_range(demand: Demand, dtype: np.dtype[Any]) -> None:
    """Refuse times whose sums, or whose rounding errors, the device's type cannot hold."""
    limits = np.finfo(dtype)
    for time in (demand.service.mean, 1 / demand.source.rate):
        if not float(limits.tiny) / float(limits.eps) ** 2 < time < float(limits.max) / _limits.QUEUE_ARRIVALS:
            raise ValueError(f"times of about {time:.3g} cannot be simulated in {dtype}: give them in another unit")
