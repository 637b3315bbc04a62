import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stoclib
from stoclib import FitWarning, bootstrap, fit_map, fit_phase_type, fit_stable
from stoclib.fitting.messages import Message
from stoclib.stable.nearby import fit_nearby
from stoclib.stable.weighted import Weighted
from tests.support import GENERAL, MAP, TRUE_CHAIN, exponential, mmpp_counts, swinging_gaps
from tests.uncertainty.simulations import FAMILIES, MMPP, STABLE

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

RNG = np.random.default_rng(0)
X = RNG.exponential(2, 400)
LIMITS = RNG.exponential(2, 400)


def mean(model):
    return model.mean()


@pytest.mark.parametrize("method", ["model", "data"])
def test_an_exponential_mean_has_its_exact_interval(method):
    found = bootstrap(fit_phase_type(X, 1), X, 1000, method=method)
    exact = 2 * X.sum() / stats.chi2(2 * X.size).ppf([0.975, 0.025])
    assert found.interval(mean) == pytest.approx(exact, abs=0.15 * np.ptp(exact))
    assert (found.method, len(found.models), found.n_failed) == (method, 1000, 0)


@pytest.mark.parametrize("method", ["model", "data"])
@pytest.mark.parametrize(
    ("data", "keywords", "deaths"),
    [
        (stats.CensoredData.right_censored(np.minimum(X, LIMITS), X > LIMITS), {}, (X <= LIMITS).sum()),
        (X + LIMITS, {"entry": LIMITS}, 400),
        (stats.CensoredData.right_censored(LIMITS + X.clip(0, 1), X > 1), {"entry": LIMITS}, (X <= 1).sum()),
        (X, {"weights": np.full(400, 4)}, 1600),
        (np.ceil(X), {"resolution": 1, "rounding": "up"}, 392),
        (stoclib.Grouped([0, 1, 2, 3, 5, np.inf], np.histogram(X, [0, 1, 2, 3, 5, 99])[0]), {}, 355),
    ],
    ids=["censored", "entry", "both", "weights", "rounded", "grouped"],
)
def test_the_error_is_that_of_the_information_in_the_data(data, keywords, deaths, method):
    fit = fit_phase_type(data, 1, **keywords)
    found = bootstrap(fit, data, 300, method=method)
    assert found.stderr(mean) == pytest.approx(fit.model.mean() / np.sqrt(deaths), rel=0.18)
    assert np.mean([model.mean() for model in found.models]) == pytest.approx(fit.model.mean(), rel=0.03)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_error_is_the_spread_of_fits_to_fresh_data(name):
    family = FAMILIES[name]
    true = family.true(1500)
    samples = [family.draw(true, 1500, seed) for seed in range(25)]
    fits = [family.fit(data) for data in samples]
    spread = np.std([family.statistic(fit.model) for fit in fits], axis=0)
    assert np.abs(np.log(bootstrap(fits[0], samples[0], 80).stderr(family.statistic) / spread)).max() < 0.6


def test_a_wrong_model_does_not_narrow_the_interval():
    x = np.random.default_rng(1).lognormal(0, 1.2, 2000)
    found = bootstrap(fit_phase_type(x, 1), x, 300)
    assert (found.method, found.block) == ("data", 1)
    assert found.stderr(mean) == pytest.approx(x.std() / np.sqrt(x.size), rel=0.15)


def test_dependence_that_the_model_lacks_is_kept():
    x = MMPP.rvs(20_000, rng=0)
    found = bootstrap(fit_phase_type(x, 2), x, 200)
    true = MMPP.std() * np.sqrt((1 + 2 * MMPP.acf(np.arange(1, 2000)).sum()) / x.size)
    assert found.block > 30
    assert found.stderr(mean) == pytest.approx(true, rel=0.25)


def test_short_blocks_of_dwells_are_not_biased():
    records = tuple(zip(*(TRUE_CHAIN.simulate(500, seed) for seed in range(2)), strict=True))
    fit = stoclib.fit_bivariate(*records, 1)
    means = [model.dwell_time(0).mean() for model in bootstrap(fit, records, 100, block=3).models]
    assert np.mean(means) == pytest.approx(fit.model.dwell_time(0).mean(), rel=0.02)


