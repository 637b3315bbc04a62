import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from stoclib import Stable
from tests.stable_oracle import oracle
from tests.support import error, stable_table

LOGS = ("logpdf", "logcdf", "logsf")
alphas = st.floats(0.1, 2) | st.sampled_from([0.1, 1 - 1e-9, 1.0, 1 + 1e-5, 2 - 1e-12, 2.0])
betas = st.floats(-1, 1) | st.sampled_from([-1.0, 0.0, 1e-8, 1.0])


@pytest.mark.parametrize("name", LOGS)
def test_every_reference_row(profile, name):
    rows = stable_table()
    errors = error(getattr(Stable(rows["alpha"], rows["beta"]), name)(rows["x"]), rows[name])
    assert errors.max() <= 1e-11
    assert np.quantile(errors, 0.99) <= 1e-12


@pytest.mark.parametrize(("method", "copies"), [("auto", 200), ("table", 1)])
def test_reference_rows_by_the_tiers_for_one_law(profile, method, copies):
    rows, errors = stable_table(), []
    for alpha, beta in np.unique(rows[["alpha", "beta"]])[:: 3 if profile == "cpu" else 17]:
        subset = rows[(rows["alpha"] == alpha) & (rows["beta"] == beta)]
        for name in LOGS:
            found = getattr(Stable(alpha, beta), name)(np.resize(subset["x"], subset.size + copies), method=method)
            errors += list(error(found[: subset.size], subset[name]))
    assert max(errors) <= 1e-11
    assert np.quantile(errors, 0.99) <= 1e-12


def test_random_points_against_the_oracle():
    rng = np.random.default_rng(0)
    for _ in range(12):
        alpha, beta, x = rng.uniform(0.1, 2), rng.uniform(-1, 1), rng.standard_cauchy() * 3
        true = oracle(alpha, beta, x)
        for name in LOGS:
            assert error(getattr(Stable(alpha, beta), name)(x), float(getattr(true, name))) <= 1e-12


@pytest.mark.parametrize("name", ["pdf", "cdf"])
def test_the_tables_of_nolans_program(name):
    value, alpha, beta = 1, 2, 3
    rows = np.load(f"{scipy.__path__[0]}/stats/tests/data/levy_stable/stable-Z1-{name}-sample-data.npy").T
    found = getattr(Stable(rows[alpha], rows[beta], parameterization="S1"), name)(rows[0])
    # Six rows of the cdf at alpha = 1 are wrong in the table, as SciPy's subset tests note. Fourier inversion decides.
    suspect = (rows[alpha] == 1) & np.isin(np.abs(rows[beta]), [0.1, 0.2, 0.3]) & np.isin(rows[4], [0.01, 0.99])
    for row in np.flatnonzero(suspect & (name == "cdf")):

        def integrand(t, x=rows[0, row], skew=rows[beta, row]):
            return np.exp(-t) * np.sin(t * x + 2 / np.pi * skew * t * np.log(t)) / t

        rows[value, row] = 0.5 + integrate.quad(integrand, 0, 40, limit=5000, epsabs=1e-12, epsrel=1e-12)[0] / np.pi
    np.testing.assert_allclose(found, rows[value], rtol=1e-8)


@pytest.mark.parametrize(
    ("alpha", "beta", "name", "x", "true"),
    [
        (0.93, 1, "sf", 1e4, 1.2615720247047006e-4),
        (1.6, 1, "logpdf", -15, -187.14442626785052),
        (1.025, 0, "pdf", -0.015, 0.3150397833582427),
        (1.004, 0.5, "pdf", 1, 0.16032007366718865),
        (1, 1e-6, "pdf", 2, 0.06366201654275849),
        (1, -0.5, "pdf", -1, 0.1599362694613032),
        (1.5, 1, "cdf", -10, 4.9621364322205025e-45),
        (0.4, 0, "pdf", 1, 0.07001675089986509),
    ],
)
def test_values_that_other_libraries_get_wrong(alpha, beta, name, x, true):
    assert getattr(Stable(alpha, beta), name)(x) == pytest.approx(true, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("law", "true"),
    [
        (Stable(2, 0.3, 1, 2), stats.norm(1, 2 * 2**0.5)),
        (Stable(1, 0, 1, 2), stats.cauchy(1, 2)),
        (Stable(0.5, 1, 1, 2, parameterization="S1"), stats.levy(1, 2)),
    ],
)
def test_closed_forms(law, true):
    x, p = np.array([-30, 0.5, 1.1, 2, 40]), np.array([0, 1e-9, 0.3, 0.9, 1])
    np.testing.assert_allclose(law.pdf_cdf(x), (true.pdf(x), true.cdf(x)), rtol=1e-11)
    np.testing.assert_allclose(law.ppf(p), true.ppf(p), rtol=1e-9)
    assert law.support() == true.support()


@pytest.mark.parametrize("order", [15, 61])
def test_the_error_estimate_bounds_the_error(order):
    rows = stable_table()
    rows = rows[rows["region"] == "core"]
    found, estimate = Stable(rows["alpha"], rows["beta"]).pdf(
        rows["x"], method="quadrature", order=order, return_error=True
    )
    assert (np.abs(found - np.exp(rows["logpdf"])) <= estimate + 1e-13 * found).all()
    assert (estimate <= 1e-6 * found).all()


