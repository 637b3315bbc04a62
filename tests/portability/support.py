"""Run the tour in another process, and compare it with this device's float64."""

import json
from functools import cache

from tests.support import error, python


def output(*arguments, **keywords):
    result = python("-m", *arguments, **keywords)
    assert result.returncode == 0, result.stderr[-3000:]
    return json.loads(result.stdout), result.stderr


def tour(dtype, profile, **keywords):
    return output("tests.portability.tour", dtype, profile, 40, **keywords)


@cache
def expected():
    return tour("float64", "cpu")[0]


def assert_agrees(found, tolerance):
    errors = {name: error(found["results"][name], true).max() for name, true in expected()["results"].items()}
    assert {name: value for name, value in errors.items() if not value <= tolerance} == {}