def test_a_change_of_regime_is_not_simulated_away():
    x = X * np.repeat([1, 20], 200)
    with pytest.warns(FitWarning, match="longer than blocks"):
        assert bootstrap(stoclib.fit_erchmm(x, (1, 1)), x, 10).method == "data"


def test_slow_swings_under_quick_ones_lengthen_the_blocks(shared):
    x = stoclib.read_samples(shared("bc_paug89_iat.txt.gz"))[:200_000]
    found = bootstrap(fit_phase_type(x, 1), x, 30)
    assert found.block >= 5000
    of_tenths = x.reshape(10, -1).mean(axis=1).std(ddof=1) / np.sqrt(10)
    assert found.stderr(mean) == pytest.approx(of_tenths, rel=0.35)


def test_a_trend_is_too_slow_for_any_block():
    x = X * np.geomspace(1, 30, X.size)
    with pytest.warns(FitWarning, match="longer than blocks"):
        assert bootstrap(fit_phase_type(x, 1), x, 20).warnings


def test_the_structure_is_kept():
    x = GENERAL.rvs(300, rng=0)
    for keywords in {"orders": (1, 2), "structure": "hyper-erlang"}, {"orders": [2], "structure": "hyper-erlang"}:
        fit = fit_phase_type(x, **keywords)
        for model in bootstrap(fit, x, 5).models:
            assert np.array_equal(model.generator != 0, fit.model.generator != 0)
            assert np.array_equal(model.initial > 0, fit.model.initial > 0)
            assert model.generator[-1, -1] == model.generator[-2, -2]
    for data in MMPP.rvs(300, rng=0), mmpp_counts([1, 6], [0.05, 0.1], 200):
        assert {model.D1[0, 1] for model in bootstrap(fit_map(data, 2, structure="mmpp"), data, 5).models} == {0}
    record = TRUE_CHAIN.simulate(300, 0)
    for model in bootstrap(stoclib.fit_bivariate(*record, 2, structure="mmmp"), record, 5, block=50).models:
        assert (model.generator[0, 1], model.generator[0, 3]) == (model.generator[2, 3], 0)
    batches = stoclib.BMAP([MAP.D0, 0.7 * MAP.D1, 0 * MAP.D1, 0.3 * MAP.D1]).rvs(200, rng=0)
    assert not any(model.D[2].any() for model in bootstrap(stoclib.fit_bmap(*batches, 2), batches, 5).models)


@pytest.mark.parametrize("method", ["auto", "koutrouvelis"])
def test_fixed_parameters_stay_fixed_after_saving(method, tmp_path):
    x = STABLE.rvs(400, rng=0)
    stoclib.save(fit_stable(x, method=method, fixed={"beta": 0.2, "scale": 1.1}, parameterization="S1"), tmp_path / "f")
    found = bootstrap(stoclib.load(tmp_path / "f"), x, 20)
    assert {(model.beta, model.scale, model.parameterization) for model in found.models} == {(0.2, 1.1, "S1")}
    assert found.stderr(lambda model: model.alpha) > 0.03


def test_a_stable_fit_of_an_earlier_release():
    x = STABLE.rvs(400, rng=0)
    fit = replace(fit_stable(x, fixed={"beta": 0}), settings=None)
    assert {model.beta for model in bootstrap(fit, x, 5).models} == {0}
    with pytest.raises(ValueError, match="fit it again"):
        bootstrap(replace(fit_stable(x, method="mcculloch"), settings=None), x)


@given(st.floats(0.9, 1.9), st.floats(-0.9, 0.9))
def test_a_nearby_stable_fit_is_the_likeliest(alpha, beta):
    law = stoclib.Stable(alpha, beta, 3, 0.01)
    x = law.rvs(500, rng=0)
    (found,) = fit_nearby(law, [Weighted(x)], {})
    assert found is None or found.model.loglik(x) > fit_stable(x).loglik - 2e-3
    assert found or alpha > 1.8 or alpha < 1.1


def test_a_calibrated_traffic_model():
    x = swinging_gaps(5000)
    fit = stoclib.fit_traffic(x, states=8)
    assert "row" in fit.settings
    found = bootstrap(fit, x, 6)
    assert all(np.array_equal(model.orders, fit.model.orders) for model in found.models)
    assert found.stderr(mean) > 2 * x.std() / np.sqrt(x.size)


