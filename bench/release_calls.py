"""The calls of the other benchmarks, through the public interface alone, so that an earlier release can make them too.

Run as a script, it reads the name of a call from each line of its input, and answers with the seconds and a result.
"""

import itertools
import json
import sys
import time
import warnings
from functools import cache

import numpy as np

import stoclib
from bench.erchmm import ORDERS, PAPER, start
from bench.harness import bellcore, iteration, real
from stoclib import Stable, fit_bivariate, fit_erchmm, fit_many, fit_map, fit_phase_type, fit_software_reliability
from tests.support import GENERAL, MAP, START_CHAIN, TRUE_CHAIN, mmpp_counts, paper_densities

LAW = Stable(1.5, 0.5)
DEAD_TIME = 30e-6  # of the glycine record
TURNS = itertools.count()


def fresh():
    """Nothing kept from an earlier call can serve."""
    return Stable(1.5 + 1e-13 * next(TURNS), 0.5)


@cache
def data(name):
    rng = np.random.default_rng(0)
    return {
        "stable": lambda: LAW.rvs(1_000_000, rng=0),
        "own laws": lambda: (
            Stable(rng.uniform(1.1, 1.9, 10_000), rng.uniform(-1, 1, 10_000)),
            rng.normal(0, 5, 10_000),
        ),
        "no ties": lambda: PAPER.rvs(5_000_000, rng=0),
        "log-normal": lambda: rng.lognormal(size=10_000_000),
        "record": lambda: TRUE_CHAIN.simulate(1_000_000, rng=0),
        "glycine": lambda: (real("glyr_1000uM_dwell.csv", "state"), real("glyr_1000uM_dwell.csv", "duration")),
        "gaps": lambda: MAP.rvs(60_000, rng=0),
        "counts": lambda: mmpp_counts([2, 30], [0.05, 0.1], 3000),
        "tohma": lambda: (real("tohma.csv", "day"), real("tohma.csv", "faults")),
    }[name]()


def general_map(states):
    rng = np.random.default_rng(0)
    arrivals = rng.uniform(0, 1, (states, states)) * np.geomspace(10, 800, states)[:, None]
    hidden = rng.uniform(0, 30, (states, states)) * (1 - np.eye(states))
    return stoclib.MAP(hidden - np.diag(hidden.sum(axis=1) + arrivals.sum(axis=1)), arrivals)


def online():
    learner = stoclib.OnlinePhaseType(4)
    for piece in data("log-normal")[:2_000_000].reshape(-1, 100_000):
        learner.update(piece)
    return learner.model.mean()


def per_iteration(fitter, *arguments, **keywords):
    seconds, fit = iteration(fitter, *arguments, **keywords)
    return seconds, fit.loglik


def total(fits):
    return sum(fit.loglik for fit in fits)


def replicated(analysis, fitter, x, *arguments):
    fit = fitter(x, *arguments)
    analysis(fit, x)
    return fit.loglik


def variant(method):
    return lambda: per_iteration(fit_erchmm, data("no ties")[:200_000], start=PAPER, method=method, count=3)


