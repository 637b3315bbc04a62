"""Every kernel in a simulator that looks for races, overruns and uninitialised values."""

import shutil

import pytest

from tests.portability.support import assert_agrees, tour

pytestmark = pytest.mark.once


@pytest.mark.parametrize(("profile", "group"), [("gpu", 256), ("gpu", 1), ("cpu", 256)])
def test_oclgrind_finds_nothing(needs, profile, group):
    needs(shutil.which("oclgrind"), "Oclgrind")
    wrapper = f"oclgrind --data-races --uninitialized --max-wgsize {group} --local-mem-size 32768".split()
    found = tour("float64", profile, wrapper=wrapper, STOCLIB_DEVICE="oclgrind")
    log = "\n".join(step["log"] for step in found["steps"])
    assert "Kernel:" not in log, log[:3000]
    assert "ERROR" not in log, log[:3000]
    assert_agrees(found, 1e-11)