@given(alphas, betas, st.floats(-300, -0.31))
def test_quantiles_invert_the_tails(alpha, beta, exponent):
    law, log_p = Stable(alpha, beta), exponent * np.log(10)
    for x, tail in (law.ppf(10**exponent), law.logcdf), (law.isf(10**exponent), law.logsf):
        around = tail([np.nextafter(x, -np.inf), x, np.nextafter(x, np.inf)])
        assert error(around[1], log_p) <= 1e-10 or around.min() <= log_p <= around.max()


@given(alphas, betas, st.floats(-1e6, 1e6))
def test_reflection_and_complement(alpha, beta, x):
    law, mirror = Stable(alpha, beta), Stable(alpha, -beta)
    assert error(law.logpdf(x), mirror.logpdf(-x)) <= 1e-11
    assert law.cdf(x) + law.sf(x) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("parameterization", ["S0", "S1"])
@pytest.mark.parametrize("alpha", [0.4, 1.3, 1.95])
def test_gradient_against_differences(alpha, parameterization):
    def logpdf(x, *parameters):
        return Stable(*parameters, parameterization=parameterization).logpdf(x)

    point = np.array([1.7, alpha, 0.4, 0.3, 1.5])
    true = [(logpdf(*(point + h)) - logpdf(*(point - h))) / 2e-6 for h in 1e-6 * np.eye(5)]
    found = Stable(*point[1:], parameterization=parameterization).logpdf_grad(point[0])
    np.testing.assert_allclose(found, true, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("alpha", [0.1, 0.7, 1 - 1e-10, 1, 1 + 1e-6, 1.5, 2])
@pytest.mark.parametrize("beta", [-0.9, 0, 0.4])
def test_variates_follow_the_law(alpha, beta):
    law = Stable(alpha, beta, 2, 3)
    assert stats.kstest(law.rvs(5000, rng=1), law.cdf).pvalue > 1e-3


def test_skewed_cauchy_variates_and_the_mean():
    assert np.mean(Stable(1, 1).rvs(1_000_000, rng=0) <= 0) == pytest.approx(0.36524, abs=2e-3)
    assert Stable(1.5, 0.5).mean() == pytest.approx(0.5)


def test_a_seed_gives_the_same_draws_in_any_layout(profile, small_buffers):
    law = Stable(1.3, 0.2)
    whole = law.rvs(5000, rng=3)
    small_buffers(4096)
    np.testing.assert_allclose(law.rvs(3000, rng=3), whole[:3000], rtol=1e-12)


def test_array_conventions():
    law = Stable([[1.2], [1.7]], 0.1, scale=[1, 2, 3])
    assert law.pdf(np.float32(1)).shape == (2, 3)
    assert law.cdf(np.arange(6)[::2])[1, 2] == pytest.approx(Stable(1.7, 0.1, 0, 3).cdf(4), rel=1e-12)
    assert Stable(1.2, 0).pdf([]).shape == (0,)
    assert np.isscalar(Stable(1.2, 0).ppf(0.2))
    np.testing.assert_array_equal(Stable(1.2, 0).cdf([np.nan, -np.inf, np.inf]), [np.nan, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Stable(2.1, 0), "alpha"),
        (lambda: Stable(1, [0, 2]), r"beta\[1\]"),
        (lambda: Stable(1, 0, scale=0), "scale"),
        (lambda: Stable(1e-9, 0).pdf(1), "at least 1e-06"),
        (lambda: Stable(1, 0).ppf([0.5, 2]), r"p\[1\]"),
        (lambda: Stable(1, 0).pdf(1, order=20), "order"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("alpha", [0.07, 0.01, 1e-4])
def test_alpha_below_a_tenth(alpha):
    from scipy.special import gammaln

    from tests.stable_oracle import oracle

    for beta in 0, -0.6, 1:
        law, x = Stable(alpha, beta), np.array([1e-3, 3, 1e20])
        true = np.array([[float(value) for value in oracle(alpha, beta, point)[:3]] for point in x])
        assert error(np.transpose([law.logpdf(x), law.logcdf(x), law.logsf(x)]), true).max() < 1e-11
        np.testing.assert_allclose(law.logsf(law.isf(law.sf(x))), true[:, 2], rtol=1e-10)
    assert Stable(alpha, 0).logpdf(0) == pytest.approx(gammaln(1 + 1 / alpha) - np.log(np.pi), rel=1e-13)
    assert Stable(alpha, 0).cdf(np.zeros(30_000)) == pytest.approx(0.5)
    law = Stable(alpha, 0.5, parameterization="S1")
    assert (np.diff(np.nan_to_num(law.ppf(np.linspace(0.01, 0.99, 99)) / 4)) >= 0).all()
    assert law.cdf(0) == pytest.approx(0.5 - np.arctan(0.5 * np.tan(np.pi * alpha / 2)) / (np.pi * alpha))
