import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stoclib
from stoclib import Counts, FitWarning, Queue, Schedule, replay, servers_needed, staffing
from stoclib.queues.fewest_servers import first_that_holds
from stoclib.reference import queue as twin
from tests.queues.test_queue import BURSTY, H2, erlang_b, exponential, with_mean

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::stoclib.FitWarning")]


def erlang_c_servers(offered, wait, share):
    """For a mean service time of 1."""
    for servers in range(math.floor(offered) + 1, 10**5):
        blocked = erlang_b(servers, offered)
        if 1 - blocked / (1 - offered / servers * (1 - blocked)) * math.exp((offered - servers) * wait) >= share:
            break
    return servers


@given(st.integers(0, 40), st.integers(0, 60), st.integers(-5, 110), st.integers(-5, 110), st.integers(1, 9))
def test_the_search_finds_the_first(start, length, first, guess, stride):
    allowed = range(start, start + length)
    tried = []
    found = first_that_holds(lambda number: tried.append(number) or number >= first, allowed, guess, stride)
    assert found == min(max(first, start), start + length)
    assert set(tried) <= set(allowed) and len(tried) <= 13


@pytest.mark.parametrize(("offered", "wait", "share"), [(480, 0.05, 0.99), (0.01, 0, 0.5), (30, 0, 1 - 1e-9)])
def test_erlang_c(offered, wait, share):
    assert servers_needed(offered, exponential(1), wait, share) == erlang_c_servers(offered, wait, share)


@pytest.mark.parametrize(("arrivals", "service"), [(BURSTY, with_mean(H2, 3)), (BURSTY, 3)])
def test_it_is_the_fewest_for_the_queue(arrivals, service):
    needed = servers_needed(arrivals, service, 0.05)
    assert Queue(arrivals, service, needed).wait_ppf(0.99) <= 0.05 < Queue(arrivals, service, needed - 1).wait_ppf(0.99)


def test_loads_that_are_whole_numbers():
    assert servers_needed(2, 1, 1e6, p=0.5) == 3
    assert servers_needed(4.1, stats.expon(scale=30), 20, 0.8) == erlang_c_servers(123, 2 / 3, 0.8) == 126
    assert servers_needed(np.diff(np.arange(1000) * 0.1, prepend=0), 1.0, wait=0) == 10


def test_constant_service():
    assert servers_needed(100.5, 1.0, 0.2) == 110


def test_a_simulated_model():
    """SciPy's Weibull of shape 1 is exponential, but is not recognised as such."""
    assert servers_needed(60.0, stats.weibull_min(1), 0.1, 0.8) == erlang_c_servers(60, 0.1, 0.8)


@pytest.mark.parametrize(("patience", "capacity"), [(None, None), (4.0, None), (None, 45)])
def test_a_trace_against_a_plain_search(patience, capacity):
    gaps, services = R(0).exponential([[1], [30]], (2, 4000))
    patiences = None if patience is None else np.full(4000, patience)
    needed = servers_needed(gaps, services, 2.0, 0.6, patience=patience, capacity=capacity)
    levels = [(twin.replay(gaps, services, c, capacity, patiences) <= 2).mean() for c in (needed - 1, needed)]
    assert levels[0] < 0.6 <= levels[1]


def test_those_who_give_up_allow_fewer_servers_than_the_load():
    needed = servers_needed(100, exponential(1), 1e6, 0.5, patience=exponential(1))
    assert needed in (50, 51)


def test_no_number_is_enough():
    with pytest.raises(ValueError, match="up to 12, which is the capacity"):
        servers_needed(10, exponential(1), 1, 0.99, capacity=12)
    with pytest.raises(ValueError, match="which is the limit"):
        servers_needed(1e6, 1.0, 1)


def test_a_level_too_high_to_be_simulated():
    with pytest.warns(FitWarning, match="may be off by more than 1"):
        servers_needed(5.0, stats.lognorm(0.5), 0, 1 - 1e-9)