# Each returns a number that both releases must agree on. A pair is (seconds, number), for a call that times itself.
EXACT = {
    "stable pdf, one point": lambda: LAW.pdf(0.3),
    "stable pdf, 1,000 points": lambda: fresh().pdf(np.linspace(-10, 10, 1000)).sum(),
    "stable pdf, 10,000 laws": lambda: data("own laws")[0].pdf(data("own laws")[1]).sum(),
    "stable pdf and cdf, 1,000,000 points": lambda: fresh().pdf_cdf(data("stable"))[1][:99].sum(),
    "stable ppf, 1,000 points": lambda: fresh().ppf(np.linspace(0.001, 0.999, 1000)).sum(),
    "stable shortfall": lambda: fresh().expected_shortfall(0.01),
    "10,000,000 stable variates": lambda: LAW.rvs(10**7, rng=1)[-1],
    "stable fit, 1,000 values": lambda: stoclib.fit_stable(data("stable")[:1000]).loglik,
    **{
        f"ER-CHMM iteration, {n} branches, Bellcore": lambda n=n: per_iteration(
            fit_erchmm, bellcore(), start=start(n), count=20
        )
        for n in ORDERS
    },
    "ER-CHMM iteration, 5,000,000 gaps without ties": lambda: per_iteration(
        fit_erchmm, data("no ties"), start=PAPER, count=5
    ),
    **{f"ER-CHMM iteration by {method}": variant(method) for method in ("serial", "P-1", "P-2", "P-3", "P-3-D")},
    "ER-CHMM likelihood, 1,000 gaps": lambda: PAPER.loglik(data("no ties")[:1000]),
    "1,000,000 gaps of an ER-CHMM": lambda: PAPER.rvs(1_000_000, rng=0)[-1],
    "MAP(4) iteration, Bellcore": lambda: per_iteration(fit_map, bellcore(), start=general_map(4), count=8),
    "MAP(8) iteration, Bellcore 1e5": lambda: per_iteration(
        fit_map, bellcore()[:100_000], start=general_map(8), count=5
    ),
    "MAP likelihood, 1,000 gaps": lambda: MAP.loglik(data("no ties")[:1000]),
    "bivariate iteration, 1,000,000 jumps": lambda: per_iteration(fit_bivariate, *data("record"), start=START_CHAIN),
    "phase-type cdf, one point": lambda: GENERAL.cdf(0.3),
    "phase-type density, 1,000,000 points": lambda: GENERAL.logpdf(data("log-normal")[:1_000_000]).sum(),
    "online hyperexponential(4), 2,000,000 values": online,
}
# Each returns a log-likelihood. A search takes another path after any change of rounding.
FITS = {
    "Bellcore 1e5, orders (1,1,2,3,3)": lambda: fit_erchmm(bellcore()[:100_000], ORDERS[5]).loglik,
    "Bellcore 1e5, `states=5`": lambda: fit_erchmm(bellcore()[:100_000], states=5).loglik,
    "all of Bellcore, `states=10`": lambda: fit_erchmm(bellcore(), states=10).loglik,
    **{
        f"Bellcore 1e5, {structure}({n})": lambda structure=structure, n=n: (
            fit_phase_type(bellcore()[:100_000], n, structure=structure).loglik
        )
        for structure, n in [("cf1", 5), ("cf1", 20), ("general", 5), ("hyper-erlang", 10)]
    },
    "10,000,000 values, cf1(20)": lambda: fit_phase_type(data("log-normal"), 20).loglik,
    **{
        f"LOG2 by {n} phases": lambda n=n: stoclib.approximate_phase_type(paper_densities()["LOG2"], n).loglik
        for n in (10, 50)
    },
    "Tohma, cf1(31)": lambda: fit_software_reliability(*data("tohma"), phases=31).loglik,
    "Tohma, cf1 with 2 to 50 phases": lambda: fit_software_reliability(*data("tohma"), phases=range(2, 51)).loglik,
    "Tohma, hyper-erlang(20)": lambda: fit_software_reliability(*data("tohma"), model="hyper-erlang", phases=20).loglik,
    "Bellcore 1e4, MMPP(2)": lambda: fit_map(bellcore()[:10_000], 2, structure="mmpp").loglik,
    "Bellcore 1e4, MAP(4)": lambda: fit_map(bellcore()[:10_000], 4).loglik,
    **{f"glycine receptor, {n} hidden states": lambda n=n: fit_bivariate(*data("glycine"), n).loglik for n in (2, 3)},
    "glycine receptor, with a dead time": lambda: fit_bivariate(*data("glycine"), 2, dead_time=DEAD_TIME).loglik,
    "Bellcore 300, MMPP(2)": lambda: fit_map(bellcore()[:300], 2, structure="mmpp").loglik,
    "Bellcore 300, MAP(4)": lambda: fit_map(bellcore()[:300], 4).loglik,
    "Bellcore 300, cf1(5)": lambda: fit_phase_type(bellcore()[:300], 5).loglik,
    "Bellcore 1,000, orders (1,2,3)": lambda: fit_erchmm(bellcore()[:1000], (1, 2, 3)).loglik,
    "Bellcore 1e5, MAP(3)": lambda: fit_map(bellcore()[:100_000], 3).loglik,
    "Bellcore 1e5, traffic": lambda: stoclib.fit_traffic(bellcore()[:100_000]).loglik,
    "counts, MMPP(2)": lambda: fit_map(data("counts"), 2, structure="mmpp").loglik,
    "Tohma, the classic models": lambda: fit_software_reliability(*data("tohma"), model="auto").loglik,
    "stable fit, 1,000,000 values": lambda: stoclib.fit_stable(data("stable")).loglik,
    "many: 200 stable laws": lambda: total(stoclib.fit_stable_many(data("stable")[:200_000].reshape(200, -1))),
    "many: 200 of cf1(3)": lambda: total(fit_many(fit_phase_type, data("log-normal")[:60_000].reshape(200, -1), 3)),
    "many: 200 of MMPP(2)": lambda: total(fit_many(fit_map, data("gaps").reshape(200, -1), 2, structure="mmpp")),
    "bootstrap, stable": lambda: replicated(stoclib.bootstrap, stoclib.fit_stable, data("stable")[:1000]),
    "bootstrap, cf1(5)": lambda: replicated(stoclib.bootstrap, fit_phase_type, data("log-normal")[:1000], 5),
    "bootstrap, MAP(2)": lambda: replicated(stoclib.bootstrap, fit_map, data("gaps")[:1000], 2),
    "diagnose, cf1(5)": lambda: replicated(stoclib.diagnose, fit_phase_type, data("log-normal")[:1000], 5),
}


def serve():
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        call = (EXACT | FITS)[line.strip()]
        best, began = np.inf, time.perf_counter()
        while time.perf_counter() - began < 0.1:
            before = time.perf_counter()
            result = call()
            seconds, result = result if isinstance(result, tuple) else (time.perf_counter() - before, result)
            best = min(best, seconds)
        print(json.dumps([best, float(result)]), flush=True)


if __name__ == "__main__":
    serve()
