import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import stoclib
from stoclib import diagnose, fit_phase_type
from stoclib.fitting.registry import problem_of
from stoclib.phase_type.censoring import censored, paired
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential, mmpp, mmpp_counts
from tests.uncertainty.simulations import FAMILIES, MISFITS, STABLE, fault_log, fault_model, misfit, passes

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

RNG = np.random.default_rng(0)
X = GENERAL.rvs(20_000, rng=1)
LIMITS = RNG.exponential(2, X.size)
BMAP = stoclib.BMAP([MAP.D0, MAP.D1 * [[0.9], [0.2]], MAP.D1 * [[0.1], [0.8]]])
BREAKS = [0, 0.2, 1, 2, 5, np.inf]


def residuals(model, data, entry=None, **fields):
    fit = stoclib.Fit(model, 0.0, [], True, "", 1, 1, **fields)
    problem = problem_of(fit, data, entry=entry)
    return problem.residuals(model, np.random.default_rng(5)), problem


def by_a_clock(gaps):
    """Each gap has its own place in a tick, as the likelihood takes it."""
    return np.floor(gaps + RNG.random(gaps.size))


@pytest.mark.parametrize("model", [MAP, ERCHMM])
def test_a_hidden_chain_predicts_one_step_ahead(model):
    x = model.rvs(30, rng=0)
    process = model._as_markovian()
    expected = []
    for trace in x[:10], x[10:]:
        state = process.initial
        for gap in trace:
            state = state @ linalg.expm(process.D0 * gap)
            expected.append(stats.norm.isf(state.sum()))
            state = state @ process.D1 / (state @ process.D1).sum()
    assert residuals(model, [x[:10], x[10:]])[0] == pytest.approx(expected, abs=1e-8)


