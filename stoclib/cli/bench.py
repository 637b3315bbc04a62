"""`stoclib bench`: time and check the main kernels on each device."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict, replace
from itertools import groupby, product
from typing import Any

import numpy as np

from .._extras import optional
from ..comparison.partition_sweep import METHODS, IterationTime, sweep_partitions
from ..comparison.timing import Timing, Winner, measure, tune, winners_among
from ..comparison.workloads import workloads
from ..io.saving import encoded
from ..runtime import devices, discovery, target, use_device
from ..runtime.timeline import distinct_names
from .outputs import check_outputs, save_picture

_GROUP_HEIGHT = 0.8  # of one workload's bars together; the rest is the gap to the next workload


def run(arguments: Namespace) -> int:
    """Time every workload on each device and type, and name the fastest. A wrong result makes the exit status 1."""
    check_outputs(None, None, arguments.plot)
    chosen = discovery.resolve(discovery.parse(arguments.device)) if arguments.device else devices()
    if not chosen:
        raise discovery.no_device()
    names = distinct_names(device._tag for device in chosen)
    dtypes = [arguments.dtype] if arguments.dtype else ["float64", "float32"]
    runs: list[list[Timing]] = []  # for each device and type
    iterations: list[IterationTime] = []
    for device, dtype in product(dict.fromkeys(chosen), dtypes):
        if dtype == "float64" and not device.supports_float64 and not (arguments.device and arguments.dtype):
            continue
        name = names[device._tag]
        with use_device(device, dtype=dtype):
            if arguments.tune:
                tune(target(), workloads(), lambda line: print(line, file=sys.stderr))
            runs.append([replace(measure(target(), workload), device=name) for workload in workloads()])
            swept = sweep_partitions(target(), name)
        iterations += swept
        if not arguments.json:
            print(table(runs[-1]), sweep_table(swept), sep="\n", flush=True)

    timings = [timing for run in runs for timing in run]
    wrong = {(each.device, each.dtype) for each in timings if not each.correct}
    wrong |= {(each.device, each.dtype) for each in iterations if not each.correct}
    winners = winners_among([run for run in runs if (run[0].device, run[0].dtype) not in wrong])
    if arguments.json:
        report: dict[str, list[Any]] = {"results": timings, "partitions": iterations, "winners": winners}
        print(json.dumps({key: [encoded(asdict(row)) for row in rows] for key, rows in report.items()}, indent=1))
    else:
        print("\n".join(map(_announcement, winners)) or "No device gave only right results.")
    if arguments.plot:
        chart(timings, arguments.plot)
    return int(bool(wrong))


def table(timings: list[Timing]) -> str:
    """Return the timings of one device and real type, as a text table."""
    lines = [
        f"{timings[0].device}, {timings[0].dtype}",
        f"{'':20}{'build s':>9}{'transfer ms':>13}{'kernel ms':>11}{'call ms':>10}{'million/s':>11}{'error':>10}",
    ]
    for timing in timings:
        transfer, kernel, call = np.multiply([timing.transfer, timing.kernel, timing.wall], 1e3)  # milliseconds
        times = f"{timing.build:9.2f}{transfer:13.2f}{kernel:11.2f}{call:10.2f}"
        speed = timing.items / timing.wall / 1e6
        verdict = "ok" if timing.correct else "WRONG"
        lines.append(f"{timing.name:20}{times}{speed:11.3g}{timing.error:10.1e}  {verdict}")
    return "\n".join(lines) + "\n"


def sweep_table(iterations: list[IterationTime]) -> str:
    """Return the sweep of one device and real type, with a row for each number of partitions."""
    lines = [
        f"ms for an EM iteration of an ER-CHMM, on {iterations[0].samples:,} samples",
        f"{'partitions':>10}" + "".join(f"{method:>10}" for method in METHODS),
    ]
    for partitions, row in groupby(iterations, lambda iteration: iteration.partitions):
        lines.append(f"{partitions:10}" + "".join(f"{_cell(iteration):>10}" for iteration in row))
    return "\n".join(lines) + "\n"


def chart(timings: list[Timing], path: str) -> None:
    """Draw items per second, a group of bars for each workload."""
    runs = [(label, list(group)) for label, group in groupby(timings, lambda each: f"{each.device}, {each.dtype}")]
    names = [timing.name for timing in runs[0][1]]
    places = np.arange(len(names))
    height = _GROUP_HEIGHT / len(runs)

    figure = optional("matplotlib.figure", "plotting").Figure(figsize=(8, 5.5), dpi=100, layout="constrained")
    axes = figure.add_subplot()
    for index, (label, group) in enumerate(runs):
        speeds = [timing.items / timing.wall for timing in group]
        axes.barh(places - _GROUP_HEIGHT / 2 + (index + 0.5) * height, speeds, height, label=label)
    axes.set(xscale="log", xlabel="items per second, whole call", yticks=places, yticklabels=names)
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=1, frameon=False)
    save_picture(figure, path)


def _announcement(best: Winner) -> str:
    comparison = ""
    if best.runner_up:
        comparison = f", {best.lead:.2f} times as fast as {best.runner_up}"
    return f"Fastest in {best.dtype}: {best.device}{comparison}"


def _cell(iteration: IterationTime) -> str:
    if iteration.seconds is None:
        return "failed"
    return f"{iteration.seconds * 1e3:.2f}" if iteration.correct else "WRONG"
