import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from scipy.linalg import expm

import stoclib
from stoclib import MAP, Counts, FitWarning, fit_map
from stoclib.arrivals.counts import power_series
from stoclib.numerics.markov import with_diagonal
from tests.support import ERCHMM, mmpp, mmpp_counts, steps, wide_map


def plain_loglik(d0, d1, initial, data):
    """From the exponential of the chain that also counts its arrivals."""
    size, most = len(d0), data.counts.max() + 1
    blocks = expm((np.kron(np.eye(most), d0) + np.kron(np.eye(most, k=1), d1)) * data.width)[:size]
    row, total = initial, 0.0
    for count in data.counts:
        row = row @ blocks[:, count * size : (count + 1) * size]
        total += math.log(row.sum())
        row = row / row.sum()
    return total


def counts_of(process, width, intervals, seed=0):
    times = np.cumsum(process.rvs(int(2 * width * intervals / process.mean()) + 50, rng=seed))
    return Counts(np.bincount((times / width).astype(int))[:intervals], width)


@pytest.fixture(params=["series", "inversion"])
def method(request, monkeypatch):
    if request.param == "inversion":
        monkeypatch.setattr(power_series, "_LONGEST", 0)


@pytest.mark.parametrize("process", [wide_map(3), mmpp([0.5, 9], [0.1, 0.2]), ERCHMM.to_map()])
def test_the_likelihood(process, method, profile):
    data = counts_of(process, 4 * process.mean(), 300)
    assert_allclose(process.loglik(data), plain_loglik(process.D0, process.D1, process.initial, data), rtol=1e-10)


def test_an_erchmm_takes_counts():
    data = counts_of(ERCHMM, 3 * ERCHMM.mean(), 50)
    assert ERCHMM.loglik(data) == ERCHMM.to_map().loglik(data)
    assert ERCHMM.loglik(Counts([], 1)) == 0


@given(st.floats(-6, 7), st.lists(st.floats(0, 3), min_size=1, max_size=5))
def test_poisson_counts_of_any_size(decades, shares):
    mean = 10**decades
    counts = np.round(np.multiply(shares, mean + 30))
    assert_allclose(MAP([[-mean]], [[mean]]).loglik(Counts(counts, 1)), stats.poisson(mean).logpmf(counts).sum(), 1e-7)


@pytest.mark.parametrize("count", [990_000, 1_000_500, 1_700_000, 3_001_000, 3_020_000])
def test_millions_against_the_law_of_the_time_in_one_state(count):
    """Given the time s in the first state, the count is Poisson. That time has a Bessel density, and an atom at 1."""
    a, b = 0.7, 1.9

    def density(s):
        x = 2 * math.sqrt(a * b * s * (1 - s))
        return math.exp(-a * s - b * (1 - s)) * (a * special.i0(x) + 2 * a * b * s * special.i1(x) / x)

    def log_poisson(s):
        return stats.poisson.logpmf(count, 3e6 - 2e6 * s)

    centre = np.clip((3e6 - count) / 2e6, 0, 1)
    peak = log_poisson(centre)
    span = max(centre - 0.01, 0), min(centre + 0.01, 1)
    spread, _ = integrate.quad(lambda s: density(s) * math.exp(log_poisson(s) - peak), *span, epsabs=0, epsrel=1e-7)
    expected = peak + math.log(spread + math.exp(log_poisson(1) - a - peak))
    process = mmpp([1e6, 3e6], [a, b])
    assert MAP(process.D0, process.D1, [1, 0]).loglik(Counts([count], 1)) == pytest.approx(expected, abs=1e-5)


def test_an_em_step_is_exact(method):
    """Expected counts are rates times the derivatives of the likelihood, here by differences."""
    start = wide_map(2)
    data = counts_of(start, 3 * start.mean(), 100)
    matrices = np.array([start.D0, start.D1])
    gradient = np.zeros(matrices.shape)
    for index in np.ndindex(matrices.shape):
        step = np.zeros(matrices.shape)
        step[index] = 1e-5
        up, down = (plain_loglik(*(matrices + sign * step), start.initial, data) for sign in (1, -1))
        gradient[index] = (up - down) / 2e-5
    d0, d1 = matrices * gradient / np.diag(gradient[0])[:, None]
    model = fit_map(data, start=start, **steps(1)).model
    assert_allclose([model.D0, model.D1], [with_diagonal(d0, d1.sum(axis=1)), d1], rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rates", "switching"), [([1, 8], [0.05, 0.1]), ([300, 900], [0.3, 0.1]), ([2e6, 2.02e6], [0.2, 0.3])]
)
def test_an_mmpp_is_found(rates, switching):
    data = mmpp_counts(rates, switching, 1000)
    fit = fit_map(data, 2, structure="mmpp")
    assert fit.loglik >= mmpp(rates, switching).loglik(data)
    assert fit.loglik == pytest.approx(fit.model.loglik(data), abs=1e-6)
    assert_allclose(np.sort(np.diag(fit.model.D1)), rates, rtol=0.1)


def test_plain_em_never_falls():
    history = fit_map(mmpp_counts([2e4, 5e4], [0.1, 0.2], 200), 2, structure="mmpp", n_starts=1, **steps(8)).history
    assert np.diff(history).min() > -1e-6


def test_bellcore(shared):
    times = np.cumsum(stoclib.read_samples(shared("bc_paug89_iat.txt.gz")))
    assert fit_map(Counts(np.bincount((times / 0.02).astype(int))[:2000], 0.02), 2, structure="mmpp").loglik >= -5622.23


@pytest.mark.parametrize(
    ("counts", "states", "message"),
    [
        (R(0).poisson(np.repeat([30, 2], 200)), 2, "not stationary"),
        (R(0).poisson(R(1).exponential(20, 300)), 1, "try more states"),
        (np.full(300, 7), 2, "more regular than Poisson"),
    ],
)
def test_doubtful_fits_warn(counts, states, message):
    with pytest.warns(FitWarning, match=message):
        fit_map(Counts(counts, 1), states, structure="mmpp")


def test_probabilities_that_are_lost_in_rounding_warn():
    never_returns = MAP([[-1001, 1], [0, -5000]], [[1000, 0], [0, 5000]], [0, 1])
    with pytest.warns(FitWarning, match="lost in rounding"):
        never_returns.loglik(Counts([5000, 1000], 1))


def test_counts_are_saved(tmp_path):
    data = Counts([3, 0, 10**9], 0.1)
    stoclib.save(data, tmp_path / "counts.json")
    assert stoclib.load(tmp_path / "counts.json") == data


@pytest.mark.parametrize(
    ("counts", "width", "message"),
    [
        ([1, -1], 1, r"counts\[1\]"),
        ([1.5], 1, "whole"),
        ([math.inf], 1, "whole"),
        ([1], 0, "width"),
        ([], 1, "empty"),
        ([0, 0], 1, "zero"),
    ],
)
def test_bad_counts(counts, width, message):
    with pytest.raises(ValueError, match=message):
        fit_map(Counts(counts, width), 2)
