"""`LifetimeModel` as a distribution, against SciPy and quadrature, and inside other models."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import stoclib
from stoclib import LifetimeModel, PhaseType
from tests.lifetimes import direct

ONE = PhaseType([1], [[-3.5]])
COXIAN = PhaseType([1, 0], [[-9, 6], [0, -3.5]])
CLASSICS = [
    (LifetimeModel("identity", None, ONE), stats.expon(scale=1 / 3.5)),
    (LifetimeModel("weibull", 0.4, ONE), stats.weibull_min(0.4, scale=3.5**-2.5)),
    (LifetimeModel("weibull", 1.0, ONE), stats.expon(scale=1 / 3.5)),
    (LifetimeModel("weibull", 6.0, ONE), stats.weibull_min(6, scale=3.5 ** (-1 / 6))),
    (LifetimeModel("pareto", 2.0, ONE), stats.lomax(3.5, scale=2)),
    (LifetimeModel("gompertz", 2.0, ONE), stats.gompertz(3.5 / 2, scale=1 / 2)),
    (LifetimeModel("lognormal", 0.7, intercept=0.5), stats.lognorm(0.7, scale=np.exp(-0.5))),
    (LifetimeModel("loglogistic", 3.0, intercept=0.5), stats.fisk(3, scale=np.exp(-0.5))),
]


@pytest.mark.parametrize(("model", "peer"), CLASSICS)
def test_one_phase_is_a_classic_distribution(model, peer):
    p = np.array([0, 1e-12, 0.1, 0.5, 0.9999, 1])
    t = np.append(peer.ppf(p[:-1]), -1.0)
    with np.errstate(all="ignore"):
        for name in ("pdf", "cdf", "sf", "logpdf", "logcdf"):
            np.testing.assert_allclose(getattr(model, name)(t), getattr(peer, name)(t), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(model.hazard(t), peer.pdf(t) / peer.sf(t), rtol=1e-9)
        np.testing.assert_allclose([model.ppf(p), model.isf(p)], [peer.ppf(p), peer.isf(p)], rtol=1e-9)
        np.testing.assert_allclose([model.mean(), model.var()], peer.stats("mv"), rtol=1e-7)
    assert [model.pdf(np.inf), model.sf(np.inf), model.cdf(np.inf)] == [0, 0, 1]
    assert np.isnan([model.pdf(np.nan), model.sf(np.nan), model.hazard(np.nan), model.ppf(np.nan)]).all()
    assert stats.kstest(model.rvs(2000, rng=0), peer.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "model",
    [LifetimeModel(name, None if name == "identity" else 1.7, COXIAN) for name in direct.CLOCKS]
    + [model for model, _ in CLASSICS[3:]],
)
def test_the_mean_residual_life_is_the_area_under_the_tail(model):
    ages = np.array([0.0, *model.isf([0.5, 1e-4])])
    areas = [integrate.quad(model.sf, age, np.inf, epsabs=0, epsrel=1e-10)[0] for age in ages]
    np.testing.assert_allclose(model.mean_residual_life(ages), areas / model.sf(ages), rtol=1e-8)


@pytest.mark.parametrize("transform", ["weibull", "pareto", "gompertz"])
def test_several_phases_follow_the_formula(transform):
    model = LifetimeModel(transform, 1.7, COXIAN, {"x": 0.5, "arm=b": -1}, categories={"arm": ["a", "b"]})
    unit = model.given({"x": 3, "arm": "b", "other": 0})
    t = np.array([1e-60, 0.01, 0.3, 1.5])
    sf, pdf = direct.sf_and_pdf(transform, 1.7, COXIAN.initial, COXIAN.generator, np.exp(0.5), t)
    np.testing.assert_allclose([unit.sf(t), unit.pdf(t), unit.hazard(t)], [sf, pdf, pdf / sf], rtol=1e-10)
    np.testing.assert_allclose(unit.ppf(unit.cdf(t[1:3])), t[1:3], rtol=1e-9)


def test_heavy_tails_have_infinite_moments():
    lomax = LifetimeModel("pareto", 1.0, PhaseType([1], [[-1.001]]))
    assert lomax.mean() == pytest.approx(1000, rel=1e-8)
    assert lomax.mean_residual_life(1e9) == pytest.approx(1000 * (1 + 1e9), rel=1e-8)
    assert lomax.var() == LifetimeModel("loglogistic", 0.9).mean() == LifetimeModel("loglogistic", 0.9).var() == np.inf


def test_a_model_with_covariates_says_what_it_needs():
    model = LifetimeModel("weibull", 2.0, ONE, {"x": 0.5, "arm=b": -1}, categories={"arm": ["a", "b"]})
    with pytest.raises(ValueError, match=r"model.given\({'x': ..., 'arm': ...}\)"):
        model.sf(1)
    with pytest.raises(ValueError, match="needs the covariate 'arm'"):
        model.given({"x": 1})
    with pytest.raises(ValueError, match=r"must be one of \['a', 'b'\], not 'c'"):
        model.given({"x": 1, "arm": "c"})


def test_awkward_names_are_saved(tmp_path):
    model = LifetimeModel("weibull", 2.0, COXIAN, {"type": 1, "a=NaN": 2}, categories={"a": ["Infinity", "NaN"]})
    stoclib.save(model, tmp_path / "model.json")
    assert stoclib.load(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))


def test_it_is_a_component_a_clock_and_a_service_time():
    model = LifetimeModel("weibull", 1.7, COXIAN)
    tree = stoclib.FaultTree(("and", "a", "b"), {"a": model, "b": model})
    assert tree.probability(0.4) == pytest.approx(model.cdf(0.4) ** 2)
    process = stoclib.RegenerativeProcess([("down", "up", 2.0)], [(model, {"up": "down"})])
    assert process.steady_state()[process.states.index("up")] == pytest.approx(model.mean() / (model.mean() + 0.5))
    pollaczek_khinchine = model.moment(2) / 2 / (1 - model.mean())
    assert stoclib.Queue(stoclib.MAP([[-1]], [[1]]), model).mean_wait() == pytest.approx(pollaczek_khinchine, rel=1e-6)
