"""Values on a grid: finding it, the likelihood of its cells, and fits that recover the truth."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import stoclib
from stoclib import FitWarning, PhaseType, fit_erchmm, fit_map, fit_phase_type, fit_stable
from stoclib.fitting.rounding import detection
from tests.support import ERCHMM, GENERAL, MAP, assert_never_falls, steps, wide_erchmm, wide_map

R = np.random.default_rng
ROUNDINGS = {"nearest": np.round, "down": np.floor, "up": np.ceil, "clock": None}
FITTERS = {
    "erchmm": lambda x, **more: fit_erchmm(x, (1, 2), **more),
    "map": lambda x, **more: fit_map(x, 2, **more),
    "phase-type": lambda x, **more: fit_phase_type(x, 3, **more),
}


def rounded(x, rounding, step=1.0):
    if rounding == "clock":
        return np.diff(np.floor(np.cumsum(x) / step)) * step
    return ROUNDINGS[rounding](x / step) * step


def over_the_cell(function, value, rounding, step, lowest=0.0):
    """The integral of function(t) times the chance that t is recorded as `value`, over the step."""
    below = {"nearest": 0.5, "down": 0, "up": 1, "clock": 1}[rounding]
    low, high = value - below * step, value + (1 if rounding == "clock" else 1 - below) * step

    def weighted(t):
        return function(t) * (1 - abs(t - value) / step if rounding == "clock" else 1)

    return integrate.quad_vec(weighted, max(low, lowest), high, points=[value], epsrel=1e-12)[0] / step


def grid_of(x, **asked):
    request = detection.Request.of(asked.get("resolution", "auto"), asked.get("rounding", "auto"))
    return detection.grid_of_times(request, detection.ValueCounts.of([x]), not x.all(), "x")


@given(st.sampled_from(list(ROUNDINGS)), st.floats(-9, 6), st.floats(1, 12), st.integers(0, 99))
def test_the_step_and_the_rounding_are_found_in_any_unit(rounding, exponent, mean, seed):
    step = 10**exponent
    grid = grid_of(rounded(R(seed).exponential(mean * step, 30_000), rounding, step))
    assert grid.step == pytest.approx(step, rel=1e-6)
    assert grid.rounding == rounding or (rounding, grid.rounding) == ("nearest", "clock")  # which are nearly alike


def test_a_grid_is_found_through_noise_and_jitter():
    stamps = 1.7e9 + np.floor(R(0).exponential(0.8, 5000).cumsum()) / 1000
    assert grid_of(np.diff(stamps))[:2] == (0.001, "clock")
    ticks = np.floor(R(0).exponential(0.1, 5000).cumsum()).astype(int)
    assert grid_of(np.diff((3000 * np.arange(9999) + R(0).integers(2, size=9999))[ticks]) * 1.0)[:2] == (3000, "clock")
    assert grid_of(np.floor(R(0).exponential(3, 999)) * 5 + 2.5)[:2] == (5, "nearest")
    assert grid_of((np.ceil(R(0).exponential(3, 999)) / 10).astype(np.float32))[:2] == (0.1, "up")


NO_GRID = {
    "continuous": R(0).exponential(size=5000),
    "a few whole numbers": np.arange(1.0, 11),
    "evenly spaced": np.linspace(0, 9, 3000),
    "two values": np.resize([0.3, 0.5], 100),
    "constant": np.full(100, 2.0),
    "zeros among continuous values": R(0).exponential(size=999) * (np.arange(999) % 3 > 0),
    "a code for missing values": np.append(R(0).exponential(size=999), [999999] * 30),
    "too fine to matter": np.ceil(R(0).exponential(1000, 20_000)),
    "far from zero": np.round(R(0).normal(700, 30, 5000)),
}


@pytest.mark.parametrize("name", NO_GRID)
def test_values_that_are_taken_as_exact(name):
    assert grid_of(NO_GRID[name]) is None


def test_an_outlier_does_not_hide_a_grid():
    assert grid_of(np.append(np.ceil(R(0).exponential(2, 999)), [1e6] * 9))[:2] == (1, "up")


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_likelihoods_against_quadrature(profile, rounding):
    step, stable = 0.7, stoclib.Stable(1.3, 0.6, 0.2, 0.5)
    x = step * np.array([1, 0, 0, 3, 1, 40, 2, 0, 1.0])[slice(None) if rounding != "up" else [0, 3, 4, 5, 6]]
    asked = {"resolution": step, "rounding": rounding}
    for model in MAP, ERCHMM:
        process = model if model is MAP else model.to_map()
        vector = process.initial
        if model is ERCHMM:  # its first branch is drawn from `initial`, and so is its MAP's first phase
            assert process.loglik([1.0]) == pytest.approx(model.loglik([1.0]))
        for value in x:
            vector = vector @ over_the_cell(lambda t, d0=process.D0: expm(d0 * t), value, rounding, step) @ process.D1
        assert model.loglik(x, **asked) == pytest.approx(np.log(vector.sum()), rel=1e-10)
    for law, lowest in (GENERAL, 0.0), (stable, -np.inf):
        true = sum(np.log(over_the_cell(law.pdf, value, rounding, step, lowest)) for value in x)
        assert law.loglik(x, **asked) == pytest.approx(true, rel=1e-8)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_fine_grid_gives_the_usual_likelihood(rounding):
    x = ERCHMM.rvs(500, rng=0)
    for model in ERCHMM, MAP, GENERAL, stoclib.Stable(1.5, 0.5):
        assert model.loglik(x, resolution=1e-9, rounding=rounding) == pytest.approx(model.loglik(x), abs=1e-5)


def test_wide_models_and_long_orders(profile):
    x, asked = rounded(ERCHMM.rvs(400, rng=0), "clock"), {"resolution": 1, "rounding": "clock"}
    wide = wide_erchmm(6)
    assert wide.loglik(x, **asked) == pytest.approx(wide.to_map().loglik(x, **asked), rel=1e-10)
    assert np.isfinite(wide_map(4).loglik(x, **asked))
    long = stoclib.ERCHMM([300], [30], [[1]])
    true = np.log(np.diff(stats.gamma.cdf([7, 8, 9, 10, 11], 300, scale=1 / 30))).sum()
    assert long.loglik([7, 8, 9, 10], resolution=1, rounding="down") == pytest.approx(true, rel=1e-10)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("family", FITTERS)
def test_em_never_falls_and_ends_where_the_gradient_vanishes(family, rounding):
    start = {"erchmm": ERCHMM, "map": MAP, "phase-type": GENERAL}[family]
    fitter = {"erchmm": fit_erchmm, "map": fit_map, "phase-type": fit_phase_type}[family]
    x, asked = rounded(start.rvs(3000, rng=1), rounding, 0.25), {"resolution": 0.25, "rounding": rounding}
    assert_never_falls(fitter(x, start=start, **asked, **steps(8)))

    fit = fitter(x, start=start, **asked, tol=1e-12)
    assert (fit.resolution, fit.rounding, fit.warnings) == (0.25, rounding, ())
    assert fit.loglik == pytest.approx(fit.model.loglik(x, **asked), rel=1e-11)
    assert fit.loglik > start.loglik(x, **asked)
    scaled = [
        fit.model.loglik(x * c, resolution=0.25 * c, rounding=rounding) + x.size * np.log(c) for c in (0.999, 1.001)
    ]
    assert max(scaled) < fit.loglik


@pytest.mark.parametrize("family", FITTERS)
def test_a_coarse_clock_keeps_the_mean(family):
    x = rounded(R(0).exponential(0.1, 5001), "clock")
    with pytest.warns(FitWarning, match=r"resolution=1, rounding='clock'") as caught:
        fit = FITTERS[family](x)
    assert (fit.resolution, fit.rounding, fit.warnings) == (1, "clock", tuple(str(w.message) for w in caught))
    assert fit.model.mean() == pytest.approx(0.1014, rel=0.03)
    assert fit.loglik == pytest.approx(fit.model.loglik(x, resolution=fit.resolution), rel=1e-11)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("family", FITTERS)
def test_mooncake(family, shared):
    x = stoclib.read_samples(shared("mooncake_requests.jsonl.gz"), "timestamp", kind="timestamps")
    with pytest.warns(FitWarning, match="resolution=3000"):
        assert FITTERS[family](x).model.mean() == pytest.approx(329, rel=0.05)


@pytest.mark.parametrize("name", ["bc_paug89_iat.txt.gz", "dec_pkt_1_udp_iat.txt.gz"])
def test_the_microseconds_of_real_traces_do_not_matter(name, shared):
    x = stoclib.read_samples(shared(name))
    assert [grid_of(x[:size]) for size in (1000, 10_000, 100_000, None)] == [None] * 4


def test_values_rounded_up_need_no_more_phases():
    with pytest.warns(FitWarning, match="rounded up"):
        fit = fit_phase_type(np.ceil(R(0).exponential(3, 3000)), range(1, 9))
    assert fit.model.phases <= 2
    assert {candidate.resolution for candidate in fit.candidates} == {1}


def test_rates_that_the_grid_cannot_resolve():
    x = np.floor(R(0).exponential(5, 3000)) * (np.arange(3000) % 2)
    with pytest.warns(FitWarning, match="shortest times are not identified"):
        fit_phase_type(x, 2, resolution=1)


def test_rounded_lives_with_censoring():
    lives = np.ceil(R(0).exponential(3, 4000))
    with pytest.warns(FitWarning, match="grid"):
        fit = fit_phase_type(stats.CensoredData.right_censored(np.minimum(lives, 7), lives > 7), 1)
    chance = (lives <= 7).sum() / np.minimum(lives, 7).sum()  # of the geometric law that this is
    assert fit.model.exits[0] == pytest.approx(-np.log1p(-chance), rel=1e-5)


@pytest.mark.parametrize(("alpha", "beta", "step"), [(1.7, 0, 1), (1.2, 0.5, 3), (0.6, -0.3, 0.5)])
def test_rounded_stable_values(alpha, beta, step):
    true = stoclib.Stable(alpha, beta)
    x = rounded(true.rvs(2000, rng=0), "nearest", step)
    with pytest.warns(FitWarning, match="nearest"):
        fit = fit_stable(x)
    assert (fit.model.alpha, fit.model.scale) == pytest.approx((alpha, 1), abs=0.1)
    assert fit.loglik == pytest.approx(fit.model.loglik(x, resolution=step), rel=1e-10)
    assert fit.loglik > true.loglik(x, resolution=step)


def test_a_fixed_number_of_steps_takes_the_data_as_given():
    x = np.ceil(ERCHMM.rvs(3000, rng=0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fits = [fit_erchmm(x, start=ERCHMM, **steps(2)), fit_map(x, start=MAP, **steps(2))]
        fits.append(fit_phase_type(x, start=GENERAL, **steps(2)))
    assert all((fit.resolution, fit.rounding, fit.warnings) == (0, None, ()) for fit in fits)
    assert [fit.loglik for fit in fits] == pytest.approx([fit.model.loglik(x) for fit in fits], rel=1e-11)


def test_a_dask_array_and_the_papers_methods_find_the_grid_too():
    import dask.array

    x = rounded(R(0).exponential(0.3, 40_000), "clock")
    with pytest.warns(FitWarning, match="clock"):
        fits = [
            fit_erchmm(x, (1, 1)),
            fit_erchmm(dask.array.from_array(x, chunks=9000), (1, 1)),
            fit_erchmm(x, (1, 1), method="P-3"),
        ]
    assert [fit.loglik for fit in fits] == pytest.approx([fits[0].loglik] * 3, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_stable([1, 2, 3, 5], resolution=-1), "resolution must be"),
        (lambda: fit_map([1, 2], 1, resolution="fine"), "resolution must be"),
        (lambda: fit_erchmm([1, 2], (1,), rounding="floor"), "rounding must be one of"),
        (lambda: fit_phase_type([0, 1, 2], 1, resolution=1, rounding="up"), "has zeros"),
        (lambda: fit_phase_type([0, 0], 1, resolution=1), "every value"),
        (lambda: PhaseType([1], [[-1]]).loglik(stoclib.Grouped([0, 1], [3]), resolution=1), "Grouped"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()
