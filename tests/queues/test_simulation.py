"""Simulated queues against closed forms and exact solutions."""

import math
import pickle

import numpy as np
import pytest
from numpy.random import default_rng as R
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stoclib
from stoclib import BMAP, MAP, Counts, FitWarning, PhaseType, Queue, Schedule, replay
from stoclib.fitting.messages import InfiniteValue
from stoclib.queues.demand import Demand
from stoclib.queues.simulated.pipeline import Pipeline
from stoclib.queues.simulated.tallies import BusyTally, LateTally, LengthTally, WaitTally
from stoclib.queues.station import Station
from tests.queues.test_queue import BURSTY, H2, with_mean
from tests.support import ERCHMM

pytestmark = pytest.mark.filterwarnings("error::stoclib.FitWarning")


def assert_within_the_error(pair, expected):
    value, error = pair
    assert np.all(np.abs(value - expected) <= 2 * error)
    assert np.all((error > 0) & (error <= 0.01 * value))


@pytest.mark.parametrize(
    ("arrivals", "service", "servers", "capacity", "patience"),
    [
        (0.6, stats.expon(), 1, None, None),
        (BURSTY, with_mean(H2, 3), 3, 8, stats.expon(scale=4)),
        (ERCHMM, stats.gamma(2, scale=ERCHMM.mean()), 2, None, stats.expon(scale=ERCHMM.mean())),
        (stats.gamma(3, scale=1 / 3), 1.7, 2, None, None),
    ],
)
def test_every_measure_against_the_exact_one(arrivals, service, servers, capacity, patience):
    exact, simulated = (
        Queue(arrivals, service, servers, capacity, patience=patience, method=method)
        for method in ("exact", "simulation")
    )
    assert (exact.method, simulated.method) == ("exact", "simulation")
    typical = exact.mean_response()
    questions = {"mean_wait": (), "mean_response": (), "mean_length": (), "length_pmf": ([1, 2],)}
    questions |= dict.fromkeys(["wait_sf", "service_level"], ([0, typical / 7],)) | {"response_sf": (typical,)}
    questions |= dict.fromkeys(["wait_ppf", "response_ppf"], ([0.9, 0.95],))
    questions |= {"loss": ()} if capacity else {}
    questions |= {"abandonment": ()} if patience else {}
    for name, arguments in questions.items():
        found = getattr(simulated, name)(*arguments, return_error=True)
        assert_within_the_error(found, getattr(exact, name)(*arguments))


@pytest.mark.parametrize(
    "service", [stats.lognorm(0.8), stats.uniform(0.9, 0.2), stats.binom(4, 0.5), np.array([0.0, 0.2, 3.0])]
)
def test_pollaczek_khinchine(service):
    mean, square = (service.mean(), np.mean(service**2) if isinstance(service, np.ndarray) else service.moment(2))
    found = Queue(0.6 / mean, service, method="simulation").mean_wait(return_error=True)
    assert_within_the_error(found, 0.6 / mean * square / 0.8)


@pytest.mark.parametrize("capacity", [None, 3])
def test_one_server_simulates_what_it_cannot_solve(capacity):
    """SciPy's Weibull of shape 1 is exponential, but is not recognised as such."""
    queue, exact = (Queue(0.5, service, 1, capacity) for service in (stats.weibull_min(1), stats.expon()))
    assert queue.method == "simulation"
    assert queue.mean_wait() == pytest.approx(exact.mean_wait(), rel=1e-6)
    for name, argument in ("wait_ppf", 0.9), ("response_ppf", 0.9), ("response_sf", 1), ("length_pmf", 1):
        assert_within_the_error(getattr(queue, name)(argument, return_error=True), getattr(exact, name)(argument))


def test_batches():
    """The first of a pair waits as in M/D/1 with a service of 2, and the second 1 more."""
    queue = Queue(BMAP([[[-0.25]], [[0]], [[0.25]]]), 1.0)
    assert_within_the_error(queue.mean_wait(return_error=True), 1.5)
    at_most_1 = (0.5 * math.exp(0.25) + 0.5) / 2  # a quarter wait exactly 1
    assert_within_the_error(queue.service_level(1.0, return_error=True), at_most_1)


