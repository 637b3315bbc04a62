"""One number, a few hundred, a million, and a cold start: each against the last release in the same run."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from tests.support import ROOT

from . import size_calls
from .harness import allowed, bellcore, duration, publish, runtimes, table
from .release import ask, environment, extract, worker

TURNS = 7
COLD_TURNS = 3


def warm(old, new, name, goal):
    turns = np.array([[ask(old, name), ask(new, name)] for _ in range(TURNS if goal < 0.03 else 3)])
    (then, now), (expected, found) = turns[1:, :, 0].min(axis=0), turns[-1, :, 1]
    is_fit = name in size_calls.FITS
    assert found >= expected - 1e-4 if is_fit else np.isclose(found, expected, rtol=1e-9), (name, found, expected)
    return f"{duration(now)}, **{then / now:.3g}×**"


def started(root, device, name, cache):
    """The seconds from before `import stoclib` to the result."""
    variables = {**environment(root, device), "XDG_CACHE_HOME": cache, "POCL_CACHE_DIR": f"{cache}/pocl"}
    variables["PYTHONPYCACHEPREFIX"] = os.path.join(os.path.dirname(cache), "bytecode")  # as after an installation
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-P", size_calls.__file__, name]
    return json.loads(subprocess.run(command, env=variables, cwd=root, capture_output=True, check=True).stdout)


def cold(release, device, name):
    """Return the cells of a first process and of a second."""
    turns = []
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(COLD_TURNS):
            caches = {root: f"{folder}/{turn}{root == ROOT}" for root in (release, ROOT)}
            turns.append([[started(root, device, name, cache) for root, cache in caches.items()] for _ in range(2)])
    assert turns[0][0][1][1] >= turns[0][0][0][1] - 1e-4
    return [f"{duration(now)}, **{then / now:.3g}×**" for then, now in np.min(turns, axis=0)[..., 0]]


def main():
    bellcore()
    rows = {name: [duration(allowed(goal))] for name, (goal, *_) in size_calls.WARM.items()}
    with tempfile.TemporaryDirectory() as release:
        extract(release)
        for device in runtimes().values():
            with worker(release, device, size_calls) as old, worker(ROOT, device, size_calls) as new:
                for name, (goal, *_) in size_calls.WARM.items():
                    rows[name].append(warm(old, new, name, goal))
                    print(name, rows[name], flush=True)
            for name in size_calls.COLD:
                first, second = cold(release, device, name)
                rows.setdefault(f"{name}, with an empty cache", ["2×"]).append(first)
                goal = duration(allowed(0.7)) if name.startswith("MAP") else ""
                rows.setdefault(f"{name}, in a second process", [goal]).append(second)
                print(name, first, second, flush=True)
    publish(
        "benchmarks.md", "sizes", table(["call", "goal", *runtimes()], [[name, *own] for name, own in rows.items()])
    )
