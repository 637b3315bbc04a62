import re

import numpy as np
import pytest
from scipy import stats

import stoclib
from tests.support import python

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)
stable_logpdf = stoclib.jax.stable_logpdf
X = np.array([-2.0, 0.1, 7.0])


@pytest.mark.parametrize("alpha", [0.6, 1.0, np.array([[1.3], [1.9]])])
def test_check_grads(alpha):
    from jax.test_util import check_grads

    check_grads(jax.jit(stable_logpdf), (X, alpha, 0.3, np.array([0.5, 0.0, -1.0]), 1.5), order=1, eps=1e-5)


def test_values_shapes_and_types():
    np.testing.assert_allclose(stable_logpdf(X, 1, 0, 0.1, 0.3), stats.cauchy.logpdf(X, 0.1, 0.3), rtol=1e-12)
    assert stable_logpdf(X.astype(np.float32), 1.5, 0).dtype == np.float32
    assert jax.grad(stable_logpdf)(np.float32(1), 1.5, 0).dtype == np.float32
    assert stable_logpdf(1, 2, 0).dtype == np.float64


def test_vmap_of_grad_under_jit():
    alpha_gradient = jax.vmap(jax.vmap(jax.grad(stable_logpdf, 1), (0, None, None)), (None, 0, None))
    alphas = np.array([0.8, 1.6])
    true = stoclib.Stable(alphas[:, None], 0.2).logpdf_grad(X)[..., 1]
    np.testing.assert_allclose(jax.jit(alpha_gradient)(X, alphas, 0.2), true, rtol=1e-9)


def test_what_is_refused():
    with pytest.raises(NotImplementedError, match="no higher ones"):
        jax.grad(jax.grad(jax.grad(stable_logpdf)))(0.3, 1.5, 0.0)
    with pytest.raises(ValueError, match="alpha must be in"):
        stable_logpdf(0.3, 2.5, 0.0)
    with pytest.warns(UserWarning, match="returning NaN"):
        assert np.isnan(jax.jit(stable_logpdf)(0.3, 2.5, 0.0))


def test_the_regression():
    found = re.findall(r"-?\d\.\d+", python("docs/examples/regression_jax.py").stdout)
    assert list(map(float, found)) == pytest.approx([1, 2, 1.3, 0.5, 0.3], abs=0.13)
