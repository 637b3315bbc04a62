"""Counts with unknown intervals."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import stoclib
from stoclib import MAP, Counts, fit_map
from stoclib.fitting.registry import problem_of
from stoclib.numerics.markov import with_diagonal
from tests.support import steps

TRUE = MAP([[-2.1, 0.1], [0.2, -9.2]], [[2, 0], [0, 9]])


def plain_loglik(d0, d1, initial, data):
    """From the exponential of the chain that also counts its arrivals."""
    size = len(d0)
    most = int(np.nanmax(data.counts)) + 1
    first_rows = expm((np.kron(np.eye(most), d0) + np.kron(np.eye(most, k=1), d1)) * data.width)[:size]
    blocks = np.split(first_rows, most, axis=1)
    row = initial
    total = 0.0
    for count in data.counts:
        row = row @ (expm((d0 + d1) * data.width) if np.isnan(count) else blocks[int(count)])
        total += np.log(row.sum())
        row = row / row.sum()
    return total


def random_map(rng, rate):
    hidden = rng.uniform(0.1, 1, (2, 2))
    d1 = np.diag([rate, 1.5 * rate]) + rng.uniform(0.1, 1, (2, 2))
    return MAP(with_diagonal(hidden, d1.sum(axis=1)), d1, rng.dirichlet([1, 1]))


def with_holes(counts, rng, run=1):
    """Return counts of which 30% are unknown, in runs."""
    is_unknown = (rng.random(counts.size) < 0.3).repeat(run)[: counts.size]
    return np.where(is_unknown, np.nan, counts)


def counts_of(model, intervals, seed):
    times = np.cumsum(model.rvs(int(1.2 * intervals / model.mean()), rng=seed))
    return np.bincount(times.astype(int))[:intervals]


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([3, 150]), st.lists(st.booleans(), max_size=30))
def test_the_likelihood(seed, rate, is_unknown):
    rng = np.random.default_rng(seed)
    model = random_map(rng, rate)
    is_unknown = rng.permutation([False, True, *is_unknown])
    data = Counts(np.where(is_unknown, np.nan, rng.poisson(0.8 * rate, is_unknown.size)), 0.7)
    assert model.loglik(data) == pytest.approx(plain_loglik(model.D0, model.D1, model.initial, data), rel=1e-5)


@pytest.mark.parametrize("rate", [3, 150])
def test_a_step_of_em_against_numerical_derivatives(rate):
    rng = np.random.default_rng(1)
    model = random_map(rng, rate)
    data = Counts(with_holes(rng.poisson(0.8 * rate, 40), rng), 0.7)

    def derivative(*place):
        change = np.zeros((2, 2, 2))
        change[place] = 1e-5
        matrices = np.array([model.D0, model.D1])
        above, below = (plain_loglik(*(matrices + sign * change), model.initial, data) for sign in (1, -1))
        return (above - below) / 2e-5

    gradients = np.reshape([derivative(*place) for place in np.ndindex(2, 2, 2)], (2, 2, 2))
    times = gradients[0].diagonal()[:, None]
    found = fit_map(data, start=model, **steps(1)).model
    np.testing.assert_allclose(found.D1, model.D1 * gradients[1] / times, rtol=1e-4)
    assert found.D0[0, 1] == pytest.approx((model.D0 * gradients[0] / times)[0, 1], rel=1e-4)


def test_a_poisson_process_ignores_the_unknown():
    data = Counts([np.nan, 3, np.nan, np.nan, 8, 4, np.nan], 2)
    fit = fit_map(data, 1)
    assert fit.model.D1[0, 0] == pytest.approx(2.5, rel=1e-4)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf([3, 8, 4], 5).sum(), rel=1e-5)
    assert fit.n_samples == 3
    assert fit.model.loglik(Counts([np.nan], 2)) == 0
    for counts, message in ([np.nan], "every count is unknown"), ([np.nan, 0], "every count is zero"):
        with pytest.raises(ValueError, match=message):
            fit_map(Counts(counts, 1), 1)


@pytest.mark.parametrize("run", [1, 50])
def test_the_true_rates_are_found(run):
    data = Counts(with_holes(counts_of(TRUE, 20_000, 0), np.random.default_rng(0), run), 1)
    fit = fit_map(data, 2, structure="mmpp")
    slow, fast = np.argsort(fit.model.D1.diagonal())
    assert fit.model.D1.diagonal()[[slow, fast]] == pytest.approx([2, 9], rel=0.03)
    assert fit.model.D0[[slow, fast], [fast, slow]] == pytest.approx([0.1, 0.2], rel=0.1)
    assert not fit.warnings
    windows = np.array([1, 2, 5, 20])
    assert data._dispersion(windows) == pytest.approx(TRUE.idc(windows), rel=0.1)


def test_intervals_a_diagnosis_and_a_picture():
    data = Counts(with_holes(counts_of(TRUE, 600, 1), np.random.default_rng(1)), 1)
    fit = fit_map(data, 2, structure="mmpp")
    for method in ("model", "data"):
        found = stoclib.bootstrap(fit, data, 40, method=method)
        low, high = found.interval(lambda model: model.D1.max(), level=0.9)
        assert 8 < low < 9 < high < 10
    report = stoclib.diagnose(TRUE, data, 50)
    assert report.ok
    assert report.residuals.size == data.known.sum()
    assert not stoclib.diagnose(fit_map(Counts([4, 5], 1), 1).model, data, 50).ok
    problem = problem_of(fit, data)
    assert all(np.isfinite([row[1:] for row in problem.comparisons(fit.model)]).ravel())
    assert all(np.isfinite(line.get_ydata()).all() for axes in stoclib.plot(found, data).axes for line in axes.lines)


def test_it_is_kept_as_it_is(tmp_path):
    data = Counts([3, np.nan, 0], 60)
    stoclib.save(data, tmp_path / "counts.json")
    for copy in stoclib.load(tmp_path / "counts.json"), pickle.loads(pickle.dumps(data)):
        np.testing.assert_equal(copy.counts, [3, np.nan, 0])
        assert copy.known.tolist() == [True, False, True]
        assert copy == data != Counts([3, 0, 0], 60)
    assert Counts([3.0, 0.0], 60).counts.dtype == np.int64
