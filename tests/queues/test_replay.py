import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stoclib
from stoclib import Counts, PhaseType, Schedule, replay
from stoclib.reference import queue as twin

SYSTEMS = [(1, None), (1, 1), (1, 2), (1, 50), (4, None), (4, 4), (3, 20), (40, 45)]


def bursty(count, seed=0):
    return R(seed).exponential(1, count) * np.repeat(R(seed + 1).choice([0.5, 1.5], count // 700 + 1), 700)[:count]


@pytest.mark.parametrize("load", [0.6, 1.3])
@pytest.mark.parametrize(("servers", "capacity"), SYSTEMS)
def test_against_the_twin(servers, capacity, load, profile):
    gaps = bursty(20_011)
    services = R(5).exponential(load * servers, gaps.size)
    expected = twin.replay(gaps, services, servers, capacity)
    assert_allclose(replay(gaps, services, servers=servers, capacity=capacity), expected, atol=1e-8)


@given(st.integers(0, 3000), st.integers(1, 5), st.none() | st.integers(0, 9), st.integers(0, 9))
def test_whole_numbers_with_ties_are_exact(count, servers, places, seed):
    gaps = R(seed).integers(0, 4, count).astype(float)
    services = R(seed + 1).integers(0, 3 * servers + 1, count).astype(float)
    capacity = None if places is None else servers + places
    expected = twin.replay(gaps, services, servers, capacity)
    assert_array_equal(replay(gaps, services, servers=servers, capacity=capacity), expected)


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (2, 9)])
def test_a_trace_in_many_chunks(servers, capacity, small_buffers, profile):
    gaps = bursty(30_000)
    small_buffers(1 << 15)
    expected = twin.replay(gaps, np.full(gaps.size, 0.95 * servers), servers, capacity)
    assert_allclose(replay(gaps, 0.95 * servers, servers=servers, capacity=capacity), expected, atol=1e-8)


@pytest.mark.parametrize("servers", [1, 2])
def test_late_waits_keep_their_digits(servers):
    piece = np.append(1e9, R(0).exponential(1e-3, 999))
    waits = replay(np.tile(piece, 1000), 0.9e-3 * servers, servers=servers)
    piece[0] = 0.0
    assert_allclose(waits[-1000:], twin.replay(piece, np.full(1000, 0.9e-3 * servers), servers), rtol=0, atol=1e-14)


def test_float32(device):
    gaps = bursty(200_000)
    expected = replay(gaps, 0.7), replay(gaps, 2.8, servers=4)
    with stoclib.use_device(device, dtype="float32"):
        assert_allclose((replay(gaps, 0.7), replay(gaps, 2.8, servers=4)), expected, rtol=1e-3, atol=2e-2)


@pytest.mark.parametrize("service", [PhaseType([1], [[-2]]), stats.expon(scale=0.5)])
def test_drawn_service_times_give_the_mm1_wait(service):
    gaps = R(0).exponential(1, 400_000)
    waits = replay(gaps, service, rng=0)  # the seed of the gaps, too
    assert waits.mean() == pytest.approx(0.5, rel=0.03)
    assert_array_equal(waits, replay(gaps, service, rng=0))


def test_ordinary_arguments():
    assert replay([5, 1, 1], 2).tolist() == [0, 1, 2]
    assert replay(np.array([5, 1, 1], "m8[s]"), timedelta(seconds=2), capacity=math.inf).tolist() == [0, 1, 2]
    assert replay([0, 0], 1, servers=10**9).tolist() == [0, 0]
    gaps = np.arange(20_000.0) % 3
    assert_array_equal(replay(gaps, gaps), twin.replay(gaps, gaps))  # one array in both roles


@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize("bad", [-1e-9, math.nan, math.inf])
def test_a_bad_time_is_named(bad, servers, profile):
    good = np.ones(5000)
    spoilt = np.where(np.arange(5000) == 3777, bad, 1.0)
    with pytest.raises(ValueError, match=r"x\[3777\]"):
        replay(spoilt, good, servers=servers)
    with pytest.raises(ValueError, match=r"service\[3777\]"):
        replay(good, spoilt, servers=servers)


