"""Records that were filmed, or cut into bursts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from stoclib import BivariateChain, FitWarning, fit_bivariate
from stoclib.bivariate import checks
from stoclib.bivariate.observations import dwells

TWO_STATES = BivariateChain([[-2, 2], [4, -4]], hidden=1)
CHANNEL = BivariateChain([[-5000, 0, 5000], [0, -10, 10], [800, 200, -1000]], hidden=[2, 1])


def frames_of(model, jumps, interval):
    states, durations = model.simulate(jumps, rng=2)
    ends = np.cumsum(durations)
    return states[np.searchsorted(ends, np.arange(0, ends[-1], interval))]


def filmed(frames, interval):
    """Return the dwells, from time stamps in whole milliseconds."""
    states, durations = dwells(frames, np.full(frames.size, interval))
    return states, np.diff(np.cumsum(durations).round(3), prepend=0)


@pytest.mark.parametrize("interval", [0.1, 1 / 30, 0.3])
def test_the_advice_for_a_film_leads_to_the_true_rates(interval):
    frames = frames_of(TWO_STATES, 10_000, interval)
    record = filmed(frames, interval)
    for dead_time in (None, record[1].min()):
        with pytest.warns(FitWarning, match=f"method='sampled' and interval={str(interval)[:5]}"):
            fit_bivariate(*record, 1, dead_time=dead_time)
    fit = fit_bivariate(*record, 1, method="sampled", interval=interval)
    leaving = np.array([(frames[1:][frames[:-1] == state] != state).mean() for state in (0, 1)])
    closed_form = -np.log1p(-leaving.sum()) / interval * leaving / leaving.sum()
    assert -fit.model.generator.diagonal() == pytest.approx(closed_form, rel=1e-3)
    assert closed_form == pytest.approx([2, 4], rel=0.1)
    assert not fit.warnings


def test_a_film_with_hidden_states():
    true = BivariateChain([[-0.5, 0.5, 0], [1, -4, 3], [0, 4, -4]], hidden=[2, 1])
    frames = frames_of(true, 5000, 0.1)
    fit = fit_bivariate(*filmed(frames, 0.1), [2, 1], method="sampled", interval=0.1)
    assert [fit.model.dwell_time(state).mean() for state in (0, 1)] == pytest.approx([1, 0.25], rel=0.08)

    transitions = expm(0.1 * fit.model.generator)
    forward = fit.model.initial
    loglik = 0.0
    for frame in frames[1:]:
        forward = forward @ transitions * (np.array([0, 0, 1]) == frame)
        loglik += np.log(forward.sum())
        forward /= forward.sum()
    assert fit.history[-1] == pytest.approx(loglik, rel=1e-5)


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("dead_time", [None, 2e-5])
def test_bursts_are_noticed(complete, dead_time):
    states, durations = CHANNEL.simulate(2000, rng=0, dead_time=dead_time)
    cuts = np.flatnonzero((states == 0) & (durations > 0.002))
    bursts = [[part[1:] for part in np.split(column, cuts)[1:-1]] for column in (states, durations)]
    with pytest.warns(FitWarning, match="state 0 stop at a greatest value"):
        fit_bivariate(*bursts, 1, complete=complete, dead_time=dead_time)


def test_long_dwells_that_were_removed_from_one_record_are_noticed():
    states = np.arange(2000) % 2
    lengths = np.random.default_rng(0).exponential(1, 2000)
    lengths[states == 0] %= 2  # an exponential time, given that it is under 2
    (message,) = checks.longest_dwells(states, lengths, np.ones(2000, bool), np.array([2000]))
    assert message.code == "truncated-dwells"


@settings(max_examples=30, derandomize=True)
@given(st.integers(2, 5000), st.sampled_from([1, 2, 8]), st.integers(0, 999))
def test_clean_dwells_are_neither_frames_nor_bursts(size, shape, seed):
    states = np.arange(size) % 2
    lengths = np.random.default_rng(seed).gamma(shape, 1, size)
    assert not checks.shortest_dwells(states, lengths, dead_time=lengths.min())
    assert not checks.longest_dwells(states, lengths, np.ones(size, bool), np.array([size]))
