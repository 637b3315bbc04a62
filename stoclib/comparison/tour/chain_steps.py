"""The tour's steps for the kernels in `cl/hmm/`, `cl/arrivals/` and `cl/bivariate/`."""

from typing import Any
from unittest import mock

import numpy as np
from scipy import linalg, stats

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...arrivals.erchmm import ERCHMM
from ...arrivals.erchmm_fit import fit_erchmm
from ...arrivals.map import MAP
from ...arrivals.map_fit import fit_map
from ...bivariate.chain import BivariateChain
from ...bivariate.fit import fit_bivariate
from ...fitting.em.in_kernel import KernelEngine
from ...fitting.many import fit_many
from ...hmm import passes
from ...hmm.best_path import best_path
from ...reference import bivariate, erchmm
from ...runtime.plan import recurrence
from .steps import TIMES, Comparisons, em_steps, exponential_times, large_step, step

ERLANGS = ERCHMM([1, 2, 3], [0.1, 1, 6], [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.25, 0.25, 0.5]], [0.5, 0.3, 0.2])
ARRIVALS = MAP([[-1.5, 0.2], [0.6, -12]], [[1.2, 0.1], [0.4, 11]])
CHAIN = BivariateChain([[-70, 10, 50, 10], [20, -55, 25, 10], [50, 0, -60, 10], [0, 10, 20, -30]], 2)

_RECORD = np.arange(TIMES.size) % 2, TIMES / 40  # the states and the durations of a bivariate chain
_ON_A_CLOCK: dict[str, Any] = {"resolution": 1, "rounding": "clock", **em_steps(1)}


def _erchmm_step(traces: list[Floats], **keywords: Any) -> Comparisons:
    """Compare one EM step with the twin's."""
    found = fit_erchmm(traces, start=ERLANGS, resolution=0, **keywords, **em_steps(1))
    twin = erchmm.em_step(ERLANGS, traces)
    yield found.model.rates, twin.rates
    yield found.model.transitions, twin.transitions
    yield found.loglik, sum(erchmm.forward_backward(twin, x)[0] for x in traces)


def _map_loglik(model: MAP, x: Floats) -> float:
    """Return the log-likelihood of a short trace, as a plain product of matrices."""
    vector = model.initial
    for gap in x:
        vector = vector @ linalg.expm(model.D0 * gap) @ model.D1
    return float(np.log(vector.sum()))


@step
def erchmm_step() -> Comparisons:
    yield from _erchmm_step([TIMES, TIMES[:5]], partitions=3)


@step
def erchmm_methods() -> Comparisons:
    for method in "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D":
        yield from _erchmm_step([TIMES, TIMES[:5]], partitions=3, method=method)


@step
def erchmm_long_scan() -> Comparisons:
    yield from _erchmm_step([np.resize(TIMES, 70)], partitions=70)


@step
def erchmm_ties() -> Comparisons:
    tied = np.resize(np.ceil(TIMES[:9] * 3), 450)
    yield fit_erchmm(tied, start=ERLANGS, partitions=2, **em_steps(3)).loglik, -901.48777116701


@step
def erchmm_posterior() -> Comparisons:
    yield ERLANGS.posterior(TIMES), erchmm.forward_backward(ERLANGS, TIMES)[1]


@step
def erchmm_on_a_clock() -> Comparisons:
    yield fit_erchmm(np.floor(TIMES[:12]), start=ERLANGS, **_ON_A_CLOCK).loglik, -11.181832996305


@step
def erchmm_teams() -> Comparisons:
    orders = np.array([1, 2, 3, 1, 2, 3])
    wide = ERCHMM(orders, orders * np.geomspace(0.3, 9, 6), 0.5 * np.eye(6) + 0.5 / 6)
    yield wide.loglik(TIMES[:9]), erchmm.forward_backward(wide, TIMES[:9])[0]


@step
def map_step() -> Comparisons:
    yield fit_map(TIMES, start=ARRIVALS, **em_steps(1)).loglik, -40.398632690428


@step
def map_on_a_clock() -> Comparisons:
    yield fit_map(np.floor(TIMES[:12]), start=ARRIVALS, **_ON_A_CLOCK).loglik, -10.983343037845


@step
def map_teams() -> Comparisons:
    arrivals = TIMES[:16].reshape(4, 4)
    hidden = TIMES[16:32].reshape(4, 4) * (1 - np.eye(4)) / 4
    wide = MAP(hidden - np.diag((hidden + arrivals).sum(axis=1)), arrivals)
    yield wide.loglik(TIMES[:9]), _map_loglik(wide, TIMES[:9])


