"""Fault trees, timers and ion channels of the size that practice has, against SCRAM, closed forms and hjcfit."""

import csv
import gzip
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

import stoclib
from tests.bivariate.test_missed import CHANNEL, DEAD, chain_of
from tests.reliability.test_timers import blocking, queue
from tests.support import SHARED

from .harness import MissingData, allowed, duration, on_each_runtime, publish, ratio, real, timed

ARALIA = SHARED / "aralia"
OPEN_STATES_FIRST = [3, 4, 0, 1, 2]


def scram_seconds():
    total = 0.0
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "tree.xml"
        for path in ARALIA.glob("*.xml.gz"):
            plain.write_bytes(gzip.decompress(path.read_bytes()))
            command = ["scram", "--bdd", "--probability", "true", "--limit-order", "1", "-o", "/dev/null", plain]
            start = time.perf_counter()
            subprocess.run(command, check=True)
            total += time.perf_counter() - start
    return total


def aralia():
    with open(ARALIA / "probabilities.csv") as file:
        true = {row[0]: float(row[-1]) for row in list(csv.reader(file))[1:]}
    seconds, found = timed(
        lambda: [stoclib.read_fault_tree(ARALIA / f"{name}.xml.gz").probability() for name in true], 1
    )
    np.testing.assert_allclose(found, list(true.values()), rtol=5e-6)
    return duration(seconds)


def importance():
    built = stoclib.read_fault_tree(ARALIA / "edfpa14b.xml.gz")
    lives = {name: stats.weibull_min(1.5, scale=1e4 + k) for k, name in enumerate(built.components)}
    tree, times = stoclib.FaultTree(built.tree, lives), np.linspace(1, 1000, 1000)
    seconds, found = timed(lambda: tree.importance(times), 2)
    name = max(found, key=lambda name: found[name]["birnbaum"][-1])
    failed = stoclib.FaultTree(built.tree, lives | {name: 1.0}).probability(times)
    np.testing.assert_allclose(found[name]["raw"], failed / tree.probability(times), rtol=1e-9)
    return f"{duration(seconds)} ({len(lives)} events, {tree.nodes:,} nodes)"


def constant_service():
    return f"{max(abs(queue(load, 1).steady_state()[-1] / blocking(load) - 1) for load in (0.5, 0.8, 1, 1.2)):.0e}"


def two_states():
    fit = stoclib.fit_bivariate(*CHANNEL.simulate(50_000, rng=0, dead_time=DEAD), 1, dead_time=DEAD)
    return f"{fit.model.generator[1, 0]:,.0f} and {fit.model.generator[0, 1]:,.0f}"


def receptor(rates):
    """Three shut states and two open ones, with the rates of O1-C1, O2-C2, C1-C2 and C1-C3, there and back."""
    matrix = np.zeros((5, 5))
    matrix[[3, 0, 4, 1, 0, 1, 0, 2], [0, 3, 1, 4, 1, 0, 2, 0]] = rates
    return chain_of(matrix, (3, 2))


def glycine():
    record = real("glyr_1000uM_dwell.csv", "state"), real("glyr_1000uM_dwell.csv", "duration")
    keywords = {"start": receptor(1000), "dead_time": DEAD, "complete": True, "structure": "reversible"}
    seconds, fit = timed(lambda: stoclib.fit_bivariate(*record, **keywords), 2)
    assert fit.loglik > 52166.5
    return f"{fit.loglik:.1f} in {duration(seconds)}"


def likelihood():
    from HJCFIT.likelihood import Log10Likelihood

    chain = receptor([12677, 422, 780, 51592, 4826, 2565, 249, 10])
    states, dwells = chain.simulate(1_000_002, rng=0, dead_time=DEAD)
    open_to_open = slice(int(states[0] == 0), int(states[0] == 0) + 1_000_001)
    states, dwells = states[open_to_open], dwells[open_to_open]
    peer = Log10Likelihood([dwells.tolist()], 2, DEAD)
    peer_seconds, log10 = timed(lambda: peer(chain.generator[np.ix_(OPEN_STATES_FIRST, OPEN_STATES_FIRST)]), 10)

    def ours():
        seconds, found = timed(lambda: chain.loglik(states, dwells, dead_time=DEAD, complete=True), 20)
        assert abs(found - log10 * np.log(10)) < 1e-8 * dwells.size
        return ratio(seconds, peer_seconds)

    return "the likelihood of 1,000,000 apparent dwells, 5 states", f"hjcfit: {duration(peer_seconds)}", "10×", ours


def main():
    if not (ARALIA.exists() and shutil.which("scram")):
        raise MissingData(f"it needs {ARALIA} and Debian's scram")
    checks = [
        ("20 Aralia trees, read and solved", f"SCRAM: {duration(scram_seconds())}", duration(allowed(15)), aralia),
        ("every importance measure at 1,000 times", "", duration(allowed(1)), importance),
        ("M/D/1/20 blocking at loads 0.5 to 1.2, relative error", "the closed form", "1e-8", constant_service),
        ("rates of 15,000 and 1,000 a second, dead time 30 µs, 50,000 dwells", "", "3%", two_states),
        likelihood(),
        ("glycine receptor, 5 states, with a dead time", "hjcfit and a simplex: 52154.2", "52166.5", glycine),
    ]
    publish("benchmarks.md", "practice", on_each_runtime(checks))
