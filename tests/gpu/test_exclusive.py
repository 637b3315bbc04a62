"""Workers on one host keep only their own GPU open."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

import stoclib
from tests.support import ROOT

pytestmark = pytest.mark.once


@pytest.fixture
def workers(needs, tmp_path):
    """Returns a function that starts some more workers at once, and returns their reports. They all stay alive."""
    needs(any(device.platform.startswith("Portable") for device in stoclib.devices()), "PoCL")
    inherited = {name: value for name, value in os.environ.items() if name not in ("STOCLIB_DEVICE", "PYOPENCL_CTX")}

    def start(count, names, **environment):
        command = [sys.executable, "-m", "tests.gpu.exclusive", str(tmp_path), names]
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT, "env": inherited | environment}
        started = [running.enter_context(subprocess.Popen(command, **options)) for _ in range(count)]
        return [json.loads(worker.stdout.readline()) for worker in started]

    with ExitStack() as running:
        yield start


def test_equal_gpus_are_opened_by_one_worker_each(workers):
    reports = sorted(workers(3, "AAA"), key=lambda report: report["held"])
    assert reports == [{"used": [k, k], "held": [k], "opened": [k]} for k in range(3)]
    (surplus,) = workers(1, "AAA")
    assert "busy" in surplus["used"]


def test_different_gpus_are_timed_and_closed_again(workers):
    reports = sorted(workers(3, "ABA"), key=lambda report: report["held"])
    assert [(report["used"], report["held"]) for report in reports] == [([k, k], [k]) for k in range(3)]


def test_a_worker_that_is_told_its_gpu_holds_no_other_and_the_next_one_avoids_it(workers):
    (told,) = workers(1, "AB", STOCLIB_DEVICE="0")
    assert told["held"] == told["used"][:1] == [0]
    assert workers(1, "AB")[0]["used"] == [1, 1]
