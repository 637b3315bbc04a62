"""What a traffic model says of large pools, against a plain simulation and the exact queue."""

import heapq
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng as R
from scipy import stats

import stoclib
from stoclib import Counts, FitWarning, Queue, fit_traffic, servers_needed
from stoclib.queues.traffic.pool_predictions import Speeds
from stoclib.queues.traffic.pool_replay import needed_speeds
from stoclib.queues.traffic.pools import ERLANGS, LATE_FRACTIONS
from stoclib.queues.traffic.predictions import forms_of
from tests.support import mmpp

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::stoclib.FitWarning")]
CORNERS = [(0, 0), (0, -1), (2, 0), (2, -1)]  # as (pool, late fraction)


def spiky_counts():
    rng = R(0)
    heights = (rng.random(3000) < 0.005) * rng.lognormal(5.5, 0.5, 3000)
    return Counts(rng.poisson(20 + np.convolve(heights, [1, 0.6, 0.3], "same")), 60)


def times_of(data):
    """The times of the arrivals, in mean gaps."""
    intervals = np.arange(len(data)).repeat(data.counts)
    return np.sort(intervals + R(1).random(intervals.size)) * data.counts.mean()


def late_fraction(times, erlangs, servers):
    free = [0.0] * round(servers)
    late = 0
    for time, service in zip(times.tolist(), R(2).exponential(erlangs, times.size).tolist(), strict=True):
        late += free[0] - time > erlangs / 10
        heapq.heapreplace(free, max(free[0], time) + service)
    return late / times.size


def assert_is_needed(servers, times, erlangs, late, factor):
    assert late_fraction(times, erlangs, servers * factor) < late < late_fraction(times, erlangs, servers / factor)


def servers_of(speeds):
    return ERLANGS[:, None] * speeds.reshape(ERLANGS.size, -1)


def servers_for(model):
    return servers_of(Speeds(forms_of(model.scaled(model.mean()))[0]).values)


def needed(model, erlangs, late):
    service = erlangs * model.mean()
    return servers_needed(model, stats.expon(scale=service), service / 10, 1 - late)


@pytest.mark.parametrize("as_gaps", [False, True])
def test_the_servers_that_a_trace_needs(as_gaps):
    times = times_of(spiky_counts())
    servers = servers_of(needed_speeds(np.diff(times, prepend=0) if as_gaps else spiky_counts(), R(3)))
    for pool, index in CORNERS:
        assert_is_needed(servers[pool, index], times, ERLANGS[pool], LATE_FRACTIONS[index], factor=1.07)


@pytest.mark.parametrize(("mean", "intervals"), [(0.05, 1_000_000), (30, 3000), (1e8, 200)])
def test_poisson_counts_of_any_size_need_erlangs_servers(mean, intervals):
    servers = servers_of(needed_speeds(Counts(R(0).poisson(mean, intervals), 1), R(1)))
    for pool, index in CORNERS:
        expected = needed(stoclib.MAP([[-1]], [[1]]), ERLANGS[pool], LATE_FRACTIONS[index])
        assert servers[pool, index] == pytest.approx(expected - 0.5, abs=0.5 + 0.04 * expected)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(1, 15), st.floats(-5, 0), st.floats(0, 2))
def test_the_servers_that_a_model_needs(burst_rate, log_switching, log_rarity):
    model = mmpp([1, burst_rate], [10 ** (log_switching - log_rarity), 10**log_switching])
    servers = servers_for(model)
    for pool, index in CORNERS:
        service = stats.expon(scale=ERLANGS[pool] * model.mean())
        bounds = max(math.floor(0.97 * servers[pool, index]), int(ERLANGS[pool]) + 1), 1.03 * servers[pool, index] + 1
        fewer, more = (Queue(model, service, int(count)).wait_sf(service.mean() / 10) for count in bounds)
        assert more < LATE_FRACTIONS[index] < fewer


def test_rare_spikes_are_fitted_and_refitted_for_pools():
    data = spiky_counts()
    fit = fit_traffic(data)
    assert fit.settings["pools"]
    servers = servers_for(fit.model)
    for pool, index in CORNERS:
        assert_is_needed(servers[pool, index], times_of(data), ERLANGS[pool], LATE_FRACTIONS[index], factor=1.15)
    assert stoclib.bootstrap(fit, data, 2).n_failed == 0


def test_a_model_that_misjudges_pools_warns():
    with pytest.warns(FitWarning):
        fit = fit_traffic(spiky_counts(), states=1)
    message = fit.warnings[-1]
    factor = fit.calibration["servers for 10 erlangs"]
    assert message.code == "many-servers"
    assert f"{factor:.3g} at 10 erlangs" in message
    assert_is_needed(factor * needed(fit.model, 10, 0.01), times_of(spiky_counts()), 10, 0.01, factor=1.2)


@pytest.mark.parametrize("seed", range(100, 104))
def test_a_short_poisson_trace_gets_a_poisson_process(seed):
    assert fit_traffic(R(seed).exponential(1, 2000)).model.initial.size == 1


def test_a_short_trace_that_is_not_poisson_does_not():
    assert fit_traffic(mmpp([0.6, 1.8], [0.05, 0.05]).rvs(2000, rng=0), states=4).model.initial.size > 1


def test_tweets(shared):
    """A replay of these counts needs 193 servers."""
    counts = Counts(stoclib.read_samples(shared("nab_tweets_aapl.csv.gz"), "value"), 300)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # its mean wait is near the limit of a misfit
        model = fit_traffic(counts).model
    assert needed(model, 10, 0.2) == pytest.approx(193, rel=0.1)
