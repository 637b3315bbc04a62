"""Fits to visits, and what is done with them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import stoclib
from stoclib import MultiState, Visits, fit_multistate
from stoclib.fitting import registry
from stoclib.multistate import search
from stoclib.multistate import visits as visits_module
from tests.multistate import plain

TRUTH = MultiState(plain.CAV_RATES, {"1->2:x": 0.5}, effects={(1, 2): ["x"]})
ROUGH = MultiState(dict.fromkeys(plain.CAV_RATES, 1.0))
EFFECTS = {(1, 2): ["x"]}


@pytest.fixture(scope="module")
def visits():
    return TRUTH.simulate(plain.plan(np.random.default_rng(0), 500, 8, [1, 2], covariates=["x"], exact=[4]), rng=0)


@pytest.fixture(scope="module")
def fit(visits):
    return fit_multistate(ROUGH, visits, effects=EFFECTS)


def competing_risks(counts, **keywords):
    """Each subject is followed for 2 units, and then has one of three causes or is censored."""
    ends = np.repeat([1, 2, 3, 0], counts)
    states = np.column_stack([0 * ends, ends]).ravel()
    return Visits(np.arange(states.size) // 2, [0, 2] * ends.size, states, exact=[1, 2, 3], **keywords)


CAUSES = MultiState({(0, 1): 1, (0, 2): 1, (0, 3): 1})


def test_competing_risks_have_closed_forms():
    counts = np.array([4, 9, 25])
    fit = fit_multistate(CAUSES, competing_risks([*counts, 12]))
    assert_allclose(list(fit.model.parameters.values()), counts / 100, rtol=1e-5)
    assert_allclose(list(fit.stderr.values()), np.sqrt(counts) / 100, rtol=1e-5)
    limits = 0.25 * np.exp(np.array([-1.96, 1.96]) / 5)
    assert_allclose(fit.interval(lambda model: model.parameters["0->3"], n=2000), limits, rtol=0.03)


def test_tied_and_fixed_rates():
    model = MultiState({(0, 1): "k", (0, 2): "2 * k", (0, 3): 0.3}, {"k": 5}, fixed=["0->3"])
    fit = fit_multistate(model, competing_risks([4, 12, 22, 12]))
    assert fit.model.parameters == pytest.approx({"k": 16 / 300, "0->3": 0.3}, rel=1e-5)
    assert fit.stderr == pytest.approx({"k": 4 / 300}, rel=1e-5)
    assert fit.n_params == 1


def test_a_category_has_the_ratio_of_its_rates():
    arm = np.repeat(["new", "old", "new", "old"], [20, 60, 80, 40])
    data = competing_risks([40, 0, 0, 60], covariates={"arm": arm})
    fit = fit_multistate(CAUSES._with(fixed=["0->2", "0->3"]), data, effects={(0, 1): ["arm"]})
    assert fit.model.parameters["0->1:arm=old"] == pytest.approx(np.log(3), rel=1e-5)
    assert fit.stderr["0->1:arm=old"] == pytest.approx(np.sqrt(1 / 10 + 1 / 30), rel=1e-4)


def test_the_truth_is_found(fit, visits):
    assert (fit.converged, fit.warnings) == (True, ())
    assert all(abs(fit.model.parameters[name] - true) < 3 * fit.stderr[name] for name, true in TRUTH.parameters.items())
    assert fit.loglik == pytest.approx(plain.loglik(fit.model, visits), rel=1e-12)
    assert "hazard ratio" in str(fit)


@pytest.mark.parametrize("unit", [1e-9, 3e7])
def test_units_and_origins_do_not_matter(fit, visits, unit):
    covariates = {"x": (visits.covariates["x"] + 100) / unit}
    scaled = Visits(visits.subject, visits.time * unit, visits.state, exact=[4], covariates=covariates)
    other = fit_multistate(ROUGH, scaled, effects=EFFECTS)
    assert other.warnings == ()
    assert other.loglik + np.log(unit) * (visits.state == 4).sum() == pytest.approx(fit.loglik, abs=1e-4)
    assert other.stderr["1->2:x"] / unit == pytest.approx(fit.stderr["1->2:x"], rel=1e-3)


def test_large_data_take_a_shorter_way_to_the_same_answer(fit, visits, monkeypatch):
    monkeypatch.setattr(visits_module, "_SUBSAMPLE", 600)
    monkeypatch.setattr(search, "_MANY_OBSERVATIONS", 100)
    assert visits._subsample() is not None
    other = fit_multistate(ROUGH, visits, effects=EFFECTS)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert other.stderr == pytest.approx(fit.stderr, rel=1e-3)


@pytest.mark.parametrize("stalled", [{"1->4": 1e-12}, {"1->4": 1e-10, "3->2": 1e-13}])
def test_a_rate_near_zero_comes_back(fit, visits, stalled):
    """As when a subsample lacks a rare transition."""
    start = fit.model._with(parameters=fit.model.parameters | stalled)
    assert fit_multistate(start, visits, n_starts=1).loglik == pytest.approx(fit.loglik, abs=1e-4)


def test_a_reversible_fit_has_fewer_parameters():
    ring = {(k, (k + step) % 4): 0.3 for k in range(4) for step in (1, 3)}
    data = MultiState(ring).simulate(plain.plan(np.random.default_rng(0), 100, 10, range(4)), rng=0)
    fit = fit_multistate(MultiState(ring, reversible=True), data)
    flows = linalg.null_space(fit.model.generator().T) * fit.model.generator()
    assert_allclose(flows, flows.T, atol=1e-10)
    assert (fit.n_params, len(fit.stderr)) == (7, 8)
    assert 0 <= fit_multistate(MultiState(ring), data).loglik - fit.loglik < 4


@pytest.mark.parametrize(
    ("model", "counts", "names"),
    [
        (CAUSES, [5, 0, 7, 3], ["0->2"]),
        (MultiState({(0, 1): "a * b", (0, 2): 1, (0, 3): 1}, {"a": 1, "b": 2}), [5, 6, 7, 3], ["a", "b"]),
    ],
)
def test_what_the_data_do_not_identify_is_named(model, counts, names):
    with pytest.warns(stoclib.FitWarning, match=f"do not identify {', '.join(map(repr, names))}:"):
        fit = fit_multistate(model, competing_risks(counts))
    assert [name for name, error in fit.stderr.items() if error == np.inf] == names
    with pytest.warns(stoclib.FitWarning, match="cannot be drawn"):
        fit.interval(lambda model: model.parameters["0->3"], n=10)


def test_bad_covariates(visits):
    x = visits.covariates["x"]
    columns = {"x": x, "twice": 2 * x, "one": 0 * x + 1, "date": x + 1e5}
    data = Visits(visits.subject, visits.time, visits.state, exact=[4], covariates=columns)
    for names, message in (
        (["x", "twice"], "collinear"),
        (["one"], "in every row"),
        (["y"], "names 'y'"),
        (["date"], "subtract"),
    ):
        with pytest.raises(ValueError, match=message):
            fit_multistate(ROUGH, data, effects={(1, 2): names})


def test_the_keywords(fit, visits):
    assert fit_multistate(TRUTH, visits, max_iter=0).model == TRUTH
    assert fit_multistate(ROUGH, visits, effects=EFFECTS, start=fit.model).n_iter < 4
    assert fit_multistate(ROUGH, visits, callback=lambda so_far: so_far.n_iter > 1).n_iter == 2
    with pytest.warns(stoclib.FitWarning, match="did not converge"):
        fit_multistate(ROUGH, visits, max_iter=3)


def test_simulated_deaths_have_the_right_times():
    model = MultiState({(0, 1): 1e6, (1, 0): 1e6, (1, 2): 1, (2, 3): 0.5})
    data = model.simulate(Visits(np.arange(6000) // 3, [0, 1, 90] * 2000, [0] * 6000, exact=[2, 3]), rng=0)
    is_entry = np.append(False, data.state[1:] != data.state[:-1])
    for state, stages in (2, 1), (3, 2):
        assert stats.kstest(data.time[is_entry & (data.state == state)], stats.gamma(stages, scale=2).cdf).pvalue > 0.01


def test_replicates_are_followed_as_long_as_the_data(visits):
    replicates = registry.problem_of(registry.as_fit(TRUTH), visits).simulate(
        TRUTH, 20, len(visits), np.random.default_rng(0)
    )
    assert np.mean([len(each.data) for each in replicates]) == pytest.approx(len(visits), rel=0.05)
    assert len(TRUTH.simulate(visits, rng=1)) < 0.9 * len(visits)  # which keeps to the given visits


def test_saving_and_many_fits(fit, visits, tmp_path):
    stoclib.save(fit, tmp_path / "fit.json")
    for kept in stoclib.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert (kept, str(kept)) == (fit, str(fit))
    copy = pickle.loads(pickle.dumps(visits))
    assert stoclib.fit_many(fit_multistate, [visits, copy], ROUGH, effects=EFFECTS) == [fit, fit]
    assert stoclib.fit_many(fit_multistate, [(ROUGH, visits)], effects=EFFECTS) == [fit]


@pytest.mark.parametrize("method", ["data", "model"])
def test_the_bootstrap_agrees_with_the_information(fit, visits, method):
    found = stoclib.bootstrap(fit, visits, 50, method=method)
    assert found.stderr(lambda model: model.parameters["1->2:x"]) == pytest.approx(fit.stderr["1->2:x"], rel=0.3)


def test_the_diagnosis_sees_misread_states(fit, visits):
    assert stoclib.diagnose(fit, visits, 50).ok
    misread = TRUTH._with(misread={(1, 2): 0.15, (2, 1): 0.15}).simulate(visits, rng=0)
    assert not stoclib.diagnose(fit_multistate(fit.model, misread), misread, 50).checks["next state"].ok


def test_observed_prevalence_follows_the_true_one():
    model = MultiState(plain.CAV_RATES)
    data = model.simulate(plain.plan(np.random.default_rng(0), 5000, 8, [1], exact=[4]), rng=0)
    for k, axes in enumerate(stoclib.plot(model, data).axes[1:]):
        for line, tolerance in zip(axes.lines, (0.03, 1e-10), strict=True):
            times, shares = line.get_data()
            assert_allclose(shares, model.probabilities(times)[:, 0, k], atol=tolerance)


def yearly_visits(rates, seed):
    subjects = np.repeat(range(200), 6)
    times = np.random.default_rng(seed).uniform(0.5, 1.5, (200, 6)).cumsum(axis=1).ravel()
    plan = stoclib.Visits(subjects, times, np.zeros(1200, int))
    return stoclib.MultiState(rates).simulate(plan, rng=seed)


def test_jumps_that_outrun_the_visits_get_a_warning():
    rates = {(0, 1): 20, (1, 0): 30, (1, 2): 0.2}
    for seed in range(10):
        visits = yearly_visits(rates, seed)
        with stoclib.fitting.messages.quietly():
            fit = stoclib.fit_multistate(stoclib.MultiState(rates), visits)
        found = fit.model.parameters
        faster = stoclib.MultiState({(0, 1): 1e4 * found["0->1"], (1, 0): 1e4 * found["1->0"], (1, 2): found["1->2"]})
        has_an_upper_limit = faster.loglik(visits) < fit.loglik - 1.92
        assert has_an_upper_limit or "not-identified" in [message.code for message in fit.warnings]
