import os
import subprocess
import sys

import numpy as np
import pytest

import stoclib
from stoclib.stable import adapting

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)
stable_logpdf = stoclib.jax.stable_logpdf
X = np.array([-2.0, 0.1, 7.0])


@pytest.mark.parametrize("alpha", [0.6, np.array([[1.0], [1.9]])])
def test_second_derivatives_in_every_mode(alpha):
    from jax.test_util import check_grads

    check_grads(
        stable_logpdf, (X, alpha, 0.3, np.array([0.5, 0.0, -1.0]), 1.5), order=2, eps=1e-4, atol=1e-4, rtol=1e-4
    )


def test_the_hessian_gives_the_standard_errors_of_a_fit():
    x = stoclib.Stable(1.4, 0.3, 1, 2).rvs(2000, rng=0)
    fit = stoclib.fit_stable(x)
    best = np.array([getattr(fit.model, name) for name in fit.stderr])
    information = jax.jit(jax.hessian(lambda point: -stable_logpdf(x, *point).sum()))(best)
    np.testing.assert_allclose(np.diag(np.linalg.inv(information)) ** 0.5, list(fit.stderr.values()), rtol=5e-3)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 40), (np.float64, 60)])
def test_an_infinite_derivative_spoils_no_other(dtype, far, jacobian):
    def masked(point):
        return jax.numpy.where(np.array([True, False]), stable_logpdf(np.array([1, far], dtype), *point), 0).sum()

    point = np.array([2, 0, 0, 1], dtype)
    found = jax.jit(jacobian(lambda point: stable_logpdf(dtype(far), *point)))(point)
    np.testing.assert_allclose(found, [-np.inf, 0, far / 2, far**2 / 2 - 1], rtol=1e-6, atol=1e-6)
    true = stoclib.Stable(2, 0).logpdf_grad(1.0)[1:]
    np.testing.assert_allclose(jax.jit(jacobian(masked))(point), true, atol=1e-6)
    assert jax.jit(jacobian(jax.grad(masked)))(point)[2, 2] == pytest.approx(-0.5)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_masked_points_spoil_no_hessian(dtype, inner, outer):
    """With distance, first the second derivatives in alpha overflow, and then the first."""
    x = np.array([1, 16, 18, 40, 45, 60, np.inf, np.nan], dtype)

    def masked(point):
        return jax.numpy.where(x == 1, stable_logpdf(x, *point), 0).sum()

    found = jax.jit(outer(inner(masked)))(np.array([2, 0, 0, 1], dtype))
    np.testing.assert_allclose(found, adapting.logpdf.hessian(1, 2, 0, 0, 1)[1:, 1:], rtol=1e-6, atol=1e-6)


def test_the_callback_of_older_versions(monkeypatch):
    monkeypatch.setattr(stoclib.jax, "_IN_PLACE", "jax.experimental.no_such_module")
    stoclib.jax._compiled.cache_clear()
    found = jax.vmap(jax.grad(stable_logpdf, 1), (0, None, None))(X, 1.5, 0.2)
    stoclib.jax._compiled.cache_clear()
    np.testing.assert_allclose(found, stoclib.Stable(1.5, 0.2).logpdf_grad(X)[:, 1], rtol=1e-9)


def test_under_scan_and_checkpoint_and_with_no_points():
    def total(alpha):
        step = jax.checkpoint(lambda carry, x: (carry + stable_logpdf(x, alpha, 0.2), None))
        return jax.lax.scan(step, 0.0, X)[0] + stable_logpdf(np.empty(0), alpha, 0.2).sum()

    assert jax.grad(total)(1.5) == pytest.approx(stoclib.Stable(1.5, 0.2).logpdf_grad(X)[:, 1].sum(), rel=1e-9)


SHARDED = """
import jax, numpy as np, stoclib
from jax.sharding import Mesh, PartitionSpec as P

x = np.array([0.3, -2, 5, 1], "float32")
mesh = Mesh(np.array(jax.devices()), ("i",))
whole = lambda alpha, x: stoclib.jax.stable_logpdf(x, alpha, 0.3).sum()
shards = jax.shard_map(lambda *both: jax.lax.psum(whole(*both), "i"), mesh=mesh, in_specs=(P(), P("i")), out_specs=P())
assert len(jax.devices()) == 2
np.testing.assert_allclose(jax.grad(shards)(1.5, x), jax.grad(whole)(1.5, x), rtol=1e-5)
"""


@pytest.mark.skipif(not hasattr(jax, "shard_map"), reason="this JAX has no shard_map")
def test_a_gradient_is_summed_over_shards():
    two_devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    run = subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | two_devices, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
