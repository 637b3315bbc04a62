"""Several devices, executors and a cluster give one device's results."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster

import stoclib
from tests.support import ERCHMM, GENERAL, MAP, assert_same_model, python, steps

pytestmark = pytest.mark.once


def series():
    return [stoclib.Stable(1.1 + k / 10, 0.2).rvs(100 + k, rng=k) for k in range(6)]


def searches(**keywords):
    x = ERCHMM.rvs(3000, rng=0)
    fits = stoclib.fit_stable_many(series(), **keywords)
    fits += stoclib.fit_erchmm(x, states=3, **keywords).candidates
    fits += stoclib.fit_phase_type(x, range(1, 4), **keywords).candidates
    return [fit.loglik for fit in fits]


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as found,
    ):
        yield found


def test_two_devices(device):
    pair = [d for d in stoclib.devices() if d.supports_float64][:2]
    x, law = ERCHMM.rvs(200_000, rng=0), stoclib.Stable(np.linspace(0.5, 2, 20_000), 0.3)

    def results():
        model = stoclib.fit_erchmm(x, start=ERCHMM, **steps(5)).model
        parts = [
            law.logpdf(x[:20_000]),
            stoclib.Stable(1.5, 0).rvs(300_000, rng=0),
            GENERAL.logsf(x),
            ERCHMM.posterior(x),
        ]
        return np.concatenate([np.ravel(part) for part in [*parts, model.rates, model.transitions, MAP.loglik(x)]])

    alone, searched = results(), searches()
    with stoclib.use_device(pair if len(pair) == 2 else [device, device]):
        np.testing.assert_allclose(results(), alone, rtol=1e-10, atol=1e-14)
        assert searches() == pytest.approx(searched, rel=1e-7)


def test_executors(client):
    alone = searches()
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        for executor in threads, processes, client.get_executor():
            assert searches(executor=executor) == pytest.approx(alone, rel=1e-7)


def test_a_dask_array_survives_the_loss_of_a_worker(client):
    x = ERCHMM.rvs(100_000, rng=0)
    blocks, alone = dask.array.from_array(x, chunks=17_000), stoclib.fit_erchmm(x, start=ERCHMM, **steps(6))
    assert_same_model(stoclib.fit_erchmm(blocks, start=ERCHMM, **steps(6)).model, alone.model, 1e-10)
    victim = min(client.run(os.getpid).values())
    fit = stoclib.fit_erchmm(
        blocks, start=ERCHMM, callback=lambda fit: fit.n_iter == 3 and os.kill(victim, signal.SIGKILL), **steps(6)
    )
    assert victim not in client.run(os.getpid).values()
    assert_same_model(fit.model, alone.model, 1e-10)


def test_a_dask_array_without_a_cluster_or_a_start():
    x = ERCHMM.rvs(30_000, rng=0)
    fit = stoclib.fit_erchmm(dask.array.from_array(x, chunks=9000), (1, 2, 3))
    assert fit.loglik == pytest.approx(stoclib.fit_erchmm(x, (1, 2, 3)).loglik, rel=1e-8)


def test_a_client_without_opencl(client, tmp_path):
    x = ERCHMM.rvs(30_000, rng=0)
    np.save(tmp_path / "x.npy", x)
    script = f"""
import sys
sys.modules["pyopencl"] = None  # importing it now fails
import dask.array, distributed, numpy as np, stoclib
x = np.load({str(tmp_path / "x.npy")!r})
with distributed.Client({client.scheduler.address!r}) as client:
    there = dict(executor=client.get_executor())
    print(stoclib.fit_erchmm(dask.array.from_array(x, chunks=9000), (1, 2, 3)).loglik)
    print(stoclib.fit_erchmm(x[:3000], states=3, **there).loglik)
    print(stoclib.fit_phase_type(x[:9000], range(1, 3), **there).loglik)
    print(stoclib.fit_stable_many([x[:99], x[:200]], **there)[1].loglik)
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr[-3000:]
    true = [
        stoclib.fit_erchmm(x, (1, 2, 3)),
        stoclib.fit_erchmm(x[:3000], states=3),
        stoclib.fit_phase_type(x[:9000], range(1, 3)),
        stoclib.fit_stable(x[:200]),
    ]
    assert list(map(float, result.stdout.split())) == pytest.approx([fit.loglik for fit in true], rel=1e-7)
