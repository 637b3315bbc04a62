"""The speed of `bootstrap` and `fit_many`, and forecasts on public fault logs."""

import pickle
import subprocess
import sys
import tempfile

import numpy as np

import stoclib
from stoclib.runtime import target
from tests.reliability import judging
from tests.support import ERCHMM, SHARED
from tests.uncertainty.simulations import CF1, MMPP, STABLE

from . import release
from .harness import allowed, bellcore, duration, on_each_runtime, publish, ratio, table, timed

LOOPED = 200  # of the samples, in the release
LOOP = """
import pickle, sys, time, stoclib
name, samples, keywords = pickle.load(sys.stdin.buffer)
fitter = getattr(stoclib, name)
fitter(samples[0], **keywords)
began = time.perf_counter()
logliks = [fitter(x, **keywords).loglik for x in samples]
pickle.dump(((time.perf_counter() - began) / len(samples), logliks), sys.stdout.buffer)
"""


def of_bootstrap(true, size, fitter, statistic):
    """The result is checked against the spread of fits to fresh data."""
    x = true.rvs(size, rng=0)
    spread = np.std([statistic(fitter(true.rvs(size, rng=seed)).model) for seed in range(1, 31)])

    def measure():
        fit = fitter(x)
        seconds, found = timed(lambda: stoclib.bootstrap(fit, x, 500), 2)
        assert len(found.models) == 500
        assert 0.6 < found.stderr(statistic) / spread < 1.6
        return duration(seconds)

    return measure


def of_many(folder, fitter, samples, **keywords):
    def measure():
        request = pickle.dumps((fitter.__name__, samples[:LOOPED], keywords))
        variables = release.environment(folder, target().device)
        answer = subprocess.run(
            [sys.executable, "-P", "-c", LOOP], input=request, env=variables, capture_output=True, check=True
        )
        each, logliks = pickle.loads(answer.stdout)
        seconds, fits = timed(lambda: stoclib.fit_many(fitter, samples, **keywords), 1)
        gains = np.array([fit.loglik for fit in fits[:LOOPED]]) - logliks
        return f"{ratio(seconds, each * len(samples))}; {np.mean(gains > -1e-3):.1%} as likely"

    return measure


def speed(folder):
    def mean(model):
        return model.mean()

    x = CF1.rvs(1000, rng=0)
    fit = stoclib.fit_phase_type(x, 3)
    cf1 = of_bootstrap(CF1, 1000, lambda x: stoclib.fit_phase_type(x, 5), mean)
    erchmm = of_bootstrap(ERCHMM, 10_000, lambda x: stoclib.fit_erchmm(x, (1, 2, 3)), mean)
    stable = of_bootstrap(STABLE, 1000, stoclib.fit_stable, lambda law: law.alpha)
    many_cf1 = of_many(folder, stoclib.fit_phase_type, CF1.rvs((1000, 300), rng=0), phases=3)
    many_mmpp = of_many(folder, stoclib.fit_map, MMPP.rvs((1000, 300), rng=0), states=2, structure="mmpp")
    loop = f"a loop of release {release.RELEASE}"
    return on_each_runtime(
        [
            ("`bootstrap`, 500 replicates: CF1(5), 1,000 values", "", duration(allowed(3)), cf1),
            ("ER-CHMM (1, 2, 3), 10,000 gaps", "", duration(allowed(5)), erchmm),
            ("a stable law, 1,000 values", "", duration(allowed(1.5)), stable),
            (
                "`diagnose`: CF1(3), 1,000 values",
                "",
                "",
                lambda: duration(timed(lambda: stoclib.diagnose(fit, x), 1)[0]),
            ),
            ("`fit_many`, 1,000 samples of 300: CF1(3)", loop, "8×; 99%", many_cf1),
            ("MMPP(2)", loop, "8×; 99%", many_mmpp),
        ]
    )


def forecasts():
    logs = judging.public_logs(lambda name: SHARED / name)
    rows = []
    for cuts in judging.CUTS, (0.4, 0.6, 0.8):
        errors, share, factor = judging.judge(logs, cuts)
        names = ", ".join(f"{cut:.0%}" for cut in cuts)
        rows.append([names, *(f"{error:.2f}" for error in errors), f"{share:.0%}", f"{factor:.1f}"])
    header = [
        "cut at",
        "`forecast_faults`",
        "Goel-Okumoto",
        "recent rate",
        "90% intervals that hold",
        "(high + 1) / (low + 1)",
    ]
    return table(header, rows)


def main():
    bellcore()
    publish("software-reliability.md", "forecasts", forecasts())
    with tempfile.TemporaryDirectory() as folder:
        release.extract(folder)
        publish("benchmarks.md", "uncertainty", speed(folder))
