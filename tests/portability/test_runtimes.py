"""Every kernel on every runtime, against stored or twin values."""

import re
from pathlib import Path

import numpy as np
import pytest

import stoclib
from stoclib.cli import kernel
from tests.portability.support import assert_agrees, output, tour
from tests.support import error, python

pytestmark = pytest.mark.once

RUSTICL = {"RUSTICL_ENABLE": "llvmpipe", "LP_CL": "1", "STOCLIB_DEVICE": "rusticl"}


@pytest.fixture
def rusticl(needs):
    needs(Path("/etc/OpenCL/vendors/rusticl.icd").exists(), "rusticl")
    return RUSTICL


def test_the_tour_launches_every_kernel():
    launched = {name for step in tour("float64", "cpu")["steps"] for name in step["kernels"]}
    settings = [{}, {"stored": "by value"}, {"stored": True, "rows": 1}, {"shared": True}]
    sources = "".join(kernel.rendered(name, **more) for name in kernel.names() for more in settings)
    assert set(re.findall(r"KERNEL void (\w+)", sources)) == launched


def test_both_profiles_on_every_float64_runtime():
    for index, device in enumerate(stoclib.devices()):
        for profile in ("cpu", "gpu") if device.supports_float64 else ():
            assert_agrees(tour("float64", profile, STOCLIB_DEVICE=index), 1e-11)


def test_float32_on_rusticl(rusticl):
    assert_agrees(tour("float32", "gpu", **rusticl), 1e-4)


def test_every_fitter_in_float32_on_rusticl(rusticl):
    single, double = (
        output("tests.portability.fits", "float32", **rusticl)[0],
        output("tests.portability.fits", "float64")[0],
    )
    assert single["fits"] == pytest.approx(double["fits"], rel=1e-4)
    errors = error(np.array(single["stable"]), np.array(double["stable"]))
    assert not np.isnan(errors).any()
    assert np.quantile(errors, 0.99) <= 1e-4


def test_a_device_without_float64_warns_once_or_refuses(rusticl):
    script = "import stoclib; law = stoclib.Stable(1, 0); law.pdf(0); law.cdf(0); stoclib.set_device(dtype='float64')"
    result = python("-W", "always", "-c", script, **rusticl)
    assert result.stderr.count("computing in float32") == 1
    assert "DeviceError" in result.stderr
