"""This tree against a release: each in a process of its own, taking turns on the same calls."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack

import numpy as np

from tests.support import ROOT, SHARED

from . import release_calls
from .harness import bellcore, duration, runtimes, table

RELEASE = "931312e"  # the baseline of the speed-ups that bench.sizes and bench.uncertainty report
LAST_RELEASE = "5517174"
SECONDS_PER_CALL = 4
FEWEST_TURNS = 3  # the first builds the kernels


def extract(folder, release=RELEASE):
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def environment(root, device):
    variables = {"PYTHONPATH": str(root), "STOCLIB_DATA": str(SHARED), "STOCLIB_DEVICE": str(device)}
    return {**os.environ, **variables, "OPENBLAS_NUM_THREADS": "1"}


def worker(root, device, calls=release_calls):
    command = [sys.executable, "-P", calls.__file__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(root, device), cwd=root, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare(old, new, name):
    """Return the time now over the time then, and for a search the gain in log-likelihood."""
    turns, began = [], None
    while len(turns) < FEWEST_TURNS or time.perf_counter() - began < SECONDS_PER_CALL:
        turns.append([ask(old, name), ask(new, name)])
        began = began or time.perf_counter()
    (then, now), (expected, found) = np.min(turns, axis=0)[:, 0], np.array(turns[-1])[:, 1]
    cell = f"{duration(now)}, **{now / then:.2f}×**"
    if name in release_calls.EXACT:
        assert np.isclose(found, expected, rtol=1e-6 if "online" in name else 1e-9), (name, found, expected)
        return cell
    return f"{cell}, {found - expected:+.2g}" if abs(found - expected) > 1e-7 * abs(expected) else cell


def main(only="", release=LAST_RELEASE):
    bellcore()
    names = [name for name in release_calls.EXACT | release_calls.FITS if any(p in name for p in only.split("|"))]
    columns = []
    with tempfile.TemporaryDirectory() as folder:
        extract(folder, release)
        for device in runtimes().values():
            with ExitStack() as stack:
                old, new = (stack.enter_context(worker(root, device)) for root in (folder, ROOT))
                columns.append([])
                for name in names:
                    columns[-1].append(compare(old, new, name))
                    print(device.platform, name, columns[-1][-1], sep=" | ", flush=True)
    print(table(["call", *runtimes()], zip(names, *columns, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.release", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="parts of the names of the calls to time, joined by |")
    parser.add_argument("--release", default=LAST_RELEASE, help="the commit to compare with; by default %(default)s")
    main(**vars(parser.parse_args()))
