"""Traffic models against the replay of real traces, and the speed of queues."""

import math

import numpy as np
from line_solver.api.qsys.map_queues import qsys_mapmc, qsys_mapph1
from scipy import stats

import stoclib
from stoclib import Counts, Queue, fit_map, fit_traffic, replay
from stoclib.numerics.markov import with_diagonal
from tests.support import GENERAL, mmpp, mmpp_counts
from tests.traffic import judging

from .harness import allowed, bellcore, duration, on_each_runtime, publish, ratio, real, save, table, timed

QUESTIONS = ["mean wait", "99th percentile", "loss", "4 servers"]


def traces():
    return {
        "Bellcore": bellcore(),
        "DEC": real("dec_pkt_1_udp_iat.txt.gz"),
        "Azure": real("azure_llm_code.csv.gz", "TIMESTAMP", kind="timestamps"),
    }


def accuracy():
    rows = [["goal", "100", "1.3", "1.75; Azure 2", "2", "2", "2", "+0.05"]]
    models = [(name, x, fit_traffic(x).model) for name, x in traces().items()]
    models.append(("Bellcore, by `fit_erchmm(states=10)`", bellcore(), stoclib.fit_erchmm(bellcore(), states=10).model))
    for name, x, model in models:
        factors = [*judging.queue_misses(model, x).values(), judging.dispersion_miss(model, x)]
        distances = [judging.kolmogorov(law, x) for law in (model.marginal(), stoclib.fit_phase_type(x, 10).model)]
        cells = [
            f"{factor:.2f}" if factor < 10 else f"{factor:.2g}" if factor > 1e4 else f"{factor:.0f}"
            for factor in factors
        ]
        rows.append([name, model.orders.sum(), *cells, f"{distances[0] - distances[1]:+.3f}"])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["trace", "states", *QUESTIONS, "`idc`", "gaps"], rows)


def halves():
    """Service times are those of the second half's loads, and the first half is stretched to its rate."""
    loads, rows = (0.3, 0.5, 0.7, 0.8, 0.9), []
    for name, x in traces().items():
        first, second = (half / half.mean() for half in np.array_split(x, 2))
        model = fit_traffic(first).model
        services = [stats.expon(scale=load) for load in loads]
        true = np.array([judging.replayed(second, service).mean() for service in services])
        for source, waits in [
            ("model", [Queue(model, service).mean_wait() for service in services]),
            ("replay", [judging.replayed(first, service).mean() for service in services]),
        ]:
            rows.append([name, source, *(f"{value:.2f}" for value in waits / true)])
    return table(["trace", "first half's", *(f"load {load}" for load in loads)], rows)


def from_counts():
    x, loads, rows = bellcore(), (0.3, 0.5, 0.7, 0.8, 0.9), []
    services = [stats.expon(scale=load * x.mean()) for load in loads]
    true = np.array([judging.replayed(x, service).mean() for service in services])
    for width in 0.02, 1, 10:
        model = fit_traffic(Counts(np.bincount((np.cumsum(x) / width).astype(int))[:-1], width)).model
        rows.append(
            [f"{width} s", *(f"{value:.2f}" for value in [Queue(model, s).mean_wait() for s in services] / true)]
        )
    return table(["width", *(f"load {load}" for load in loads)], rows)


def random_map(states, switching):
    """line-solver stops after 1,000 levels and iterations, so the states must not last long."""
    rng = np.random.default_rng(0)
    arrivals = rng.exponential(1, (states, states)) * np.geomspace(0.1, 3, states)[:, None] * (np.eye(states) + 1e-4)
    process = stoclib.MAP(with_diagonal(rng.exponential(switching, (states, states)), arrivals.sum(axis=1)), arrivals)
    return process.scaled(process.mean())


