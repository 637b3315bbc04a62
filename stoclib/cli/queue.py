"""`stoclib queue`: replay a trace, or solve the queue of a saved model."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..fitting.messages import warn
from ..io.data_table import Column
from ..io.saving import encoded, is_saved, load
from ..phase_type.distribution import PhaseType
from ..plotting import plot, plot_replay
from ..queues.queue import Queue
from ..queues.replay import replay
from . import devices, summary
from .families import naming_lines, read
from .outputs import check_outputs, save_picture

_LEVELS = {"wait_median": 0.5, "wait_p90": 0.9, "wait_p99": 0.99, "wait_p999": 0.999}
_NAMES = {
    "chance_to_wait": "chance to wait",
    "mean_wait": "mean wait",
    "wait_median": "median wait",
    "wait_p90": "90% wait at most",
    "wait_p99": "99% wait at most",
    "wait_p999": "99.9% at most",
    "mean_length": "mean length",
}


def run(arguments: Namespace) -> int:
    """Print the load, the waits and the loss."""
    check_outputs(arguments.file, None, arguments.plot)
    scale = arrays.positive_number(arguments.service_scale, "--service-scale")
    if arguments.service is not None:
        arguments.service = scale * arrays.positive_number(arguments.service, "--service")
    elif arguments.exponential:
        raise ValueError("--exponential goes with --service, which is then the mean")
    report, draw = _of_model(arguments) if is_saved(arguments.file) else _of_trace(arguments)

    report = {"servers": arguments.servers, "capacity": arguments.capacity, **report}
    if arguments.json:
        print(json.dumps(encoded(report)))
    else:
        print(summary.table([_row(name, value) for name, value in report.items() if value is not None]))
    if arguments.plot:
        save_picture(draw(), arguments.plot)
    return 0


def _row(name: str, value: float) -> summary.Row:
    return _NAMES.get(name, name), str(value) if isinstance(value, int) else f"{value:.6g}"


def _service(arguments: Namespace) -> Any:
    return PhaseType([1], [[-1 / arguments.service]]) if arguments.exponential else arguments.service


def _of_model(arguments: Namespace) -> tuple[dict[str, Any], Any]:
    """Solve the queue of a saved model. Return the report, and a function that draws the figure."""
    if arguments.service is None:
        raise ValueError(f"{arguments.file} is a saved model, which has no columns: give --service")
    saved = load(arguments.file)
    for message in getattr(saved, "warnings", ()):
        warn("saved-warning", f"of the saved fit: {message}")
    queue = Queue(getattr(saved, "model", saved), _service(arguments), arguments.servers, arguments.capacity)
    report = {
        "load": queue.load,
        "loss": queue.loss(),
        "chance_to_wait": queue.wait_sf(0.0),
        "mean_wait": queue.mean_wait(),
        **dict(zip(_LEVELS, queue.wait_ppf(list(_LEVELS.values())), strict=True)),
        "mean_length": queue.mean_length(),
    }
    return report, lambda: plot(queue)


def _of_trace(arguments: Namespace) -> tuple[dict[str, Any], Any]:
    """Replay a trace into the queue. Return the report, and a function that draws the figure."""
    with naming_lines(arguments), devices.chosen(arguments):
        _, gaps, extra_columns = read(arguments, Column(), service=Column(arguments.service_column))
        if not gaps.any():
            raise ValueError("no time passes in the trace")
        if extra_columns:
            arrays.non_negative(extra_columns["service"], "service")
            services = extra_columns["service"] * arguments.service_scale
        elif arguments.exponential:
            services = _service(arguments).rvs(gaps.size, arrays.independent_generator(arguments.seed))
        else:
            services = np.full(gaps.size, arguments.service)
        waits = replay(gaps, services, servers=arguments.servers, capacity=arguments.capacity)

    is_admitted = ~np.isnan(waits)
    admitted = waits[is_admitted]
    load = services.sum() / gaps.sum() / arguments.servers
    if load >= 1 and arguments.capacity is None:
        warn("unstable-queue", f"the load is {load:.3g}, so the queue is unstable: a longer trace would wait longer")
    departures = np.cumsum(gaps)[is_admitted] + admitted + services[is_admitted]
    report = {
        "arrivals": gaps.size,
        "load": load,
        "loss": 1 - is_admitted.mean(),
        "chance_to_wait": (admitted > 0).mean(),
        "mean_wait": admitted.mean(),
        **dict(zip(_LEVELS, np.quantile(admitted, list(_LEVELS.values())), strict=True)),
        "mean_length": (admitted + services[is_admitted]).sum() / max(departures.max(), gaps.sum()),
    }
    return report, lambda: plot_replay(gaps, waits)
