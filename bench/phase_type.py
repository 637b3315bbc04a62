"""Phase-type fits against the published results of mapfit, which does not run under Python."""

import numpy as np

from stoclib import OnlinePhaseType, PhaseType, approximate_phase_type, fit_phase_type
from tests.support import paper_densities

from .harness import allowed, bellcore, duration, on_each_runtime, publish, timed

BELLCORE = [
    ("cf1", 5, 510433.08, 30),
    ("cf1", 20, 520156.76, 127),
    ("general", 5, 510416.1, 75),
    ("hyper-erlang", 10, 513404.9, 152),
]
DIVERGENCES = {10: [1.76e-2, 3.8e-4, 8.9e-3, 2.3e-4], 50: [6.4e-5, 1.4e-4, 1e-7, 2.2e-5]}


def whole(structure, phases, least):
    seconds, fit = timed(lambda: fit_phase_type(bellcore()[:100_000], phases, structure=structure), 2)
    assert fit.loglik >= least
    return f"{fit.loglik:.1f} in {duration(seconds)}"


def many_values():
    x = np.random.default_rng(0).lognormal(size=10_000_000)
    (few, _), (many, fit) = (timed(lambda n=n: fit_phase_type(x[:n], 20), 1) for n in (100_000, x.size))
    assert np.isclose(fit.loglik, fit.model.logpdf(x).sum(), rtol=1e-12)
    return f"{duration(many)}, {many / few:.1f}×"


def approximations(phases):
    cells, longest = [], 0.0
    for dist, peer in zip(paper_densities().values(), DIVERGENCES[phases], strict=True):
        seconds, fit = timed(lambda dist=dist: approximate_phase_type(dist, phases), 1)
        assert fit.kl <= max(1.1 * peer, 1e-6)
        cells, longest = [*cells, f"{fit.kl:.2g}"], max(longest, seconds)
    return f"{', '.join(cells)}; at most {duration(longest)}"


def online():
    true = PhaseType.hyper_erlang([0.5, 0.3, 0.15, 0.05], [1] * 4, [10, 2, 0.3, 0.02])
    x, fresh = true.rvs(2_000_000, rng=0), true.rvs(500_000, rng=1)

    def stream():
        learner = OnlinePhaseType(4)
        for piece in x.reshape(-1, 100_000):
            learner.update(piece)
        return learner.model

    seconds, model = timed(stream)
    assert (true.loglik(fresh) - model.loglik(fresh)) / fresh.size < 0.002
    return f"{x.size / seconds / 1e6:.0f} million/s"


def false_alarms():
    learner, rng = OnlinePhaseType(2, adaptive=True), np.random.default_rng(0)
    for _ in range(20):
        learner.update(rng.lognormal(size=1_000_000))
    return f"{len(learner.changes) / 20:g}"


def main():
    checks = [
        *(
            (
                f"Bellcore 1e5, {s}({n})",
                f"mapfit: {least:.1f} in {t} s",
                duration(allowed(t / 30)),
                lambda s=s, n=n, least=least: whole(s, n, least),
            )
            for s, n, least, t in BELLCORE
        ),
        ("10,000,000 distinct values against 100,000, cf1(20)", "", "5×", many_values),
        *(
            (
                f"divergence from WEI1, WEI2, LOG1, LOG2, {n} phases",
                "mapfit: " + ", ".join(f"{d:.2g}" for d in peer),
                duration(allowed(3)),
                lambda n=n: approximations(n),
            )
            for n, peer in DIVERGENCES.items()
        ),
        ("online hyperexponential(4), 20 pieces of 100,000 from the start", "", "10 million/s", online),
        ("false alarms per million, over 20 million values", "", "1", false_alarms),
    ]
    publish("benchmarks.md", "phase_type", on_each_runtime(checks))
