"""`stoclib check` reports a wrong kernel, a failed build, a crash and a hang, and goes on after each."""

import json
import re
import shutil

import numpy as np
import pytest

from stoclib.cli import main
from stoclib.comparison.checking import relative_errors
from stoclib.runtime.templates import FOLDER
from tests.support import ROOT, python

pytestmark = pytest.mark.once

# For each step: its template, a text in it, and what replaces that.
FAULTS = {
    "phase_type_mixture": ("phase_type/mixture", "KERNEL void", "not C at all; KERNEL void"),
    "fault_tree": ("reliability/diagram", "p * values[nodes[n].high]", "1.001 * p * values[nodes[n].high]"),
    "stable_variates": ("stable/sample", "{\n", "{\n    ((__global volatile int *)(size_t)8)[get_global_id(0)] = 1;\n"),
}
HANG = "common/reduce", "{\n", "{\n    for (volatile int forever = 1; forever;) {}\n"


@pytest.fixture(autouse=True)
def on_a_cpu(device):
    if device.kind != "cpu":
        pytest.skip("these kernels would crash or hang a GPU, and perhaps the display")


def check_a_copy(folder, faults, *arguments):
    """Run the command from a copy of the package, in which the first kernel of each template has a fault."""
    shutil.copytree(ROOT / "stoclib", folder / "stoclib")
    shutil.copytree(FOLDER, folder / "cl")
    for template, old, new in faults:
        path = folder / "cl" / f"{template}.cl"
        text = path.read_text()
        start = re.search("(KERNEL|__kernel) void", text).start() if old == "{\n" else 0
        assert old in text[start:]
        path.write_text(text[:start] + text[start:].replace(old, new, 1))
    return python("-m", "stoclib", "check", *arguments, cwd=folder, PYTHONPATH=folder)


def test_every_kind_of_failure_is_reported_and_the_check_goes_on(tmp_path):
    only = ",".join([*FAULTS, "reduction", "stable_moments"])
    result = check_a_copy(tmp_path, FAULTS.values(), "--json", "--only", only)
    report = json.loads(result.stdout)
    steps = {step["name"]: step for step in report["steps"]}
    assert {name: step["status"] for name, step in steps.items()} == {
        "phase_type_mixture": "error",
        "fault_tree": "wrong",
        "fault_tree_draws": "wrong",  # --only takes every step whose name has the text
        "reduction": "ok",
        "stable_variates": "crashed",
        "stable_moments": "ok",
    }
    assert list(steps)[-1] == "stable_moments"
    assert (result.returncode, report["ok"]) == (1, False)
    assert "does not build" in steps["phase_type_mixture"]["message"]
    assert "error:" in steps["phase_type_mixture"]["message"]
    assert len(steps["phase_type_mixture"]["message"]) < 3000  # without the source
    assert steps["fault_tree"]["kernels"] == ["diagram"]
    assert "expected [0.098" in steps["fault_tree"]["message"]
    assert "signal" in steps["stable_variates"]["message"]
    assert report["device"]["driver"]
    assert "FAILED: 4 of 6 steps" in result.stderr


def test_a_kernel_that_hangs_is_given_up(tmp_path):
    assert main(["check", "--only", "stable_moments"]) == 0  # which also caches the program, so that it is quick below
    result = check_a_copy(tmp_path, [HANG], "--only", "reduction,stable_moments", "--timeout", "8")
    assert result.returncode == 1
    assert re.search(r"^reduction .* TIMED OUT$.*^stable_moments .* ok$", result.stdout, re.MULTILINE | re.DOTALL)


def test_a_crash_while_the_device_is_opened_gives_a_report(tmp_path):
    result = check_a_copy(tmp_path, [("common/probe", *FAULTS["stable_variates"][1:])], "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["ok"], report["steps"]) == (1, False, [])
    assert "while the device was being opened" in report["fault"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "an abacus"], "no device matches"),
        (["--device", "0;1"], "one device at a time"),
        (["--only", "nothing"], "no step's name contains 'nothing'"),
        (["--timeout", "nan"], "--timeout must be"),
    ],
)
def test_bad_arguments(capsys, arguments, message):
    assert main(["check", *arguments]) == 1
    assert message in "".join(capsys.readouterr())


def test_nan_infinity_and_a_wrong_length_are_errors():
    found = [np.nan, np.nan, np.inf, np.inf, 1, -np.inf, 202]
    right = [np.nan, 1, np.inf, 1, np.inf, np.inf, 200]
    assert relative_errors(found, right).tolist() == [0, np.inf, 0, np.inf, np.inf, np.inf, 0.01]
    assert relative_errors([1, 1], 1).max() == relative_errors([], []).max() == np.inf
