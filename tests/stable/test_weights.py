"""Stable fits with weights, against fits of the repeated values and against the weighted likelihood itself."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib import Stable, bootstrap, diagnose, fit_stable, fit_stable_many
from stoclib.fitting.registry import problem_of
from stoclib.stable.samples import Samples
from stoclib.stable.weighted import Weighted

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")

LAW = Stable(1.5, 0.4, 1, 2)
COUNTS = np.random.default_rng(0).integers(0, 5, 200)
FRACTIONS = np.random.default_rng(0).exponential(size=200)


@pytest.fixture
def x():
    return LAW.rvs(200, rng=0)


def parameters(fit):
    return [fit.model.alpha, fit.model.beta, fit.model.loc, fit.model.scale]


def assert_equals_the_repeated(x, counts, **keywords):
    fit = fit_stable(x, weights=counts, **keywords)
    repeated = fit_stable(np.repeat(x, counts), **keywords)
    assert parameters(fit) == pytest.approx(parameters(repeated), abs=1e-5)
    assert (fit.loglik, fit.bic) == pytest.approx((repeated.loglik, repeated.bic), abs=1e-6)
    assert fit.stderr == (repeated.stderr and pytest.approx(repeated.stderr, rel=1e-3, nan_ok=True))
    assert (fit.n_samples, fit.resolution, fit.engine) == (repeated.n_samples, repeated.resolution, repeated.engine)
    assert [message.code for message in fit.warnings] == [message.code for message in repeated.warnings]
    return fit


@pytest.mark.parametrize("method", ["auto", "grid", "grid-2d", "mcculloch", "koutrouvelis"])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_every_method(x, method, is_rounded):
    fit = assert_equals_the_repeated(x.round() if is_rounded else x, COUNTS, method=method, fixed={"beta": 0.4})
    assert fit.resolution == is_rounded


@pytest.mark.parametrize(("alpha", "beta"), [(0.3, 0.2), (0.7, 1), (1, 0), (1.5, 0.4), (2, 0)])
def test_every_path_of_the_search(alpha, beta):
    assert_equals_the_repeated(Stable(alpha, beta).rvs(200, rng=1), COUNTS)


@pytest.mark.parametrize("alpha", [0.55, 1.5])
def test_a_long_sample(alpha):
    assert_equals_the_repeated(Stable(alpha, 0.4).rvs(60_000, rng=0), np.resize(COUNTS, 60_000))


def test_a_histogram_shows_its_grid():
    values, counts = np.unique(LAW.rvs(30_000, rng=0).round(), return_counts=True)
    fit = assert_equals_the_repeated(values, counts)
    assert fit.resolution == 1
    for factor in 1 / 30_000, 1e9:
        scaled = fit_stable(values, weights=factor * counts, resolution=1)
        assert parameters(scaled) == pytest.approx(parameters(fit), abs=1e-4)


def test_the_checks_see_the_weights(x):
    two_peaks = 1 + 9 * (np.abs(x - 1) > 2)
    assert "misfit" in [message.code for message in assert_equals_the_repeated(x, two_peaks).warnings]
    clean = LAW.rvs(5000, rng=0)
    two_narrow_peaks = np.where(np.abs(np.abs(clean - 1) - 3) < 0.5, 1e-3, 1e-5)
    assert "misfit" in [message.code for message in fit_stable(clean, weights=two_narrow_peaks).warnings]
    assert "ties" in [message.code for message in assert_equals_the_repeated(x, np.append(30, [1] * 199)).warnings]
    with pytest.raises(ValueError, match="of its weight at one value"):
        fit_stable(x, weights=np.append(1000.5, [1] * 199))


def test_one_heavy_value_is_no_tie(x):
    assert fit_stable(x, weights=np.append(30.5, [1] * 199)).warnings == ()


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 6)), min_size=1, max_size=12), st.floats(0, 1))
def test_order_statistics(pairs, level):
    values, counts = np.transpose(pairs)
    sample = Weighted(values.astype(float), counts.astype(float)).sorted()
    found = sample.at_ranks(np.array([level * (sample.size - 1)]))
    assert found == pytest.approx(np.quantile(np.repeat(values, counts), level), abs=1e-12)


def test_the_kernels_across_buffers(profile, small_buffers):
    rng = np.random.default_rng(0)
    values = [rng.normal(size=size) for size in (7, 100_000, 301)]
    weights = [None, rng.random(100_000), rng.random(301)]
    small_buffers(1 << 19)
    samples = Samples(values, weights)
    indices = np.arange(3)
    logliks = samples.loglik(indices, np.tile([1.5, 0.4, 1, np.log(2), 0], (3, 1)))
    characteristic = samples.characteristic(indices, np.tile([0.5, 2], (3, 1))) @ [1, 1j]
    moments = samples.moments(indices, np.full(3, 2), samples.lengths, np.zeros(3), np.full(3, 9.0))
    for k, x in enumerate(values):
        w = np.ones(x.size) if weights[k] is None else weights[k]
        assert logliks[k] == pytest.approx(w @ LAW.logpdf(x), rel=1e-11)
        assert characteristic[k] == pytest.approx(np.average(np.exp(2j * (x - 0.5)), weights=w))
        assert moments[k] == pytest.approx(w[2:] @ (x[2:, None] / 9) ** np.arange(8))


@pytest.mark.parametrize("factor", [1e-200, 1 / 200, 1, 1e4, 1e200])
def test_the_weighted_gradient_vanishes_in_any_unit_of_the_weights(x, factor):
    fit = fit_stable(x, weights=factor * FRACTIONS)
    errors = np.sqrt(factor) * np.array(list(fit.stderr.values()))
    assert np.abs(FRACTIONS @ fit.model.logpdf_grad(x)[:, 1:] * errors).max() < 5e-3
    assert errors == pytest.approx(list(fit_stable(x, weights=FRACTIONS).stderr.values()), rel=1e-2)
    assert fit.loglik / factor == pytest.approx(FRACTIONS @ fit.model.logpdf(x), rel=1e-11)
    assert (fit.history[-1], fit.n_samples / factor, fit.warnings) == (fit.loglik, pytest.approx(FRACTIONS.sum()), ())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_weights_that_decay_to_nothing(device, dtype):
    x = LAW.rvs(100_000, rng=0)
    weights = 0.99 ** np.arange(x.size)
    expected = parameters(fit_stable(x[:3000], weights=weights[:3000]))
    with stoclib.use_device(device, dtype=dtype):
        assert parameters(fit_stable(x, weights=weights)) == pytest.approx(expected, abs=0.01)


def test_a_weight_of_zero_hides_a_value_outside_the_support():
    laws = Stable(0.5, 1, [0, 0, 1], parameterization="S1")
    for resolution in 0, 0.5:
        expected = Stable(0.5, 1, [0, 1, 1], parameterization="S1").loglik([2, 3, 3], resolution=resolution)
        assert laws.loglik([-1, 2, 3], weights=[0, 1, 2], resolution=resolution) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "one entry per value of x, 5, but has 2"),
        ([1, 1, -1, 1, 1], r"weights\[2\] is -1"),
        ([1, np.nan, 1, 1, 1], r"weights\[1\] is NaN"),
        ([0] * 5, "all its weights are 0"),
        ([0, 0, 9, 0, 0], "constant"),
        ([0.5, 0.5, 0.5, 0, 0], "fewer"),
        ([1e308] * 5, "out of range"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        fit_stable([0.1, 0.5, 0.7, 1.9, 4], weights=weights)


def test_many_samples(x):
    all_weights = [COUNTS, None, FRACTIONS]
    expected = pytest.approx([fit_stable(x, weights=weights).loglik for weights in all_weights], abs=1e-6)
    assert [fit.loglik for fit in fit_stable_many([x] * 3, weights=all_weights)] == expected
    assert [
        fit.loglik for fit in stoclib.fit_many(fit_stable, [{"x": x, "weights": w} for w in all_weights])
    ] == expected
    by_key = fit_stable_many(dict.fromkeys("abc", x), weights={"c": FRACTIONS, "b": None, "a": COUNTS})
    assert [fit.loglik for fit in by_key] == expected
    with pytest.raises(ValueError, match="an entry for each of the 3 samples"):
        fit_stable_many([x] * 3, weights=COUNTS)


@pytest.mark.parametrize("keywords", [{}, {"method": "model"}, {"block": 2}])
def test_a_bootstrap_of_counts_agrees_with_the_information(keywords):
    values, counts = np.unique(LAW.rvs(3000, rng=0).round(1), return_counts=True)
    fit = fit_stable(values, weights=counts, resolution=0)
    found = bootstrap(fit, values, 200, **keywords).stderr(lambda model: model.scale)
    blocks = keywords.get("block", 1)  # of sorted values, which are nearly equal
    assert found == pytest.approx(fit.stderr["scale"] * blocks**0.5, rel=0.2)


@pytest.mark.parametrize("method", ["auto", "model"])
def test_a_bootstrap_of_other_weights_has_their_effective_size(method):
    x = LAW.rvs(2000, rng=0)
    weights = np.resize([0.001, 0.0001], 2000)
    effective_size = weights.sum() ** 2 / (weights @ weights)
    fit = fit_stable(x, weights=weights)
    found = bootstrap(fit, x, 200, method=method).stderr(lambda model: model.scale)
    assert found == pytest.approx(fit.stderr["scale"] * np.sqrt(weights.sum() / effective_size), rel=0.2)


def test_a_diagnosis(x):
    values, counts = np.unique(LAW.rvs(1000, rng=0).round(1), return_counts=True)
    report = diagnose(fit_stable(values, weights=counts, resolution=0), values, 50)
    assert (report.ok, report.was_refitted, report.is_ordered, report.residuals.size) == (True, True, False, 1000)
    assert not diagnose(LAW, values, 50, weights=counts * (1 + (values > 2))).ok
    with pytest.raises(ValueError, match="whole numbers"):
        diagnose(fit_stable(x, weights=FRACTIONS), x)


def test_the_picture_and_the_summary_are_those_of_the_repeated_values(x):
    fit = fit_stable(x, weights=COUNTS)
    weighted, repeated = problem_of(fit, x), problem_of(fit, np.repeat(x, COUNTS))
    seen = [[row.in_the_data for row in problem.comparisons(fit.model)] for problem in (weighted, repeated)]
    assert seen[0] == pytest.approx(seen[1])
    edges, heights = weighted.panels([fit.model])[0].layers[0][:2]
    assert heights * np.diff(edges) * COUNTS.sum() == pytest.approx(np.histogram(np.repeat(x, COUNTS), edges)[0])


@pytest.mark.parametrize("weights", [COUNTS, FRACTIONS / 1000])
def test_a_pickle_keeps_the_weights_and_a_file_needs_them_again(x, weights, tmp_path):
    fit = fit_stable(x, weights=weights)
    stoclib.save(fit, tmp_path / "fit.json")
    loaded = stoclib.load(tmp_path / "fit.json")
    assert loaded == fit
    models = bootstrap(pickle.loads(pickle.dumps(fit)), x, 3).models
    assert bootstrap(loaded, x, 3, weights=weights).models == models
    with pytest.raises(ValueError, match="with any weights"):
        bootstrap(loaded, x, 3)
