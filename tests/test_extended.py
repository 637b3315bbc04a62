"""The lists of `tests/extended.py` stay true when a test is renamed or moved."""

import re

import pytest

from tests import extended
from tests.support import ROOT

pytestmark = pytest.mark.once


def test_every_listed_test_exists():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    defined = set(re.findall(r"^def (test_\w+)", source, re.MULTILINE))
    assert {*extended.FUNCTIONS, *extended.CASES} - defined == set()
    assert [path for path in extended.PATHS if not (ROOT / "tests" / path).exists()] == []
