"""The two engines of EM: the E-steps in the kernels, the choice of an engine, callbacks and Ctrl-C."""

import itertools
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import stoclib
from stoclib import PhaseType, fit_bivariate, fit_erchmm, fit_many, fit_map, fit_phase_type, runtime
from stoclib.fitting.em.acceleration import WINDOW
from stoclib.fitting.em.choice import OUT_OF_RANGE
from stoclib.fitting.em.host import HostEngine
from stoclib.fitting.em.in_kernel import KernelEngine
from stoclib.fitting.em.lanes import VECTORS, Number
from stoclib.numerics.markov import with_diagonal
from stoclib.reference import bivariate as serial_bivariate
from stoclib.reference import erchmm as serial_erchmm
from stoclib.reference import phase_type as serial_phase_type
from tests.support import ERCHMM, MAP, TRUE_CHAIN, mmpp_counts, wide_map

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

# ---- Every E-step in a kernel, against a serial twin

generators = st.integers(0, 2**32).map(np.random.default_rng)
few_examples = settings(max_examples=8)
TEMPLATES = {"tape": "hmm/tape", "traces": "hmm/traces"}
ORDERS = [1, 2]


def random_rates(rng, *shape):
    """They span three decades, in a unit of time that spans eight more."""
    return 10 ** (rng.uniform(-4, 4) + rng.uniform(-1.5, 1.5, shape))


def step_in_the_kernel(problem, template):
    """Return the log-likelihood of the problem's start, and the model after a plain EM step."""
    (form,) = problem.lane_forms(is_alone=template == "hmm/tape")
    (candidate,) = problem.candidates(problem.structures)
    assert form.layout.template == template
    engine = KernelEngine([candidate], [form._replace(data=form.exact or form.data, rough=None, exact=None)])
    runs = engine.start(np.zeros(1, int), candidate.starts)
    engine.advance(runs, 0, 0.0, lambda steps: None)
    size = candidate.starts[0].size
    first = len(Number) + WINDOW + VECTORS.index("plain") * size
    return runs.loglik[0] + form.offset, candidate.space.model(runs.states[first : first + size, 0])


def forward_backward(initial, generator, times, endings):
    """Condition on stays of these `times` under the generator, each followed by its matrix in `endings`.

    Return the log-likelihood, the distribution of the first state, the expected jumps within the stays (with the
    expected times on the diagonal), and the expected jumps at each ending.
    """
    transitions = [linalg.expm(generator * time) for time in times]
    forward = [initial]
    loglik = 0.0
    for transition, ending in zip(transitions, endings, strict=True):
        vector = forward[-1] @ transition @ ending
        loglik += np.log(vector.sum())
        forward.append(vector / vector.sum())

    backward = np.ones(initial.size)
    paths = np.zeros_like(generator)
    jumps = np.zeros((len(times), *generator.shape))
    for k in reversed(range(len(times))):
        backward = backward / (forward[k] @ transitions[k] @ endings[k] @ backward)
        jumps[k] = np.outer(forward[k] @ transitions[k], backward) * endings[k]
        inner = np.outer(endings[k] @ backward, forward[k])
        scale = inner.max() * (times[k] or 1.0)
        paths += scale * serial_phase_type.van_loan(generator, inner / scale, times[k])[1].T
        backward = transitions[k] @ endings[k] @ backward
    return loglik, initial * backward, np.where(np.eye(initial.size), paths, paths * generator), jumps


