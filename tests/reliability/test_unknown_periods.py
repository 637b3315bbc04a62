"""Fault logs with unknown periods."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import stoclib
from stoclib import fit_software_reliability
from stoclib.fitting.registry import problem_of
from stoclib.reliability.growth.problem import CLASSIC_MODELS, SEARCHED_MODELS

FAULTS = np.array([np.nan, 9, 15, 22, np.nan, np.nan, 18, 12, 9, np.nan, 4, 3, 2, 1, np.nan])
WEEKS = np.arange(1.0, 16)


def plain_loglik(mean_value, end):
    """The faults after the last week, up to `end`, are known to be none."""
    means = np.diff(mean_value(np.append(0, WEEKS)))
    return np.nansum(stats.poisson.logpmf(FAULTS, means)) - (mean_value(end) - mean_value(15))


@pytest.mark.parametrize("end", [15, 17])
@pytest.mark.parametrize("model", [*SEARCHED_MODELS, *CLASSIC_MODELS])
def test_the_likelihood(model, end):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stoclib.FitWarning)  # some models do not suit these data
        fit = fit_software_reliability(
            WEEKS, FAULTS, end=end, model=model, phases=3 if model in SEARCHED_MODELS else None
        )
    assert fit.loglik == pytest.approx(plain_loglik(fit.model.mean_value, end), rel=1e-4)
    assert problem_of(fit, (WEEKS, FAULTS)).loglik(fit.model) == pytest.approx(fit.loglik, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "cdf"),
    [
        ("delayed-s", lambda t, scale, _: stats.gamma.cdf(t, 2, scale=scale)),
        ("gamma", lambda t, scale, shape: stats.gamma.cdf(t, shape, scale=scale)),
        ("inflection-s", lambda t, scale, shape: -np.expm1(-t / scale) / (1 + shape * np.exp(-t / scale))),
    ],
)
def test_the_maximum(model, cdf):
    def loss(logs):
        total, scale, shape = np.exp(logs)
        return -plain_loglik(lambda t: total * cdf(t, scale, shape), 15)

    best = optimize.minimize(loss, np.log([150, 2, 3]), method="Nelder-Mead", tol=1e-7)
    fit = fit_software_reliability(WEEKS, FAULTS, model=model)
    assert fit.loglik == pytest.approx(-best.fun, abs=2e-3)
    assert fit.model.total_faults == pytest.approx(np.exp(best.x[0]), rel=2e-3)


def test_a_true_model_is_found_passes_and_is_forecast():
    rng = np.random.default_rng(0)
    days = np.arange(1.0, 101)
    true = stats.gamma(2.5, scale=20)
    faults = np.where(rng.random(100) < 0.3, np.nan, rng.poisson(5000 * np.diff(true.cdf(np.append(0, days)))))
    fit = fit_software_reliability(days, faults, model="gamma")
    detection = fit.model.detection
    assert [fit.model.total_faults, detection.shape, detection.scale] == pytest.approx([5000, 2.5, 20], rel=0.08)
    assert not fit.warnings
    assert fit.mse < 5000
    report = stoclib.diagnose(fit, (days, faults), 50)
    assert report.ok
    assert report.residuals.size == np.isfinite(faults).sum()

    def found(model):
        return np.diff(model.mean_value(np.append(0, days)))[np.isfinite(faults)].sum()

    for method in ("model", "data"):  # the faults of the known periods are a Poisson number
        replicates = stoclib.bootstrap(fit, (days, faults), 200, method=method)
        assert np.mean(list(map(found, replicates.models))) == pytest.approx(np.nansum(faults), rel=0.01)
        assert replicates.stderr(found) == pytest.approx(np.sqrt(np.nansum(faults)), rel=0.25)
    forecast = stoclib.forecast_faults(days, faults, until=120)
    to_come = 5000 * (true.cdf(120) - true.cdf(100))
    assert to_come / 2 < forecast.low < to_come < forecast.high < 2 * to_come
    bars = stoclib.plot(fit, (days, faults)).axes[1].patches[0].get_data()
    np.testing.assert_equal(np.nansum(bars.values * np.diff(bars.edges)), np.nansum(faults))


def test_late_unknown_periods_are_no_slowing():
    with pytest.warns(stoclib.FitWarning, match="no slowing"):
        fit_software_reliability(WEEKS, [20] * 8 + [np.nan] * 6 + [20], model="goel-okumoto")
    with pytest.raises(ValueError, match="no fault"):
        fit_software_reliability([1, 2], [np.nan, 0])
