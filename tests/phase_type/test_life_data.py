"""Phase-type distributions as models of lifetimes: `LifeData`, the mean residual life, and classic competitors."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, stats

import stoclib
from stoclib.fitting.registry import problem_of
from stoclib.fitting.rounding.grid import Grid
from stoclib.phase_type.competitors import CompetitorLikelihood
from stoclib.phase_type.data import Observations
from tests.support import GENERAL, exponential

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
CODE = "classic-fits-better"


def codes(result):
    return [message.code for message in result.warnings]


def wear_out(seed):
    lifetimes = 1000 * np.random.default_rng(seed).weibull(4, 300)
    return stoclib.LifeData(np.minimum(lifetimes, 900), lifetimes < 900)


def mixed(lifetimes, rng):
    """Return every kind of row, with weights from 0 to 3. Half of the units entered late."""
    size = lifetimes.size
    kinds = rng.integers(4, size=size)
    entry = lifetimes * rng.random(size) * rng.integers(2, size=size) / 2
    lower = np.choose(kinds, [lifetimes, lifetimes, 0.8 * lifetimes, entry])
    upper = np.choose(kinds, [lifetimes, np.inf, 1.3 * lifetimes, lifetimes])
    return stoclib.LifeData(lower, upper=upper, entry=entry, weights=rng.integers(4, size=size))


def test_the_mean_residual_life_against_matrix_exponentials():
    ages = np.array([[0, 0.1], [2, 30]])
    states = [GENERAL.initial @ linalg.expm(GENERAL.generator * age) for age in ages.ravel()]
    means = np.linalg.solve(-GENERAL.generator, np.ones(GENERAL.phases))
    expected = np.reshape([state @ means / state.sum() for state in states], ages.shape)
    assert GENERAL.mean_residual_life(ages) == pytest.approx(expected, rel=1e-10)
    assert GENERAL.mean_residual_life(-2) == pytest.approx(GENERAL.mean() + 2)
    assert np.isnan(GENERAL.mean_residual_life(np.nan))


@given(st.floats(-8, 8), st.floats(-3, 30))
def test_the_mean_residual_life_far_into_the_tail(log_rate, log_age):
    rate, age = 10**log_rate, 10**log_age
    erlang = stoclib.PhaseType.hyper_erlang([1], [2], [rate])
    assert erlang.mean_residual_life(age / rate) * rate == pytest.approx((2 + age) / (1 + age), rel=1e-7)
    stiff = stoclib.PhaseType.hyper_erlang([1 - 1e-9, 1e-9], [1, 1], [1e12 * rate, rate])
    assert stiff.mean_residual_life([age / rate, np.inf]) * rate == pytest.approx(1, rel=1e-7)


@given(st.integers(0, 1000))
def test_the_likelihood_and_the_residuals_keep_each_row_together(seed):
    rng = np.random.default_rng(seed)
    data = mixed(rng.exponential(2, 40), rng)
    at_least, beyond = np.exp(-(np.array([data.time, data.upper]) - data.entry) / 2)
    chances = np.where(data.time == data.upper, at_least / 2, at_least - beyond)
    assert exponential(0.5).loglik(data) == pytest.approx(data.weights @ np.log(chances), rel=1e-9)
    fit = stoclib.Fit(exponential(0.5), 0.0, [], True, "", 1, 0)
    expected = np.repeat([at_least, beyond], data.weights.astype(int), axis=1)
    assert np.array(problem_of(fit, data).tail_probabilities(fit.model)) == pytest.approx(expected, rel=1e-9)


def test_life_data_are_fitted_resampled_tested_and_drawn():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 5, 200) * rng.integers(2, size=200)
    spans, weights = rng.exponential(2, 200), rng.integers(3, size=200)
    data = stoclib.LifeData(entry + np.minimum(spans, 3), spans < 3, entry=entry, weights=weights)
    fit = stoclib.fit_phase_type(data, 1)
    failures = weights @ (spans < 3)
    assert fit.model.mean() == pytest.approx(weights @ np.minimum(spans, 3) / failures, rel=1e-4)
    means = [model.mean() for model in stoclib.bootstrap(fit, data, 100).models]
    assert np.std(means) == pytest.approx(fit.model.mean() / np.sqrt(failures), rel=0.25)
    assert stoclib.diagnose(fit, data, 50).was_refitted
    assert stoclib.plot(fit, data).axes


def test_early_failures_count_if_only_some_units_entered_late():
    rng = np.random.default_rng(0)
    lifetimes = np.append(rng.exponential(0.01, 100), np.append(np.zeros(100), np.ones(100)) + rng.exponential(5, 200))
    fit = stoclib.fit_phase_type(stoclib.LifeData(lifetimes, entry=np.arange(300) >= 200), 2)
    assert (fit.model.cdf(0.1), codes(fit)) == (pytest.approx(0.5, abs=0.03), [])


def test_what_life_data_cannot_go_with():
    data = stoclib.LifeData([1, 2], covariates={"load": [3, 4]})
    for call in (stoclib.fit_phase_type, GENERAL.loglik, lambda data: stoclib.diagnose(GENERAL, data)):
        with pytest.raises(ValueError, match=r"covariates \(load\).*fit_lifetime"):
            call(data)
    with pytest.raises(ValueError, match="LifeData itself"):
        stoclib.fit_phase_type(stoclib.LifeData([1, 2]), 1, weights=[1, 2])


@pytest.mark.parametrize("shape", [0.4, 1.0, 6.0])
def test_the_classic_maxima_are_those_of_fit_lifetime(shape):
    rng = np.random.default_rng(1)
    data = mixed(1e4 * rng.weibull(shape, 200), rng)
    likelihood = CompetitorLikelihood(Observations.of(data))
    for fit in stoclib.fit_lifetime(data, 1).candidates:
        if fit.model.transform != "identity":
            assert likelihood.maximum(fit.model.transform) == pytest.approx(fit.loglik, abs=0.02)


@pytest.mark.parametrize("rounding", ["nearest", "clock"])
def test_the_classic_likelihood_of_rounded_values(rounding):
    values, counts = 0.5 * np.arange(5), np.array([50.0, 25, 12, 8, 5])

    def cost(logs):
        weibull = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))

        def chances(offset):
            return weibull.cdf(values + offset) - weibull.cdf(values + offset - 0.5)

        averaged = integrate.fixed_quad(lambda offsets: chances(offsets[:, None]).T, 0, 0.5, n=200)[0] / 0.5
        return -counts @ np.log((averaged if rounding == "clock" else chances(0.25)) / 0.5)

    best = optimize.minimize(cost, [0.0, -0.5])
    likelihood = CompetitorLikelihood(Observations(values, counts, grid=Grid(0.5, rounding)))
    assert likelihood.maximum("weibull") == pytest.approx(-best.fun, abs=0.01)


def test_wear_out_is_pointed_to_fit_lifetime():
    data = wear_out(0)
    with pytest.warns(stoclib.FitWarning, match="fit_lifetime"):
        fit = stoclib.fit_phase_type(data, range(1, 4))
    message = fit.warnings[codes(fit).index(CODE)]
    assert f"its AIC is {stoclib.fit_lifetime(data, 1).aic:.1f} against {fit.aic:.1f}" in message
    report = stoclib.diagnose(fit, data, 50)
    assert (report.ok, report.warnings, message in str(report)) == (False, (message,), True)
    assert not stoclib.diagnose(fit, wear_out(1), 50).warnings  # AIC says nothing of other data


def test_a_large_sample_with_a_heavy_tail():
    fit = stoclib.fit_phase_type(np.random.default_rng(0).pareto(1.2, 50_000), 2)
    assert "Lomax" in fit.warnings[codes(fit).index(CODE)]


def test_no_warning_for_the_true_structure_spare_phases_or_large_weights():
    rng = np.random.default_rng(0)
    samples = rng.exponential(size=(20, 200))
    fits = stoclib.fit_many(stoclib.fit_phase_type, samples, 1, weights=rng.uniform(100, 1000, 200))
    fits += [stoclib.fit_phase_type(samples[0], 8), stoclib.fit_phase_type([1.0, 1.001, 1.002], 1)]
    assert not any(CODE in codes(fit) for fit in fits)


def test_approximations_and_refits_are_not_compared():
    data = wear_out(0)
    fit = stoclib.fit_phase_type(data, 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        stoclib.approximate_phase_type(stats.weibull_min(4), 2)
        stoclib.bootstrap(fit, data, 20)
    assert CODE in codes(fit)
    assert not any("fit_lifetime" in str(each.message) for each in caught)
