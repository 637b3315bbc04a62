"""Fits, simulations and diagnoses of dwells."""

import numpy as np
import pytest
from scipy import stats

import stoclib
from stoclib import Dwells, FitWarning, MultiState, fit_multistate
from stoclib.multistate.data import as_data
from tests.multistate.test_dwells import ILLNESS, mechanism

DEAD = 30e-6
TRUE_RATES = {"binding": 5.0, "unbinding": 3000.0, "opening": 12_000.0, "shutting": 1000.0}
PUBLISHED = {"a1": 3400, "b1": 4200, "a2": 2100, "b2": 28_000, "a3": 7000, "b3": 129_000, "g1": 29_000, "g2": 18_000}
PUBLISHED |= {"g3": 900, "d3": 20_900, "koff": 300, "kon": 5.9e5, "foff": 1200, "fon": 1.5e8}


def binding(fixed=(), **rates):
    links = ("shut", "bound"), ("bound", "shut"), ("bound", "open"), ("open", "bound")
    observed = {"shut": 0, "bound": 0, "open": 1}
    return MultiState(dict(zip(links, TRUE_RATES, strict=True)), TRUE_RATES | rates, observed=observed, fixed=fixed)


def bursts(dwells, seed):
    """Bursts from a true record that `BivariateChain` simulates."""
    raw = stoclib.BivariateChain(binding().generator(), (2, 1)).simulate(dwells, rng=seed)
    return Dwells.cut(*raw, dead_time=DEAD, critical_time=2e-3)


def flip(rates):
    """The mechanism of Burzomato et al. (2004). Detailed balance settles d1 and d2."""
    links = [
        *[("R", "AR", "3 * kon * c", "koff"), ("AR", "A2R", "2 * kon * c", "2 * koff")],
        *[("A2R", "A3R", "kon * c", "3 * koff"), ("AF", "A2F", "2 * fon * c", "2 * foff")],
        *[("A2F", "A3F", "fon * c", "3 * foff"), ("AR", "AF", "d1", "g1"), ("A2R", "A2F", "d2", "g2")],
        *[("A3R", "A3F", "d3", "g3"), ("AF", "AF*", "b1", "a1"), ("A2F", "A2F*", "b2", "a2")],
        ("A3F", "A3F*", "b3", "a3"),
    ]
    strings = {link: rate for a, b, forth, back in links for link, rate in (((a, b), forth), ((b, a), back))}
    per_site = rates["kon"] / rates["koff"] / (rates["fon"] / rates["foff"])
    settled = {f"d{k}": rates["d3"] / rates["g3"] * rates[f"g{k}"] * per_site ** (3 - k) for k in (1, 2)}
    observed = {state: int("*" in state) for state, _ in strings}
    return MultiState(strings, rates | settled, observed=observed, reversible=True)


