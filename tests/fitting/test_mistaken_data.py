"""Strays off a grid, time stamps or counts in place of gaps, and counts too large for a general MAP."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stoclib
from stoclib.fitting.rounding import detection
from stoclib.hmm import gaps
from stoclib.hmm.events import Events
from stoclib.queues.traffic.checks import counts_as_gaps

TIMES = np.random.default_rng(0).exponential(3, 4000)


def quietly(fitter, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=stoclib.FitWarning):
        return fitter(*arguments, **keywords)


def codes(fit):
    return [message.code for message in fit.warnings]


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.floats(1e-9, 50) | st.sampled_from([0.5, 0.01, 0.003]), min_size=1, max_size=10),
    st.sampled_from([(np.ceil, "up"), (np.floor, "down")]),
    st.sampled_from([1.0, 0.1, 1e-6, 60.0]),
)
def test_strays_hide_neither_the_step_nor_the_rounding(strays, rounding, step):
    x = step * np.append(strays, rounding[0](TIMES))
    grid = detection.grid_of_times(detection.Request(None, None), detection.ValueCounts.of([x]), not x.all(), "x")
    assert (grid.step, grid.rounding) == (pytest.approx(step), rounding[1])


@pytest.mark.parametrize("fitter", [stoclib.fit_phase_type, stoclib.fit_map])
def test_a_fit_with_a_stray_is_that_of_the_geometric_distribution(fitter):
    days = np.ceil(TIMES)
    fit = quietly(fitter, np.append(2.37, days), 1)
    assert codes(fit) == ["rounded"]
    assert fit.model.mean() == pytest.approx(-1 / np.log1p(-1 / days.mean()), rel=1e-3)


def test_a_stray_among_values_of_any_sign():
    x = np.append(0.5, np.random.default_rng(0).normal(0, 2, 4000).round())
    assert detection.grid_of_reals(detection.Request(None, None), detection.ValueCounts.of([x])).step == 1


def test_time_stamps_are_noticed():
    stamps = np.cumsum(TIMES[:300])
    stamps[[50, 51]] = stamps[[51, 50]]
    assert "time-stamps" in codes(quietly(stoclib.fit_map, stamps, 1))
    assert "time-stamps" in codes(quietly(stoclib.fit_erchmm, [stamps, stamps], orders=[1]))
    assert "time-stamps" in codes(quietly(stoclib.fit_bmap, stamps, np.ones(300, int), 1))
    assert "time-stamps" in codes(quietly(stoclib.fit_bivariate, np.arange(300) % 2, stamps, 1))
    assert "time-stamps" in codes(quietly(stoclib.fit_traffic, stamps, states=1))
    assert not stoclib.fit_phase_type(np.sort(TIMES), 1).warnings
    assert not gaps.time_stamps(Events(list(TIMES.reshape(-1, 2))))


def test_counts_are_told_from_gaps():
    rng = np.random.default_rng(0)
    assert "counts-as-gaps" in codes(quietly(stoclib.fit_traffic, rng.poisson(5, 300), states=1))
    assert counts_as_gaps(rng.poisson(5000, 300))
    assert counts_as_gaps(rng.poisson(rng.lognormal(7, 1, 30).repeat(10)))
    assert not counts_as_gaps(TIMES)
    assert not counts_as_gaps(np.rint(1000 * TIMES))


@pytest.mark.parametrize("levels", [[1e8, 1e8], [1e8, 2e8]])
def test_huge_counts_are_refused_for_a_general_map(levels):
    counts = stoclib.Counts(np.random.default_rng(0).poisson(np.repeat(levels * 5, 30)), 1)
    with pytest.raises(ValueError, match='structure="mmpp"'):
        stoclib.fit_map(counts, 2)
    general = stoclib.MAP([[-1e8 - 2, 1], [1, -1.3e8 - 2]], [[1e8, 1], [1, 1.3e8]])
    with pytest.raises(ValueError, match='structure="mmpp"'):
        stoclib.fit_map(counts, start=general)
    with pytest.raises(ValueError, match='structure="mmpp"'):
        general.loglik(counts)
