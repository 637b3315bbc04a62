import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import stoclib
from stoclib import Stable
from tests.support import error, on_device

PROBABILITIES = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.9, 0.999])


@pytest.mark.parametrize("parameterization", ["S0", "S1"])
@pytest.mark.parametrize(("alpha", "beta"), [(0.45, 0.3), (0.9, -0.6), (1.5, 0.5), (1.97, 0.9)])
def test_a_tabulated_gradient_against_differences(alpha, beta, parameterization):
    def logpdf(x, *parameters):
        return Stable(*parameters, parameterization=parameterization).logpdf(x)

    x = np.linspace(-30, 40, 500)
    found = Stable(alpha, beta, 0.3, 1.5, parameterization=parameterization).logpdf_grad(x)
    for column, step in enumerate(1e-6 * np.eye(5)):
        point = np.array([0, alpha, beta, 0.3, 1.5])
        above, below = (logpdf(x + moved[0], *moved[1:]) for moved in (point + step, point - step))
        assert error(found[:, column], (above - below) / 2e-6).max() < 1e-5


def test_the_cauchy_gradient_at_many_locations_and_scales():
    rng = np.random.default_rng(0)
    x, loc, scale = rng.standard_cauchy(2000), rng.normal(size=2000), rng.uniform(0.5, 2, 2000)
    x[:3] = np.nan, np.inf, 1e200
    found = Stable(1, 0, loc, scale).logpdf_grad(x)
    x_gradient = -2 * (x - loc)[3:] / (scale[3:] ** 2 + (x - loc)[3:] ** 2)
    np.testing.assert_allclose(found[3:, 0], x_gradient, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(found[3:, 4], (-1 - x_gradient * (x - loc)[3:]) / scale[3:], atol=1e-9)
    assert np.isnan(found[0]).all()
    assert (found[1, 0], found[2, 0] * 1e200) == pytest.approx((0, -2))


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1), (1.2, -1), (2, 0)])
def test_many_points_have_the_gradients_of_few_on_the_bounds(alpha, beta):
    law = Stable(alpha, beta)
    x = np.linspace(-6, 6, 400)
    assert error(law.logpdf_grad(x)[::20], law.logpdf_grad(x[::20])).max() < 1e-7


def test_the_gradient_of_a_device_array_stays_on_the_device():
    law = Stable(1.5, 0.5, 1, 2)
    x = law.rvs(50_000, rng=0)
    there = on_device(x)
    with stoclib.record() as timeline:
        found = law.logpdf_grad(there)
    assert sum(event.bytes for event in timeline.events if event.kind == "download") < x.nbytes / 4
    np.testing.assert_allclose(found.get(), law.logpdf_grad(x), rtol=1e-12, atol=1e-13)


def test_shortfalls_in_closed_form():
    normal = 3 - 2 * 2**0.5 * stats.norm.pdf(stats.norm.ppf(PROBABILITIES)) / PROBABILITIES
    np.testing.assert_allclose(Stable(2, 0, 3, 2).expected_shortfall(PROBABILITIES), normal, rtol=1e-12)
    root = special.erfcinv(PROBABILITIES)
    levy = np.exp(-(root**2)) / (root * np.pi**0.5 * PROBABILITIES) - 1
    np.testing.assert_allclose(
        Stable(0.5, 1, parameterization="S1").expected_shortfall(PROBABILITIES), levy, rtol=1e-11
    )


@pytest.mark.parametrize(("alpha", "beta"), [(1.1, -0.7), (1.5, 0), (1.9, 0.9)])
@pytest.mark.parametrize("p", [0.01, 0.7])
def test_a_shortfall_against_the_characteristic_function(alpha, beta, p):
    """E|X - q| is 2 / pi times the integral of (1 - Re phi(t) exp(-i t q)) / t^2."""
    law = Stable(alpha, beta, parameterization="S1")
    q = law.ppf(p)

    def integrand(t):
        return -np.expm1(-(t**alpha) * (1 - 1j * beta * np.tan(np.pi * alpha / 2)) - 1j * t * q).real / t**2

    head = integrate.quad(lambda u: integrand(u**10) * 10 * u**9, 0, 1, limit=500, epsabs=1e-12, epsrel=1e-12)[0]
    tail = integrate.quad(integrand, 1, 40, limit=2000, epsabs=1e-12, epsrel=1e-12)[0] + 1 / 40
    mean_gap = (2 / np.pi * (head + tail) + q) / 2
    assert law.expected_shortfall(p) == pytest.approx(q - mean_gap / p, rel=1e-9)


def test_a_far_shortfall_is_that_of_a_power_tail():
    law = Stable([1.01, 1.5, 1.9], 0.3, parameterization="S1")
    np.testing.assert_allclose(law.expected_shortfall(1e-14) / law.ppf(1e-14), law.alpha / (law.alpha - 1), rtol=1e-9)


@settings(max_examples=15)
@given(st.floats(1.01, 2), st.floats(-1, 1), st.floats(0.001, 0.999))
def test_the_two_tails_make_the_mean(alpha, beta, p):
    law = Stable(alpha, beta)
    upper = -Stable(alpha, -beta).expected_shortfall(1 - p)
    assert p * law.expected_shortfall(p) + (1 - p) * upper == pytest.approx(law.mean(), abs=1e-9)


def test_shortfalls_at_the_ends():
    assert Stable([0.9, 1], 0.99).expected_shortfall(0.3).tolist() == [-np.inf, -np.inf]
    np.testing.assert_allclose(Stable(1.5, 0.5).expected_shortfall([0, 1, np.nan]), [-np.inf, 0.5, np.nan])
    assert Stable(0.5, 1, 2, parameterization="S1").expected_shortfall([0, 1]).tolist() == [2, np.inf]
    with pytest.raises(ValueError, match="p must be in"):
        Stable(1.5, 0).expected_shortfall(1.5)
