"""Records that were filmed, or cut into bursts."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

from stoclib import BivariateChain, FitWarning, bootstrap, diagnose, fit_bivariate, plot
from stoclib.bivariate import checks
from stoclib.bivariate.filmed_dwells import FilmedDwells
from stoclib.bivariate.observations import dwells, without_brief_dwells
from stoclib.fitting.registry import problem_of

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
    assert [fit.history[-1], fit.loglik] == pytest.approx([loglik, loglik], rel=1e-5)


def test_a_film_is_diagnosed_and_drawn_as_frames():
    frames = frames_of(TWO_STATES, 4000, 0.2)
    record = filmed(frames, 0.2)
    fit = fit_bivariate(*record, 1, method="sampled", interval=0.2)
    leaving = np.array([(frames[1:][frames[:-1] == state] != state).mean() for state in (0, 1)])
    assert diagnose(fit, record, 50).ok
    wrong = replace(fit, model=BivariateChain([[-1.5, 1.5], [4, -4]], hidden=1))
    assert not diagnose(wrong, record, 50).ok

    for panel, chance in zip(problem_of(fit, record).panels([fit.model]), leaving, strict=True):
        bars, curve = panel.layers
        geometric = np.diff(stats.geom.cdf(np.floor(bars.edges / 0.2), chance)) / np.diff(np.log10(bars.edges))
        assert curve.y[0][:-1] == pytest.approx(geometric, rel=1e-2)
        assert bars.heights[:3] == pytest.approx(geometric[:3], rel=0.2)

    found = bootstrap(fit, record, 100, method="model")
    binomial = np.sqrt(leaving[0] * (1 - leaving[0]) / (frames == 0).sum())
    assert found.stderr(lambda model: expm(0.2 * model.generator)[0, 1]) == pytest.approx(binomial, rel=0.25)
    assert plot(found, record).axes[0].collections
    assert problem_of(fit, record).is_that_of(replace(fit, loglik=fit.model.loglik(*record)))


def test_the_residuals_of_films_with_hidden_states():
    true = BivariateChain([[-1.5, 0.5, 1], [1, -9, 8], [1, 5, -6]], hidden=[2, 1])
    records = [filmed(frames, 0.1) for frames in np.array_split(frames_of(true, 60, 0.1), 2)]
    data = [states for states, _ in records], [durations for _, durations in records]
    fit = fit_bivariate(*data, start=true, method="sampled", interval=0.1, max_iter=0)

    transitions = expm(0.1 * fit.model.generator)
    expected = []
    for states, durations in records:
        forward = fit.model.initial * (np.array([0, 0, 1]) == states[0])
        for state, duration in zip(states[:-1], durations[:-1], strict=True):
            inside = np.array([0, 0, 1]) == state
            forward = forward / forward.sum()
            forward = forward @ np.linalg.matrix_power(transitions * inside, round(duration / 0.1) - 1)
            expected.append([forward.sum(), forward @ transitions @ inside])
            forward = forward @ transitions * ~inside
    np.testing.assert_allclose(np.transpose(problem_of(fit, data).tail_probabilities(fit.model)), expected, rtol=1e-4)


def test_simulated_films_are_like_filmed_simulations():
    true = BivariateChain([[-1.5, 0.5, 0, 1], [1, -9, 8, 0], [0, 5, -6, 1], [1, 0, 0.5, -1.5]], hidden=2)
    frames = frames_of(true, 100_000, 0.1)
    states, lengths = dwells(frames, np.ones(frames.size))
    drawn_states, drawn = FilmedDwells(true, 0.1).simulate(states.size, np.random.default_rng(0))
    for state in (0, 1):
        assert stats.ks_2samp(lengths[states == state], drawn[drawn_states == state]).pvalue > 0.01
    correlations = [stats.spearmanr(each[1:], each[:-1]).statistic for each in (lengths, drawn)]
    assert correlations[0] > 0.1
    assert correlations[1] == pytest.approx(correlations[0], abs=0.02)


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("dead_time", [None, 2e-5])
def test_bursts_are_noticed(complete, dead_time):
    states, durations = CHANNEL.simulate(2000, rng=0, dead_time=dead_time)
    cuts = np.flatnonzero((states == 0) & (durations > 0.002))
    bursts = [[part[1:] for part in np.split(column, cuts)[1:-1]] for column in (states, durations)]
    with pytest.warns(FitWarning, match="state 0 stop at a greatest value.*end each burst with a row in state 0"):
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
    assert not checks.shortest_dwells(states, lengths, dead_time=0.0, is_exponential=shape == 1)
    assert not checks.longest_dwells(states, lengths, np.ones(size, bool), np.array([size]))


def advised_dead_time(message):
    return float(re.search(r"give dead_time=(\S+)", message)[1])


@pytest.mark.parametrize(("strays", "dead_time"), [(1, None), (2, None), (8, None), (1, 0.01), (0, 0.025), (0, 0.04)])
def test_the_advice_for_a_dead_time_leads_to_the_true_rates(strays, dead_time):
    states, durations = TWO_STATES.simulate(4000, rng=0, dead_time=0.1)
    durations[np.arange(strays) * 101] = 0.01
    with pytest.warns(FitWarning, match="stop sharply"):
        (message,) = fit_bivariate(states, durations, 1, dead_time=dead_time).warnings
    assert bool(re.search(f"join .*the {strays} dwell", message)) == bool(strays)
    advised = advised_dead_time(message)
    fit = fit_bivariate(*without_brief_dwells(states, durations, advised), 1, dead_time=advised)
    assert -fit.model.generator.diagonal() == pytest.approx([2, 4], rel=0.08)
    assert not fit.warnings


@pytest.mark.parametrize(("size", "is_exponential", "least"), [(100, True, 80), (200, True, 95), (400, False, 90)])
def test_a_dead_time_is_noticed_in_short_records_unless_it_is_given(size, is_exponential, least):
    columns = (column.reshape(100, size) for column in TWO_STATES.simulate(100 * size, rng=0, dead_time=0.1))
    records = list(zip(*columns, strict=True))
    assert sum(bool(checks.shortest_dwells(*record, 0.0, is_exponential)) for record in records) >= least
    assert not any(checks.shortest_dwells(*record, 0.1, is_exponential) for record in records)


@pytest.mark.parametrize(("fewest", "strays"), [(2, 0), (2, 5), (3, 0)])
def test_a_film_without_its_briefest_dwells_is_noticed(fewest, strays):
    states, durations = without_brief_dwells(*filmed(frames_of(TWO_STATES, 8000, 0.05), 0.05), (fewest - 0.5) * 0.05)
    durations[np.arange(strays) * 101] = 0.05
    for keywords in ({}, {"method": "sampled", "interval": 0.05}, {"method": "sampled", "interval": 0.025}):
        with pytest.warns(FitWarning, match=f"stop sharply at {fewest} frames"):
            (message,) = fit_bivariate(states, durations, 1, **keywords).warnings
        assert advised_dead_time(message) == pytest.approx((fewest - 0.5) * 0.05)
    advised = advised_dead_time(message)
    fit = fit_bivariate(*without_brief_dwells(states, durations, advised), 1, dead_time=advised)
    assert -fit.model.generator.diagonal() == pytest.approx([2, 4], rel=0.08)
    assert not fit.warnings


@pytest.mark.parametrize("interval", [0.05, 0.1 / 3, 0.001])
def test_an_interval_that_divides_the_frame_is_noticed(interval):
    with pytest.warns(FitWarning, match=r"give interval=0.1 "):
        fit_bivariate(*filmed(frames_of(TWO_STATES, 1000, 0.1), 0.1), 1, method="sampled", interval=interval)


def test_bursts_that_end_with_the_critical_time_give_the_true_rates_without_a_warning():
    true = BivariateChain([[-20, 20, 0], [300, -1500, 1200], [0, 100, -100]], hidden=[2, 1])
    states, durations = true.simulate(4000, rng=2)
    cuts = np.flatnonzero((states == 0) & (durations > 0.004))
    bursts = [
        np.split(column, cuts + 1)[1:-1] for column in (states, np.where(states, durations, durations.clip(0, 0.004)))
    ]
    fit = fit_bivariate(*bursts, start=true)
    np.testing.assert_allclose(fit.model.generator[1:], true.generator[1:], rtol=0.15)
    assert not fit.warnings