ROUNDED = {"resolution": 1.0, "rounding": "nearest"}
CLOCK = {"resolution": 1.0, "rounding": "clock"}
FORMS = {
    "stable": lambda: (STABLE, STABLE.rvs(20_000, rng=0), {}),
    "rounded stable": lambda: (STABLE, np.rint(STABLE.rvs(20_000, rng=0)), ROUNDED),
    "censored": lambda: (GENERAL, stats.CensoredData.right_censored(np.minimum(X, LIMITS), X > LIMITS), {}),
    "entry": lambda: (GENERAL, X[X > LIMITS], {"entry": LIMITS[X > LIMITS]}),
    "grouped": lambda: (GENERAL, stoclib.Grouped(BREAKS, np.histogram(X, BREAKS)[0] * [1, np.nan, 1, 1, 1]), {}),
    "clock": lambda: (GENERAL, by_a_clock(X), CLOCK),
    "rounded erchmm": lambda: (ERCHMM, np.rint(ERCHMM.rvs(20_000, rng=0)), ROUNDED),
    "map by a clock": lambda: (MAP, by_a_clock(MAP.rvs(20_000, rng=0)), CLOCK),
    "bmap": lambda: (BMAP, BMAP.rvs(20_000, rng=0), {}),
    "bivariate": lambda: (TRUE_CHAIN, TRUE_CHAIN.simulate(20_000, 0), {}),
    "counts": lambda: (mmpp([1, 6], [0.05, 0.1]), mmpp_counts([1, 6], [0.05, 0.1], 10_000), {}),
    "large counts": lambda: (mmpp([300, 900], [0.05, 0.1]), mmpp_counts([300, 900], [0.05, 0.1], 5000), {}),
    "counts of a map": lambda: (MAP, stoclib.Counts(np.bincount(MAP.rvs(20_000, 0).cumsum().astype(int))[:-1], 1), {}),
    "failure times": lambda: (fault_model(5000), fault_model(5000).simulate(0)[:4000], {}),
    "fault counts": lambda: (fault_model(5000), fault_log(fault_model(5000), 0, 0), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_true_models_residuals_are_independent_and_normal(form):
    model, data, fields = FORMS[form]()
    scores, problem = residuals(model, data, **fields)
    (replicate,) = problem.simulate(model, 1, problem.size, np.random.default_rng(1))
    for found in scores, replicate.residuals(model, np.random.default_rng(2)):
        assert stats.kstest(found, "norm").pvalue > 1e-3
    assert not problem.is_ordered or stats.pearsonr(scores[1:], scores[:-1]).pvalue > 1e-3


@pytest.mark.parametrize("name", FAMILIES)
def test_data_of_the_fitted_family_pass(name):
    assert sum(passes(name, 300, seed, 60) for seed in range(3)) >= 2


@pytest.mark.parametrize("name", MISFITS)
def test_a_wrong_model_is_caught_by_the_right_check(name):
    report = misfit(name, 0)
    assert not report.ok
    assert report.checks[MISFITS[name]].pvalue < 0.005
    assert report.checks[MISFITS[name]].words in str(report)


def test_p_values_allow_for_the_fit():
    """Anderson and Darling's 5% points are 1.32 for a fitted exponential law and 2.49 for a given one (Stephens)."""
    for seed in range(200):
        x = np.random.default_rng(seed).exponential(size=200)
        if 1.25 < stats.goodness_of_fit(stats.expon, x, known_params={"loc": 0}, n_mc_samples=1).statistic < 1.45:
            break
    fit = fit_phase_type(x, 1)
    fitted, given = diagnose(fit, x, 1000), diagnose(fit.model, x, 1000)
    assert (fitted.was_refitted, given.was_refitted) == (True, False)
    assert 1.25 < fitted.checks["distribution"].statistic < 1.45
    assert 0.025 < fitted.checks["distribution"].pvalue < 0.08 < 0.15 < given.checks["distribution"].pvalue
    assert not diagnose(fit, x[::-1] * 1.1).was_refitted


def test_a_slight_misfit_in_a_million_values_is_called_so():
    x = RNG.gamma(1.02, size=1_000_000)
    check = diagnose(fit_phase_type(x, 1), x).checks["distribution"]
    assert (check.verdict, check.pvalue < 1e-6) == ("slight", True)
    assert check.size == pytest.approx(stats.kstest(x, stats.expon(scale=x.mean()).cdf).statistic, abs=1e-5)


def test_each_kind_of_dependence_has_its_check():
    x = RNG.exponential(size=2000)
    assert not diagnose(exponential(1), x * np.linspace(0.7, 1.3, x.size)).checks["drift"].ok
    calm_and_wild = STABLE.rvs(2000, rng=0) * np.repeat(RNG.lognormal(0, 0.5, 100), 20)
    assert not diagnose(STABLE, calm_and_wild).checks["clustering"].ok
    in_order = diagnose(exponential(1), np.sort(x))
    assert in_order.ok
    assert (len(stoclib.plot(in_order).axes), len(stoclib.plot(diagnose(exponential(1), x)).axes)) == (2, 4)


@given(st.integers(0, 1000))
def test_simulated_censoring_is_like_the_datas(seed):
    rng = np.random.default_rng(seed)
    lives, limits = rng.exponential(size=(2, 3000))
    is_cut = lives > limits
    intervals = np.column_stack([limits, np.full(3000, np.inf)])[is_cut]
    fresh = rng.exponential(size=3000)
    low, high = censored(fresh, intervals, 1 - is_cut.mean(), rng)
    assert ((low <= fresh) & (fresh <= high)).all()
    assert (high == np.inf).mean() == pytest.approx(0.5, abs=0.05)
    entries = paired(lives * limits / (1 + limits), lives)
    assert (entries <= lives).all()
    assert np.sort(entries) == pytest.approx(np.sort(lives * limits / (1 + limits)))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (GENERAL, [1, 2, 3], "too few"),
        (GENERAL, [1, -2], r"data\[1\]"),
        (STABLE, [], "empty"),
        (TRUE_CHAIN, X, "pair"),
        ("model", X, "Fit"),
        (stoclib.ERCHMM([2], [1], [[1]]), np.zeros(20), "likelihood zero"),
    ],
)
def test_bad_input(model, data, message):
    with pytest.raises(ValueError, match=message):
        diagnose(model, data)