def test_many_equal_times_are_told_from_their_neighbours():
    """Nobody waits, and the responses are the pool's three values."""
    queue = Queue(BURSTY, [0.3, 0.7, 1.1], servers=60)
    assert_within_the_error(queue.response_sf([0.6999, 0.7], return_error=True), [2 / 3, 1 / 3])
    assert_within_the_error(queue.response_ppf(0.5, return_error=True), 0.7)


def test_the_quantiles_of_a_pool_whose_values_are_neighbours():
    """Nobody waits, and each bin of the histogram holds one of the pool's values."""
    pool = 1 + (np.arange(101) + 0.1) / 128
    shares = [0.3, 0.5, 0.7]
    found = Queue(BURSTY, pool, servers=60).response_ppf(shares, return_error=True)
    assert_within_the_error(found, np.quantile(pool, shares, method="inverted_cdf"))


def test_a_fixed_patience():
    """In M/M/1 with a deadline d, the density of the work found is proportional to exp(-(1 - load) x) up to d."""
    load, deadline = 0.8, 2.0
    beyond = load * math.exp(-(1 - load) * deadline)
    queue = Queue(load, stats.expon(), patience=deadline)
    assert_within_the_error(queue.abandonment(return_error=True), (1 - load) * beyond / (1 - load * beyond))
    assert (queue.wait_sf(deadline), queue.wait_ppf(1)) == (0, deadline)


def test_a_schedule_of_a_model():
    """Service is instant, so an arrival waits only for the end of the closed quarter."""
    queue = Queue(1.0, 1e-9, Schedule([1, 0, 2, 2], 8))
    assert_within_the_error(queue.mean_wait(return_error=True), 1.0)
    assert_within_the_error(queue.service_level(4, return_error=True), 7 / 8)


@pytest.mark.parametrize(("rate", "servers", "patience"), [(1200, 1000, 10), (2, 1, 1e4)])
def test_an_overloaded_queue_first_fills_up(rate, servers, patience):
    """The servers are never idle, so the rest give up."""
    queue = Queue(rate, stats.expon(), servers, patience=patience)
    assert_within_the_error(queue.abandonment(return_error=True), 1 - servers / rate)


def test_overtime_makes_a_schedule_stable():
    """The servers are off duty half of the time, but never for long enough to matter."""
    queue = Queue(1, 10.0, Schedule([0, 12], 0.1))
    assert queue.mean_wait() == pytest.approx(Queue(1, 10.0, 12).mean_wait(), rel=0.06)


def test_a_trace_with_its_own_times_is_its_replay():
    gaps, services, patiences = R(0).exponential([[1], [3], [2]], (3, 5000))
    waits = replay(gaps, services, servers=3, capacity=6, patience=patiences)
    served = np.isfinite(waits)
    queue = Queue(gaps, services, 3, 6, patience=patiences)
    assert queue.mean_wait(return_error=True) == (pytest.approx(waits[served].mean()), 0)
    assert_allclose([queue.loss(), queue.abandonment()], [np.isnan(waits).mean(), np.isinf(waits).mean()])
    assert_allclose(queue.service_level(0.5), (waits <= 0.5).mean())
    assert_allclose(queue.response_ppf([0.5, 1]), np.quantile((waits + services)[served], [0.5, 1]))
    assert Queue([1, 1, 2], 1.25).length_pmf([0, 1, 2]).tolist() == [1.5 / 4, 2.25 / 4, 0.25 / 4]


