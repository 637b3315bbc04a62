"""Every public name has a docstring in NumPy's style, and an example that runs."""

import doctest
import inspect
import re
from functools import cached_property
from importlib import import_module, util

import pytest

import stoclib
from tests.support import ROOT

pytestmark = pytest.mark.once

REFERENCE = re.findall(r"^   ~?([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


def resolved(name):
    module, _, own = name.rpartition(".")
    return getattr(import_module(f"stoclib.{module}") if module else stoclib, own)


def with_members(thing):
    yield thing
    for name in dir(thing) if inspect.isclass(thing) else ():
        owner = next(kind for kind in thing.__mro__ if name in vars(kind))
        member = getattr(thing, name, None)
        is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
        if is_code and not name.startswith("_") and owner.__module__.startswith("stoclib"):
            yield member


def test_the_reference_has_every_export():
    assert set(stoclib.__all__) - set(REFERENCE) == set()


@pytest.mark.parametrize("name", REFERENCE)
def test_a_name(name, needs, tmp_path, monkeypatch):
    if name.startswith(("torch.", "pyro.", "jax.", "numpyro.")):
        needs(util.find_spec(name.partition(".")[0]), name.partition(".")[0])
    monkeypatch.chdir(tmp_path)
    for thing in with_members(resolved(name)):
        text, label = inspect.getdoc(thing), getattr(thing, "__qualname__", name)
        if inspect.isroutine(thing) and not isinstance(thing, cached_property):
            described = set(re.findall(r"\w+", " ".join(re.findall(r"^(\S.*?)(?: :.*)?\n    ", text, re.MULTILINE))))
            assert set(inspect.signature(thing).parameters) - {"self", "_instance"} <= described, label
        example = doctest.DocTestParser().get_doctest(text.partition("Examples\n--------")[2], {}, label, None, 0)
        report = []
        failed, tried = doctest.DocTestRunner().run(example, out=report.append)
        assert (failed, tried > 0) == (0, True), label + "".join(report)
