"""Damage to the fields that came with format version 3 is reported as such."""

import json

import numpy as np
import pytest

import stoclib

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore::stoclib.FitWarning")]

X = np.random.default_rng(0).lognormal(0, 0.2, 200)
SPEC = {"structure": "cf1", "keeps_zeros": False}


def damaged(fit, path, **fields):
    stoclib.save(fit, path)
    document = json.loads(path.read_text())
    assert fields.keys() <= document.keys()
    path.write_text(json.dumps(document | fields))
    return path


@pytest.fixture(scope="module")
def fit():
    return stoclib.fit_phase_type(X, 1)


def test_whole_fields_load(fit, tmp_path):
    codes = ["misfit"] * len(fit.warnings)
    loaded = stoclib.load(damaged(fit, tmp_path / "fit.json", warning_codes=codes, spec=SPEC, engine="host"))
    assert len(stoclib.bootstrap(loaded, X, 2).models) == 2


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("warning_codes", codes) for codes in ([], ["misfit", "ties", "zeros"], "misfit", [1], [None], {}, 0)),
        *(("engine", engine) for engine in (None, 3, ["host"])),
        *(("spec", spec) for spec in ("PhaseType", [], 3)),
    ],
    ids=str,
)
def test_load_refuses_a_field_of_the_wrong_form(fit, field, value, tmp_path):
    with pytest.raises(ValueError, match="is damaged"):
        stoclib.load(damaged(fit, tmp_path / "fit.json", **{field: value}))


@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"structure": "cf1"},
        SPEC | {"structure": "circular"},
        SPEC | {"structure": 3},
    ],
    ids=["no structure", "no keeps_zeros", "unknown structure", "a number"],
)
def test_a_spec_that_does_not_suit_the_model_is_refused_by_the_bootstrap_at_the_latest(fit, spec, tmp_path):
    with pytest.raises(ValueError, match="damaged|spec|structure"):
        stoclib.bootstrap(stoclib.load(damaged(fit, tmp_path / "fit.json", spec=spec)), X, 2)


def test_a_fault_logs_spec_that_lacks_an_entry(tmp_path):
    times = np.sort(X)
    fit = stoclib.fit_software_reliability(times, model="goel-okumoto", end=3)
    path = damaged(fit, tmp_path / "fit.json", spec={})
    with pytest.raises(ValueError, match="damaged|spec"):
        stoclib.bootstrap(stoclib.load(path), times, 2)
