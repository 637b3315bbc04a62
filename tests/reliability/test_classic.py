import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import stoclib
from stoclib import DetectionTime, FitWarning, SoftwareReliability, fit_software_reliability, forecast_faults
from tests.reliability import judging

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

# SciPy's laws at scale 1, before truncation.
PEERS = {
    "gamma": stats.gamma,
    "pareto": stats.lomax,
    "weibull": stats.weibull_min,
    "gompertz": stats.gumbel_r,
    "log-logistic": stats.fisk,
    "truncated-normal": stats.norm,
    "log-normal": lambda shape: stats.lognorm(1 / shape),
}
TOHMA = {
    "delayed-s": -320.014,
    "gamma": -319.570,
    "weibull": -316.260,
    "gompertz": -317.186,
    "truncated-normal": -321.662,
    "log-logistic": -330.873,
    "log-normal": -346.631,
    "pareto": -359.878,
}
DAYS = np.arange(1.0, 61)
TRUE = SoftwareReliability(400, DetectionTime("gamma", 2, 15))


def counts_of(model, seed, days=DAYS):
    return np.random.default_rng(seed).poisson(np.diff(model.mean_value(days), prepend=0))


@pytest.mark.parametrize("name", PEERS)
@given(st.floats(0.3, 5), st.floats(1e-3, 1e3))
def test_the_laws_are_scipys(name, shape, scale):
    law, peer, x = DetectionTime(name, shape, scale), PEERS[name](shape), np.array([0.01, 0.5, 1, 3])
    np.testing.assert_allclose(law.pdf(x * scale) * scale, peer.pdf(x) / peer.sf(0), rtol=1e-9)
    np.testing.assert_allclose(law.cdf(x * scale), (peer.cdf(x) - peer.cdf(0)) / peer.sf(0), rtol=1e-9)
    np.testing.assert_allclose(law.sf(law.isf([0.9, 0.1, 1e-9])), [0.9, 0.1, 1e-9], rtol=1e-9)
    assert law.cdf([-1, 0, np.inf]).tolist() == pytest.approx([0, 0, 1])
    assert (law.pdf([-1, np.inf]).tolist(), law.sf([-1, np.inf]).tolist()) == ([0, pytest.approx(0)], [1, 0])


@pytest.mark.parametrize("name", PEERS)
def test_a_simplex_search_finds_nothing_better(name):
    counts = counts_of(TRUE, 0)
    fit = fit_software_reliability(DAYS, counts, model=name)

    def loss(logs):
        total, shape, scale = np.exp(logs)
        return -stats.poisson.logpmf(counts, total * np.diff(PEERS[name](shape).cdf(np.arange(61) / scale))).sum()

    assert fit.converged
    assert fit.loglik > -optimize.minimize(loss, np.log([400, 1.5, 20]), method="Nelder-Mead", tol=1e-8).fun - 1e-4
    assert fit_software_reliability(DAYS, counts, model=name, start=fit.model).loglik == pytest.approx(fit.loglik)


def test_auto_ranks_all_twelve_on_tohmas_data(shared):
    days, faults = (stoclib.read_samples(shared("tohma.csv"), name) for name in ("day", "faults"))
    fit = fit_software_reliability(days, faults, model="auto")
    found = {candidate.settings["model"]: candidate.loglik for candidate in fit.candidates}
    assert (len(found), fit.settings["model"]) == (12, "weibull")
    assert {name: found[name] for name in TOHMA} == pytest.approx(TOHMA, abs=1e-3)
    assert np.diff([candidate.aic for candidate in fit.candidates]).min() >= 0


@given(st.lists(st.integers(0, 30), min_size=1, max_size=12).filter(any), st.floats(-6, 9))
def test_any_log_gets_fits_and_a_forecast(counts, decades):
    times = np.arange(1, len(counts) + 1) * 10**decades
    fit = fit_software_reliability(times, counts, model="auto")
    assert all(one.model.mean_value(times[-1]) == pytest.approx(sum(counts), rel=1e-6) for one in fit.candidates)
    forecast = forecast_faults(times, counts, until=times[-1] * np.array([1, 1.2, 2]))
    assert ((forecast.low <= forecast.mean) & (forecast.mean <= forecast.high)).all()
    assert forecast.high[0] == 0 <= np.diff(forecast.mean).min()


def test_many_failure_times_and_one_at_zero():
    times = SoftwareReliability(20_000, TRUE.detection).simulate(0)
    fit = fit_software_reliability(times[times < 60], end=60, model="gamma")
    assert fit.model.detection.shape == pytest.approx(2, rel=0.05)
    assert fit.loglik == pytest.approx(np.log(fit.model.intensity(times[times < 60])).sum() - fit.model.mean_value(60))
    with pytest.raises(ValueError, match="failure at 0"):
        fit_software_reliability([0, 1, 3, 9], model="weibull")
    assert len(fit_software_reliability([0, 1, 3, 9], model="auto").candidates) == 6
    assert forecast_faults([0, 1, 3, 9], until=12).high > 0


def test_saving(tmp_path):
    fit = fit_software_reliability(DAYS, counts_of(TRUE, 0), model="auto")
    stoclib.save(fit, tmp_path / "fit.json")
    assert stoclib.load(tmp_path / "fit.json") == fit == pickle.loads(pickle.dumps(fit))


def test_forecasts_beat_the_simple_ones_on_public_logs(shared):
    (own, *others), share, factor = judging.judge(judging.public_logs(shared))
    assert own < min(others)
    assert share >= 0.8
    assert factor < 10


def test_a_long_smooth_log_gets_a_narrow_interval():
    model = SoftwareReliability(20_000, TRUE.detection)
    forecast = forecast_faults(DAYS[:40], counts_of(model, 0)[:40], until=45)
    assert forecast.low < model.mean_value(45) - model.mean_value(40) < forecast.high < 1.7 * forecast.low
    assert not forecast.warnings
    assert f"{forecast.low} to {forecast.high}" in str(forecast)


def test_doubtful_and_bad_forecasts():
    with pytest.warns(FitWarning, match="too short"):
        forecast_faults([1, 2], [3, 1], until=3)
    with pytest.warns(FitWarning, match="as far as"):
        forecast_faults(DAYS, counts_of(TRUE, 0), until=1000)
    for keywords in {"until": 30}, {"until": np.inf}, {"until": 70, "level": 90}:
        with pytest.raises(ValueError, match=list(keywords)[-1]):
            forecast_faults(DAYS, counts_of(TRUE, 0), **keywords)
