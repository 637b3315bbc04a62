"""The experiment of Brazenas, Horvath and Telek: every variant's time and memory, by branches and partitions."""

import numpy as np
from matplotlib.figure import Figure

import stoclib
from stoclib import runtime
from stoclib.arrivals.variants import METHODS

from .erchmm import PAPER
from .harness import iteration, save


def measure(x, branches, partitions):
    """Return each method's nanoseconds and bytes of device memory per sample."""
    orders = np.resize(PAPER.orders, branches)
    start = stoclib.ERCHMM(orders, orders * np.geomspace(0.3, 3, branches), 0.3 * np.eye(branches) + 0.7 / branches)
    found, logliks = {}, []
    for method in (*METHODS, "auto"):
        before = runtime.target().allocated
        stoclib.fit_erchmm(x, start=start, method=method, partitions=partitions, max_iter=0)
        memory = runtime.target().allocated - before - x.nbytes  # the trace is shown to the device once, and not kept
        seconds, fit = iteration(stoclib.fit_erchmm, x, start=start, method=method, partitions=partitions, count=4)
        found[method], logliks = (1e9 * seconds / x.size, memory / x.size), [*logliks, fit.loglik]
    assert np.ptp(logliks) < 1e-10 * abs(logliks[0])
    return found


def main():
    x, figure = PAPER.rvs(500_000, rng=0), Figure(figsize=(9, 6.2), layout="constrained")
    sweeps = {
        "branches (256 partitions)": {n: measure(x, n, 256) for n in (2, 3, 5, 8)},
        "partitions (5 branches)": {n: measure(x, 5, n) for n in (16, 128, 1024, 8192)},
    }
    for column, (label, sweep) in zip(figure.subplots(2, 2, sharey="row").T, sweeps.items(), strict=True):
        for k, (axes, quantity) in enumerate(
            zip(column, ("ns per sample and iteration", "bytes per sample"), strict=True)
        ):
            for method in (*METHODS, "auto"):
                axes.plot(list(sweep), [found[method][k] for found in sweep.values()], marker="o", label=method)
            axes.set(
                xscale="log", yscale="log", xlabel=label, ylabel=quantity, xticks=list(sweep), xticklabels=list(sweep)
            )
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    save(figure, "variants")
