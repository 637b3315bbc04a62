import gc
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

import stoclib
from stoclib import runtime
from stoclib.comparison import timing, workloads
from stoclib.runtime import tuning
from stoclib.runtime.driver import opencl
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, steps

X = np.linspace(0.1, 9, 3000)


def everything(seed):
    return [
        stoclib.Stable(1.1 + seed / 10, 0.3).logpdf(X).sum(),
        stoclib.Stable(1.5, 0).rvs(3000, rng=seed).sum(),
        stoclib.fit_erchmm(X + seed, start=ERCHMM, **steps(2)).loglik,
        stoclib.fit_map(X + seed, start=MAP, **steps(2)).loglik,
        stoclib.fit_phase_type(X + seed, start=GENERAL, **steps(2)).loglik,
        GENERAL.logsf(X + seed).sum(),
        TRUE_CHAIN.loglik(*TRUE_CHAIN.simulate(3000, rng=seed)),
    ]


def test_ways_to_name_a_device(device):
    context = opencl().Context([device._handle])
    queue = opencl().CommandQueue(context)
    for choice in device, stoclib.devices().index(device), str(device).upper(), device._handle, queue, [device]:
        with stoclib.use_device(choice):
            assert str(runtime.target().device) == str(device)
            assert stoclib.Stable(1, 0).pdf(0) == pytest.approx(1 / np.pi)


def test_bad_choices():
    with pytest.raises(stoclib.DeviceError, match="usable devices"):
        stoclib.set_device("abacus")
    with pytest.raises(ValueError, match="dtype"):
        stoclib.set_device(dtype="float16")


def test_a_failed_build_shows_its_source(device):
    with pytest.raises(stoclib.DeviceError, match="1 not a kernel"):
        device._compiler.build("not a kernel")


def test_eight_threads_at_once():
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(everything, range(8)))
    np.testing.assert_allclose(found, [everything(seed) for seed in range(8)], rtol=1e-13)


def test_small_buffers(small_buffers):
    whole = everything(0)
    small_buffers(1 << 17)
    np.testing.assert_allclose(everything(0), whole, rtol=1e-11)


def test_ten_thousand_calls_leave_nothing_behind():
    """Python's heap, and the process as a whole, which includes the driver's."""

    def calls(count):
        for k in range(count):
            stoclib.Stable(1.2 + k / 1e5, 0.1).pdf(X[:5])
            if k % 20 == 0:
                ERCHMM.loglik(X[:99]), MAP.loglik(X[:99]), stoclib.PhaseType([1], [[-1 - k]]).cdf(1)
        gc.collect()
        return sys.getallocatedblocks(), psutil.Process().memory_info().rss

    before, after = calls(1000), calls(10_000)
    assert after[0] - before[0] < 2000
    assert after[1] - before[1] < 8_000_000


@pytest.mark.once
def test_tuning_keeps_only_correct_values_and_is_stored(device, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "location", lambda: tmp_path / "tuning.json")
    target = runtime.Target(device, "float64", "cpu")
    picky = workloads.Workload("picky", 1, lambda: runtime.target().tuning.group, lambda group: float(group != 32))
    best = timing.tune(target, [picky, replace(picky, chain=True)], lambda _: None)
    assert best.group == 32
    assert runtime.Target(device, "float64", "cpu").tuning == best
    stored = json.loads(tuning.location().read_text())
    tuning.location().write_text(json.dumps({key: {"width": 3} for key in stored}))
    assert runtime.Target(device, "float64", "cpu").tuning == tuning.default(device, "double", "cpu")
