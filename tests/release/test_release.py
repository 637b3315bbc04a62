"""Programs written against a release keep working."""

import json
from importlib import util

import pytest

import stoclib
from stoclib import cli, runtime
from stoclib.runtime import tuning
from tests.release import interface
from tests.support import DATA, ERCHMM, MAP, python

pytestmark = pytest.mark.once

FOLDERS = {"931312e": DATA / "release", "5517174": DATA / "release" / "5517174"}
RELEASED = {release: json.loads((folder / "interface.json").read_text()) for release, folder in FOLDERS.items()}
TEMPLATES = [(release, template) for release in RELEASED for template in RELEASED[release]["templates"]]
TUNING_FILES = sorted({(folder / "tuning.json").read_text() for folder in FOLDERS.values()})
every_release = pytest.mark.parametrize("release", RELEASED)


def accepts_every_old_call(old, new):
    """Old parameters keep their names, places and defaults, and new ones are optional keywords."""
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        if name not in now or now[name][0] != kind or default not in (None, now[name][1]):
            return False
    names = [name for name, _, _ in old]
    added = [(kind, default) for name, kind, default in new if name not in names]
    in_order = [name for name, kind, _ in new if kind == "POSITIONAL_OR_KEYWORD"] == [
        name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"
    ]
    return in_order and all(kind == "KEYWORD_ONLY" and default is not None for kind, default in added)


def test_the_check_of_signatures_can_fail():
    old = interface.signature(lambda a, b=1: None)
    assert accepts_every_old_call(old, interface.signature(lambda a=0, b=1, *, c=2: None))
    for broken in lambda a, b=2: None, lambda a: None, lambda b=1, a=0: None, lambda a, b=1, *, c: None:
        assert not accepts_every_old_call(old, interface.signature(broken))


def broken_names(old, new):
    """The functions and attributes that are gone, or that refuse an old call."""
    return [
        name
        for name, parameters in old.items()
        if name not in new or (parameters is not None and not accepts_every_old_call(parameters, new[name]))
    ]


@every_release
def test_functions_and_methods(release):
    now = interface.describe()
    # Device's second argument was a queue in one release and a context in the other. It takes either now, which a
    # signature cannot show: tests/runtime/test_given_queues.py makes the calls of both.
    assert broken_names(RELEASED[release]["functions"], now["functions"]) == ["Device"] * (release == "5517174")
    assert set(RELEASED[release]["em keywords"]) <= set(now["em keywords"])


@pytest.mark.parametrize("framework", RELEASED["5517174"]["adapters"])
def test_adapters(framework, needs):
    needs(util.find_spec(framework), framework)
    assert broken_names(RELEASED["5517174"]["adapters"][framework], interface.adapter(framework)) == []


@every_release
def test_flags(release):
    old, now = RELEASED[release]["flags"], interface.describe()["flags"]
    assert [flag for flag, choices in old.items() if flag not in now or set(choices) - set(now[flag])] == []


def test_templates_print(capsys):
    names = {template for _, template in TEMPLATES} | set(RELEASED["5517174"]["short template names"])
    for name in sorted(names):
        assert cli.main(["kernel", name]) == 0, name
        assert capsys.readouterr().out.strip(), name


@pytest.mark.parametrize(("release", "template"), TEMPLATES)
def test_templates_print_with_every_setting(release, template, capsys):
    for key, choices in RELEASED[release]["template settings"].items():
        for value in choices:
            assert cli.main(["kernel", template, f"{key}={value}"]) == 0
            assert capsys.readouterr().out.strip()
    if release == "931312e":
        assert cli.main(["kernel", template.partition("/")[2]]) == int(template.endswith(("/evaluate", "/table")))


@pytest.mark.parametrize("text", TUNING_FILES, ids=range(len(TUNING_FILES)))
@pytest.mark.parametrize(("profile", "stored"), [("cpu", (2, 32, 3)), ("gpu", (2, 128, 700))])
def test_the_tuning_file(text, device, profile, stored, tmp_path, monkeypatch):
    text = text.replace("PLATFORM, DEVICE, DRIVER", f"{device}, {device._handle.driver_version}")
    (tmp_path / "stoclib").mkdir()
    (tmp_path / "stoclib" / "tuning.json").write_text(text)
    x = ERCHMM.rvs(5000, rng=0)
    untuned = ERCHMM.loglik(x), MAP.loglik(x), stoclib.fit_stable(x[:200], method="mcculloch").loglik
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with runtime.using((runtime.Target(device, "float64", profile),)):
        assert runtime.target().tuning == tuning.Tuning(*stored)
        tuned = ERCHMM.loglik(x), MAP.loglik(x), stoclib.fit_stable(x[:200], method="mcculloch").loglik
    assert tuned == pytest.approx(untuned, rel=1e-9)


def test_importing_everything_by_a_star():
    result = python("-c", "from stoclib import *; import stoclib; print(Stable.__name__, stoclib.__version__)")
    assert result.stdout.split() == ["Stable", stoclib.__version__]
