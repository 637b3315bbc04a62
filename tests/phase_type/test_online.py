import pickle

import numpy as np
import pytest

import stoclib
from stoclib import OnlinePhaseType, PhaseType
from tests.support import GENERAL

MODELS = {
    "hyperexponential": PhaseType.hyper_erlang([0.5, 0.3, 0.15, 0.05], [1] * 4, [10, 2, 0.3, 0.02]),
    "hyper-erlang": PhaseType.hyper_erlang([0.5, 0.3, 0.2], [1, 2, 3], [10, 0.2, 3]),
    "cf1": PhaseType.cf1([0.5, 0.1, 0.2, 0.2], [0.3, 1, 2, 9]),
    "general": GENERAL,
}


@pytest.mark.parametrize("structure", MODELS)
def test_it_learns_and_follows_a_jump(structure):
    true = MODELS[structure]
    online, fresh = OnlinePhaseType(true.phases, structure=structure, adaptive=True), true.rvs(200_000, rng=1)
    online.update(true.rvs(1_000_000, rng=0))
    assert (true.loglik(fresh) - online.model.loglik(fresh)) / fresh.size < 1e-4
    assert online.changes == []
    online.update(3 * true.rvs(20_000, rng=2))
    assert len(online.changes) == 1
    assert 1_000_000 < online.changes[0] <= 1_002_000
    assert (true.loglik(fresh) - online.model.loglik(3 * fresh)) / fresh.size - np.log(3) < 0.002


def test_pieces_and_pickling_change_nothing():
    x = GENERAL.rvs(60_000, rng=0) * np.repeat([1, 5], 30_000)
    whole, cut = OnlinePhaseType(2, adaptive=True).update(x), OnlinePhaseType(2, adaptive=True)
    for value in x[:600]:
        cut.update(value)
    assert cut.model.mean() == pytest.approx(x[:600].mean(), rel=0.05)
    for piece in np.split(x[600:], [0, 1, 17, 20_000, 29_500]):
        cut = pickle.loads(pickle.dumps(cut.update(piece)))
    assert (cut.model, cut.changes, cut.n_seen) == (whole.model, whole.changes, 60_000)


def test_memory_is_constant():
    online, x = OnlinePhaseType(3), GENERAL.rvs(100_000, rng=0)
    sizes = [len(pickle.dumps(online.update(x))) for _ in range(10)]
    assert max(sizes) - min(sizes) < 100


def test_a_bad_piece_is_refused_whole():
    online = OnlinePhaseType(2)
    with pytest.raises(ValueError, match=r"x\[2\]"):
        online.update([1, 2, -1])
    with pytest.raises(ValueError, match="no model yet"):
        _ = online.model
    assert online.n_seen == 0


@pytest.mark.parametrize("place", [50, 50_000])
def test_an_outlier_is_named(place):
    x = np.random.default_rng(0).gamma(2, 0.83, 200_000)
    x[place] = 1e8
    with pytest.warns(stoclib.FitWarning, match=rf"value {place} of the stream, 1e\+08") as caught:
        learner = stoclib.OnlinePhaseType(4, structure="cf1").update(x)
    assert learner.warnings == (str(caught[0].message),)


def test_a_stream_on_a_grid_is_warned_of():
    with pytest.warns(stoclib.FitWarning, match="grid of step 1"):
        stoclib.OnlinePhaseType(2).update(np.ceil(np.random.default_rng(0).exponential(3, 20_000)))


@pytest.mark.parametrize("correlation", [0.5, 0.9, 0.98])
def test_correlated_values_are_no_change_and_hide_none(correlation):
    from scipy import signal, stats

    noise = np.random.default_rng(0).standard_normal(500_000)
    x = -stats.norm.logsf(signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise))
    assert len(stoclib.OnlinePhaseType(2, adaptive=True).update(x).changes) <= 2
    x[250_000:] *= 3 if correlation < 0.95 else 30
    whole, in_pieces = stoclib.OnlinePhaseType(2, adaptive=True), stoclib.OnlinePhaseType(2, adaptive=True)
    for piece in np.array_split(x, 777):
        in_pieces.update(piece)
    assert whole.update(x).changes == in_pieces.changes
    assert any(250_000 < change < 252_000 for change in whole.changes)
