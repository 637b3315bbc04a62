import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stoclib
from stoclib import fit_erchmm
from stoclib.reference import erchmm as twin
from tests.support import ERCHMM, assert_never_falls, assert_same_model, steps

METHODS = ["auto", "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D"]


def twin_steps(model, traces, count, initial="first"):
    for _ in range(count):
        model = twin.em_step(model, traces, initial)
    return model


def test_likelihood_and_posterior_against_enumeration():
    x = np.array([0.3, 7.0, 1.2, 0.5])
    density = stats.gamma.pdf(x[:, None], ERCHMM.orders, scale=1 / ERCHMM.rates)
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    weights = (
        ERCHMM.initial[paths[:, 0]]
        * ERCHMM.transitions[paths[:, :-1], paths[:, 1:]].prod(1)
        * density[range(4), paths].prod(1)
    )
    assert ERCHMM.loglik(x) == pytest.approx(np.log(weights.sum()), rel=1e-13)
    np.testing.assert_allclose(
        ERCHMM.posterior(x), [np.bincount(column, weights) / weights.sum() for column in paths.T]
    )


@pytest.mark.parametrize("method", METHODS)
def test_ten_steps_against_the_twin(method):
    for length, partitions in (1, 1), (2, 5), (17, 17), (255, 3), (256, 16), (1025, 7):
        x = ERCHMM.rvs(length, rng=length)
        fit = fit_erchmm(x, start=ERCHMM, method=method, partitions=partitions, **steps(10))
        true = twin_steps(ERCHMM, [x], 10)
        assert_same_model(fit.model, true, 1e-10)
        assert fit.loglik == pytest.approx(twin.forward_backward(true, x)[0], rel=1e-11)
        assert (fit.n_iter, fit.converged) == (10, False)


