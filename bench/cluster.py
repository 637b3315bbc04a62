"""What one iteration on a Dask cluster sends and costs, counted at the sockets."""

import time

import dask.array
import numpy as np
import psutil
from distributed import Client, LocalCluster

import stoclib
from tests.support import assert_same_model, steps

from .erchmm import PAPER
from .harness import duration, publish, table


def main():
    rows = []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        for blocks, size in (4, 100_000), (4, 2_000_000), (16, 100_000):
            x, marks = PAPER.rvs(blocks * size, rng=0), []

            def mark(_, marks=marks):
                marks.append((time.perf_counter(), psutil.net_io_counters(pernic=True)["lo"].bytes_sent))

            fit = stoclib.fit_erchmm(dask.array.from_array(x, chunks=size), start=PAPER, callback=mark, **steps(12))
            assert_same_model(fit.model, stoclib.fit_erchmm(x, start=PAPER, **steps(12)).model, 1e-10)
            seconds, sent = np.median(np.diff(marks, axis=0), axis=0)
            rows.append(
                [blocks, f"{size:,}", duration(seconds), f"{sent / 1000:.0f} kB", f"{sent / blocks / 1000:.0f} kB"]
            )
    publish(
        "devices.md",
        "cluster",
        text := table(["blocks", "samples per block", "one iteration", "traffic", "per block"], rows),
    )
    print(text)
