"""The stable density inside a sampler, against levy-stable-jax.

That package asks for old versions of JAX and NumPy, but runs on new ones: `pip install --no-deps levy-stable-jax`.
"""

import itertools
import multiprocessing
import time

import numpy as np

import stoclib
from stoclib import Stable
from tests.support import error

from .harness import MissingData, allowed, duration, on_each_runtime, publish, timed

TRUTH = {"intercept": 1.0, "slope": 2.0, "alpha": 1.5, "beta": 0.5, "scale": 0.3}


def log_densities():
    """Ours and the peer's. JAX is loaded only here, since it starts threads that would disturb the other parts."""
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        import levy_stable_jax
    except ImportError:
        raise MissingData("pip install --no-deps levy-stable-jax") from None
    return stoclib.jax.stable_logpdf, lambda *arguments: levy_stable_jax.logpdf(*arguments, "N0")


def value_and_gradient():
    """Both are called in turn along one random walk. A time is the median, so it leaves out the building of patches."""
    import jax

    x = Stable(1.5, 0.5).rvs(1000, rng=0)
    walk = [1.5, 0.5, 0, 1] + np.random.default_rng(0).normal(0, 1e-3, (2000, 4)).cumsum(axis=0)
    seconds, errors = [], []
    functions = [jax.jit(jax.value_and_grad(lambda point, f=f: f(x, *point).sum())) for f in log_densities()]
    for point, function in itertools.product(walk, functions):
        start = time.perf_counter()
        jax.block_until_ready(function(point))
        seconds.append(time.perf_counter() - start)
    ours, peer = np.median(np.reshape(seconds, (-1, 2)), axis=0)

    for logpdf in log_densities():
        each = jax.jit(
            lambda point, f=logpdf: jax.vmap(jax.value_and_grad(lambda p, one: f(one[None], *p)[0]), (None, 0))(
                point, x
            )
        )
        worst = 0.0
        for point in walk[::500]:
            law, (values, gradients) = Stable(*point), each(point)
            worst = max(worst, error(values, law.logpdf(x)).max(), error(gradients, law.logpdf_grad(x)[:, 1:]).max())
        errors.append(worst)
    assert errors[0] < 1e-9
    speed = f"{duration(ours)} against {duration(peer)}, **{ours / peer:.2g} times**"
    return f"{speed}; off by {errors[0]:.0e} against {errors[1]:.0e}"


def run_nuts(device):
    """Return the seconds of a first run, which compiles the model and builds the patches. No device means the peer."""
    import jax
    import numpyro
    from numpyro import distributions

    _, peer = log_densities()
    stoclib.set_device(device or 0)
    t = np.linspace(-1, 1, 1000)
    y = Stable(TRUTH["alpha"], TRUTH["beta"], TRUTH["intercept"] + TRUTH["slope"] * t, TRUTH["scale"]).rvs(rng=0)
    Stable(1.2, 0.1).logpdf_grad(np.append(y, np.inf))  # builds the kernels, and no patch

    def model():
        intercept = numpyro.sample("intercept", distributions.Normal(0, 10))
        slope = numpyro.sample("slope", distributions.Normal(0, 10))
        alpha = numpyro.sample("alpha", distributions.Uniform(1.1, 2))  # the peer's range
        beta = numpyro.sample("beta", distributions.Uniform(-1, 1))
        scale = numpyro.sample("scale", distributions.HalfNormal(5))
        if device is None:
            numpyro.factor("y", peer(y, alpha, beta, intercept + slope * t, scale).sum())
        else:
            numpyro.sample("y", stoclib.numpyro.Stable(alpha, beta, intercept + slope * t, scale), obs=y)

    start = time.perf_counter()
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = jax.device_get(mcmc.get_samples())
    seconds = time.perf_counter() - start
    if device is not None:
        assert not mcmc.get_extra_fields()["diverging"].any()
        for name, true in TRUTH.items():
            assert abs(draws[name].mean() - true) < 3 * draws[name].std() < 0.5, name
            assert numpyro.diagnostics.effective_sample_size(draws[name][None]) > 100, name
    return seconds


def in_a_new_process(device):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run_nuts, (device,))


def gradient_of_a_new_law():
    x, turns = Stable(1.5, 0.5).rvs(1_000_000, rng=0), itertools.count(1)

    def fresh():  # nothing kept from an earlier call can serve
        return Stable(1.5 + 1e-13 * next(turns), 0.5)

    values, _ = timed(lambda: fresh().logpdf(x), 25)
    seconds, found = timed(lambda: fresh().logpdf_grad(x), 25)
    slopes = (fresh().logpdf(x[:99] + 1e-5) - fresh().logpdf(x[:99] - 1e-5)) / 2e-5
    assert np.allclose(found[:99, 0], slopes, rtol=0, atol=1e-7)
    return f"{duration(seconds)}, **{seconds / values:.2g} times**"


def main():
    log_densities()
    goal = duration(allowed(10))
    peer = in_a_new_process(None)

    def nuts():
        seconds = in_a_new_process(stoclib.devices().index(stoclib.runtime.target().device))
        return f"{duration(seconds)}, **{seconds / peer:.2g} times**"

    checks = [
        ("`jax.jit` of the value and gradient, 1,000 points", "levy-stable-jax", "1.5 times", value_and_gradient),
        ("NUTS, a regression on 1,000 points, 500 + 500 draws", f"levy-stable-jax: {duration(peer)}", goal, nuts),
        ("`logpdf_grad`, 1,000,000 points", "our own `logpdf`", "3 times", gradient_of_a_new_law),
    ]
    publish("benchmarks.md", "samplers", on_each_runtime(checks))
