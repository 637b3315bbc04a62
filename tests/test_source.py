"""Rules that the source keeps, which no runtime here would enforce."""

import re

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.once

# Reserved by OpenCL C 1.2 to 3.0, or by C++ for OpenCL; most compilers let some of them pass.
RESERVED = (
    "uniform|half|quad|complex|imaginary|pipe|generic|global|local|constant|private|kernel|read_only|write_only|"
    "read_write|class|template|this|new|delete|operator|namespace|typename|public|virtual|friend|export|explicit|"
    "try|catch|throw|using|asm|typeof|vec_step"
)
NOT_CODE = re.compile(r"//[^\n]*|<%.*?%>|<%[^>]*>|^\s*%[^\n]*|\$\{[^\n]*\}", re.DOTALL | re.MULTILINE)


def found_in(paths, pattern, ignored=None):
    texts = {path: path.read_text("utf-8") for path in paths}
    assert texts
    matches = {
        path.name: re.findall(pattern, ignored.sub("", text) if ignored else text) for path, text in texts.items()
    }
    return {name: found for name, found in matches.items() if found}


def outside_the_runtime():
    return [path for path in (ROOT / "stoclib").rglob("*.py") if "runtime" not in path.parts[-3:]]


def test_kernels_use_no_reserved_word():
    assert found_in((ROOT / "cl").rglob("*.cl"), rf"\b({RESERVED})\b", NOT_CODE) == {}


def test_nothing_counts_on_a_longer_float():
    assert found_in((ROOT / "stoclib").rglob("*.py"), r"np\.c?(longdouble|float96|float128)") == {}


def test_only_the_runtime_touches_opencl():
    assert found_in(outside_the_runtime(), r"import pyopencl|from pyopencl|opencl\(\)") == {}


def test_no_model_family_knows_the_devices_limits():
    families = [path for path in outside_the_runtime() if path.parent.name not in ("cli", "comparison")]
    limits = r"\.(profile|buffer_limit|loop_limit|units|memory|largest_group|shares_memory|has_teams|tuning)\b"
    assert found_in(families, limits) == {}
