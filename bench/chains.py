"""General MAPs and bivariate chains."""

import numpy as np

import stoclib
from stoclib import fit_bivariate, fit_map, runtime
from stoclib.numerics.markov import with_diagonal
from stoclib.reference import bivariate as twin
from tests.support import START_CHAIN, TRUE_CHAIN, assert_same_model, steps

from .harness import bellcore, duration, hmmlearn, iteration, on_each_runtime, publish, ratio, real, timed


def map_iteration():
    rng = np.random.default_rng(0)
    arrivals = rng.uniform(0, 1, (4, 4)) * np.array([[10], [40], [150], [800]])
    start = stoclib.MAP(with_diagonal(rng.uniform(0, 30, (4, 4)), arrivals.sum(axis=1)), arrivals)
    seconds, fit = iteration(fit_map, bellcore(), start=start, count=30)
    assert np.diff(fit.history).min() > 0
    assert np.isclose(fit.model.mean(), bellcore().mean(), rtol=1e-3)  # which every exact step keeps
    return ratio(seconds, hmmlearn(5))


def whole(least, fitter, *arguments, **keywords):
    seconds, fit = timed(lambda: fitter(*arguments, **keywords), 1)
    assert fit.loglik >= least
    assert fit.converged
    return f"{fit.loglik:.1f} in {duration(seconds)}"


def main():
    record, x = TRUE_CHAIN.simulate(1_000_000, rng=0), bellcore()[:10_000]
    short = record[0][:3000], record[1][:3000]
    serial, stepped = timed(lambda: twin.em_step(START_CHAIN, [short]), 2)
    serial *= 1_000_000 / 3000

    def chain_iteration():
        assert_same_model(fit_bivariate(*short, start=START_CHAIN, **steps(1)).model, stepped, 1e-9)
        return ratio(iteration(fit_bivariate, *record, start=START_CHAIN)[0], serial)

    def memory():
        used = [runtime.target().allocated]
        for count in 250_000, 1_000_000:
            fit_bivariate(record[0][:count], record[1][:count], start=START_CHAIN, max_iter=0)
            used.append(runtime.target().allocated)
        return ", ".join(f"{size:.0f}" for size in np.diff(used) / [250_000, 1_000_000])

    states, dwells = real("glyr_1000uM_dwell.csv", "state"), real("glyr_1000uM_dwell.csv", "duration")
    dwells[-1] = 0
    low_states, low_dwells, unusable = (real("glyr_10uM_dwell.csv", name) for name in ("state", "duration", "unusable"))
    records = [
        np.split(column, np.flatnonzero(unusable[:-1]) + 1) for column in (low_states, low_dwells * (1 - unusable))
    ]
    checks = [
        (
            "one iteration of a general MAP(4), all of Bellcore",
            f"hmmlearn, 5 states: {duration(hmmlearn(5))}",
            "3×",
            map_iteration,
        ),
        ("one bivariate iteration, 1,000,000 jumps", f"the NumPy twin: {duration(serial)}", "200×", chain_iteration),
        ("bytes allocated per jump, at 250,000 and 1,000,000", "", "no growth", memory),
        (
            "Bellcore 1e4, MMPP(2)",
            "mapfit: 50439.75 in 1 s",
            "as likely",
            lambda: whole(50439.7, fit_map, x, 2, structure="mmpp"),
        ),
        ("Bellcore 1e4, MAP(4)", "mapfit: 50924.9 in 12 s", "as likely", lambda: whole(50924, fit_map, x, 4)),
        (
            "glycine receptor, 1000 µM, 2 hidden states",
            "SciPy EM: 49285.2 in 29 s",
            "as likely",
            lambda: whole(49285, fit_bivariate, states, dwells, 2),
        ),
        (
            "the same, 3 hidden states",
            "SciPy EM: 49878.2 in 37 s",
            "as likely",
            lambda: whole(49878, fit_bivariate, states, dwells, 3),
        ),
        (
            "glycine receptor, 10 µM, in records, 2 hidden states",
            "",
            "converges",
            lambda: whole(0, fit_bivariate, *records, 2),
        ),
    ]
    publish("benchmarks.md", "chains", on_each_runtime(checks))
