"""Launch every kernel on small inputs, and print the results as JSON.

Usage: python -m tests.portability.tour DTYPE PROFILE SIZE
"""

import json
import sys

import numpy as np
from scipy import stats

import stoclib
from stoclib import runtime
from stoclib.fitting.em.in_kernel import KernelEngine
from stoclib.hmm import passes
from stoclib.phase_type import change, compression, table
from stoclib.phase_type.evaluation import LOG_ODDS
from stoclib.queues import intervals
from stoclib.reliability.runs import ProcessTables, SimulatedRuns
from stoclib.runtime import ranking
from stoclib.runtime.plan import recurrence
from stoclib.stable import gradient_table, panels
from stoclib.stable.launches import StandardPoints
from stoclib.stable.samples import Samples
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential, on_device, steps, wide_erchmm, wide_map


def tour(size):
    rng = np.random.default_rng(0)
    x, law, found = rng.exponential(size=size), stoclib.Stable(1.5, 0.5), {}
    found["stable"] = [*law.logpdf(x[:2]), *law.pdf_cdf(x[0]), law.ppf(0.3), *law.logcdf(np.resize(x, 200))[:3]]
    found["stable table"] = [*law.logsf(x[:3], method="table"), *law.pdf_cdf(x[0], method="table")]
    found["stable variates"] = [*law.rvs(3, rng=0), *stoclib.Stable([0.8, 1.7], 0.1).rvs(rng=0)]
    samples, first = Samples([x]), np.zeros(1, int)
    found["stable likelihood"] = samples.loglik(first, np.array([[1.5, 0.5, 0.1, 0.2, 0]])).tolist()
    found["moments"] = samples.moments(first, first, first + 9, np.ones(1), np.full(1, 9.0))[0].tolist()
    line = np.pad([[0.5, 2.0]], ((0, 0), (0, gradient_table.PANEL.size - 2)), "reflect")
    gradient_table._build = lambda *_: panels.PanelTable(1.0, np.zeros(2), line, True)  # a real one is slow to simulate
    shifts = gradient_table.Shifts(0.1, 0.2, 0.3)
    found["gradient"] = gradient_table.evaluate(StandardPoints(x[:5] / 9, False), 1.5, 0.5, shifts, 2.0)[0].tolist()
    found["characteristic function"] = samples.characteristic(first, np.array([[0.1, 2]])).tolist()
    weighted = Samples([x], [1 + x])
    found["weighted characteristic function"] = weighted.characteristic(first, np.array([[0.1, 2]])).tolist()
    found["weighted moments"] = weighted.moments(first, first + 1, first + 9, np.ones(1), np.full(1, 9.0))[0].tolist()
    for method in "auto", "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D":
        found[method] = stoclib.fit_erchmm([x, x[:5]], start=ERCHMM, method=method, partitions=3, **steps(1)).loglik
    tied = np.resize(np.ceil(x[:9] * 3), 450)
    found["tied and long"] = stoclib.fit_erchmm(tied, start=ERCHMM, partitions=2, **steps(3)).loglik
    found["posterior"] = ERCHMM.posterior(x)[3].tolist()
    found["map"] = stoclib.fit_map(x, start=MAP, **steps(1)).loglik
    found["bivariate"] = stoclib.fit_bivariate(np.arange(size) % 2, x / 40, start=TRUE_CHAIN, **steps(1)).loglik
    missed = {"dead_time": x.min() / 40, **steps(1)}
    found["missed"] = stoclib.fit_bivariate(np.arange(size) % 2, x / 40, start=TRUE_CHAIN, **missed).loglik
    tree = stoclib.FaultTree(("atleast", 2, "a", "b", ("not", "c")), {"a": 0.1, "b": 0.2, "c": 0.7})
    found["fault tree"] = [tree.probability(), *map(float, tree.importance()["b"].values())]
    timers = stoclib.RegenerativeProcess([(0, 1, 1.0)], [(0.5, {0: 1, 1: 0}), (stats.expon(), {1: {0: 0.5, 1: 0.5}})])
    paths = SimulatedRuns(ProcessTables(timers._transitions, {0: 1.0}, {}), np.array([0.3, 0.9]), 16, keep_totals=True)
    paths.advance(12)
    found["regenerative runs"] = [*paths.counts().ravel().tolist(), *paths.totals()[0].sum(axis=(0, 1)).tolist()]
    for name, model in ("wide erchmm", wide_erchmm(6)), ("wide map", wide_map(4)):
        found[name] = model.loglik(x[:9])
    found["long scan"] = stoclib.fit_erchmm(np.resize(x, 70), start=ERCHMM, partitions=70, **steps(1)).loglik
    sums = runtime.Sums(runtime.target(), 1, 3, first_maximum=2)
    sums.add(runtime.target().upload(np.resize(x, 300)), 100)
    found["reduction"] = sums.result()[0].tolist()
    found["device array"] = law.logpdf(on_device(x[:4])[::2]).get().tolist()
    found["phase-type device array"] = GENERAL.cdf(on_device(x[:3])).get().tolist()
    ticks, by_clock = np.floor(x[:12]), {"resolution": 1, "rounding": "clock", **steps(1)}
    found["rounded erchmm"] = stoclib.fit_erchmm(ticks, start=ERCHMM, **by_clock).loglik
    found["rounded map"] = stoclib.fit_map(ticks, start=MAP, **by_clock).loglik
    found["late entry"] = stoclib.fit_phase_type(x[:9], start=GENERAL, entry=x[:9] / 2, **steps(1)).loglik
    found["replay"] = stoclib.replay(np.resize(x, 300), np.resize(x[::-1], 300))[::50].tolist()
    found["replay with a capacity"] = np.nan_to_num(stoclib.replay(x, 2.1, servers=2, capacity=4), nan=-1).tolist()
    found["counts"] = MAP.loglik(stoclib.Counts(np.floor(3 * x[:9]), 0.5))
    found["replayed counts"] = intervals.sample_waits(np.arange(9), 0.8, 5, np.random.default_rng(0)).tolist()
    found["simulation"] = [*ERCHMM.rvs(5, rng=0), *MAP.rvs(5, rng=0)]
    found["phase-type"] = [*GENERAL.logpdf(x[:3]), GENERAL.logsf(3000), GENERAL.ppf(0.3)]
    found["phase-type table"] = (
        table.OctaveTable(GENERAL._evaluator, LOG_ODDS, 2, 3).look_up(np.array([0.7, 1.5]), 1).tolist()
    )
    found["phase-type fit"] = stoclib.fit_phase_type(
        stoclib.Grouped([0, 1, 2, 9], [np.nan, 4, 2]), start=GENERAL, **steps(1)
    ).loglik
    found["phase-type values"] = stoclib.fit_phase_type(x[:20], start=GENERAL, **steps(1)).loglik
    found["mixture"] = stoclib.fit_phase_type(x, start=ERCHMM.marginal(), structure="hyper-erlang", **steps(1)).loglik
    bivariate = stoclib.BivariateChain([[-1, 1], [2, -2]], 1)
    for name, fitter, sample, start in [
        ("lifetimes", stoclib.fit_phase_type, stoclib.Grouped([0, 1, 2, np.inf], [np.nan, 4, 2]), exponential(1)),
        ("gaps", stoclib.fit_erchmm, x[:5], stoclib.ERCHMM([2], [1], [[1]])),
        ("dwells", stoclib.fit_bivariate, (np.arange(5) % 2, x[:5]), bivariate),
    ]:
        found[f"many {name}"] = stoclib.fit_many(fitter, [sample] * 4, start=start, tol=1e-13)[3].loglik
    problem = stoclib.fit_map.make_problem(x[:5], start=MAP)
    (form,) = problem.lane_forms(is_alone=True)
    (candidate,) = problem.candidates(problem.structures)
    engine = KernelEngine([candidate], [form._replace(exact=None)])
    runs = engine.start(first, candidate.starts)
    engine.advance(runs, 2, 0, lambda steps: None)
    found["tape"] = runs.histories()[0].tolist()
    found["compression"] = float(np.dot(*compression.fine(np.resize(x + 1, 4001), None)))
    found["detector"] = change.Detector().scan(np.resize(x, 1536) * np.repeat([1, 9], [1280, 256]))
    passes.Route.__init__.__defaults__ = (0, True, 0)  # from here on, in logarithms
    recurrence._LARGEST_SHARD = size // 2  # and in several shards
    found["logarithms"] = [stoclib.ERCHMM([1], [2], [[1]]).loglik(x), MAP.loglik(x)]
    return found


if __name__ == "__main__":
    launched, launch = set(), runtime.Kernel.launch
    runtime.Kernel.launch = lambda self, grid, **named: launched.add(self.name) or launch(self, grid, **named)
    stoclib.set_device(dtype=sys.argv[1], profile=sys.argv[2])
    results = tour(int(sys.argv[3]))
    assert ranking._measure(runtime.target()) > 0
    print(json.dumps({"results": results, "kernels": sorted(launched), "device": str(runtime.target().device)}))
