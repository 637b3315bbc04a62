"""What the commands write: it harms nothing that the user has, and its advice can be followed."""

import json

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import RendererSVG

import stoclib
from stoclib.cli import main

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("name", "part", "step"), [("old.svg", RendererSVG, "draw_text"), ("old.png", FigureCanvasAgg, "print_png")]
)
def test_a_failed_plot_keeps_the_old_picture(name, part, step, tmp_path, monkeypatch):
    stoclib.save(stoclib.FaultTree(("or", "a", "b"), {"a": 0.1, "b": 0.2}), tmp_path / "tree.json")
    command = ["tree", str(tmp_path / "tree.json"), "--plot", str(tmp_path / name)]
    assert main(command) == 0
    picture = (tmp_path / name).read_bytes()
    assert picture.startswith((b"<?xml", b"\x89PNG"))

    def fail(*arguments, **keywords):
        raise RuntimeError("the drawing failed")

    monkeypatch.setattr(part, step, fail)
    assert main(command) == 1
    assert (tmp_path / name).read_bytes() == picture
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "tree.json"]


def test_control_characters_are_spelled_out(tmp_path, capsys):
    name = "pümp\x1b[2J\n\x9b\u202e"
    stoclib.save(stoclib.FaultTree(("or", name, "b"), {name: 0.1, "b": 0.2}), tmp_path / "tree.json")
    assert main(["tree", str(tmp_path / "tree.json")]) == 0
    assert main(["tree", str(tmp_path / name)]) == 1
    printed = capsys.readouterr()
    assert printed.out.count(r"pümp\x1b[2J\n\x9b\u202e") == 2
    assert (printed.out + printed.err).replace("\n", "").isprintable()


def test_the_advice_for_filmed_dwells_can_be_followed(tmp_path, capsys):
    states, durations = stoclib.BivariateChain([[-2, 2], [4, -4]], 1).simulate(20_000, rng=0)
    frames = states[np.searchsorted(np.cumsum(durations), np.arange(0, durations.sum(), 0.1))]
    np.savetxt(
        tmp_path / "film.csv",
        np.column_stack([frames, np.full(frames.size, 0.1)]),
        "%g",
        ",",
        header="state,duration",
        comments="",
    )
    command = ["fit", "bivariate", str(tmp_path / "film.csv"), "--states", "1", "--json"]
    assert main(command) == 0
    assert "interval=0.1 (--interval)" in capsys.readouterr().err
    assert main([*command, "--interval", "0.1"]) == 0
    generator = json.loads(capsys.readouterr().out)["model"]["generator"]
    np.testing.assert_allclose(generator, [[-2, 2], [4, -4]], rtol=0.05)
