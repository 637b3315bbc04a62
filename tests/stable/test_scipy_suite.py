"""SciPy's own tests of `levy_stable`, and its generic checks, from the installed SciPy and on our object."""

from pathlib import Path

import gmpy2
import numpy as np
import pytest
from scipy import stats
from scipy.stats.tests import test_continuous_basic as generic
from scipy.stats.tests import test_distributions

from stoclib.stable.scipy_compat import LevyStable
from tests.stable_oracle import oracle

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore")]

SHAPES = (1.8, -0.5)  # which SciPy's own lists have for this law


@pytest.fixture(autouse=True)
def ours(monkeypatch):
    monkeypatch.setattr(stats, "levy_stable", LevyStable(name="levy_stable"))
    return stats.levy_stable


class TestLevyStable(test_distributions.TestLevyStable):
    test_fit = None  # it holds the private `_fitstart` to McCulloch's printed tables, and to one kind of quantile
    test_pdf_nolan_samples = test_cdf_nolan_samples = None  # see below


@pytest.mark.parametrize("function", ["pdf", "cdf"])
def test_nolans_tables_agree_or_the_oracle_is_on_our_side(ours, function):
    path = Path(test_distributions.__file__).parent / "data" / "levy_stable" / f"stable-Z1-{function}-sample-data.npy"
    x, listed, alpha, beta, _ = np.load(path).T
    found = getattr(ours, function)(x, alpha, beta)
    errors = np.abs(found / listed - 1)
    assert np.quantile(errors, 0.99) < 1e-8
    for row in np.argsort(-errors)[:12]:
        shift = 0 if alpha[row] == 1 else beta[row] * gmpy2.tan(gmpy2.const_pi() * alpha[row] / 2)
        true = oracle(alpha[row], beta[row], x[row] - shift)
        assert found[row] == pytest.approx(np.exp(float(true.logpdf if function == "pdf" else true.logcdf)), rel=1e-11)


CHECKS_WITH_A_NAME = [
    "check_cdf_ppf",
    "check_sf_isf",
    "check_cdf_sf",
    "check_ppf_isf",
    "check_pdf",
    "check_pdf_logpdf",
    "check_pdf_logpdf_at_endpoints",
    "check_cdf_logcdf",
    "check_sf_logsf",
    "check_ppf_broadcast",
    "check_ppf_private",
    "check_entropy",
]
OTHER_CHECKS = [
    "check_random_state_property",
    "check_pickling",
    "check_freezing",
    "check_entropy_vect_scale",
    "check_retrieving_support",
    "check_edge_support",
    "check_ppf_dtype",
]


@pytest.mark.parametrize("check", CHECKS_WITH_A_NAME + OTHER_CHECKS)
def test_generic_check(ours, check):
    getattr(generic, check)(ours, SHAPES, *["levy_stable"] * (check in CHECKS_WITH_A_NAME))


def test_generic_checks_of_arguments_variates_and_fits(ours):
    methods = [ours.pdf, ours.logpdf, ours.cdf, ours.logcdf, ours.logsf]
    generic.check_named_args(ours, 0.5, SHAPES, (0, 1), methods)
    generic.check_meth_dtype(ours, SHAPES, methods)
    x = ours.rvs(*SHAPES, size=200, random_state=0)
    generic.check_distribution_rvs("levy_stable", SHAPES, 0.01, x)
    generic.check_fit_args(ours, SHAPES, x, "MLE")
    generic.check_fit_args_fix(ours, SHAPES, x, "MLE")
    generic.test_rvs_scalar("levy_stable", SHAPES)
    generic.test_rvs_broadcast("levy_stable", SHAPES)
    for method in "pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf":
        generic.test_methods_with_lists(method, "levy_stable", SHAPES)


def test_a_frozen_law_has_its_own_parameterization(ours):
    frozen = ours(1.9, 0.1)
    frozen.parameterization = "S0"
    assert (frozen.pdf(1), ours.parameterization) == (pytest.approx(0.2170427, abs=1e-7), "S1")


def test_censored_data(ours):
    x = ours.rvs(1.5, 0.3, size=400, random_state=0)
    data = stats.CensoredData.right_censored(np.minimum(x, 1.5), x > 1.5)

    def loglik(*parameters):
        return ours.logpdf(x[x <= 1.5], *parameters).sum() + (x > 1.5).sum() * ours.logsf(1.5, *parameters)

    assert loglik(*ours.fit(data)) > loglik(1.5, 0.3)
    assert loglik(1.5, 0.3) < loglik(*ours.fit(data, floc=0, fscale=1)) < loglik(*ours.fit(data))