def glycine(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    data = []
    for concentration in np.unique(table[:, 0]):
        _, groups, *columns = table[table[:, 0] == concentration].T
        records = [np.split(column, np.flatnonzero(np.diff(groups)) + 1) for column in columns]
        keywords = {"critical_time": 4e-3} if concentration == 1e-5 else {"complete": True}
        data.append(Dwells(*records, dead_time=DEAD, covariates={"c": concentration}, **keywords))
    return data


@pytest.mark.once
def test_the_glycine_receptor_has_hjcfits_likelihood(shared):
    """hjcfit was exact for five dead times, and asymptotic beyond."""
    assert flip(PUBLISHED).loglik(glycine(shared("glyr_groups.csv.gz"))) == pytest.approx(238890.0225, abs=1e-3)


def test_bursts_give_the_rates_within_them():
    data = bursts(100_000, 0)
    fit = fit_multistate(binding(["binding"], unbinding=1000, opening=5000, shutting=3000), data)
    assert fit.model.parameters == pytest.approx(TRUE_RATES, rel=0.05)
    assert fit.warnings == ()
    assert fit.loglik == pytest.approx(fit.model.loglik(data), rel=1e-12)


@pytest.mark.parametrize("factor", [100, 1e4])
def test_a_fast_start_finds_the_slow_explanation(factor):
    start = binding(["binding"], **{name: factor * rate for name, rate in TRUE_RATES.items() if name != "binding"})
    assert fit_multistate(start, bursts(5000, 0)).model.parameters == pytest.approx(TRUE_RATES, rel=0.1)


def test_a_forgotten_critical_or_dead_time_is_named():
    data = bursts(4000, 1)
    model = binding(["binding"])
    with pytest.warns(FitWarning, match="critical_time"):
        fit_multistate(model, Dwells(data.states, data.durations, dead_time=DEAD, complete=True))
    with pytest.warns(FitWarning, match="dead_time=3e-05"):
        fit_multistate(model, Dwells(data.states, data.durations, critical_time=2e-3))


@pytest.mark.parametrize("dead_time", [0, 0.5])
@pytest.mark.parametrize("keywords", [{"critical_time": 1.2}, {"complete": True}, {}])
def test_short_simulated_records_follow_the_likelihood(keywords, dead_time):
    """The residuals are then uniform, and the mean gradient is zero. Both depend on how records begin and end."""
    model = mechanism()
    plan = Dwells([[1, 0, 1]] * 4000, [[1, 1, 1]] * 4000, dead_time=dead_time, covariates={"conc": 2}, **keywords)
    simulated = model.simulate(plan, rng=0)
    data = as_data(
        Dwells(simulated.states, simulated.durations, dead_time=dead_time, covariates={"conc": 2}, **keywords)
    )
    at_least, beyond = data._tail_probabilities(model)
    assert stats.kstest(np.random.default_rng(0).uniform(beyond, at_least + 1e-12), "uniform").pvalue > 1e-3

    coefficients = model._design.coefficients(model._theta + 1e-3 * np.vstack([np.zeros(7), np.eye(7)]))
    gradient, *moved = model._design.theta_gradient(coefficients, data._likelihood(model)(coefficients)[1])
    assert np.abs(gradient / np.sqrt((gradient - np.diag(moved)) / 1e-3)).max() < 4
    if not keywords:
        np.testing.assert_allclose([each.sum() for each in simulated.durations], 3)


def test_bursts_get_intervals_a_diagnosis_and_a_plot(tmp_path):
    data = bursts(3000, 2)
    stoclib.save(fit_multistate(binding(["binding"]), data), tmp_path / "fit.json")
    fit = stoclib.load(tmp_path / "fit.json")
    for method in "model", "data":
        error = stoclib.bootstrap(fit, data, 15, method=method).stderr(lambda model: model.parameters["opening"])
        assert error == pytest.approx(fit.stderr["opening"], rel=0.5)
    assert stoclib.diagnose(binding(), data, 50).ok
    assert not stoclib.diagnose(binding(shutting=1300), data, 50).ok

    drawn = {axes.get_title(): axes for axes in stoclib.plot(fit, data).axes}
    states, durations = np.concatenate(data.states), np.concatenate(data.durations)
    for state in 0, 1:
        (line,) = drawn[f"Dwells in state {state} within bursts"].lines
        times, heights = line.get_data()
        assert np.trapezoid(heights, np.log10(times)) == pytest.approx(1, abs=0.02)
        mean = np.trapezoid(heights * times, np.log10(times))
        assert mean == pytest.approx(durations[states == state].mean(), rel=0.05)


def test_the_diagnosis_checks_the_next_state():
    data = ILLNESS.simulate(Dwells([[1]] * 500, [[10]] * 500), rng=0)
    assert stoclib.diagnose(ILLNESS, data, 50).ok
    same_times = MultiState({(1, 2): 0.2, (1, 3): 0.2, (2, 1): 0.2, (2, 3): 0.5})
    assert stoclib.diagnose(same_times, data, 50).checks["next state"].verdict == "large"
    assert stoclib.plot(ILLNESS, data).axes


def test_a_record_that_ends_in_death_is_simulated_for_longer():
    simulated = ILLNESS.simulate(Dwells([[1, 3], [1]], [[1, 0], [7]]), rng=0)
    assert [each.sum() for each in simulated.durations] == pytest.approx([7, 7])


def test_equal_starts_for_states_that_look_alike():
    rates = {("C1", "O"): 100, ("O", "C1"): 500, ("C2", "O"): 5000, ("O", "C2"): 1500}
    observed = {"C1": 0, "C2": 0, "O": 1}
    truth = stoclib.MultiState(rates, observed=observed)
    data = truth.simulate(stoclib.Dwells([1, 0] * 1000, np.ones(2000), complete=True), rng=0)
    fit = stoclib.fit_multistate(stoclib.MultiState(dict.fromkeys(rates, 1000), observed=observed), data)
    assert fit.loglik > truth.loglik(data)
