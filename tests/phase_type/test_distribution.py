import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from stoclib import PhaseType
from stoclib.numerics.markov import with_diagonal
from tests.support import GENERAL, error, exponential

X = np.array([1e-7, 0.01, 0.7, 4, 30])


@st.composite
def acyclic(draw):
    rng, size = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(1, 7))
    rates = np.triu(rng.choice([0, 0.5, 1, 40], (size, size)), 1)
    generator = with_diagonal(rates, np.where(rates.any(axis=1), rng.choice([0, 1.0], size), 1.0))
    order = rng.permutation(size)
    return PhaseType(rng.dirichlet(np.ones(size)), generator[np.ix_(order, order)])


@pytest.mark.parametrize("count", [40, 20_000], ids=["directly", "by table"])
@pytest.mark.parametrize("order", [1, 30])
def test_an_erlang_law_deep_into_both_tails(profile, order, count):
    model, true, x = (
        PhaseType.hyper_erlang([1], [order], [3]),
        stats.gamma(order, scale=1 / 3),
        np.geomspace(1e-14, 1e5, count),
    )
    assert error(model.logpdf(x), true.logpdf(x)).max() < 1e-12
    for name in "cdf", "sf":
        np.testing.assert_allclose(getattr(model, name)(x), getattr(true, name)(x), rtol=1e-11, atol=1e-290)
    p = np.array([0, 1e-300, 1e-9, 0.5, 1])
    np.testing.assert_allclose([model.ppf(p), model.isf(p)], [true.ppf(p), true.isf(p)], rtol=1e-11)


def test_stiff_cycles_against_many_digits():
    model = PhaseType(
        [0.9, 0.1, 0], [[-(2.0**30), 2.0**30, 0], [2.0**29, -(2.0**29) - 1, 1], [0, 2.0**-10, -(2.0**-9)]]
    )
    with mpmath.workdps(60):
        for x in 1e-12, 1e-3, 50, 1e5:
            state = mpmath.matrix([model.initial.tolist()]) * mpmath.expm(mpmath.matrix(model.generator.tolist()) * x)
            assert error(model.logpdf(x), float(mpmath.log(state[2] / 1024))) < 1e-12
            assert error(model.logsf(x), float(mpmath.log(sum(state)))) < 1e-12


def test_edges_and_conventions():
    x = [np.nan, -1, 0, np.inf]
    np.testing.assert_allclose(GENERAL.pdf(x), [np.nan, 0, GENERAL.initial @ GENERAL.exits, 0])
    np.testing.assert_array_equal([GENERAL.cdf(x), GENERAL.sf(x)], [[np.nan, 0, 0, 1], [np.nan, 1, 1, 0]])
    assert GENERAL.pdf(np.ones((2, 0))).shape == GENERAL.rvs((2, 0)).shape == (2, 0)
    assert np.isscalar(GENERAL.cdf(1))
    assert np.isnan(GENERAL.ppf(np.nan))
    assert exponential(2).logsf(1e200) == pytest.approx(-2e200)
    slowest = -np.linalg.eigvals(GENERAL.generator).real.max()
    np.testing.assert_allclose(GENERAL.hazard([1e3, 1e30, np.inf]), slowest, rtol=1e-6)


def test_moments_and_variates():
    assert GENERAL.moment(3) == pytest.approx(integrate.quad(lambda x: x**3 * GENERAL.pdf(x), 0, np.inf)[0], rel=1e-8)
    stiff = PhaseType([1, 0], [[-1e7, 1e7], [1e7, -1e7 - 1]])
    for model in GENERAL, stiff:
        assert stats.kstest(model.rvs(20_000, rng=0), model.cdf).pvalue > 1e-3


@given(acyclic(), st.sampled_from([1, 2, 3]))
def test_canonical_forms_keep_the_density(model, form):
    canonical = model.canonical(form)
    np.testing.assert_allclose(canonical.pdf(X), model.pdf(X), rtol=1e-10)
    assert not np.tril(canonical.generator, -1).any()
    assert (np.diff(np.diag(canonical.generator)) <= 0).all() if form == 1 else canonical.initial[0] == 1


@given(acyclic())
def test_closure_operations(other):
    np.testing.assert_allclose(GENERAL.minimum(other).sf(X), GENERAL.sf(X) * other.sf(X), rtol=1e-10)
    np.testing.assert_allclose(GENERAL.maximum(other).cdf(X), GENERAL.cdf(X) * other.cdf(X), rtol=1e-10)
    mixed, summed = PhaseType.mixture([GENERAL, other], [0.25, 0.75]), GENERAL.convolve(other)
    np.testing.assert_allclose(mixed.pdf(X), 0.25 * GENERAL.pdf(X) + 0.75 * other.pdf(X), rtol=1e-10)
    assert (summed.mean(), summed.var()) == pytest.approx((GENERAL.mean() + other.mean(), GENERAL.var() + other.var()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PhaseType([1, 0], [[-1, -1], [0, -1]]), r"generator\[0, 1\]"),
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "row 0"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "never happens"),
        (lambda: PhaseType([0.5, 0.6], -np.eye(2)), "sum to 1"),
        (lambda: GENERAL.canonical(), "cycle"),
        (lambda: PhaseType.hyper_erlang([1], [50_000], [1]), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
