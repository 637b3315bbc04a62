"""A straight line with stable noise: its posterior, by NumPyro's NUTS."""

import jax
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal, Normal, Uniform
from numpyro.infer import MCMC, NUTS

import stoclib

numpyro.enable_x64()
t = np.linspace(0, 1, 2000)
y = stoclib.Stable(1.3, 0.5, loc=1 + 2 * t, scale=0.3).rvs(rng=0)


def model():
    intercept = numpyro.sample("intercept", Normal(0, 10))
    slope = numpyro.sample("slope", Normal(0, 10))
    alpha = numpyro.sample("alpha", Uniform(1, 2))
    beta = numpyro.sample("beta", Uniform(-1, 1))
    scale = numpyro.sample("scale", HalfNormal(5))
    numpyro.sample("y", stoclib.numpyro.Stable(alpha, beta, intercept + slope * t, scale), obs=y)


mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=300, progress_bar=False)
mcmc.run(jax.random.key(0))
means = {name: draws.mean() for name, draws in mcmc.get_samples().items()}
print(
    "intercept {intercept:.2f}, slope {slope:.2f}, alpha {alpha:.2f}, beta {beta:.2f}, scale {scale:.2f}".format(
        **means
    )
)