def lifetimes_step(model, structure, seen, unseen):
    """Return the log-likelihood and the next model. `seen` and `unseen` have rows of (low, high, weight).

    A row of `unseen` says that so many lifetimes were observed only because they fell outside its interval.
    """
    size = model.phases
    generator = np.vstack([np.column_stack([model.generator, model.exits]), np.zeros(size + 1)])
    alive = np.diag(np.arange(size + 1) < size).astype(float)
    dead = np.eye(size + 1) - alive

    def expect(low, high):
        times, endings = [low, high - low], [alive, dead]
        if high in (low, np.inf):
            times, endings = [low], [alive if high == np.inf else generator @ dead]
        loglik, starts, paths, jumps = forward_backward(np.append(model.initial, 0), generator, times, endings)
        return loglik, np.vstack([starts, (paths + (high == low) * jumps[0])[:size]])

    loglik = 0.0
    totals = np.zeros((size + 1, size + 1))
    for low, high, weight in seen:
        log_chance, sums = expect(low, high)
        loglik += weight * log_chance
        totals += weight * sums
    for low, high, weight in unseen:
        log_chance, sums = expect(low, high)
        loglik -= weight * np.log(-np.expm1(log_chance))
        totals += weight / np.expm1(-log_chance) * sums

    initial = totals[0, :size] / totals[0].sum()
    times = np.diag(totals[1:])
    if structure == "hyper-erlang":
        firsts = np.cumsum(ORDERS) - ORDERS
        rates = np.add.reduceat(totals[1:].sum(axis=1) - times, firsts) / np.add.reduceat(times, firsts)
        return loglik, PhaseType.hyper_erlang(initial[firsts], ORDERS, rates)
    rates = totals[1:] / times[:, None]
    return loglik, PhaseType(initial, with_diagonal(rates[:, :size], rates[:, size]))


def random_phase_type(structure, rng):
    if structure == "cf1":
        return PhaseType.cf1(rng.dirichlet([2, 2, 2]), np.sort(random_rates(rng, 3)))
    if structure == "hyper-erlang":
        return PhaseType.hyper_erlang(rng.dirichlet([2, 2]), ORDERS, random_rates(rng, 2))
    rates = random_rates(rng, 3, 4)
    return PhaseType(rng.dirichlet([2, 2, 2]), with_diagonal(rates[:, :3], rates[:, 3]))


def observed_lifetimes(kind, x, rng):
    """Return the arguments of `fit_phase_type` for 8 lifetimes, and the rows that `lifetimes_step` takes."""
    ones = np.ones(x.size)
    if kind == "values":
        weights = rng.uniform(0.5, 3, x.size)
        return {"data": x, "weights": weights}, np.c_[x, x, weights], []
    if kind == "entries":
        ages = x * rng.random(x.size) * (np.arange(x.size) > 1)
        return {"data": x, "entry": ages}, np.c_[x, x, ones], np.c_[0 * ages, ages, ones][2:]
    if kind == "intervals":
        low = x * [1, 1, 0, 0, 1, 1, 0.5, 0.99]
        high = x * [1, 1, 1, 1, np.inf, np.inf, 2, 1]
        data = stats.CensoredData(x[:2], left=x[2:4], right=x[4:6], interval=np.c_[low, high][6:])
        return {"data": data}, np.c_[low, high, ones], []
    breaks = np.r_[0, np.sort(x)[::2], np.inf]
    counts = rng.integers(1, 9, 5).astype(float)
    unwatched = rng.integers(4)
    counts[unwatched] = np.nan
    rows = np.c_[breaks[:-1], breaks[1:], counts]
    unseen = [(*rows[unwatched, :2], np.nansum(counts))]
    return {"data": stoclib.Grouped(breaks, counts)}, np.delete(rows, unwatched, axis=0), unseen


def assert_same_step(found, true):
    assert found[0] == pytest.approx(true[0], rel=1e-9, abs=1e-8)
    for name in true[1]._fields:
        least = 1e-12 if name in ("initial", "transitions") else 1e-12 * np.abs(getattr(true[1], name)).max()
        assert_allclose(getattr(found[1], name), getattr(true[1], name), rtol=1e-7, atol=least, err_msg=name)