@pytest.mark.parametrize("patience", [None, 1.0])
def test_a_schedule_reaches_the_goal_in_every_step_and_has_little_to_spare(patience):
    rates = np.tile([5, 20, 0, 0, 40, 10], 30)
    times = np.sort(np.arange(rates.size).repeat(rates * 10) + R(0).random(rates.sum() * 10)) * 10
    gaps, services = np.diff(times, prepend=0), R(1).lognormal(-0.3, 0.8, times.size)
    steps = (times // 10 % 6).astype(int)

    def worst(servers):
        waits = replay(gaps, services, servers=Schedule(servers, 10), patience=patience)
        return min((waits[steps == step] <= 0.2).mean() for step in (0, 1, 4, 5))

    schedule = staffing(gaps, services, 0.2, 0.8, cycle=60, step=10, patience=patience)
    assert (schedule.step, schedule.servers[3]) == (10, 0)
    assert schedule.servers[2] in (2, 3)  # 20 erlangs work on for a tenth of this step, and then the line is cleared
    assert worst(schedule.servers) >= 0.8
    assert all(worst(schedule.servers - np.eye(6, dtype=int)[step]) < 0.8 for step in (0, 1, 4, 5))


def test_long_steps_of_counts_get_erlangs_servers():
    counts = Counts(R(0).poisson(np.repeat([300, 2000], 10), (20, 20)).ravel(), 100)
    schedule = staffing(counts, exponential(1), 0.1, 0.75, cycle=2000, step=1000)
    assert_array_equal(schedule.servers, [erlang_c_servers(offered, 0.1, 0.75) for offered in (3, 20)])


def test_steps_shorter_than_a_service_keep_those_at_work():
    """The load is 55 erlangs throughout, so no step can do with fewer servers by letting them work overtime."""
    counts = Counts(np.tile([1, 2, 4, 2, 1, 1], 160), 60)
    servers = staffing(counts, exponential(1800), wait=60, p=0.8, cycle=720, step=60).servers
    assert servers.min() >= 52 and servers.mean() < 64


def test_a_model_has_no_cycle():
    assert staffing(10.0, exponential(1), 0.5, cycle=3, step=1) == Schedule([15, 15, 15], 1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cycle": 10, "step": 3}, "whole number of steps"),
        ({"cycle": 1, "step": 3}, "whole number of steps"),
        ({"cycle": 1e6, "step": 1}, "above the limit"),
        ({"cycle": 1000, "step": 10}, "the trace lasts 100"),
        ({"cycle": 10, "step": 0}, "step must be positive"),
        ({"cycle": 10, "step": 5, "p": 1}, "below 1"),
    ],
)
def test_bad_cycles(keywords, message):
    with pytest.raises(ValueError, match=message):
        staffing(np.ones(100), 0.5, 1, **keywords)


@pytest.mark.parametrize(
    ("servers", "message"), [([], "steps"), ([0, 0], "every step"), ([1.5], "whole"), ([-1], "whole")]
)
def test_bad_schedules(servers, message):
    with pytest.raises(ValueError, match=message):
        Schedule(servers, 1)


def test_a_schedule_is_saved_and_pickled(tmp_path):
    schedule = Schedule([3, 0, 7], 0.1)
    stoclib.save(schedule, tmp_path / "schedule.json")
    assert stoclib.load(tmp_path / "schedule.json") == schedule == pickle.loads(pickle.dumps(schedule))


def test_a_schedule_is_drawn_over_its_load():
    schedule, counts = Schedule([3, 9], 20), Counts([10, 30, 50, 70] * 5, 10)
    (axes,) = stoclib.plot(schedule, counts, service=0.5).axes
    load, servers = axes.lines
    assert_allclose(load.get_xydata(), [[0, 1], [20, 3], [40, 3]])
    assert_allclose(servers.get_ydata(), [3, 9, 9])
    assert_allclose(stoclib.plot(schedule, counts).axes[1].lines[0].get_ydata(), [2, 6, 6])
    with pytest.raises(ValueError, match="wait goes with a Queue"):
        stoclib.plot(schedule, wait=1)


def test_the_service_level_is_drawn():
    curve, own = stoclib.plot(Queue(10, exponential(1), 12), wait=0.2).axes[2].lines
    assert_allclose(curve.get_ydata(), [Queue(10, exponential(1), c).service_level(0.2) for c in curve.get_xdata()])
    assert curve.get_ydata()[-1] > 0.99 and own.get_xdata() == [12]

    closed_at_first = Queue(np.ones(40), 0.01, Schedule([0, 1], 10.25))
    levels = stoclib.plot(closed_at_first, wait=3).axes[3].lines[0].get_ydata()
    assert_allclose(levels, [6 / 20, 1, 1])
