"""The calls of `bench.sizes`. This runs as a script in either tree, so it uses only the released interface."""

import json
import os
import sys
import time
import warnings
from functools import cache

import numpy as np


@cache
def library():
    import stoclib

    return stoclib


@cache
def law():
    return library().Stable(1.5, 0.5)


@cache
def lives():
    return library().PhaseType.cf1([0.2, 0.3, 0.5], [1, 2, 3.0])


@cache
def variates():
    return law().rvs(1_000_000, rng=0)


@cache
def gaps(count):
    return np.loadtxt(os.path.join(os.environ["STOCLIB_DATA"], "bc_paug89_iat.txt.gz"), max_rows=count)


def many():
    return np.mean([fit.loglik for fit in library().fit_stable_many(variates().reshape(1000, -1))])


# For each, the goal in seconds, the call, how often a turn repeats it, and the items that one call stands for.
VALUES = {
    "one stable pdf": (40e-6, lambda: law().pdf(0.3), 200, 1),
    "one stable cdf": (40e-6, lambda: law().cdf(0.3), 200, 1),
    "one stable ppf": (40e-6, lambda: law().ppf(0.3), 200, 1),
    "one pdf through `levy_stable`": (150e-6, lambda: library().levy_stable.pdf(0.3, 1.5, 0.5), 200, 1),
    "one ppf through `levy_stable`": (150e-6, lambda: library().levy_stable.ppf(0.3, 1.5, 0.5), 200, 1),
    "one phase-type cdf": (40e-6, lambda: lives().cdf(0.3), 200, 1),
    "one phase-type ppf": (100e-6, lambda: lives().ppf(0.3), 200, 1),
}
FITS = {
    "`fit_stable`, 1,000 values": (5e-3, lambda: library().fit_stable(variates()[:1000]).loglik, 10, 1),
    "each of 1,000 such in `fit_stable_many`": (2e-3, many, 1, 1000),
    "`fit_stable`, 100,000 values": (0.04, lambda: library().fit_stable(variates()[:100_000]).loglik, 1, 1),
    "`fit_stable`, 1,000,000 values": (0.15, lambda: library().fit_stable(variates()).loglik, 1, 1),
    "Bellcore's first 300, MMPP(2)": (0.03, lambda: library().fit_map(gaps(300), 2, structure="mmpp").loglik, 3, 1),
    "Bellcore's first 300, MAP(4)": (0.15, lambda: library().fit_map(gaps(300), 4).loglik, 1, 1),
    "Bellcore's first 300, CF1(5)": (0.02, lambda: library().fit_phase_type(gaps(300), 5).loglik, 3, 1),
    "Bellcore 1e4, MMPP(2)": (0.06, lambda: library().fit_map(gaps(10_000), 2, structure="mmpp").loglik, 3, 1),
    "Bellcore 1e4, MAP(4)": (0.5, lambda: library().fit_map(gaps(10_000), 4).loglik, 1, 1),
}
WARM = VALUES | FITS
COLD = {
    "stable pdf, 1,000 points": lambda: law().pdf(np.linspace(-5, 5, 1000)).sum(),
    "ER-CHMM (1, 2, 3), 1,000 gaps": lambda: library().fit_erchmm(gaps(1000), (1, 2, 3)).loglik,
    "MAP(2), 1,000 gaps": lambda: library().fit_map(gaps(1000), 2).loglik,
}


def timed(call):
    start = time.perf_counter()
    result = float(call())
    return time.perf_counter() - start, result


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        print(json.dumps(timed(COLD[sys.argv[1]])))
        sys.exit()
    for line in sys.stdin:
        _, call, repeats, items = WARM[line.strip()]
        seconds, result = min(timed(call) for _ in range(repeats))
        print(json.dumps([seconds / items, result]), flush=True)
