"""One number at a time, as `quad` and optimisers call: the host reads a table, and must agree with the kernels."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import stoclib
from stoclib import PhaseType, Stable, levy_stable
from tests.support import GENERAL, error

FUNCTIONS = ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf")
CHANCES = np.concatenate([np.logspace(-250, -1, 30), np.linspace(0.2, 0.8, 7), 1 - np.logspace(-15, -1, 8), [0, 1]])


def in_use(law):
    for _ in range(10):
        law.cdf(0.7)
    return law


def one_by_one(function, values):
    return np.array([function(value) for value in values.tolist()])


@given(
    st.one_of(st.floats(0.1, 2), st.sampled_from([0.5, 1.0, 1 + 1e-9, 2.0])),
    st.one_of(st.floats(-1, 1), st.sampled_from([-1.0, 0.0, 1.0])),
    st.sampled_from(["S0", "S1"]),
)
def test_stable_values_are_those_of_quadrature(alpha, beta, parameterization):
    law = in_use(Stable(alpha, beta, 0.0, 2.0, parameterization=parameterization))
    x = np.concatenate([law.ppf(CHANCES), np.linspace(-9, 9, 19), [np.nan, 1e300]])
    for name in FUNCTIONS:
        true = getattr(law, name)(x, method="quadrature")
        np.testing.assert_allclose(one_by_one(getattr(law, name), x), true, rtol=1e-10, atol=1e-12 * ("log" in name))
    for quantile in law.ppf, law.isf:
        assert error(one_by_one(quantile, CHANCES), quantile(CHANCES)).max() < 1e-10


@pytest.mark.parametrize(
    ("law", "true"),
    [
        (Stable(0.5, 1, 0, 3, parameterization="S1"), stats.levy(0, 3)),
        (Stable(1, 0, 2, 3), stats.cauchy(2, 3)),
        (Stable(2, 0, 2, 3), stats.norm(2, 3 * np.sqrt(2))),
        (PhaseType.hyper_erlang([1], [30], [4]), stats.gamma(30, scale=1 / 4)),
        (PhaseType([1], [[-1e-7]]), stats.expon(scale=1e7)),
    ],
)
def test_closed_forms(law, true):
    in_use(law)
    p = np.concatenate([np.logspace(-12, -1, 12), np.linspace(0.2, 0.9, 8)])
    x = true.ppf(p)
    for name in FUNCTIONS:
        np.testing.assert_allclose(one_by_one(getattr(law, name), x), getattr(true, name)(x), rtol=1e-11)
    np.testing.assert_allclose(one_by_one(law.ppf, p), x, rtol=1e-12)
    np.testing.assert_allclose(one_by_one(law.isf, p), true.isf(p), rtol=1e-11)


@pytest.mark.parametrize("law", [GENERAL, PhaseType.cf1([0.5, 0.2, 0.3], [1e-4, 1, 1e5])])
def test_phase_type_values_are_those_of_the_kernel(law):
    in_use(law)
    x = np.concatenate([law.ppf(CHANCES), [-1, np.nan, 1e300]])
    for name in (*FUNCTIONS, "ppf", "isf"):
        values = CHANCES if name in ("ppf", "isf") else x
        np.testing.assert_allclose(one_by_one(getattr(law, name), values), getattr(law, name)(values), rtol=1e-10)


@pytest.mark.parametrize("law", [Stable(1.37, 0.2), GENERAL, levy_stable(1.37, -0.2, 1, 2)])
def test_a_law_in_use_launches_nothing(law):
    def answers():
        return integrate.quad(law.pdf, 0.5, 4)[0], law.cdf(4) - law.cdf(0.5), law.cdf(law.ppf(0.9))

    answers()
    with stoclib.record() as timeline:
        integral, difference, chance = answers()
    assert not timeline.events
    assert integral == pytest.approx(difference, rel=1e-12)
    assert chance == pytest.approx(0.9, rel=1e-13)


@pytest.mark.parametrize("law", [Stable(1.5, 0), GENERAL])
def test_types_errors_and_pickles_do_not_change_with_use(law):
    in_use(law)
    assert type(law.pdf(1)) is type(law.ppf(np.float32(0.25))) is type(law.sf(np.array(1.0))) is np.float64
    assert law.cdf(np.array([[2]])).shape == (1, 1)
    assert law.cdf(np.timedelta64(2000, "ms")) == pytest.approx(law.cdf(2), rel=1e-12)
    assert pickle.loads(pickle.dumps(law)) == law
    with pytest.raises(ValueError, match="p must be in"):
        law.ppf(1.5)


def test_the_median_of_a_symmetric_law_is_its_location():
    assert in_use(Stable(1.5, 0)).ppf(0.5) == 0


def test_scipys_interface_keeps_its_nans():
    assert np.isnan([levy_stable.pdf(0, 2.5, 0), levy_stable.ppf(2, 1.5, 0), levy_stable.cdf(0, 1.5, 0, 0, -1)]).all()


def test_float32_has_tables_of_its_own(device):
    for law in Stable(1.45, 0.3, 1e6, parameterization="S1"), GENERAL:
        true = in_use(law).ppf(0.3)
        with stoclib.use_device(device, dtype="float32"):
            assert in_use(law).cdf(true) == pytest.approx(0.3, rel=1e-4)
        assert law.cdf(true) == pytest.approx(0.3, rel=1e-9)
