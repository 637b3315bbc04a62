"""`stoclib bench`."""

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
from .fit import check_output, check_picture


def run(arguments: Namespace) -> int:
    """Time every workload on each device and type. A wrong result makes the exit status 1."""
    if arguments.plot:
        check_output(arguments.plot)
        check_picture(arguments.plot)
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
    """Return the timings of one device and type."""
    lines = [
        f"{timings[0].device}, {timings[0].dtype}",
        f"{'':20}{'build s':>9}{'transfer ms':>13}{'kernel ms':>11}{'call ms':>10}{'million/s':>11}{'error':>10}",
    ]
    for t in timings:
        times = f"{t.build:9.2f}{1e3 * t.transfer:13.2f}{1e3 * t.kernel:11.2f}{1e3 * t.wall:10.2f}"
        lines.append(
            f"{t.name:20}{times}{t.items / t.wall / 1e6:11.3g}{t.error:10.1e}  {'ok' if t.correct else 'WRONG'}"
        )
    return "\n".join(lines) + "\n"


def chart(timings: list[Timing], path: str) -> None:
    """Draw items per second, a group of bars for each workload."""
    groups = [(key, list(found)) for key, found in groupby(timings, lambda t: f"{t.device.split(',')[0]}, {t.dtype}")]
    figure = optional("matplotlib.figure", "plotting").Figure(figsize=(8, 5.5), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(groups[0][1]))
    for index, (label, found) in enumerate(groups):
        axes.barh(
            places + (index + 0.5) * 0.8 / len(groups) - 0.4,
            [t.items / t.wall for t in found],
            0.8 / len(groups),
            label=label,
        )
    axes.set(
        xscale="log", xlabel="items per second, whole call", yticks=places, yticklabels=[t.name for t in groups[0][1]]
    )
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)
