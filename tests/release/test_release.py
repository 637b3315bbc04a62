"""Programs written against release 931312e keep working, and what they saved opens whole."""

import json
import lzma
import pickle

import numpy as np
import pytest

import stoclib
from stoclib import cli, runtime
from stoclib.runtime import tuning
from tests.io.test_saving import SAMPLES
from tests.release import interface
from tests.support import DATA, ERCHMM, MAP, python

pytestmark = pytest.mark.once

FOLDER = DATA / "release"
RELEASED = json.loads((FOLDER / "interface.json").read_text())


@pytest.fixture
def kept():
    return pickle.loads(lzma.decompress((FOLDER / "objects.pickle.xz").read_bytes()))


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


def test_functions_and_methods():
    now = interface.functions()
    assert set(RELEASED["functions"]) <= set(now)
    changed = [
        name for name, old in RELEASED["functions"].items() if old and not accepts_every_old_call(old, now[name])
    ]
    assert changed == []
    assert set(RELEASED["em keywords"]) <= set(interface.describe()["em keywords"])


def test_flags():
    now = interface.describe()["flags"]
    assert [flag for flag, old in RELEASED["flags"].items() if flag not in now or set(old) - set(now[flag])] == []


@pytest.mark.parametrize("template", RELEASED["templates"])
def test_templates_print_with_every_setting(template, capsys):
    for key, ends in RELEASED["template settings"].items():
        for value in ends:
            assert cli.main(["kernel", template, f"{key}={value}"]) == 0
            assert capsys.readouterr().out.strip()
    assert cli.main(["kernel", template.partition("/")[2]]) == int(template.endswith(("/evaluate", "/table")))


def test_pickles_of_models_and_fits(kept):
    assert kept["models"] == SAMPLES
    assert kept["frozen"].cdf(0.3) == stoclib.levy_stable.cdf(0.3, 1.5, 0.5, 1, 2)


def test_pickled_streams_go_on_where_they_stopped(kept):
    later = json.loads((FOLDER / "later.json").read_text())
    for name, learner in kept["learners"].items():
        np.testing.assert_allclose(learner.model.generator, kept["learnt"][name].generator, rtol=1e-12)
        is_past_first_fit = learner.n_seen > interface.STREAM_LENGTHS[0]
        learner.update(interface.stream(80_000)[learner.n_seen :])
        assert (learner.n_seen, learner.changes) == (80_000, [])
        np.testing.assert_allclose(learner.model.moment([1, 2]), later[name], rtol=1e-9 if is_past_first_fit else 1e-3)


@pytest.mark.parametrize(("profile", "stored"), [("cpu", (2, 32, 3)), ("gpu", (2, 128, 700))])
def test_the_tuning_file(device, profile, stored, tmp_path, monkeypatch):
    text = (FOLDER / "tuning.json").read_text()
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
