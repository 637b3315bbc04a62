import json
import os

import pytest
from hypothesis import HealthCheck, settings

import stoclib
from stoclib import runtime
from tests.extended import is_extended
from tests.support import SHARED

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in filter(is_extended, items):
        item.add_marker(pytest.mark.extended)


@pytest.fixture(scope="session", autouse=True)
def device():
    """Without a device this raises, so every test fails."""
    stoclib.set_device(dtype="float64")
    return runtime.target().device


@pytest.fixture(params=["cpu", "gpu"])
def profile(request, device):
    with stoclib.use_device(device, profile=request.param):
        yield request.param


@pytest.fixture
def small_buffers(monkeypatch):
    """Returns a function that sets the largest buffer, in bytes."""
    return lambda size: monkeypatch.setattr(runtime.target(), "buffer_limit", size)


@pytest.fixture
def shared():
    """Returns the path of a real data set. They belong to others, so they are not in the repository."""

    def path(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not in {SHARED}; STOCLIB_DATA names the folder of real data")
        return SHARED / name

    return path


@pytest.fixture
def peer_case(shared):
    cases = json.loads(shared("peer_steps.json").read_text())["cases"]
    return {case["case"]: case for case in cases}.__getitem__


@pytest.fixture
def needs():
    """Returns a function that skips for want of an optional runtime, or fails where all must be there."""

    def check(present, what):
        if not present:
            (pytest.fail if os.environ.get("STOCLIB_TEST_EVERY_RUNTIME") else pytest.skip)(f"{what} is not installed")

    return check
