"""The ER-CHMM against hmmlearn, and against the log-likelihoods that mapfit reaches."""

import json
import re
import time
from pathlib import Path

import numpy as np

import stoclib
from stoclib import fit_erchmm, runtime
from tests.support import python, steps

from .harness import allowed, bellcore, duration, hmmlearn, iteration, on_each_runtime, publish, ratio, timed

ORDERS = {2: (1, 2), 5: (1, 1, 2, 3, 3), 10: (1, 1, 1, 2, 2, 2, 3, 3, 4, 4)}
# The model that Brazenas, Horvath and Telek simulate.
PAPER = stoclib.ERCHMM(
    [3, 3, 2, 1, 1],
    [1, 3, 2, 1, 3],
    np.array([[1, 2, 1, 4, 2], [3, 1, 2, 1, 3], [2, 3, 1, 1, 3], [4, 1, 2, 2, 1], [2, 2, 1, 3, 2]]) / 10,
)


def start(branches):
    """Equal shares of the data, and a chain that stays put half the time."""
    orders, levels = np.array(ORDERS[branches]), (np.arange(branches) + 0.5) / branches
    return stoclib.ERCHMM(orders, orders / np.quantile(bellcore(), levels), 0.5 * np.eye(branches) + 0.5 / branches)


def without_ties():
    return bellcore() * np.exp(1e-3 * np.random.default_rng(0).standard_normal(bellcore().size))


def one_iteration(branches, x):
    seconds, fit = iteration(fit_erchmm, x, start=start(branches), count=60)
    assert np.isclose(fit.loglik, fit_erchmm(x, start=fit.model, method="P-3", max_iter=0).loglik, rtol=1e-11)
    return ratio(seconds, hmmlearn(branches))


def papers_search():
    """Their last experiment: every structure of 10 states, against the fit that starts from the true model."""
    x = np.concatenate([PAPER.rvs(1_000_000, rng=k) for k in range(50)])
    from_the_truth = fit_erchmm(x, start=PAPER)
    began = time.perf_counter()
    fit = fit_erchmm(x, states=10)
    seconds = time.perf_counter() - began
    orders = tuple(sorted(fit.model.orders.tolist(), reverse=True))
    return f"{fit.loglik - from_the_truth.loglik:+,.0f}, by {orders}, in {duration(seconds)}"


def whole(x, least, repeats=5, **keywords):
    seconds, fit = timed(lambda: fit_erchmm(x, **keywords), repeats)
    assert fit.loglik >= least
    return f"{fit.loglik:.0f} in {duration(seconds)}"


def kilobytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def fifty_million():
    """Runs in a process of its own, whose peak memory then means something."""
    x = np.concatenate([PAPER.rvs(1_000_000, rng=k) for k in range(5)])
    short = iteration(fit_erchmm, x, start=PAPER, count=6)[0] / x.size
    x = np.empty(50_000_000)
    for k, part in enumerate(x.reshape(50, -1)):
        part[:] = PAPER.rvs(part.size, rng=k)
    before = kilobytes("VmRSS")
    seconds, fit = iteration(fit_erchmm, x, start=PAPER, count=6)
    extra = (kilobytes("VmHWM") - before) * 1024 / x.nbytes
    growth = seconds / x.size / short
    print(
        json.dumps(f"{duration(seconds)} an iteration, {growth:.2f}× per sample, memory {extra:.2f}×, {fit.loglik:.4g}")
    )


def scaling():
    index = stoclib.devices().index(runtime.target().device)
    return json.loads(python("-c", "from bench.erchmm import fifty_million as f; f()", STOCLIB_DEVICE=index).stdout)


def single_precision():
    true = fit_erchmm(bellcore(), start=start(5), **steps(10)).model
    with stoclib.use_device(runtime.target().device, dtype="float32"):
        found = fit_erchmm(bellcore(), start=start(5), **steps(10)).model
    return (
        f"{max(np.abs(found.rates / true.rates - 1).max(), np.abs(found.transitions / true.transitions - 1).max()):.0e}"
    )


def main():
    x = bellcore()
    checks = [
        *(
            (
                f"one iteration, {n} branches, all of Bellcore",
                f"hmmlearn: {duration(hmmlearn(n))}",
                f"{goal}×",
                lambda n=n: one_iteration(n, x),
            )
            for n, goal in ((2, 25), (5, 40), (10, 25))
        ),
        *(
            (
                f"the same without ties, {n} branches",
                "hmmlearn",
                f"{goal}×",
                lambda n=n: one_iteration(n, without_ties()),
            )
            for n, goal in ((2, 50), (5, 50), (10, 40))
        ),
        (
            "Bellcore 1e5, orders (1,1,2,3,3)",
            "mapfit: 520323 in 20 s",
            duration(allowed(0.5)),
            lambda: whole(x[:100_000], 520323, orders=ORDERS[5]),
        ),
        (
            "Bellcore 1e5, `states=5`",
            "mapfit: 513668 in 51 s",
            duration(allowed(1.5)),
            lambda: whole(x[:100_000], 513667, states=5),
        ),
        (
            "all of Bellcore, `states=10`",
            "mapfit, one structure: 5012828 in 50 s",
            duration(allowed(60)),
            lambda: whole(x, 5012828, 1, states=10),
        ),
        (
            "50,000,000 samples against 5,000,000; extra memory against the trace",
            "the paper: -6.438e7",
            "1.3× per sample, memory 1.5×",
            scaling,
        ),
        (
            "`states=10` on those 50,000,000, against the fit from the true model",
            "the paper: 13,212 below",
            duration(allowed(600)),
            papers_search,
        ),
        ("float32 against float64: parameters after 10 steps on Bellcore", "", "1e-3", single_precision),
    ]
    publish("benchmarks.md", "erchmm", on_each_runtime(checks))
