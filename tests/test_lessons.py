"""The lessons run, their exercises tell wrong from right, and `run_kernel` refuses what it cannot run."""

import pickle
import re

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoclib
from stoclib import run_kernel
from tests.support import ROOT

LESSONS = sorted(path for path in (ROOT / "docs" / "lessons").glob("*.md") if path.stem != "index")
SCALE = """
__kernel void scale(real factor, __global const real *x, __global real *y, __global int *turns)
{
    const int i = get_global_id(0);
    STORE(factor * LOAD(x + i * WIDTH) + LOAD(y + i * WIDTH), y + i * WIDTH);
    turns[i] = i;
}
"""


def code_of(lesson):
    cells = re.findall(r"^```\{code-cell\} ipython3\n(?::tags:.*?\n)?(.*?)^```", lesson.read_text("utf-8"), re.M | re.S)
    return "\n".join(cells)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson(lesson, dtype, device, capsys):
    matplotlib.use("agg")
    names = {}
    with stoclib.use_device(device, dtype=dtype):
        exec(code_of(lesson), names)
    if "plt" in names:
        names["plt"].close("all")
    assert re.findall(r"^(Not yet|Right)\.", capsys.readouterr().out, re.M) == ["Not yet", "Right"] * 2


@given(st.sampled_from([1, 4]), st.integers(1, 5), st.integers(1, 9))
def test_widths_and_chunks(width, chunks, groups):
    items = 2 * groups * chunks
    x, y = np.arange(items * width).reshape(items, width), np.ones((items, width))
    sizes = {"items": items, "group": 2, "width": width, "chunks": chunks}
    with stoclib.record() as timeline:
        found, turns = run_kernel(SCALE, **sizes, factor=3, x=x, y=y, turns=np.zeros(items))
    assert (found == 3 * x + 1).all() and (y == 1).all()
    assert turns.tolist() == list(range(2 * groups)) * chunks
    kinds = [event.kind for event in timeline.events]
    assert [kinds.count(kind) for kind in ("upload", "kernel", "download")] == [3 * chunks, chunks, 2 * chunks]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"items": 8}, "wrote past the end of y"),
        ({"group": 3}, "multiple of 3"),
        ({"group": 1 << 30}, "above the limit"),
        ({"width": 3}, "width must be"),
        ({"chunks": 2, "x": np.ones(5)}, "equal chunks"),
        ({"x": 1.0}, "x must be an array"),
        ({"factor": [1, 2]}, "one number"),
        ({"turns": np.full(4, 0.5)}, "whole numbers"),
        ({"z": 1}, "no parameter 'z'"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        run_kernel(SCALE, **{"items": 4, "factor": 1, "x": np.ones(4), "y": np.ones(4), "turns": np.ones(4), **changes})


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ("void f() {}", ValueError, "one `__kernel"),
        ("kernel void f(global const real *y) {}", ValueError, "no output"),
        ("kernel void f(global real *y, int n) {}", ValueError, "needs an argument n="),
        ("kernel void f(global real *y, local real *local_memory) {}", ValueError, "local memory inside"),
        ("kernel void f(global real *y)\n{\n    y[0] = oops;\n}", stoclib.DeviceError, r"3:\d+:.*oops"),
    ],
)
def test_bad_sources(source, error, message):
    with pytest.raises(error, match=message):
        run_kernel(source, items=1, y=[0.0])


def test_a_notebook_can_show_a_figure():
    with stoclib.record() as timeline:
        run_kernel("kernel void f(global real *y) { y[0] = 1.0; }", items=1, y=[0.0])
    assert pickle.loads(pickle.dumps(stoclib.plot(timeline)))._repr_png_().startswith(b"\x89PNG")
