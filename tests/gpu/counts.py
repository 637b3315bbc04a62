"""Count what the host asks of a pretended GPU of 108 units, and print it as JSON, with the programs built.

Usage: python -m tests.gpu.counts CASE SIZE DTYPE [dry]

A CPU takes minutes to imitate the largest cases. So with "dry", no kernel of a pass runs, and every sum is zero: what
is launched, allocated and read is the same. Both routes are then taken in turn, the guessing one and the exact one.
"""

import json
import sys
from contextlib import contextmanager

import numpy as np

import stoclib
from stoclib import runtime
from stoclib.comparison.checking import verdict_on
from stoclib.comparison.tour import STEPS
from stoclib.hmm import passes
from stoclib.runtime.building import Compiler
from stoclib.runtime.driver import opencl
from tests.gpu.cases import CHAINS
from tests.support import steps

cl = opencl()  # first, as it finds Intel's runtime
from tests.gpu import pretend  # noqa: E402

ITERATIONS = 2
LAUNCHES = []  # the name and the arguments of each
SOURCES = []  # the text of every program, whether it is compiled or comes from the cache


def gaps(size):
    return np.random.default_rng(0).exponential(size=size) ** 1.2


def watch_launches():
    launch = runtime.Kernel.launch

    def watched(kernel, grid, /, **arguments):
        LAUNCHES.append((kernel.name, {name: value for name, value in arguments.items() if isinstance(value, int)}))
        launch(kernel, grid, **arguments)

    runtime.Kernel.launch = watched


def watch_builds():
    build = Compiler.build
    Compiler.build = lambda compiler, source, *name: SOURCES.append(source) or build(compiler, source, *name)


def run_dry():
    def skipped(kernel, queue, size, *_, **__):
        pretend._launch(kernel, queue, size)
        return cl.enqueue_marker(queue)

    def take_the_other_route(route, with_margin):
        route.lookahead = 0 if route.lookahead else passes.Route().lookahead

    result = runtime.Sums.result
    cl.Kernel.__call__ = skipped
    runtime.Sums.result = lambda sums: np.zeros_like(result(sums))
    passes.Route.succeeded = take_the_other_route


def serial_run(name, arguments):
    """The most partitions, or what stands for them, that one work-item passes in a row."""
    if name in ("fold", "unfold"):
        return min(arguments["run"], arguments["count"])
    if name == "reduce":
        return min(arguments["run"], arguments["rows"])
    if name == "sweep":
        return -(-arguments["model_count"] * arguments["tiles"] // arguments["workers"])
    return 1


def chain(name, size):
    """Each iteration ends in a callback, so the counts between two are those of one iteration."""
    fitter, start = CHAINS[name]
    marks = []
    with pretend.counting() as seen:
        fit = fitter(
            gaps(size),
            start=start,
            callback=lambda _: marks.append((seen.bytes_read, seen.waits)),
            **steps(1 + ITERATIONS),
        )
    bytes_read, waits = np.diff(marks, axis=0).max(axis=0).tolist()
    return {
        "loglik": fit.loglik,
        "bytes read": bytes_read,
        "waits": waits,
        "allocated": seen.allocated,
        "partitions": min(arguments["partitions"] for name, arguments in LAUNCHES if name == "sweep"),
        "serial run": max(serial_run(*launch) for launch in LAUNCHES),
        "work-items": min(items for name, items in seen.launches if name == "sweep"),
    }


@contextmanager
def fewest_work_items(kernel, found):
    with pretend.counting() as seen:
        yield
    found["work-items"] = min(items for name, items in seen.launches if name == kernel)


def main(case, size, dtype, dry=False):
    watch_builds()
    stoclib.set_device(dtype=dtype)
    watch_launches()
    if dry:
        run_dry()
    found = {}
    if case in CHAINS:
        return chain(case, size)
    if case == "the tour":
        found["failures"] = [repr(verdict) for verdict in map(verdict_on, STEPS) if verdict.status != "ok"]
    elif case == "CF1(20)":
        with fewest_work_items("expect", found):
            found["loglik"] = stoclib.fit_phase_type(gaps(size), 20, max_iter=3).loglik
    else:
        with fewest_work_items("likelihood", found):
            found["loglik"] = stoclib.fit_stable(np.random.default_rng(0).standard_t(3, size)).loglik
    return found


if __name__ == "__main__":
    counted = main(sys.argv[1], int(sys.argv[2]), sys.argv[3], sys.argv[4:] == ["dry"])
    print(json.dumps({**counted, "sources": SOURCES}))
