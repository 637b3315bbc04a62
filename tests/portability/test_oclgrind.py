"""Every kernel in a simulator that looks for races, overruns and uninitialised values."""

import shutil

import pytest

from tests.portability.support import assert_agrees, output, tour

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


def test_oclgrind_finds_nothing_in_the_first_buffers(needs):
    """They would take the place of the probe's buffer, if that were freed."""
    needs(shutil.which("oclgrind"), "Oclgrind")
    command = ["stoclib", "check", "--json", "--profile", "cpu", "--only", "replay_one_server"]
    found, _ = output(*command, wrapper=["oclgrind", "--uninitialized"], STOCLIB_DEVICE="oclgrind")
    assert [step["log"] for step in found["steps"]] == [""]
