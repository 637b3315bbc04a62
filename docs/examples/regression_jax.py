"""A straight line with stable noise, fitted with JAX's gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import stoclib
from stoclib.jax import stable_logpdf

jax.config.update("jax_enable_x64", True)
t = np.linspace(0, 1, 2000)
y = stoclib.Stable(1.3, 0.5, loc=1 + 2 * t, scale=0.3).rvs(rng=0)


def parameters(free):
    """The intercept, the slope, alpha, beta and the scale, from numbers without bounds."""
    return free[0], free[1], 2 * jax.nn.sigmoid(free[2]), jnp.tanh(free[3]), jnp.exp(free[4])


@jax.jit
@jax.value_and_grad
def loss(free):
    intercept, slope, alpha, beta, scale = parameters(free)
    return -stable_logpdf(y, alpha, beta, intercept + slope * t, scale).mean()


best = minimize(loss, [0.0, 0.0, 1.0, 0.0, 0.0], jac=True).x
print("intercept {:.2f}, slope {:.2f}, alpha {:.2f}, beta {:.2f}, scale {:.2f}".format(*parameters(best)))