@pytest.mark.parametrize(
    ("service", "keywords", "message"),
    [
        ([1, 2], {}, "one time for each of the 3"),
        (-1, {}, "non-negative"),
        (stats.norm(5, 1), {}, "cannot be negative"),
        (stats.gamma, {}, "frozen"),
        ("fast", {}, "real numbers"),
        ([1e308] * 3, {}, "larger unit"),
        (1e308, {}, "larger unit"),
        (1, {"patience": [1, 2]}, "one time for each of the 3"),
        (1, {"patience": [1, math.nan, 1]}, r"patience\[1\]"),
        (1, {"servers": Schedule([1, 3], 1), "capacity": 2}, "counts those in service"),
        (1, {"servers": 0}, "servers"),
        (1, {"servers": 3, "capacity": 2}, "counts those in service"),
    ],
)
def test_bad_arguments(service, keywords, message):
    with pytest.raises(ValueError, match=message):
        replay([1, 1, 1], service, **keywords)


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.none() | st.integers(0, 4))
@settings(max_examples=60)
def test_schedules_and_patience_against_the_twin(seed, is_whole, is_impatient, places):
    """Whole numbers make arrivals, departures, deadlines and changes of staff coincide."""
    rng = R(seed)
    count = rng.integers(1, 600)
    levels = rng.integers(0, 6, rng.integers(1, 5))
    levels[rng.integers(levels.size)] += 1
    gaps = rng.exponential(1, count) * rng.choice([1, 100], count, p=[0.99, 0.01])
    times = [gaps, rng.exponential(levels.mean(), count), rng.exponential(3, count), rng.uniform(1, 30)]
    gaps, services, patiences, step = map(np.round, times) if is_whole else times
    patiences = patiences if is_impatient else None
    capacity = None if places is None else levels.max() + places
    found = replay(gaps, services, servers=Schedule(levels, step), capacity=capacity, patience=patiences)
    assert_allclose(found, twin.replay(gaps, services, levels, capacity, patiences, step), atol=1e-8)


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (7, 12), (300, None), (Schedule([9, 0, 4], 300), None)])
def test_impatient_arrivals_in_partitions_and_chunks(servers, capacity, small_buffers, profile):
    gaps = bursty(30_000)
    levels, step = (servers.servers, servers.step) if isinstance(servers, Schedule) else (servers, math.inf)
    services, patiences = R(5).exponential(np.mean(levels), (2, gaps.size))
    small_buffers(1 << 17)
    found = replay(gaps, services, servers=servers, capacity=capacity, patience=patiences)
    assert np.isinf(found).any()
    assert_allclose(found, twin.replay(gaps, services, levels, capacity, patiences, step), atol=1e-8)


def test_those_in_service_finish_and_still_count():
    """Two services outlast a step with one server. The third customer needs both to end, or the next step."""
    assert replay([0, 0, 11], [12, 15, 1], servers=Schedule([2, 1], 10)).tolist() == [0, 0, 4]
    assert replay([0, 0, 11], [12, 50, 1], servers=Schedule([2, 1], 10)).tolist() == [0, 0, 9]
    assert replay([0, 0, 11], [25, 50, 1], servers=Schedule([2, 1], 10)).tolist() == [0, 0, 14]
    assert replay([0, 1], [1e9, 1], servers=Schedule([1, 0], 1e-3))[1] == pytest.approx(1e9 - 1, abs=3e-3)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (0, 1000), (0, 1 / 60), (0, 1e-9), (1.7e9, 1)])
def test_a_departure_and_an_arrival_coincide_in_any_unit(origin, unit):
    gaps = np.diff(origin + np.arange(50_000) * 0.1 * unit)
    assert not replay(gaps, unit, servers=10, capacity=10).any()
    assert not replay(gaps, 0.1 * unit).any()
    assert np.isnan(replay(gaps, 1.0001 * unit, servers=10, capacity=10)).mean() == pytest.approx(1 / 11, rel=0.01)


def test_counts_are_spread_evenly_over_their_intervals(profile):
    """Nobody is served before the time 100, so a wait tells when its customer came."""
    counts = np.array([0, 0, 3000, 1, 0, 2, 5000, 0])
    closed = Schedule([0, 1], 100)
    times = (100 - replay(Counts(counts, 2.5), 0.0, servers=closed, rng=0)) / 2.5
    assert_array_equal(np.bincount(times.astype(int), minlength=8), counts)
    assert stats.kstest(times % 1, "uniform").pvalue > 0.01
    assert replay(Counts([0], 1), 1.0).size == 0


def test_beside_counts_an_array_is_a_pool():
    waits = replay(Counts(R(0).poisson(10, 40_000), 10), [0.25, 0.75], rng=0)
    assert waits.mean() == pytest.approx(0.3125, rel=0.03)  # Pollaczek and Khinchine
