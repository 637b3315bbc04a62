"""Which device comes first, and which one a worker takes."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from stoclib.comparison.timing import Timing, Winner, winners_among
from stoclib.runtime import discovery, placement, ranking
from tests.support import ROOT

pytestmark = pytest.mark.once


class Pretended:
    def __init__(self, name, kind, float64, float32):
        self.name, self.kind, self.speeds = name, kind, {"float64": float64, "float32": float32}
        self.supports_float64 = float64 > 0
        self._handle, self._fault = SimpleNamespace(opencl_c_version="OpenCL C 1.2"), None

    def __str__(self):
        return self.name

    def _open(self):
        return self._fault


CPU = Pretended("cpu", "cpu", 10, 20)
CONSUMER = Pretended("consumer", "gpu", 5, 320)
BUILT_IN = Pretended("built in", "gpu", 0, 30)
TWINS = [Pretended("data centre", "gpu", speed, 200) for speed in (100, 104)]


@pytest.fixture
def machine(monkeypatch):
    """Returns a function that sets the devices which the drivers list."""
    monkeypatch.setattr(ranking, "speed", lambda device, dtype: device.speeds[dtype])
    monkeypatch.delenv("STOCLIB_DEVICE", raising=False)
    monkeypatch.delenv("PYOPENCL_CTX", raising=False)
    return lambda *devices: monkeypatch.setattr(discovery, "listed", lambda: list(devices))


def test_the_order_depends_on_the_type(machine):
    machine(BUILT_IN, CONSUMER, CPU)
    assert discovery.usable("float64") == discovery.devices() == [CPU, CONSUMER, BUILT_IN]
    assert discovery.usable("float32") == [CONSUMER, BUILT_IN, CPU]
    assert discovery.resolve(None, "float32") == (CONSUMER,)


def test_noise_does_not_reorder_equal_devices(machine):
    machine(*TWINS)
    assert discovery.devices() == TWINS


def test_a_speed_is_measured_once_and_a_damaged_file_is_replaced(device, tmp_path, monkeypatch):
    monkeypatch.setattr(ranking, "location", lambda: tmp_path / "speeds.json")
    ranking.location().write_text("{damaged")
    measured = ranking.speed.__wrapped__(device, "float64")
    assert list(json.loads(ranking.location().read_text()).values()) == [measured]
    monkeypatch.setattr(ranking, "measure", lambda target: 1.0)
    assert ranking.speed.__wrapped__(device, "float64") == measured > 1
    assert ranking.speed.__wrapped__(device, "float32") == 1


def test_workers_take_the_fast_gpus_in_turn(machine, monkeypatch):
    machine(CPU, TWINS[0], CONSUMER, TWINS[1], BUILT_IN)

    def taken(dtype, name):
        devices = []
        for rank in range(4):
            monkeypatch.setattr(placement, "local_rank", lambda rank=rank: rank)
            monkeypatch.setattr(placement, "_taken", {})
            devices.append(placement.worker_device(dtype, name))
        return devices

    assert taken(None, None) == taken("float64", "data centre") == TWINS * 2
    assert taken("float32", None) == [TWINS[0], CONSUMER, TWINS[1], TWINS[0]]
    assert taken("float64", "cpu") == [CPU] * 4
    monkeypatch.setenv("STOCLIB_DEVICE", "cpu")
    assert taken(None, None) == [None] * 4


def test_running_workers_have_different_ranks_and_a_killed_one_frees_its_rank(tmp_path):
    script = "from stoclib.runtime import placement; print(placement.local_rank(), flush=True); input()"
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT}
    script = f"import tempfile; tempfile.tempdir = {str(tmp_path)!r}; {script}"
    workers = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(3)]
    try:
        ranks = [int(worker.stdout.readline()) for worker in workers]
        assert sorted(ranks) == [0, 1, 2]
        workers[ranks.index(1)].kill()
        workers[ranks.index(1)].wait()
        workers.append(subprocess.Popen([sys.executable, "-c", script], **options))
        assert int(workers[-1].stdout.readline()) == 1
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()


def test_the_winner_of_a_bench_is_the_fastest_in_the_geometric_mean():
    def run(device, dtype, *walls):
        return [Timing(device, dtype, "", 1, 0, 0, 0, wall, 0, True) for wall in walls]

    runs = [run("cpu", "float64", 4, 4), run("gpu", "float64", 0.25, 16), run("old", "float64", 5, 5)]
    assert winners_among([*runs, run("old", "float32", 9, 9)]) == [
        Winner("float64", "gpu", "cpu", pytest.approx(2)),
        Winner("float32", "old"),
    ]