def speed():
    rng = np.random.default_rng(0)
    gaps, services = rng.exponential(1, 10_000_000), rng.exponential(0.8, 10_000_000)
    counts = Counts(np.bincount((np.cumsum(bellcore()) / 0.02).astype(int))[:2000], 0.02)
    millions = mmpp_counts([1e6, 3e6], [0.05, 0.1], 1000)
    wide, narrow = random_map(100, 0.05), random_map(6, 0.05)

    def with_numpy():
        sums = np.cumsum(np.append(0, services[:-1] - gaps[1:]))
        return sums - np.minimum.accumulate(sums)

    numpy_seconds, expected = timed(with_numpy)
    peer_seconds, peer = timed(lambda: qsys_mapmc(wide.D0, wide.D1, 1.25, 1), 1)

    def one_server():
        seconds, waits = timed(lambda: replay(gaps, services))
        assert np.allclose(waits, expected, rtol=0, atol=1e-5)  # NumPy's sums lose digits
        return ratio(seconds, numpy_seconds)

    def four_servers():
        slower = 4 * services
        seconds, waits = timed(lambda: replay(gaps, slower, servers=4, capacity=50), 2)
        assert math.isclose(np.nanmean(waits), Queue(1, stats.expon(scale=3.2), 4, 50).mean_wait(), rel_tol=0.02)
        return duration(seconds)

    def whole_fit():
        seconds, fit = timed(lambda: fit_traffic(bellcore()), 1)
        assert not fit.warnings
        return duration(seconds)

    def solved():
        seconds, wait = timed(lambda: Queue(wide, stats.expon(scale=0.8)).mean_wait())
        assert math.isclose(wait, peer.meanWaitingTime, rel_tol=1e-6)
        return f"{ratio(seconds, peer_seconds)}, {abs(wait / peer.meanWaitingTime - 1):.0e} apart"

    def agreement():
        service = stoclib.PhaseType(GENERAL.initial, GENERAL.generator * GENERAL.mean() / 0.5)
        pairs = [
            (Queue(narrow, service), qsys_mapph1(narrow.D0, narrow.D1, service.initial, service.generator)),
            (Queue(narrow, stats.expon(scale=2), 4), qsys_mapmc(narrow.D0, narrow.D1, 0.5, 4)),
        ]
        errors = [abs(ours.mean_wait() / other.meanWaitingTime - 1) for ours, other in pairs]
        assert max(errors) < 1e-6
        return ", ".join(f"{error:.0e}" for error in errors)

    def of_counts(data, least):
        seconds, fit = timed(lambda: fit_map(data, 2, structure="mmpp"), 1)
        assert fit.loglik >= least
        return f"{fit.loglik:.2f} in {duration(seconds)}"

    def own_model():
        errors = []
        for process in stoclib.MAP([[-1]], [[1]]), mmpp([0.5, 3], [0.02, 0.1]):
            model = fit_traffic(process.rvs(1_000_000, rng=0)).model
            for service in (
                law(load * process.mean()) for law in judging.DISTRIBUTIONS.values() for load in judging.LOADS
            ):
                errors.append(Queue(model, service).mean_wait() / Queue(process, service).mean_wait() - 1)
        return f"{np.abs(errors).max():.1%}"

    true = mmpp([1e6, 3e6], [0.05, 0.1]).loglik(millions)
    return on_each_runtime(
        [
            ("`fit_traffic`, all of Bellcore", "", duration(allowed(10)), whole_fit),
            ("its worst mean wait, from 1,000,000 Poisson or MMPP(2) gaps", "the true model", "10%", own_model),
            ("`replay`, 10,000,000 arrivals", f"NumPy: {duration(numpy_seconds)}", "3×", one_server),
            ("the same, 4 servers and a capacity of 50", "", "", four_servers),
            (
                "`Queue`, 100 states (on the host)",
                f"line-solver: {duration(peer_seconds)}",
                duration(allowed(0.1)),
                solved,
            ),
            ("mean waits of MAP/PH/1 and MAP/M/4, apart by", "line-solver", "1e-9", agreement),
            (
                "MMPP(2), Bellcore's first 2,000 counts in 0.02 s",
                "mapfit: -5622.23 in 20 s",
                duration(allowed(0.5)),
                lambda: of_counts(counts, -5622.23),
            ),
            (
                "MMPP(2), 1,000 counts of 1 to 3 million",
                f"the true model: {true:.2f}",
                "",
                lambda: of_counts(millions, true),
            ),
        ]
    )


def main():
    publish("benchmarks.md", "traffic", speed())
    publish("traffic.md", "accuracy", accuracy())
    publish("traffic.md", "halves", halves())
    publish("traffic.md", "counts", from_counts())
    save(stoclib.plot(fit_traffic(bellcore()), bellcore()), "bellcore")
