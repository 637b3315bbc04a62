"""`stoclib queue`: the waits of a trace or of a saved model, and the servers that it needs."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from .. import _arrays as arrays
from ..fitting.messages import warn
from ..io.data_table import Column
from ..io.saving import encoded, is_saved, load, save
from ..phase_type.distribution import PhaseType
from ..plotting import plot, plot_replay
from ..queues.queue import Queue, UnstableQueue
from ..queues.replay import drawn_customers
from ..queues.replayed import Replayed
from ..queues.schedule import Schedule
from ..queues.sources import source_of
from ..queues.staffing import servers_needed, staffing
from ..queues.station import Station
from . import devices, summary
from .families import naming_lines, read, read_counts
from .outputs import check_outputs, save_picture

_LEVELS = {"wait_median": 0.5, "wait_p90": 0.9, "wait_p99": 0.99, "wait_p999": 0.999}
_NAMES = {
    "abandonment": "give up",
    "wait_median": "median wait",
    "wait_p90": "90% wait at most",
    "wait_p99": "99% wait at most",
    "wait_p999": "99.9% at most",
    "response_p99": "99% done within",
}
# Each of these options is refused without the other.
_GOES_WITH = {
    "exponential": "service",
    "lognormal": "service",
    "exponential_patience": "patience",
    "level": "wait",
    "cycle": "step",
    "step": "cycle",
    "save": "cycle",
}
_STEPS_IN_A_LINE = 12

Report = dict[str, Any]


class _Given(NamedTuple):
    """The arguments of a `Queue` that describe its customers."""

    arrivals: Any
    service: Any
    patience: Any


def run(arguments: Namespace) -> int:
    """Print the servers, the load, the waits and the loss."""
    check_outputs(arguments.file, arguments.save, arguments.plot)
    _check_options(arguments)
    is_model = is_saved(arguments.file)
    # An exact solution needs no device, so none is opened unless the user names one.
    with devices.chosen(arguments) if arguments.device or arguments.dtype else nullcontext():
        if is_model:
            given = _saved_model(arguments)
        else:
            with naming_lines(arguments):
                given = _read_trace(arguments)
        servers = _servers(arguments, given)
        if arguments.save:
            save(servers, arguments.save)
        measures, draw = (_of_model if is_model else _of_trace)(arguments, given, servers)

        report = {**_staff(servers), "capacity": arguments.capacity, **measures}
        print(json.dumps(encoded(report)) if arguments.json else summary.table(_rows(report)))
        if arguments.plot:
            save_picture(draw(), arguments.plot)
    return 0


def _check_options(arguments: Namespace) -> None:
    for option, needed in [*_GOES_WITH.items(), ("cycle", "level")]:
        value = getattr(arguments, option)
        if value is not None and value is not False and getattr(arguments, needed) is None:
            raise ValueError(f"--{option.replace('_', '-')} goes with --{needed}")
    if arguments.cycle is not None and arguments.capacity is not None:
        raise ValueError("--cycle cannot go with --capacity: find the schedule first, and then try it with --schedule")
    for option in ("service_scale", "service", "lognormal"):
        if getattr(arguments, option) is not None:
            arrays.positive_number(getattr(arguments, option), f"--{option.replace('_', '-')}")
    for option in ("wait", "patience"):
        if getattr(arguments, option) is not None:
            arrays.non_negative(np.asarray(getattr(arguments, option)), f"--{option}")


def _service(arguments: Namespace) -> Any:
    mean = arguments.service * arguments.service_scale
    if arguments.lognormal:
        from scipy.stats import lognorm

        return lognorm(arguments.lognormal, scale=mean * math.exp(-(arguments.lognormal**2) / 2))
    return _exponential(mean) if arguments.exponential else mean


def _patience(arguments: Namespace) -> Any:
    is_random = arguments.exponential_patience and arguments.patience
    return _exponential(arguments.patience) if is_random else arguments.patience


def _exponential(mean: float) -> PhaseType:
    return PhaseType([1], [[-1 / mean]])


def _saved_model(arguments: Namespace) -> _Given:
    if arguments.service is None or arguments.patience_column or arguments.counts:
        raise ValueError(f"{arguments.file} is a saved model, which has no columns: give --service, and no column")
    saved = load(arguments.file)
    for message in getattr(saved, "warnings", ()):
        warn("saved-warning", f"of the saved fit: {message}")
    return _Given(getattr(saved, "model", saved), _service(arguments), _patience(arguments))


def _read_trace(arguments: Namespace) -> _Given:
    if arguments.counts and (arguments.service_column or arguments.patience_column):
        raise ValueError("--counts has no row for each arrival: give --service and --patience in place of columns")
    if counted := read_counts(arguments):
        source_of(counted[1])  # checked here, so that an error names the file
        return _Given(counted[1], _service(arguments), _patience(arguments))
    columns = {"service": Column(arguments.service_column), "patience": Column(arguments.patience_column)}
    _, gaps, times = read(arguments, Column(), **columns)
    for name, values in {"x": gaps, **times}.items():
        arrays.non_negative(values, name)
    if not gaps.any():
        raise ValueError("no time passes in the trace")
    service = times["service"] * arguments.service_scale if "service" in times else _service(arguments)
    return _Given(gaps, service, times["patience"] if "patience" in times else _patience(arguments))


def _servers(arguments: Namespace, given: _Given) -> int | Schedule:
    """Return the servers that were given, or search for those that reach `--level`."""
    if arguments.schedule:
        schedule = load(arguments.schedule)
        if not isinstance(schedule, Schedule):
            raise ValueError(f"{arguments.schedule} holds a {type(schedule).__name__}, not a Schedule")
        return schedule
    if arguments.level is None:
        return 1 if arguments.servers is None else int(arguments.servers)
    if not 0 <= arguments.level < 1:
        raise ValueError(f"--level must be at least 0 and below 1, as in 0.8, not {arguments.level:g}")
    question = given.arrivals, given.service, arguments.wait, arguments.level
    keywords = {"patience": given.patience, "rng": arguments.seed}
    if arguments.cycle is None:
        return servers_needed(*question, capacity=arguments.capacity, **keywords)
    return staffing(*question, cycle=arguments.cycle, step=arguments.step, **keywords)


def _queue(arguments: Namespace, given: _Given, servers: int | Schedule) -> Queue:
    return Queue(
        given.arrivals, given.service, servers, arguments.capacity, patience=given.patience, rng=arguments.seed
    )


def _of_model(arguments: Namespace, given: _Given, servers: int | Schedule) -> tuple[Report, Callable[[], Any]]:
    """Solve the queue of a saved model. Return its measures, and a function that draws the figure."""
    queue = _queue(arguments, given, servers)
    asking = {"return_error": True}
    pairs = {
        "loss": queue.loss(**asking),
        "abandonment": None if given.patience is None else queue.abandonment(**asking),
        "service_level": None if arguments.wait is None else queue.service_level(arguments.wait, **asking),
        "chance_to_wait": queue.wait_sf(0.0, **asking),
        "mean_wait": queue.mean_wait(**asking),
        **{name: queue.wait_ppf(level, **asking) for name, level in _LEVELS.items()},
        "mean_response": queue.mean_response(**asking),
        "response_p99": queue.response_ppf(0.99, **asking),
        "mean_length": queue.mean_length(**asking),
    }
    values = {name: pair and pair[0] for name, pair in pairs.items()}
    errors = {name: pair[1] for name, pair in pairs.items() if pair}
    report = {"method": queue.method, "load": queue.load, **values, "errors": errors}
    return report, lambda: plot(queue, wait=arguments.wait)


def _of_trace(arguments: Namespace, given: _Given, servers: int | Schedule) -> tuple[Report, Callable[[], Any]]:
    """Replay a trace once. Return its measures, and a function that draws the figure."""
    station = Station.of(servers, arguments.capacity)
    customers = drawn_customers(*given, arguments.seed)
    replayed = Replayed(customers, station)
    gaps = customers.gaps
    is_random = arguments.counts or arguments.exponential or arguments.lognormal or arguments.exponential_patience
    load = np.mean(customers.services) / gaps.mean() / station.levels.mean()
    if station.is_scheduled:
        _queue(arguments, given, servers)  # it warns if the schedule cannot keep up
    elif load >= 1 and arguments.capacity is None and given.patience is None:
        warn("unstable-queue", f"the load is {load:.3g}, so the queue is unstable: a longer trace would wait longer")
    report = {
        "method": "one replay, which depends on --seed" if is_random else "replay",
        "arrivals": gaps.size,
        "load": load,
        "loss": replayed.mean("loss").value,
        "abandonment": None if given.patience is None else replayed.mean("abandonment").value,
        "service_level": None if arguments.wait is None else replayed.service_level(arguments.wait).value,
        "chance_to_wait": replayed.sf("wait", np.zeros(())).value,
        "mean_wait": replayed.mean("mean_wait").value,
        **dict(zip(_LEVELS, replayed.isf("wait", 1 - np.array([*_LEVELS.values()])).value, strict=True)),
        "mean_response": replayed.mean("mean_response").value,
        "response_p99": replayed.isf("response", np.array(0.01)).value,
        "mean_length": replayed.stays.sum() / (np.cumsum(gaps) + replayed.stays).max(),  # until the last has left
    }

    def draw() -> Any:
        is_asked = arguments.wait is not None or isinstance(servers, Schedule)
        try:
            return plot_replay(
                gaps, replayed.waits, _queue(arguments, given, servers) if is_asked else None, arguments.wait
            )
        except UnstableQueue:  # it has no service level to draw
            return plot_replay(gaps, replayed.waits)

    return report, draw


def _staff(servers: int | Schedule) -> Report:
    if isinstance(servers, Schedule):
        return {"servers": servers.servers.tolist(), "step": servers.step, "mean_servers": servers.servers.mean()}
    return {"servers": servers}


def _rows(report: Report) -> list[summary.Row]:
    errors = report.get("errors", {}) if report.get("method") == "simulation" else {}
    rows = []
    for name, value in report.items():
        if value is not None and name != "errors":
            rows.append((_NAMES.get(name, name.replace("_", " ")), _text(value, errors.get(name))))
    return rows


def _text(value: Any, error: float | None) -> str:
    if isinstance(value, list):
        lines = (value[start : start + _STEPS_IN_A_LINE] for start in range(0, len(value), _STEPS_IN_A_LINE))
        return "\n".join(" ".join(f"{number:{len(str(max(value)))}}" for number in line) for line in lines)
    if isinstance(value, int | str):
        return str(value)
    return f"{value:.4g} +- {error:.2g}" if error else f"{value:.6g}"
