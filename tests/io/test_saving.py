import json
import os
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stoclib
from tests.support import DATA, ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential

pytestmark = pytest.mark.once

STABLE = stoclib.Stable(1.5, -0.25, 0.1, 3, parameterization="S1")
FIT = stoclib.Fit(STABLE, -12.5, [-13, -12.5], True, "converged", 4, 100, stderr={"alpha": 0.1, "beta": np.nan})
# tests/data/saved has each of these as written by format version 1. Those files must never change.
SAMPLES = {
    "stable": STABLE,
    "erchmm": ERCHMM,
    "map": stoclib.MAP(MAP.D0, MAP.D1, [0.25, 0.75]),
    "bmap": stoclib.BMAP([MAP.D0, MAP.D1 / 2, MAP.D1 / 2], [0.25, 0.75]),
    "phase-type": GENERAL,
    "grouped": stoclib.Grouped([0, 1, np.inf], [np.nan, 3]),
    "bivariate": stoclib.BivariateChain(TRUE_CHAIN.generator, [2, 2], [0.5, 0.5, 0, 0]),
    "software": stoclib.SoftwareReliability(120.5, exponential(0.1), 2),
    "regenerative": stoclib.RegenerativeProcess(
        [(0, ("a", 1), 0.5)], [(GENERAL, {("a", 1): {0: 0.25, "NaN": 0.75}, "NaN": 0})]
    ),
    "fit": stoclib.Fit(GENERAL, -np.inf, [], False, "interrupted", 11, 2.5, [FIT], kl=0.5, mse=2.0),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_round_trips(name, tmp_path):
    stoclib.save(SAMPLES[name], tmp_path / "m.json")
    json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)
    assert stoclib.load(tmp_path / "m.json") == SAMPLES[name]
    assert stoclib.load(DATA / "saved" / f"{name}.json") == SAMPLES[name]
    assert pickle.loads(pickle.dumps(SAMPLES[name])) == SAMPLES[name]
    with pytest.raises(AttributeError):
        SAMPLES[name].model = None


@given(st.integers(0, 10**6))
def test_every_bit_survives(tmp_path, seed):
    rng = np.random.default_rng(seed)
    model = stoclib.ERCHMM([1, 2, 9], rng.lognormal(0, 50, 3), rng.dirichlet(np.ones(3), 3))
    stoclib.save(model, tmp_path / "m.json")
    assert stoclib.load(tmp_path / "m.json") == model


def test_a_process_with_a_scipy_distribution(tmp_path):
    stoclib.save(
        stoclib.RegenerativeProcess(general=[(stats.weibull_min(2, scale=3), {"a": "b"})]), tmp_path / "m.json"
    )
    assert stoclib.load(tmp_path / "m.json").general[0][0].cdf(3) == pytest.approx(1 - np.exp(-1))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    stoclib.save(STABLE, tmp_path / "m.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="m.json"):
        stoclib.save(GENERAL, tmp_path / "m.json")
    assert os.listdir(tmp_path) == ["m.json"]
    assert stoclib.load(tmp_path / "m.json") == STABLE


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer"),
        ({"type": "set_device"}, "unknown"),
        ({"alpha": 7}, "alpha"),
        ({"format": "x"}, "not a saved model"),
        ({"extra": 1}, "damaged"),
    ],
)
def test_files_that_are_refused(tmp_path, change, message):
    (tmp_path / "m.json").write_text(json.dumps(json.loads((DATA / "saved" / "stable.json").read_text()) | change))
    with pytest.raises(ValueError, match=message):
        stoclib.load(tmp_path / "m.json")