def test_failed_refits_are_counted():
    counts = stoclib.Counts([1, 0, 1, 0], 1)
    with pytest.warns(FitWarning, match="of 100 refits failed.*every count is zero"):
        found = bootstrap(fit_map(counts, 1), counts, 100)
    assert 4 < found.n_failed == 100 - len(found.models) < 25  # the chance of no arrival is exp(-2)


def test_statistics_of_any_shape_and_their_troubles():
    found = bootstrap(fit_phase_type(X, 1), X, 100)
    low, high = found.interval(lambda model: model.ppf([[0.5, 0.9]]), 0.8)
    assert low.shape == high.shape == found.stderr(lambda model: model.ppf([[0.5, 0.9]])).shape == (1, 2)
    assert high[0, 0] == pytest.approx(found.interval(mean, 0.8)[1] * np.log(2))
    with pytest.warns(FitWarning, match="unstable"):
        low, high = found.interval(lambda model: stoclib.Queue(model, exponential(1.03 / X.mean())).mean_wait())
    assert 0 < low < high == np.inf
    with pytest.warns(FitWarning, match="is NaN for"):
        assert found.interval(lambda model: model.mean() if model.mean() > X.mean() else np.nan)[0] > X.mean()
    with pytest.warns(FitWarning, match="too few"):
        found.interval(mean, 0.999)
    with pytest.raises(ValueError, match="level"):
        found.interval(mean, 95)
    with pytest.raises(ValueError, match="function"):
        found.interval("mean")


def test_it_is_repeatable_anywhere():
    fit = fit_phase_type(X, 1)
    found = pickle.loads(pickle.dumps(bootstrap(fit, X, 40)))
    with ThreadPoolExecutor(2) as pool:
        assert bootstrap(fit, X, 40, executor=pool).interval(mean) == pytest.approx(found.interval(mean))
    assert bootstrap(fit, X, 40, rng=1).interval(mean) != found.interval(mean)


def test_bad_input(tmp_path):
    fit = fit_phase_type(X, 1)
    for data in X[1:], 2 * X:
        with pytest.raises(ValueError, match="not those of the fit"):
            bootstrap(fit, data)
    for arguments, message in [((fit.model, X), "Fit"), ((fit, X, 1), "n must"), ((fit, None), "data")]:
        with pytest.raises(ValueError, match=message):
            bootstrap(*arguments)
    with pytest.raises(ValueError, match="approximation"):
        bootstrap(stoclib.approximate_phase_type(stats.gamma(2), 2), X)
    stoclib.save(fit_phase_type(X + LIMITS, 1, entry=LIMITS), tmp_path / "f")
    with pytest.raises(ValueError, match="entry"):
        bootstrap(stoclib.load(tmp_path / "f"), X + LIMITS)
    assert len(bootstrap(stoclib.load(tmp_path / "f"), X + LIMITS, 5, entry=LIMITS).models) == 5


@pytest.mark.parametrize("name", FAMILIES)
def test_plots_get_bands(name):
    family = FAMILIES[name]
    data = family.draw(family.true(300), 300, 0)
    fit = family.fit(data)
    found = bootstrap(fit, data, 10)
    assert not stoclib.plot(fit, data).axes[0].collections
    assert stoclib.plot(found, data).axes[0].collections
    assert stoclib.plot(fit, data, bootstrap=found).axes[0].collections


def test_a_sampled_fit_takes_only_its_own_record():
    states, durations = TRUE_CHAIN.simulate(200, rng=0)
    fit = stoclib.fit_bivariate(states, durations, 1, method="sampled", interval=0.002)
    assert len(bootstrap(fit, (states, durations), 3).models) == 3
    for other in (states, 1.5 * durations), (states[:150], durations[:150]), TRUE_CHAIN.simulate(200, rng=1):
        with pytest.raises(ValueError, match="not those of the fit"):
            bootstrap(fit, other, 3)


@pytest.mark.parametrize(
    ("code", "text", "method"),
    [
        ("misfit", "try more states, or if the trace is not stationary fit each regime by itself", "model"),
        ("not-stationary", "the pace drifts", "data"),
    ],
)
def test_drift_is_known_by_the_warnings_code_and_not_by_its_words(code, text, method):
    fit = replace(fit_map(X, 1), warnings=(Message(code, text),))
    assert bootstrap(fit, X, 3).method == method
