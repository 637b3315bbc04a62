import warnings

import numpy as np
import pytest
from scipy import stats

import stoclib

pyro = pytest.importorskip("pyro")
torch = pytest.importorskip("torch")
Stable = stoclib.pyro.Stable
X = stoclib.Stable(1.5, 0.3, 1, 2).rvs(500, rng=0)


def model(x):
    alpha = pyro.sample("alpha", pyro.distributions.Uniform(x.new_tensor(1.0), 2.0))
    with pyro.plate("points", len(x)):
        pyro.sample("x", Stable(alpha, 0.3, 1.0, 2.0), obs=x)


def test_the_parameters_are_those_of_pyros_own_law():
    x = torch.tensor([-3.0, 0.5, 8.0], dtype=torch.float64)
    theirs = pyro.distributions.Stable(x.new_tensor(1.5), 0.3, scale=2.0, loc=1.0, coords="S0")
    torch.testing.assert_close(Stable(1.5, 0.3, 1.0, 2.0).log_prob(x), theirs.log_prob(x), rtol=0, atol=1e-3)


def test_shapes_under_plates_and_masks():
    law = Stable(torch.tensor([1.2, 1.8]), 0.0)
    with pyro.plate("rows", 3, dim=-2):
        assert pyro.sample("x", law).shape == (3, 2)
    assert type(law.expand_by((3,))) is Stable
    assert law.to_event(1).log_prob(torch.zeros(4, 2)).shape == (4,)
    assert law.mask(torch.tensor([True, False])).log_prob(torch.zeros(2))[1] == 0
    assert Stable.infer_shapes(alpha=(2,), beta=(3, 1)) == ((3, 2), ())
    pyro.set_rng_seed(0)
    assert stats.kstest(Stable(1.0, 0.0)((2000,)), "cauchy").pvalue > 0.001


def test_a_constrained_parameter_is_fitted():
    def likelihood():
        alpha = pyro.param("alpha", torch.tensor(1.2, dtype=torch.float64), constraint=Stable.arg_constraints["alpha"])
        pyro.sample("x", Stable(alpha, 0.3, 1.0, 2.0).expand([X.size]).to_event(1), obs=torch.tensor(X))

    pyro.clear_param_store()
    svi = pyro.infer.SVI(likelihood, lambda: None, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
    for _ in range(150):
        svi.step()
    fit = stoclib.fit_stable(X, fixed={"beta": 0.3, "loc": 1, "scale": 2})
    assert pyro.param("alpha").item() == pytest.approx(fit.model.alpha, abs=1e-3)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_nuts_finds_the_posterior(jit_compile):
    pyro.set_rng_seed(0)
    nuts = pyro.infer.NUTS(model, jit_compile=jit_compile, ignore_jit_warnings=True)
    mcmc = pyro.infer.MCMC(nuts, num_samples=200, warmup_steps=60, disable_progbar=True)
    mcmc.run(torch.tensor(X))
    alphas = mcmc.get_samples()["alpha"]
    fit = stoclib.fit_stable(X, fixed={"beta": 0.3, "loc": 1, "scale": 2})
    assert alphas.mean() == pytest.approx(fit.model.alpha, abs=0.4 * fit.stderr["alpha"])
    assert alphas.std() == pytest.approx(fit.stderr["alpha"], rel=0.3)


def test_only_a_mistake_warns_and_not_an_overflow():
    with warnings.catch_warnings(action="error"):
        assert Stable(1.5, 0.0, 0.0, np.inf, validate_args=False).log_prob(1.0).isnan()
    with pytest.warns(UserWarning, match="returning NaN"):
        Stable(2.5, 0.0, validate_args=False).log_prob(1.0)