@pytest.mark.parametrize("initial", ["first", "mean", "stationary"])
def test_several_traces(profile, initial):
    traces = [ERCHMM.rvs(n, rng=n) for n in (1, 700, 2, 5000)]
    fit = fit_erchmm(traces, start=ERCHMM, initial=initial, **steps(1))
    assert_same_model(fit.model, twin_steps(ERCHMM, traces, 1, initial), 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_against_parmap(peer_case, method):
    case = peer_case("erhmm_parmap")
    fit = fit_erchmm(case["data"]["intervals"], start=ERCHMM, method=method, initial="mean", **steps(10))
    for name, key in ("rates", "rate"), ("transitions", "P"), ("initial", "alpha"):
        np.testing.assert_allclose(getattr(fit.model, name), case["after_10"][key], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "transitions",
    [
        np.eye(3),
        np.eye(3) * (1 - 3e-9) + 1e-9,
        [[0.999, 0.001, 0], [0, 0.999, 0.001], [0, 0, 1]],
        np.roll(np.eye(3), 1, 1),
    ],
)
def test_chains_that_do_not_mix(transitions):
    model, x = stoclib.ERCHMM([1, 2, 3], [1, 2.2, 6], transitions, [0.5, 0.3, 0.2]), ERCHMM.rvs(6000, rng=0)
    assert model.loglik(x) == pytest.approx(twin.forward_backward(model, x)[0], rel=1e-12)
    np.testing.assert_allclose(model.posterior(x), twin.forward_backward(model, x)[1], atol=1e-9)


def test_tied_samples_and_a_mapped_trace_in_small_buffers(tmp_path, small_buffers):
    x = np.ceil(ERCHMM.rvs(6000, rng=1) * 4) / 4
    true = twin_steps(ERCHMM, [x], 4)
    assert_same_model(fit_erchmm(x, start=ERCHMM, **steps(4)).model, true, 1e-10)
    np.save(tmp_path / "x.npy", x)
    small_buffers(1 << 15)
    assert_same_model(
        fit_erchmm(np.load(tmp_path / "x.npy", mmap_mode="r"), start=ERCHMM, **steps(4)).model, true, 1e-10
    )


def test_twenty_branches_and_orders_of_200():
    orders = np.linspace(1, 200, 20).astype(int)
    model = stoclib.ERCHMM(
        orders, orders / np.geomspace(0.1, 10, 20), np.random.default_rng(0).dirichlet(np.ones(20), 20)
    )
    x = model.rvs(2000, rng=0)
    assert_same_model(fit_erchmm(x, start=model, **steps(2)).model, twin_steps(model, [x], 2), 1e-9)


@given(st.integers(1, 3000), st.integers(1, 200), st.floats(-12, 12))
def test_neither_partitions_nor_the_unit_matter(length, partitions, exponent):
    x, unit = ERCHMM.rvs(length, rng=length), 10**exponent
    start = stoclib.ERCHMM(ERCHMM.orders, ERCHMM.rates / unit, ERCHMM.transitions, ERCHMM.initial)
    fit = fit_erchmm(x * unit, start=start, partitions=partitions, **steps(2))
    assert fit.loglik + length * np.log(unit) == pytest.approx(fit_erchmm(x, start=ERCHMM, **steps(2)).loglik, rel=1e-9)


def test_simulation_moments_and_the_map():
    x, same = ERCHMM.rvs(400_000, rng=0), ERCHMM.to_map()
    assert x.mean() == pytest.approx(ERCHMM.mean(), rel=0.02)
    assert np.corrcoef(x[1:], x[:-1])[0, 1] == pytest.approx(ERCHMM.acf(1), abs=0.01)
    assert stats.kstest(x[::20], ERCHMM.marginal().cdf).pvalue > 1e-3
    np.testing.assert_allclose(same.moment([1, 2, 3]), ERCHMM.moment([1, 2, 3]), rtol=1e-12)
    np.testing.assert_allclose(same.acf([0, 1, 7]), ERCHMM.acf([0, 1, 7]), rtol=1e-10)


def test_a_search_ranks_every_structure():
    true = stoclib.ERCHMM([1, 2], [0.2, 8], [[0.9, 0.1], [0.2, 0.8]])
    x = true.rvs(20_000, rng=0)
    fit = fit_erchmm(x, states=3)
    assert sorted(tuple(c.model.orders) for c in fit.candidates) == [(1, 1, 1), (1, 2), (3,)]
    assert tuple(fit.model.orders) == (1, 2)
    assert fit.loglik >= true.loglik(x)
    assert [c.loglik for c in fit.candidates] == pytest.approx(
        sorted((c.model.loglik(x) for c in fit.candidates), reverse=True)
    )


def test_bellcore(shared):
    x = stoclib.read_samples(shared("bc_paug89_iat.txt.gz"))[:100_000]
    assert fit_erchmm(x, (1, 1, 2, 3, 3)).loglik >= 520323


@pytest.mark.parametrize(
    "x",
    [
        np.append(np.linspace(0.5, 1.5, 3000), 1e6),
        np.full(100, 3.0),
        [1.0, 2.0],
        np.arange(1, 500) * 1e-300,
        np.arange(1, 500) * 1e18,
    ],
    ids=["outlier", "constant", "two samples", "tiny", "huge"],
)
def test_awkward_data(x):
    fit = fit_erchmm(x, (1, 2, 3))
    assert_never_falls(fit)
    assert fit.loglik == pytest.approx(twin.forward_backward(fit.model, np.asarray(x))[0], rel=1e-9)


def test_zeros_warn_once():
    with pytest.warns(UserWarning, match="zero") as caught:
        fit = fit_erchmm(np.floor(ERCHMM.rvs(3000, rng=0)), (1, 1, 2), resolution=0)
    assert len(caught) == 1
    assert_never_falls(fit)
    assert fit.model.rates.max() < 10


def test_a_branch_that_no_sample_visits():
    start = stoclib.ERCHMM([1, 2, 200], [1, 1, 1e-6], np.full((3, 3), 1 / 3))
    assert_never_falls(fit_erchmm(ERCHMM.rvs(500, rng=0), start=start))


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        ([], {"orders": (1,)}, "empty"),
        ([1, -2], {"orders": (1,)}, r"x\[1\] is -2"),
        ([[1, 2], [3, np.inf]], {"orders": (1,)}, r"x\[1\]\[1\] is inf"),
        ([1, 2], {"orders": (1, 0)}, "orders"),
        ([1, 2], {}, "give orders"),
        ([1, 2], {"states": 60}, "limit"),
        ([1, 2], {"orders": [1] * 65}, "limit"),
    ],
)
def test_bad_input(x, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_erchmm(x, **keywords)
