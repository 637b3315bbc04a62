import re
import warnings

import numpy as np
import pytest
from scipy import stats

import stoclib
from tests.support import python

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)
Stable = stoclib.numpyro.Stable
KEY = jax.random.key(0)
X = stoclib.Stable(1.5, 0.3, 1, 2).rvs(500, rng=0)


def model(x=None):
    alpha = numpyro.sample("alpha", numpyro.distributions.Uniform(1, 2))
    scale = numpyro.sample("scale", numpyro.distributions.HalfNormal(50))
    with numpyro.plate("points", X.size):
        numpyro.sample("x", Stable(alpha, 0.3, 1, scale), obs=x)


def test_values_and_shapes():
    law, x = Stable(np.array([[1.0], [2.0]]), 0, 1, [2, 3, 4]), np.array([-1.0, 0.5, 9.0])
    cauchy, normal = stats.cauchy(1, [2, 3, 4]), stats.norm(1, np.sqrt(2) * np.array([2, 3, 4]))
    np.testing.assert_allclose(law.log_prob(x), [cauchy.logpdf(x), normal.logpdf(x)], rtol=1e-12)
    np.testing.assert_allclose(law.cdf(x), [cauchy.cdf(x), normal.cdf(x)], rtol=1e-12)
    np.testing.assert_allclose(law.icdf(0.1), [cauchy.ppf(0.1), normal.ppf(0.1)], rtol=1e-9)
    np.testing.assert_allclose(law.mean, [[np.nan] * 3, normal.mean()])
    np.testing.assert_allclose(law.variance, [[np.inf] * 3, normal.var()])
    assert Stable([0.5, 1.5], -1).mean.tolist() == pytest.approx([-np.inf, -1])
    assert (law.batch_shape, law.sample(KEY, (4,)).shape) == ((2, 3), (4, 2, 3))
    assert law.expand((5, 2, 3)).to_event(1).log_prob(x).shape == (5, 2)
    assert Stable(np.float32(1.5), 0).sample(KEY, (0,)).dtype == np.float32


def test_it_is_a_pytree():
    laws = jax.vmap(lambda alpha: Stable(alpha, 0.3))(np.array([1.2, 1.7]))
    found = jax.jit(jax.vmap(lambda law: law.log_prob(1.0)))(laws)
    np.testing.assert_allclose(found, stoclib.Stable([1.2, 1.7], 0.3).logpdf(1.0), rtol=1e-12)


def test_samples_follow_the_key_and_the_law():
    law, keys = Stable(1.4, -0.6, 2.0, 0.5), jax.random.split(KEY, 3)
    found = jax.jit(jax.vmap(lambda key: law.sample(key, (1000,))))(keys)
    np.testing.assert_allclose(found[1], law.sample(keys[1], (1000,)), rtol=0, atol=1e-12)
    assert not np.allclose(found[0], found[1])
    assert stats.kstest(law.cdf(found).ravel(), "uniform").pvalue > 0.001
    assert law.sample(jax.random.PRNGKey(0)) == law.sample(KEY)


def test_derivatives():
    from jax.test_util import check_grads

    check_grads(lambda *given: Stable(*given).cdf(0.7), (1.4, 0.3, 0.1, 2.0), order=2, eps=1e-4, atol=1e-4, rtol=1e-4)
    check_grads(lambda *given: Stable(1.4, 0.3, *given).sample(KEY), (0.1, 2.0), order=1)
    with pytest.raises(NotImplementedError, match="not alpha or beta"):
        jax.grad(lambda alpha: Stable(alpha, 0.3).sample(KEY))(1.4)
    with pytest.raises(NotImplementedError, match="quantile"):
        jax.grad(Stable(1.4, 0.3).icdf)(0.4)


def test_constraints():
    for constraint in Stable.arg_constraints.values():
        assert constraint(numpyro.distributions.biject_to(constraint)(np.array([-30.0, 0.0, 50.0]))).all()
    assert jax.jit(lambda constraint: constraint(2.0))(Stable.arg_constraints["alpha"])
    with pytest.raises(ValueError, match="alpha"):
        Stable(0.0, 0.0, validate_args=True)
    with pytest.warns(UserWarning, match="returning NaN"):
        assert np.isnan(Stable(np.array([1.5, 2.5]), 0.0, validate_args=False).sample(KEY)).tolist() == [False, True]


def test_validation_as_in_numpyro():
    def log_prob(scale):
        return Stable(1.5, 0.0, 0.0, scale, validate_args=True).log_prob(1.0)

    for function in log_prob, jax.grad(log_prob):
        with pytest.raises(ValueError, match="scale"):
            function(jax.numpy.array(-1.0))
    with pytest.raises(RuntimeError, match="jitted"):
        jax.jit(lambda alpha: Stable(alpha, 0.0).validate_args())(1.5)
    law, x = Stable(1.0, 0.0, validate_args=True), jax.numpy.array([0.0, np.nan])
    with pytest.warns(UserWarning, match="Out-of-support"):
        found = [law.log_prob(x), jax.jit(law.log_prob)(x)]
    np.testing.assert_allclose(found, [[-np.log(np.pi), -np.inf]] * 2)


def test_nuts_finds_the_posterior_quietly_and_repeats_it():
    nuts = numpyro.infer.NUTS(model)
    mcmc = numpyro.infer.MCMC(
        nuts, num_warmup=150, num_samples=200, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    draws = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        for _ in range(2):
            mcmc.run(KEY, X)
            draws.append(mcmc.get_samples())
    assert not [each for each in caught if "stable" in str(each.message)]
    fit = stoclib.fit_stable(X, fixed={"beta": 0.3, "loc": 1})
    for name, values in draws[0].items():
        np.testing.assert_array_equal(values, draws[1][name])
        assert values.mean() == pytest.approx(getattr(fit.model, name), abs=0.4 * fit.stderr[name])
        assert values.std() == pytest.approx(fit.stderr[name], rel=0.25)
    assert numpyro.infer.Predictive(model, draws[0], parallel=True)(KEY)["x"].shape == (400, X.size)


def test_a_laplace_approximation():
    guide = numpyro.infer.autoguide.AutoLaplaceApproximation(
        model, init_loc_fn=numpyro.infer.init_to_value(values={"alpha": 1.5, "scale": 2.0})
    )
    svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(0.02), numpyro.infer.Trace_ELBO())
    low, high = guide.quantiles(svi.run(KEY, 200, X, progress_bar=False).params, stats.norm.cdf([-1, 1]))["alpha"]
    fit = stoclib.fit_stable(X, fixed={"beta": 0.3, "loc": 1})
    assert (high - low) / 2 == pytest.approx(fit.stderr["alpha"], rel=0.05)


def test_the_regression():
    found = re.findall(r"-?\d\.\d+", python("docs/examples/regression_numpyro.py").stdout)
    assert list(map(float, found)) == pytest.approx([1, 2, 1.3, 0.5, 0.3], abs=0.13)
