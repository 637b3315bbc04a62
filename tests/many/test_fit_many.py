import pickle
import pkgutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stoclib
from stoclib import FailedFit, FitWarning, Grouped, fit_many, fit_map, fit_phase_type
from stoclib.fitting.em.problem import EMProblem
from stoclib.reliability.growth.problem import GrowthProblem
from stoclib.stable.problem import StableProblem
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, assert_never_falls, mmpp

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

SIZES = [150, 90, 151, 200, 64]
LIFETIMES = [GENERAL.rvs(size, rng=size) for size in SIZES]
GAPS = [mmpp([0.5, 4], [0.05, 0.1]).rvs(size, rng=size) for size in SIZES]
BMAP = stoclib.BMAP([MAP.D0, 0.7 * MAP.D1, 0.3 * MAP.D1])
LOGS = [(np.arange(1, 21), np.random.default_rng(size).poisson(size / 9 * 0.85 ** np.arange(20))) for size in SIZES]
SHARED_ENGINE = "kernel: many small fits share their launches"
BREAKS = [0, 0.3, 1, 2, 5, np.inf]

CASES = {
    "cf1": (fit_phase_type, LIFETIMES, {"phases": 2}),
    "a range": (fit_phase_type, LIFETIMES, {"phases": range(1, 3)}),
    "hyper-erlang": (fit_phase_type, LIFETIMES, {"structure": "hyper-erlang", "orders": (1, 2)}),
    "censored": (
        fit_phase_type,
        [stats.CensoredData.right_censored(x.clip(0, 3), x > 3) for x in LIFETIMES],
        {"phases": 2},
    ),
    "grouped": (
        fit_phase_type,
        [Grouped(BREAKS, [np.nan, *np.histogram(x, BREAKS)[0][1:]]) for x in LIFETIMES],
        {"phases": 1},
    ),
    "rounded": (fit_phase_type, [np.ceil(4 * x) for x in LIFETIMES], {"phases": 2, "resolution": 1, "rounding": "up"}),
    "mmpp": (fit_map, GAPS, {"states": 2, "structure": "mmpp"}),
    "several traces": (fit_map, [np.array_split(x, 3) for x in GAPS], {"states": 2, "structure": "mmpp"}),
    "erchmm": (stoclib.fit_erchmm, [ERCHMM.rvs(size, rng=size) for size in SIZES], {"orders": (1, 3)}),
    "bmap": (stoclib.fit_bmap, [BMAP.rvs(size, rng=size) for size in SIZES], {"start": BMAP}),
    "bivariate": (stoclib.fit_bivariate, [TRUE_CHAIN.simulate(size, size) for size in SIZES], {"hidden": [2, 1]}),
    "goel-okumoto": (stoclib.fit_software_reliability, LOGS, {"model": "goel-okumoto"}),
    "weibull": (stoclib.fit_software_reliability, LOGS, {"model": "weibull"}),
    "stable": (stoclib.fit_stable, [stoclib.Stable(1.4, 0).rvs(size, rng=0) for size in SIZES], {"fixed": {"beta": 0}}),
}


def fitted_together(fitter, samples, keywords, monkeypatch):
    """Return `fit_many`, and fail if any data set was searched alone."""
    searched_alone = []
    with monkeypatch.context() as patch:
        for family in EMProblem, GrowthProblem, StableProblem:
            patch.setattr(
                family,
                "search",
                lambda problem, search=family.search: searched_alone.append(problem) or search(problem),
            )
        fits = fit_many(fitter, samples, **keywords)
    assert not searched_alone, "searched alone"
    return fits


@pytest.mark.parametrize("case", CASES)
def test_each_fit_is_as_good_as_its_own_call(case, monkeypatch):
    fitter, samples, keywords = CASES[case]
    fits = fitted_together(fitter, samples, keywords, monkeypatch)
    for fit, sample in zip(fits, samples, strict=True):
        arguments = sample if isinstance(sample, tuple) else (sample,)
        alone = fitter(*arguments, **keywords)
        assert fit.loglik > alone.loglik - 1e-3
        assert (fit.n_params, fit.n_samples, fit.resolution) == (alone.n_params, alone.n_samples, alone.resolution)
        assert len(fit.candidates) == len(alone.candidates)
        assert_never_falls(fit)
        assert fit.history[-1] == pytest.approx(fit.loglik)
        if hasattr(fit.model, "loglik"):
            grid = {"resolution": fit.resolution, "rounding": fit.rounding} if fit.resolution else {}
            assert fit.model.loglik(*arguments, **grid) == pytest.approx(fit.loglik, rel=1e-9)


def test_each_fit_has_its_own_options():
    few, many = (
        {"times": times, "counts": counts, "max_iter": n} for (times, counts), n in zip(LOGS, (1, 200), strict=False)
    )
    fits = fit_many(stoclib.fit_software_reliability, [few, many, few, many], model="weibull")
    assert [fit.converged for fit in fits] == [False, True, False, True]
    assert fits == [
        stoclib.fit_software_reliability(**keywords, model="weibull") for keywords in (few, many, few, many)
    ]

    fits = fit_many(
        fit_phase_type, [{"data": LIFETIMES[0], "tol": tol} for tol in [1e-2] * 4 + [1e-12] * 4], start=GENERAL
    )
    assert {fit.engine for fit in fits} == {SHARED_ENGINE}
    assert max(fit.loglik for fit in fits[:4]) < min(fit.loglik for fit in fits[4:]) - 0.01


