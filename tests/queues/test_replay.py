import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stoclib
from stoclib import PhaseType, replay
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
        (1, {"servers": 0}, "servers"),
        (1, {"servers": 3, "capacity": 2}, "counts those in service"),
    ],
)
def test_bad_arguments(service, keywords, message):
    with pytest.raises(ValueError, match=message):
        replay([1, 1, 1], service, **keywords)