@step
def map_counts() -> Comparisons:
    yield ARRIVALS.loglik(Counts(np.floor(3 * TIMES[:9]), 0.5)), -20.648969012963


@step
def map_in_lanes() -> Comparisons:
    problem = fit_map.make_problem(TIMES[:5], start=ARRIVALS)  # type: ignore[attr-defined]
    (form,) = problem.lane_forms(is_alone=True)
    (candidate,) = problem.candidates(problem.structures)
    engine = KernelEngine([candidate], [form._replace(exact=None)])
    runs = engine.start(np.zeros(1, int), candidate.starts)
    engine.advance(runs, 2, 0, lambda steps: None)
    yield runs.histories()[0], [-5.7368867343034, -5.0548844659213]


@step
def simulated_gaps() -> Comparisons:
    yield ERLANGS.rvs(5, rng=0)[2:], [2.5169294040889, 0.27862068510996, 3.3859043372894]
    yield ARRIVALS.rvs(5, rng=0)[2:], [0.41341176151639, 0.021547217400679, 0.055846182567208]


@step
def bivariate_step() -> Comparisons:
    found = fit_bivariate(*_RECORD, start=CHAIN, **em_steps(1))
    yield found.model.generator, bivariate.em_step(CHAIN, [_RECORD]).generator


@step
def bivariate_dead_time() -> Comparisons:
    yield fit_bivariate(*_RECORD, start=CHAIN, dead_time=_RECORD[1].min(), **em_steps(1)).loglik, 104.39191189608


@step
def best_hidden_path() -> Comparisons:
    """State 0 is the better at every step but the last, which only a path through state 1 can reach."""
    matrices = np.tile([[0.0, -1000.0], [-1.0, -1.0]], (TIMES.size, 1, 1))
    matrices[-1, 0] = -2000.0
    yield best_path(np.zeros(2), [matrices])[:-1], np.ones(TIMES.size)


@step
def many_gaps() -> Comparisons:
    """One Erlang branch of order 2, whose best rate is 2 / mean."""
    x = TIMES[:5]
    fits = fit_many(fit_erchmm, [x] * 4, start=ERCHMM([2], [1], [[1]]), tol=1e-13)
    yield fits[3].loglik, stats.gamma.logpdf(x, 2, scale=x.mean() / 2).sum()


@step
def many_dwells() -> Comparisons:
    record = np.arange(5) % 2, TIMES[:5]
    fits = fit_many(fit_bivariate, [record] * 4, start=BivariateChain([[-1, 1], [2, -2]], 1), tol=1e-13)
    yield fits[3].loglik, -5.025962629046


@step
def logarithms_and_shards() -> Comparisons:
    """Only extreme data are passed in logarithms, and only a long trace in several shards. So both are forced."""
    poisson = ERCHMM([1], [2], [[1]])
    with (
        mock.patch.object(passes.Route.__init__, "__defaults__", (0, True, 0, False)),
        mock.patch.object(recurrence, "_LARGEST_SHARD", TIMES.size // 2),
    ):
        found = poisson.loglik(TIMES), ARRIVALS.loglik(TIMES)
    yield found, [stats.expon.logpdf(TIMES, scale=0.5).sum(), _map_loglik(ARRIVALS, TIMES)]


@large_step
def large_trace() -> Comparisons:
    """A chain with equal rows draws independent times from a known mixture."""
    x = exponential_times(300_000)
    weights = ERLANGS.initial
    independent = ERCHMM(ERLANGS.orders, ERLANGS.rates, np.tile(weights, (weights.size, 1)))
    joint = weights * stats.gamma.pdf(x[:, None], ERLANGS.orders, scale=1 / ERLANGS.rates)
    density = joint.sum(axis=1, keepdims=True)
    yield independent.loglik(x), np.log(density).sum()
    yield independent.posterior(x), joint / density


@large_step
def large_simulation() -> Comparisons:
    """The chain goes round its branches, and the size of a gap tells which it came from: 1, 0.01, 0.0001 and so on."""
    branches = np.arange(7)
    cycle = ERCHMM(np.full(7, 50), 50 * 100.0**branches, np.roll(np.eye(7), 1, axis=1))
    visited = np.round(-np.log10(cycle.rvs(100_000, rng=0)) / 2)
    yield visited[1:], (visited[:-1] + 1) % 7
