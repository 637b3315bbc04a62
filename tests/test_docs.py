"""The examples in the README and the docs run, and what they quote exists."""

import os
import re
import shlex

import pytest

from stoclib import cli
from tests.support import ROOT, SHARED

pytestmark = pytest.mark.once

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(code):
    """The lines that call stoclib. `stoclib bench` and `stoclib check` take minutes, and have tests of their own."""
    lines = [shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("stoclib ")]
    return [words[1:] for words in lines if words[1] not in ("bench", "check")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, kernels = {}, "".join(path.read_text("utf-8") for path in (ROOT / "cl").rglob("*.cl"))
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "c":
            assert all(line.strip() in kernels for line in code.splitlines()), code
        elif language == "sh" and "$STOCLIB_DATA" not in code:
            assert [cli.main(words) for words in commands(code)] == [0] * len(commands(code))
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link
    assert not re.search(r"<!-- \w+ -->\n<!-- end", page.read_text("utf-8"))


@pytest.mark.parametrize(
    "words",
    [
        words
        for _, code in blocks(ROOT / "docs" / "command-line.md")
        if "$STOCLIB_DATA" in code
        for words in commands(code)
    ],
    ids=lambda words: os.path.basename(words[2]),
)
def test_the_commands_for_real_data(words, shared, capsys):
    shared(os.path.basename(words[2]))
    assert cli.main([word.replace("$STOCLIB_DATA", str(SHARED)) for word in words]) == 0
    assert "log-likelihood" in capsys.readouterr().out


def test_the_demo(capsys):
    exec((ROOT / "docs" / "examples" / "demo.py").read_text("utf-8"), {})
    assert "5970.712" in capsys.readouterr().out