@pytest.mark.parametrize("kind", ["values", "intervals", "entries", "unwatched"])
@pytest.mark.parametrize("structure", ["cf1", "general", "hyper-erlang"])
@few_examples
@given(rng=generators)
def test_the_step_on_lifetimes(structure, kind, rng):
    model = random_phase_type(structure, rng)
    arguments, seen, unseen = observed_lifetimes(kind, model.rvs(8, rng), rng)
    problem = fit_phase_type.make_problem(**arguments, structure=structure, start=model, resolution=0)
    found = step_in_the_kernel(problem, "phase_type/lifetimes")
    loglik, next_model = lifetimes_step(model, structure, seen, unseen)
    if kind == "unwatched":  # the log-likelihood of counts includes the multinomial coefficient
        loglik += special.gammaln(seen[:, 2].sum() + 1) - special.gammaln(seen[:, 2] + 1).sum()
    assert_same_step(found, (loglik, next_model))
    if kind == "values" and structure != "hyper-erlang":
        assert_same_step(found, serial_phase_type.em_step(model, arguments["data"], arguments["weights"]))


def batches_step(matrices, initial, traces, sizes):
    """Return the log-likelihood of a BMAP, and its matrices and its initial vector after an EM step."""
    loglik = 0.0
    counts = np.zeros_like(matrices)
    first = np.zeros(initial.size)
    for x, batches in zip(traces, sizes, strict=True):
        own_loglik, starts, paths, jumps = forward_backward(initial, matrices[0], x, matrices[batches])
        loglik += own_loglik
        first += starts / len(traces)
        counts[0] += paths
        np.add.at(counts, batches, jumps)
    rates = counts / np.diag(counts[0])[:, None]
    rates[0] = with_diagonal(rates[0], rates[1:].sum(axis=(0, 2)))
    return loglik, rates, first


