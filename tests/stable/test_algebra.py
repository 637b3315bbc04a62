"""Sums and multiples of stable laws, against their characteristic functions in 60 digits."""

import gmpy2
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stoclib import Stable

pytestmark = pytest.mark.once

NEAR_ONE = [1.0, 1 - 2**-53, 1 + 2**-52, 1 - 1e-9, 1 + 1e-12, 1.0001]
ALPHAS = st.sampled_from([0.1, 0.5, 2.0, *NEAR_ONE]) | st.floats(0.1, 2)
BETAS = st.sampled_from([-1.0, 1.0]) | st.floats(-1, 1)
SIZES = st.floats(-6, 6).map(lambda power: 10**power)
SHIFTS = st.floats(-10, 10)
FORMS = st.sampled_from(["S0", "S1"])


def exponent(law, t):
    """The logarithm of the characteristic function, by its definition in each parameterization."""
    alpha, beta, loc, scale, t = map(gmpy2.mpfr, (law.alpha, law.beta, law.loc, law.scale, t))
    u = scale * abs(t)
    pi = gmpy2.const_pi()
    if alpha == 1:
        skew = -2 / pi * u * gmpy2.log(u if law.parameterization == "S0" else abs(t))
    else:
        skew = gmpy2.tan(pi * alpha / 2) * (u**alpha - (u if law.parameterization == "S0" else 0))
    return gmpy2.mpc(-(u**alpha), loc * t + gmpy2.sign(t) * beta * skew)


def assert_has_exponent(law, expected, *terms):
    """The `terms` have the locations that were added up, each of which is rounded."""
    with gmpy2.context(precision=200):
        for t in np.array([-3, 0.2, 1]) / law.scale:
            t = gmpy2.mpfr(t)
            size = 1 + sum(abs(loc * t) for loc in (law.loc, *terms))
            if law.parameterization == "S1" and law.alpha != 1:  # S1 magnifies the rounding of beta and the scale
                size += abs(np.tan(np.pi * law.alpha / 2))
            assert abs(exponent(law, t) - expected(t)) < 1e-12 * size


@given(ALPHAS, BETAS, SHIFTS, SIZES, FORMS, SIZES, st.sampled_from([-1, 1]), SHIFTS)
def test_a_multiple(alpha, beta, loc, scale, form, size, sign, b):
    law = Stable(alpha, beta, loc, scale, parameterization=form)
    a = sign * size
    assert_has_exponent(a * law + b, lambda t: exponent(law, a * t) + gmpy2.mpc(0, b * t), a * loc, b)


@given(ALPHAS, BETAS, BETAS, SHIFTS, SIZES, SIZES, FORMS, FORMS)
def test_a_sum_and_a_difference(alpha, beta, other_beta, loc, scale, other_scale, form, other_form):
    law = Stable(alpha, beta, loc * scale, scale, parameterization=form)
    other = Stable(alpha, other_beta, other_scale, other_scale, parameterization=other_form)
    assert (law + other).parameterization == form
    terms = law.loc, other.to(form).loc
    assert_has_exponent(law + other, lambda t: exponent(law, t) + exponent(other, t), *terms)
    assert_has_exponent(law - other, lambda t: exponent(law, t) + exponent(other, -t), *terms)


@given(ALPHAS, BETAS, SHIFTS, SIZES, FORMS, st.sampled_from([0.5, 1, 2, 10, 250, 10**9]))
def test_a_sum_of_copies(alpha, beta, loc, scale, form, n):
    law = Stable(alpha, beta, loc, scale, parameterization=form)
    assert_has_exponent(law.sum(n), lambda t: n * exponent(law, t), n * loc)


@pytest.mark.parametrize("alpha", NEAR_ONE[1:5])
def test_s0_is_continuous_at_one(alpha):
    def total(alpha):
        return (Stable(alpha, 0.8, 1, 3) - 2 * Stable(alpha, 0.3, 0, 0.1)).sum(10)

    assert total(alpha).loc == pytest.approx(total(1).loc, rel=10 * abs(alpha - 1) + 1e-14)


def test_normal_variances_add():
    total = (Stable(2, 1, 1, 3) - Stable(2, 0, 5, 4)).sum(4)
    assert (total.mean(), total.var()) == pytest.approx((-16, 200))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_powers_of_the_scales_do_not_overflow(scale):
    assert (Stable(2, 0, 0, 3 * scale) + Stable(2, 0, 0, 4 * scale)).scale / scale == pytest.approx(5)


def test_a_one_sided_sum_stays_one_sided():
    total = sum(Stable(0.7, 1, k, k, parameterization="S1") for k in range(1, 8))
    assert total.support() == (28, np.inf)


def test_the_other_spellings():
    law = Stable(1, 0.5, 1, 2, parameterization="S1")
    assert np.float64(2) * law == np.int32(2) * law == np.array(2) * law == law * 2 == law / 0.5
    assert np.float32(3) + law == law + 3 == law - -3
    assert 3 - law == np.float64(3) - law == -law + 3
    assert +law == -(-1 * law) == law.sum(1) == sum([law]) == law
    assert sum([law, law]) == law + law == np.dot([1, 1], [law, law])


def test_arrays_broadcast():
    alphas, factors, days = [0.8, 1, 2], np.array([[-2.0], [3.0]]), [1, 5, 10]
    for form in "S0", "S1":
        laws = (factors * Stable(alphas, 0.5, parameterization=form) + Stable(alphas, -1)).sum(days)
        for row, column in np.ndindex(2, 3):
            alpha = alphas[column]
            one = (factors[row, 0] * Stable(alpha, 0.5, parameterization=form) + Stable(alpha, -1)).sum(days[column])
            found = [getattr(laws, name)[row, column] for name in ("beta", "loc", "scale")]
            assert found == pytest.approx([one.beta, one.loc, one.scale], rel=1e-14)
    assert pd.Series([1, 2]) * Stable(1.5, 0) == [1, 2] * Stable(1.5, 0) == Stable(1.5, [0, 0], [0, 0], [1, 2])


@pytest.mark.parametrize(
    ("operation", "error", "message"),
    [
        (lambda law: law + Stable(1.6, 0), ValueError, "equal alpha.* 1.5 and 1.6"),
        (lambda law: law - Stable([1.5, 2], 0), ValueError, "equal alpha.* 1.5 and 2"),
        (lambda law: 0 * law, ValueError, "non-zero"),
        (lambda law: law / 0, ValueError, "non-zero"),
        (lambda law: law + np.nan, ValueError, "finite"),
        (lambda law: law.sum(0), ValueError, "n must be positive"),
        (lambda law: law * 1e200 * 1e200, ValueError, "range of floats"),
        (lambda law: law * [1, 2] + [1, 2, 3], ValueError, "must broadcast"),
        (lambda law: law * law, TypeError, "unsupported"),
        (lambda law: 1 / law, TypeError, "unsupported"),
        (lambda law: law + "1", TypeError, "unsupported"),
        (lambda law: law + None, TypeError, "unsupported"),
    ],
)
def test_what_is_not_stable_is_refused(operation, error, message):
    with pytest.raises(error, match=message):
        operation(Stable(1.5, 0.5))
