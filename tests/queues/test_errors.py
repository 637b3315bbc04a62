"""A stated error is a promise. `python -m bench queues` runs the same comparison on 300 queues."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import stoclib
from stoclib import MAP, FitWarning, Queue
from tests.queues.plain import Case

pytestmark = pytest.mark.once


@pytest.mark.parametrize("seed", range(8))
def test_random_queues_against_a_plain_simulation(seed):
    case = Case(seed)
    queue = case.queue()
    truths = case.truths(400_000, runs=8)
    for name, arguments in case.questions().items():
        with warnings.catch_warnings(action="ignore"):
            value, error = getattr(queue, name)(*arguments, return_error=True)
        truth, standard_error = truths[name]
        assert abs(value - truth) <= 2 * error + 5 * standard_error + 1e-9 * truth, (str(case), name)


def test_the_error_is_a_95_percent_interval():
    pairs = [
        Queue(0.5, stats.expon(), method="simulation", rng=seed).mean_wait(return_error=True) for seed in range(100)
    ]
    values, errors = np.transpose(pairs)
    assert 0.88 <= np.mean(np.abs(values - 1) <= errors) <= 0.99


def test_a_high_load_warns_of_its_error():
    with pytest.warns(FitWarning, match="an error of"):
        value, error = Queue(0.99, stats.expon(), method="simulation").mean_wait(return_error=True)
    assert abs(value - 99) < 2 * error < 30


def test_a_queue_that_is_still_filling_up():
    with pytest.warns(FitWarning, match="not reached a steady state"):
        Queue(1.005, stats.expon(), capacity=100_000, method="simulation").loss()


def test_a_burst_too_rare_to_be_simulated():
    bursts = MAP([[-0.5 - 1e-10, 1e-10], [1e-5, -2 - 1e-5]], np.diag([0.5, 2]))
    with pytest.warns(FitWarning, match="reach one of their states only once"):
        Queue(bursts, stats.expon(), method="simulation").mean_wait()


def test_a_tail_too_heavy_to_be_sampled():
    service = stats.pareto(2.2)
    with pytest.warns(FitWarning, match="longest service times"):
        value, error = Queue(0.3, service, method="simulation").mean_wait(return_error=True)
    assert abs(value - 0.3 * service.moment(2) / (2 - 0.6 * service.mean())) < 2 * error


def test_a_schedule_that_falls_behind():
    with pytest.warns(FitWarning, match="still filling up"):
        Queue(1.2, stats.expon(), stoclib.Schedule([0, 2], 20)).mean_wait()


@pytest.mark.parametrize(
    "service", [np.append(np.ones(10**6 - 1), 1e5), stats.rv_discrete(values=([1, 10**6], [1 - 1e-7, 1e-7]))()]
)
def test_one_long_time_among_a_million(service):
    square = np.mean(service**2) if isinstance(service, np.ndarray) else service.moment(2)
    with pytest.warns(FitWarning):
        value, error = Queue(0.4, service, method="simulation").mean_wait(return_error=True)
    assert abs(value - 0.2 * square / (1 - 0.4 * service.mean())) < 2 * error


def test_a_load_that_rests_on_a_heavy_tail():
    """Erlang B gives 84 servers."""
    with pytest.warns(FitWarning, match="of the mean service time comes from times too rare or too long"):
        stoclib.servers_needed(100 / 6, stats.pareto(1.2), 0, 0.8, patience=0)


def test_a_line_longer_than_the_first_table():
    found = Queue(2.0, stats.expon(), patience=stats.expon(scale=3000), method="simulation")
    with warnings.catch_warnings(action="ignore"):
        value, error = found.length_pmf(3001, return_error=True)
    assert abs(value - 1 / math.sqrt(2 * math.pi * 6000)) < 2 * error < 0.1 * value


def test_float32(device):
    exact = Queue(190, stats.expon(), 200)
    with stoclib.use_device(device, dtype="float32"), warnings.catch_warnings(action="ignore"):
        value, error = Queue(190, stats.expon(), 200, method="simulation").wait_sf([0, 0.1], return_error=True)
    assert np.all(np.abs(value - exact.wait_sf([0, 0.1])) < 2 * error)
