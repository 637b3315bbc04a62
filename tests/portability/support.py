"""Run a module, or the tour of `stoclib check`, in another process."""

import json

from tests.support import python


def output(*arguments, **keywords):
    result = python("-m", *arguments, **keywords)
    assert result.returncode == 0, result.stderr[-3000:]
    return json.loads(result.stdout), result.stderr


def tour(dtype, profile, **keywords):
    """The report of `stoclib check`."""
    result = python("-m", "stoclib", "check", "--json", "--dtype", dtype, "--profile", profile, **keywords)
    assert result.returncode == 0, result.stderr[-6000:]
    return json.loads(result.stdout)


def assert_agrees(report, tolerance):
    errors = {step["name"]: step["error"] for step in report["steps"] if step["status"] != "skipped"}
    assert len(errors) > len(report["steps"]) / 2
    assert {name: error for name, error in errors.items() if not error <= tolerance} == {}