@pytest.mark.parametrize("trace", [np.array([5.0, 0.0]), Counts([0, 2], 1e-9)])
def test_each_replay_of_a_short_trace_starts_empty(trace):
    """The second of two customers waits for the first."""
    assert_within_the_error(Queue(trace, stats.expon(), capacity=5).mean_wait(return_error=True), 0.5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_tallies_are_those_of_a_replay(dtype, device, profile, small_buffers):
    gaps, services, patiences = R(1).integers(0, [[4], [12], [9]], (3, 701)).astype(float)
    schedule = Schedule([4, 0, 6], 16)
    waits = replay(gaps, services, servers=schedule, capacity=9, patience=patiences)
    served = np.isfinite(waits)
    arrivals = np.cumsum(gaps)
    departures = arrivals + np.where(served, waits + services, np.where(np.isinf(waits), patiences, 0))
    moments = np.arange(arrivals[-1])[:, None] + 0.5
    periods = (arrivals // 16 % 3).astype(int)

    busy = BusyTally(3, 16)

    def three_replays(tally):
        pipeline = Pipeline(Demand(gaps, services, patiences, 0), Station.of(schedule, 9), tally, runs=2)
        return (pipeline.advance(1000) + pipeline.advance(3 * 701 - 1000))[1] / 3

    with stoclib.use_device(device, dtype=dtype, profile=profile):
        totals, late, stays, work = map(three_replays, (WaitTally(1.0), LateTally(2, 3, 16), LengthTally(16), busy))
    worked = np.concatenate(
        [np.arange(end - time, end) for end, time in zip(departures[served], services[served], strict=True)]
    )
    assert_allclose(16 * busy.busy_periods(work[None]), np.bincount((worked // 16 % 3).astype(int)), rtol=1e-5)
    assert_array_equal(totals[[WaitTally.LOST, WaitTally.GAVE_UP]], [np.isnan(waits).sum(), np.isinf(waits).sum()])
    assert_array_equal(totals[-3:], [waits[served].sum(), services[served].sum(), patiences[np.isinf(waits)].sum()])
    assert_array_equal(late.reshape(3, 2).T, [np.bincount(periods), np.bincount(periods, ~(waits <= 2))])
    assert_array_equal(stays, np.bincount(((arrivals < moments) & (moments < departures)).sum(axis=1), minlength=16))


@pytest.mark.parametrize("arrivals", [0.9, BMAP([[[-0.6]], [[0.3]], [[0.3]]]), Counts([3, 0, 9, 1] * 9, 4)])
def test_the_customers_do_not_depend_on_the_blocks(arrivals):
    def tally(*blocks):
        pipeline = Pipeline(Demand(arrivals, H2, [1, 2, 5], 0), Station.of(1, None), LateTally(0.5), runs=3)
        return sum(map(pipeline.advance, blocks))

    assert_array_equal(tally(1, 2, 3, 994), tally(1000))
    assert len(np.unique(tally(1000), axis=0)) == 3


def test_an_answer_depends_only_on_the_seed():
    first, second, other = (Queue(BURSTY, stats.lognorm(0.5), 2, patience=3, rng=seed) for seed in (0, 0, R(1)))
    second.wait_ppf(0.99)
    assert first.mean_wait() == second.mean_wait() != other.mean_wait()
    assert pickle.loads(pickle.dumps(other)).mean_wait() == other.mean_wait()


def test_what_is_never_seen_is_not_called_impossible():
    with pytest.warns(FitWarning, match="is 0, or up to .*did not happen to any of"):
        value, error = Queue(1.0, stats.lognorm(0.5), 40).wait_sf(0, return_error=True)
    assert value == 0 < error < 1e-4


def test_an_infinite_mean_wait():
    with pytest.raises(InfiniteValue, match="infinite"):
        Queue(0.1, stats.pareto(1.5)).mean_wait()
    assert_within_the_error(Queue(0.1, stats.pareto(1.9)).wait_sf(0, return_error=True), 0.19 / 0.9)


def test_nobody_is_served():
    for service in 1.0, stats.expon():
        queue = Queue([1, 1], service, Schedule([0, 1], 100), patience=5)
        with pytest.raises(ValueError, match="no customer is ever served"):
            queue.mean_wait()
        assert queue.abandonment() == 1


def test_times_beyond_the_devices_type(device):
    with stoclib.use_device(device, dtype="float32"), pytest.raises(ValueError, match="another unit"):
        Queue(1e-33, 1e33, patience=1e33).mean_wait()


def test_time_stamps_given_as_gaps():
    with pytest.warns(FitWarning, match="np.diff"):
        Queue(np.cumsum(R(0).exponential(1, 100)), 0.5)


def test_a_stiff_process_is_refused():
    flickering = MAP([[-1e7 - 1, 1e7], [1e7, -1e7 - 2]], np.diag([1, 2]))
    with pytest.raises(ValueError, match="change their state too often"):
        Queue(flickering, 0.5, patience=1).mean_wait()


def test_erlang_gaps_and_constant_service_with_a_capacity():
    assert Queue(PhaseType.hyper_erlang([1], [4], [4]), 14.4, 12, 15).mean_wait() == pytest.approx(2.42, rel=0.01)
