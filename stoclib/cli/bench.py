"""`stoclib bench`: time and check the main kernels on each device."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict
from itertools import groupby

import numpy as np

from .._extras import optional
from ..comparison.timing import Timing, measure, tune
from ..comparison.workloads import workloads
from ..io.saving import encoded
from ..runtime import devices, discovery, target, use_device
from .outputs import check_outputs, save_picture

_GROUP_HEIGHT = 0.8  # of one workload's bars together; the rest is the gap to the next workload


def run(arguments: Namespace) -> int:
    """Time every workload on each device and type. A wrong result makes the exit status 1."""
    check_outputs(None, None, arguments.plot)
    chosen = discovery.resolve(discovery.parse(arguments.device)) if arguments.device else devices()
    if not chosen:
        raise discovery.no_device()
    timings: list[Timing] = []
    for device in chosen:
        for dtype in [arguments.dtype] if arguments.dtype else ["float64", "float32"]:
            if dtype == "float64" and not device.supports_float64 and not (arguments.device and arguments.dtype):
                continue
            with use_device(device, dtype=dtype):
                if arguments.tune:
                    tune(target(), workloads(), lambda line: print(line, file=sys.stderr))
                found = [measure(target(), workload) for workload in workloads()]
            timings += found
            if not arguments.json:
                print(table(found), flush=True)
    if arguments.json:
        print(json.dumps({"results": [encoded(asdict(timing)) for timing in timings]}, indent=1))
    if arguments.plot:
        chart(timings, arguments.plot)
    return int(not all(timing.correct for timing in timings))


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


def chart(timings: list[Timing], path: str) -> None:
    """Draw items per second, a group of bars for each workload."""
    runs = [(label, list(group)) for label, group in groupby(timings, _platform_and_type)]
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
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save_picture(figure, path)


def _platform_and_type(timing: Timing) -> str:
    return f"{timing.device.split(',')[0]}, {timing.dtype}"
