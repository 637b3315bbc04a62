import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import stoclib
from stoclib import fit_bmap, fit_map
from tests.support import MAP, assert_never_falls, steps

BMAP = stoclib.BMAP([MAP.D0, MAP.D1 * [0.9, 0.2], 0 * MAP.D1, MAP.D1 * [0.1, 0.8]])


def serial_loglik(initial, hidden, matrices, x):
    total, vector = 0.0, initial
    for gap, matrix in zip(x, matrices, strict=True):
        vector = vector @ expm(hidden * gap) @ matrix
        total, vector = total + np.log(vector.sum()), vector / vector.sum()
    return total


def test_likelihood_against_a_product_of_exponentials(profile):
    x, sizes = BMAP.rvs(3000, rng=0)
    assert MAP.loglik(x) == pytest.approx(serial_loglik(MAP.initial, MAP.D0, [MAP.D1] * x.size, x), rel=1e-12)
    assert BMAP.loglik(x, sizes) == pytest.approx(serial_loglik(BMAP.initial, MAP.D0, BMAP.D[sizes], x), rel=1e-12)
    assert BMAP.loglik([1.0], [2]) == BMAP.loglik([1.0], [9]) == -np.inf


def test_an_erchmm_as_a_map_has_its_likelihood_even_far_out():
    erchmm = stoclib.ERCHMM([1, 2], [3, 1], [[0.7, 0.3], [0.4, 0.6]])
    x = np.append(erchmm.rvs(1000, rng=0), [1e-12, 1e6, 0.0, 2])
    assert erchmm.to_map().loglik(x) == pytest.approx(erchmm.loglik(x), rel=1e-12)


def test_a_step_against_mapfit(peer_case):
    case = peer_case("map_stationary")
    start = stoclib.MAP(*(case["start"][key] for key in ("D0", "D1", "alpha")))
    model = fit_map(case["data"]["intervals"], start=start, **steps(1)).model
    np.testing.assert_allclose([model.D0, model.D1], [case["after_1"]["D0"], case["after_1"]["D1"]], rtol=1e-9)


def test_simulation_matches_the_moments():
    x = MAP.rvs(400_000, rng=0)
    assert stats.kstest(x[::50], MAP.marginal().cdf).pvalue > 1e-3
    assert np.corrcoef(x[1:], x[:-1])[0, 1] == pytest.approx(MAP.acf(1), abs=0.01)
    np.testing.assert_allclose(MAP.posterior(x[:500]).sum(axis=1), 1)


def test_fits_beat_the_true_model():
    x, sizes = BMAP.rvs(4000, rng=1)
    general, modulated, batches = fit_map(x, 2), fit_map(x, 2, structure="mmpp"), fit_bmap(x, sizes, 2)
    assert general.loglik >= max(MAP.loglik(x), modulated.loglik)
    assert (general.n_params, modulated.n_params, modulated.model.D1[0, 1]) == (6, 4, 0)
    assert batches.loglik == pytest.approx(batches.model.loglik(x, sizes), rel=1e-12)
    assert batches.loglik >= BMAP.loglik(x, sizes)
    assert not batches.model.D[2].any()


def test_bellcore(shared):
    x = stoclib.read_samples(shared("bc_paug89_iat.txt.gz"))[:10_000]
    assert fit_map(x, 2, structure="mmpp").loglik >= 50439.7


@pytest.mark.filterwarnings("ignore:.*zero")
@pytest.mark.parametrize(
    "x", [np.append(np.linspace(0.5, 1.5, 999), 1e6), np.full(50, 1e-9), [2.0], np.arange(300) % 4]
)
def test_awkward_data(x):
    fit = fit_map(x, 2, max_iter=100, resolution=0)
    assert_never_falls(fit)
    assert fit.loglik == pytest.approx(fit.model.loglik(x), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stoclib.MAP([[-1]], [[2]]), r"row 0 of D0 \+ D1"),
        (lambda: stoclib.MAP([[-1, 1], [1, -1]], np.zeros((2, 2))), "never happens"),
        (lambda: fit_map([1, 2], 33), "limit"),
        (lambda: fit_map([1, 2], start=MAP, structure="mmpp"), "diagonal"),
        (lambda: fit_bmap([1, 2], [1, 0], 2), r"sizes\[1\]"),
        (lambda: fit_bmap([1, 2], [1], 2), "same length"),
        (lambda: fit_bmap([1, 2, 3], [1, 3, 2], start=BMAP), r"x\[2\]"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