@pytest.mark.parametrize("kernel", TEMPLATES)
@pytest.mark.parametrize("family", ["map", "mmpp", "bmap"])
@few_examples
@given(rng=generators, records=st.sampled_from([1, 3]))
def test_the_step_on_arrivals(family, kernel, rng, records):
    matrices = random_rates(rng, 3 if family == "bmap" else 2, 2, 2)
    if family == "mmpp":
        matrices[1] *= np.eye(2)
    matrices[0] = with_diagonal(matrices[0], matrices[1:].sum(axis=(0, 2)))
    initial = rng.dirichlet([2, 2])
    model = stoclib.MAP(matrices[0], matrices[1:].sum(axis=0), initial)
    traces = [model.rvs(length, rng) for length in (25, 1, 6)[:records]]
    sizes = [1 + np.arange(x.size) // 2 % (len(matrices) - 1) for x in traces]
    loglik, rates, first = batches_step(matrices, initial, traces, sizes)
    if family == "bmap":
        problem = stoclib.fit_bmap.make_problem(traces, sizes, start=stoclib.BMAP(matrices, initial))
        true = stoclib.BMAP(rates, first)
    else:
        structure = "mmpp" if family == "mmpp" else "general"
        problem = fit_map.make_problem(traces, start=model, structure=structure, resolution=0)
        true = stoclib.MAP(*rates, first)
    assert_same_step(step_in_the_kernel(problem, TEMPLATES[kernel]), (loglik, true))


@pytest.mark.parametrize("kernel", TEMPLATES)
@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("structure", ["general", "mmmp"])
@few_examples
@given(rng=generators, records=st.sampled_from([1, 3]))
def test_the_step_on_dwells(structure, complete, kernel, rng, records):
    rates = random_rates(rng, 4, 4)
    if structure == "mmmp":
        rates *= 1 - np.fliplr(np.eye(4))
        rates[2:, 2:] = rates[:2, :2]
    model = stoclib.BivariateChain(with_diagonal(rates), 2, rng.dirichlet([2, 2, 2, 2]))
    paths = [model.simulate(length, rng) for length in (25, 1, 6)[:records]]
    states, durations = map(list, zip(*paths, strict=True))
    problem = fit_bivariate.make_problem(states, durations, start=model, structure=structure, complete=complete)
    loglik, found = step_in_the_kernel(problem, TEMPLATES[kernel])

    if complete:  # the twin's last dwell is always cut off, so it gets one more, of length zero
        paths = [(np.append(visited, 1 - visited[-1]), np.append(times, 0.0)) for visited, times in paths]
    true = serial_bivariate.em_step(model, paths, tied=structure == "mmmp")
    assert loglik == pytest.approx(sum(serial_bivariate.forward(model, *path)[0] for path in paths), rel=1e-9, abs=1e-8)
    assert_allclose(found.generator, true.generator, rtol=1e-7, atol=1e-12 * rates.max())
    for state in {visited[0] for visited in states}:
        ours, theirs = (chain.initial.reshape(2, 2)[state] for chain in (found, true))
        assert_allclose(ours / ours.sum(), theirs / theirs.sum(), rtol=1e-7, atol=1e-12)


@few_examples
@given(rng=generators, records=st.sampled_from([1, 3]))
def test_the_step_on_erlang_branches(rng, records):
    model = stoclib.ERCHMM([1, 2, 3], random_rates(rng, 3), rng.dirichlet([3, 3, 3], 3), rng.dirichlet([2, 2, 2]))
    traces = [model.rvs(length, rng) for length in (40, 1, 6)[:records]]
    logliks, posteriors, each_moves = zip(*(serial_erchmm.forward_backward(model, x) for x in traces), strict=True)
    # The kernel also counts the unseen transition after a trace's last gap. That EM has the same fixed points.
    moves = sum(each_moves) + sum(posterior[-1] for posterior in posteriors)[:, None] * model.transitions
    serial = serial_erchmm.em_step(model, traces)
    true = stoclib.ERCHMM(model.orders, serial.rates, moves / moves.sum(axis=1, keepdims=True), serial.initial)
    found = step_in_the_kernel(fit_erchmm.make_problem(traces, start=model, resolution=0), "hmm/traces")
    assert_same_step(found, (sum(logliks), true))


# ---- One search, whoever watches and whichever engine runs it

LIFETIMES = np.random.default_rng(0).lognormal(0, 1, 300)
# The engine, the fitter, its data, and the size of its model.
CASES = {
    "cf1": ("kernel", fit_phase_type, lambda: LIFETIMES, 5),
    "map": ("kernel", fit_map, lambda: wide_map(3).rvs(400, rng=0), 3),
    "erchmm": ("host", fit_erchmm, lambda: ERCHMM.rvs(400, rng=0), (1, 2, 3)),
    "long cf1": ("host", fit_phase_type, lambda: np.random.default_rng(0).lognormal(0, 1, 2500), 3),
    "brief map": ("host", partial(fit_map, max_iter=99), lambda: MAP.rvs(300, rng=0), 2),
}


def fitted(case, **keywords):
    _, fitter, data, size = CASES[case]
    return fitter(data(), size, **keywords)


default_fit = cache(fitted)


def assert_has_its_models_loglik(fit, case):
    _, _, data, _ = CASES[case]
    assert fit.loglik == pytest.approx(fit.model.loglik(data()), abs=1e-6)


@pytest.mark.parametrize("case", ["cf1", "map", "erchmm"])
def test_a_callback_sees_the_fit_rise_and_changes_nothing(case):
    seen = []
    fit = fitted(case, callback=seen.append)
    assert fit.engine == default_fit(case).engine
    assert fit.engine.startswith(CASES[case][0])
    assert fit == default_fit(case)
    assert [each.n_iter for each in seen] == list(range(1, fit.n_iter + 1))
    assert (np.diff([each.loglik for each in seen]) >= 0).all()
    assert seen[-1].loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.parametrize("case", ["cf1", "map", "erchmm"])
def test_a_callback_stops_the_fit(case):
    assert default_fit(case).n_iter > 1
    fit = fitted(case, callback=lambda fit: True)
    assert (fit.n_iter, fit.converged, fit.stop_reason) == (1, False, "stopped by the callback")
    assert_has_its_models_loglik(fit, case)


@pytest.mark.parametrize("case", ["cf1", "map", "erchmm"])
def test_the_gpu_profile_finds_the_same_maximum(case, device):
    loglik = default_fit(case).loglik
    with stoclib.use_device(device, profile="gpu"):
        assert fitted(case).loglik == pytest.approx(loglik, abs=0.01)


# ---- The choice of an engine


@pytest.mark.parametrize(
    ("keywords", "engine"),
    [
        ({}, "kernel: the fit is small"),
        ({"max_iter": 100, "n_starts": 4}, "kernel: the fit is small"),
        ({"accelerate": False, "max_iter": 100, "n_starts": 4}, "host: only it takes plain EM steps"),
        ({"tol": 0, "max_iter": 100, "n_starts": 4}, "host: only it takes plain EM steps"),
        ({"max_iter": 99}, "host: so few iterations"),
        ({"phases": [1, 2]}, "host: each structure"),
        ({"n_starts": 3}, "host: so few starts"),
        ({"phases": 2, "structure": "hyperexponential"}, "host: no kernel"),
    ],
)
def test_the_engine_of_one_fit(keywords, engine):
    assert fit_phase_type(LIFETIMES, **{"phases": 5, **keywords}).engine.startswith(engine)


def test_the_engine_of_many_fits():
    samples = LIFETIMES.reshape(4, -1)
    assert all(fit.engine.startswith("kernel: many") for fit in fit_many(fit_phase_type, samples, 5))
    assert all(fit.engine.startswith("kernel: the fit is small") for fit in fit_many(fit_phase_type, samples[:3], 5))
    seen = []
    followed = fit_many(fit_phase_type, samples, 5, callback=seen.append)
    assert all(fit.engine.startswith("kernel: the fit is small") for fit in followed)
    assert len(seen) == sum(fit.n_iter for fit in followed)


def test_the_engine_in_float32(device):
    with stoclib.use_device(device, dtype="float32"):
        assert fit_phase_type(LIFETIMES, 2).engine.startswith("host: float32")


def test_the_engine_where_a_pass_is_too_long(monkeypatch):
    monkeypatch.setattr(runtime.plan, "suits_a_lane", lambda *arguments, **keywords: False)
    fit = fitted("cf1")
    assert fit.engine.startswith("host: a pass over the data is too long")
    assert_has_its_models_loglik(fit, "cf1")


def test_the_host_takes_over_where_the_kernel_doubts_its_result(monkeypatch):
    final_loglik = KernelEngine.final_loglik
    monkeypatch.setattr(KernelEngine, "final_loglik", lambda self, runs: np.nan * final_loglik(self, runs))
    fit = fitted("cf1")
    assert fit.engine == OUT_OF_RANGE
    assert_has_its_models_loglik(fit, "cf1")


def test_every_fitter_names_its_engine():
    x = LIFETIMES
    record = TRUE_CHAIN.simulate(100, rng=0)
    times = np.sort(x)[:60]
    calls = [
        ("fit_stable", [x], {}),
        ("fit_stable", [x], {"method": "mcculloch"}),
        ("fit_phase_type", [x, [1, 2]], {}),
        ("fit_erchmm", [x], {"states": 2}),
        ("fit_map", [x, 1], {}),
        ("fit_map", [mmpp_counts([1, 9], [0.1, 0.1], 50), 2], {"max_iter": 2}),
        ("fit_bmap", [x, 1 + np.arange(x.size) % 2, 1], {}),
        ("fit_bivariate", [*record, 1], {}),
        ("fit_bivariate", [*record, 1], {"dead_time": record[1].min()}),
        ("fit_bivariate", [*record, 1], {"method": "sampled", "interval": 0.005}),
        ("fit_software_reliability", [times], {"phases": 2, "max_iter": 2}),
        ("fit_software_reliability", [times], {"model": "goel-okumoto"}),
        ("fit_software_reliability", [times], {"model": "inflection-s", "max_iter": 2}),
        ("fit_traffic", [x], {"states": 2}),
        ("fit_lifetime", [x, 1], {}),
        ("fit_multistate", [stoclib.MultiState({(0, 1): 1}), stoclib.Visits([7, 7], [0, 2], [0, 1], exact=[1])], {}),
        ("approximate_phase_type", [stats.lognorm(1), 2], {"max_iter": 2}),
        ("approximate_phase_type", [stats.lognorm(1), 2], {"method": "moments"}),
    ]
    fitters = {name for name in stoclib.__all__ if name.startswith("fit_") and not name.endswith("_many")}
    assert fitters <= {name for name, _, _ in calls}
    fits = [getattr(stoclib, name)(*arguments, **keywords) for name, arguments, keywords in calls]
    for fit in fits + stoclib.fit_stable_many([x, x]):
        for each in fit, *fit.candidates:
            assert each.engine.startswith(("host: ", "kernel: ")), each


# ---- Ctrl-C


def fit_with_ctrl_c(case, interrupted_launch=None):
    """Return the fit, and the stage of the search at each launch. Ctrl-C comes in place of the launch of that index."""
    engine = KernelEngine if CASES[case][0] == "kernel" else HostEngine
    events = ["before"]
    stages = []
    launch = runtime.Kernel.launch

    def counted_launch(*arguments, **keywords):
        stages.append("restarts" if events[-1] == "start" and events.count("start") > 1 else events[-1])
        if len(stages) - 1 == interrupted_launch:
            raise KeyboardInterrupt
        return launch(*arguments, **keywords)

    def noted(method):
        return lambda *arguments: events.append(method.__name__) or method(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime.Kernel, "launch", counted_launch)
        for name in "start", "on_all_data", "final_loglik":
            patch.setattr(engine, name, noted(getattr(engine, name)))
        try:
            return fitted(case), stages
        except KeyboardInterrupt:
            pytest.fail(f"Ctrl-C at launch {interrupted_launch} lost the fit, in the stage {stages[-1]}")


@pytest.mark.parametrize("case", ["cf1", "map", "long cf1", "brief map"])
def test_ctrl_c_returns_a_model_with_its_own_loglik(case):
    best = default_fit(case)
    assert best.engine.startswith(CASES[case][0])
    _, stages = fit_with_ctrl_c(case)
    for stage, end in itertools.product(["start", "restarts", "on_all_data"], [0, -1]):
        launches = [index for index, each in enumerate(stages) if each == stage]
        fit, _ = fit_with_ctrl_c(case, launches[end])
        assert (fit.stop_reason, fit.converged) == ("interrupted", False)
        assert [message.code for message in fit.warnings] == ["interrupted"]
        assert_has_its_models_loglik(fit, case)
    assert fit.loglik == pytest.approx(best.loglik, abs=0.1)  # the last launch leaves little to gain


@pytest.mark.parametrize("seed", range(4))
def test_the_best_start_is_a_model_without_any_iteration(seed):
    x = np.random.default_rng(seed).gamma(2, 1.5, 300)
    fit = stoclib.fit_phase_type(x, 2, entry=x / 10, max_iter=0)
    assert fit.loglik == pytest.approx((fit.model.logpdf(x) - fit.model.logsf(x / 10)).sum())


def test_a_callback_in_the_kernel_gets_the_likelihood_of_its_model():
    x = MAP.rvs(400, rng=0)
    seen = []
    fit = stoclib.fit_map(x, 2, structure="mmpp", callback=seen.append, max_iter=10**18)
    assert fit.engine.startswith("kernel")
    assert [each.loglik for each in seen] == pytest.approx([each.model.loglik(x) for each in seen], abs=1e-9)
    assert seen
    assert stoclib.fit_map(x, 2, structure="mmpp", max_iter=10**18) == fit