@pytest.mark.parametrize("error", [ValueError, IndexError])
@pytest.mark.parametrize(
    ("case", "place"),
    [
        ("cf1", "stoclib.fitting.em.problem.KernelEngine"),
        ("weibull", "stoclib.reliability.growth.problem.ClassicLikelihood"),
        ("stable", "stoclib.stable.problem.fit_samples"),
    ],
)
def test_a_bug_in_the_shared_search_is_raised(case, place, error, monkeypatch):
    working = pkgutil.resolve_name(place)

    def fails_on_several(batch, *arguments):
        if len(batch) > 1:
            raise error("a bug")
        return working(batch, *arguments)

    monkeypatch.setattr(place, fails_on_several)
    fitter, samples, keywords = CASES[case]
    with pytest.raises(error, match="^a bug$"):
        fit_many(fitter, samples, **keywords)


@pytest.mark.parametrize("case", ["cf1", "weibull", "stable"])
def test_the_guard_of_sharing_can_fail(case, monkeypatch):
    monkeypatch.setattr("stoclib.fitting.many._search_together", lambda problems: {})
    with pytest.raises(AssertionError, match="searched alone"):
        fitted_together(*CASES[case], monkeypatch)


def test_a_decorated_fitter_is_called():
    calls = []

    @wraps(fit_phase_type)
    def logged(*arguments):
        calls.append(arguments)
        return fit_phase_type(*arguments)

    assert len(fit_many(logged, LIFETIMES, 1)) == len(calls) == len(LIFETIMES)


def test_launches_do_not_grow_with_the_data_sets(profile):
    def launches(count):
        with stoclib.record() as timeline:
            fits = fit_many(fit_phase_type, [LIFETIMES[0]] * count, 2)
        return sum(event.kind == "kernel" for event in timeline.events), fits[-1].loglik

    assert launches(40) == pytest.approx(launches(4))


def test_small_buffers(small_buffers):
    expected = [fit.loglik for fit in fit_many(fit_phase_type, LIFETIMES * 20, 1)]
    small_buffers(1 << 16)
    assert [fit.loglik for fit in fit_many(fit_phase_type, LIFETIMES * 20, 1)] == pytest.approx(expected)


def test_data_beyond_the_shared_kernels_range_are_fitted_alone():
    samples = [np.append(np.random.default_rng(seed).exponential(size=999), 1e7) for seed in range(4)]
    for fit, x in zip(fit_many(fit_phase_type, samples, 1), samples, strict=True):
        assert fit.loglik == pytest.approx(stats.expon(scale=x.mean()).logpdf(x).sum())


@pytest.mark.parametrize(("fitter", "arguments"), [(fit_phase_type, [1]), (fit_map, [1]), (stoclib.fit_stable, [])])
@pytest.mark.parametrize("bad", [[], [1, np.nan, 2, 3, 4], "text", np.zeros(9)], ids=["empty", "NaN", "text", "zeros"])
def test_one_bad_data_set_loses_no_other(fitter, arguments, bad):
    with pytest.warns(FitWarning, match=r"1 of 6 data sets .* samples\[2\]"):
        fits = fit_many(fitter, [*LIFETIMES[:2], bad, *LIFETIMES[2:]], *arguments)
    failed = pickle.loads(pickle.dumps(fits.pop(2)))
    assert isinstance(failed, FailedFit)
    with pytest.raises(AttributeError, match=r"samples\[2\]"):
        _ = failed.model
    assert [fit.n_samples for fit in fits] == SIZES


def test_half_a_pair_is_one_bad_data_set():
    batches = BMAP.rvs(50, rng=0)
    assert [type(fit) for fit in fit_many(stoclib.fit_bmap, [batches, batches[0]], states=1)] == [
        stoclib.Fit,
        FailedFit,
    ]


def test_one_warning_speaks_for_all():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = fit_many(fit_phase_type, [np.ceil(x) for x in LIFETIMES], 1)
    assert ["5 of 5 fits" in str(warning.message) for warning in caught] == [True]
    assert all(fit.resolution == 1 and fit.warnings for fit in fits)


def test_every_way_to_give_samples_and_to_share_the_work(device):
    table = np.array([x[:60] for x in LIFETIMES * 4])
    means = pytest.approx(table.mean(axis=1))

    def fitted(samples, *arguments, fitter=fit_phase_type, **keywords):
        return [fit.model.mean() for fit in fit_many(fitter, samples, *arguments, **keywords)]

    assert fitted(table, 1) == fitted(pd.DataFrame(table.T), 1) == fitted(dict(enumerate(table)), 1) == means
    assert fitted(iter(table), fitter=partial(fit_phase_type, phases=1)) == means
    assert fitted(table, fitter=lambda x: fit_phase_type(x, 1)) == means
    assert fitted([{"data": x + 2, "entry": 2} for x in table], 1) == pytest.approx(table.mean(axis=1), rel=1e-4)
    with ThreadPoolExecutor(2) as pool:
        assert fitted(table, 1, executor=pool) == means
    with stoclib.use_device([other for other in stoclib.devices() if other.supports_float64]):
        assert fitted(table, 1) == means
    assert fitted([], 1) == []


def test_what_is_wrong_with_every_call_is_raised():
    with pytest.raises(ValueError, match="structure"):
        fit_many(fit_phase_type, LIFETIMES, 2, structure="cf9")
    with pytest.raises(TypeError, match="phase_count"):
        fit_many(fit_phase_type, LIFETIMES, phase_count=2)
    with pytest.raises(ValueError, match="fitter"):
        fit_many(LIFETIMES, fit_phase_type)
    with pytest.raises(ValueError, match="samples"):
        fit_many(fit_phase_type, 5, 2)
