import math
import pickle
import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose
from scipy import optimize, stats

import stoclib
from stoclib import BMAP, MAP, Counts, PhaseType, Queue, Schedule, replay
from stoclib.numerics.markov import with_diagonal
from tests.queues.test_exact import by_enumeration
from tests.support import ERCHMM, GENERAL

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::stoclib.FitWarning")]

BURSTY = MAP([[-0.55, 0.05], [0.1, -2.1]], [[0.5, 0], [0, 2]])  # of rate 1
H2 = PhaseType([0.9, 0.1], [[-2, 0], [0, -1 / 5.5]])  # of mean 1


def exponential(mean):
    return PhaseType([1], [[-1 / mean]])


def with_mean(dist, mean):
    return PhaseType(dist.initial, dist.generator * dist.mean() / mean)


def erlang_b(servers, offered):
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = offered * blocked / (count + offered * blocked)
    return blocked


@pytest.mark.parametrize(("servers", "load"), [(1, 0.01), (1, 0.9999), (3, 0.7), (50, 0.2), (2000, 0.99)])
def test_mmc(servers, load):
    blocked = erlang_b(servers, servers * load)
    delayed = blocked / (1 - load * (1 - blocked))
    drain = servers * (1 - load)
    queue = Queue(servers * load, stats.expon(), servers)
    times = np.array([0, 0.1, 3, 200]) / drain
    assert (queue.load, queue.loss()) == (pytest.approx(load), 0)
    assert_allclose(queue.mean_wait(), delayed / drain, rtol=1e-9)
    assert_allclose(queue.wait_sf(times), delayed * np.exp(-drain * times), rtol=1e-9)
    assert_allclose(queue.wait_ppf([0.5, 0.999]), np.log(np.maximum(delayed / np.array([0.5, 1e-3]), 1)) / drain, 1e-9)
    assert_allclose(queue.length_pmf(servers + np.array([0, 7])), delayed * (1 - load) * load ** np.array([0, 7]), 1e-9)
    assert_allclose(queue.mean_length(), servers * load + delayed * load / (1 - load), rtol=1e-9)


@pytest.mark.parametrize(
    "service", [exponential(1), H2, with_mean(GENERAL, 1), 1.0, stats.lognorm(1, scale=math.exp(-0.5))]
)
@pytest.mark.parametrize("offered", [0.01, 4, 300])
def test_erlang_b_knows_only_the_mean(service, offered):
    queue = Queue(offered, service, 5, 5)
    assert_allclose(queue.loss(), erlang_b(5, offered), rtol=1e-9)
    assert (queue.mean_wait(), queue.wait_sf(0), queue.wait_ppf(1)) == (0, 0, 0)


@pytest.mark.parametrize(("load", "capacity"), [(0.5, 400), (1, 30), (20, 400)])
def test_mm1k(load, capacity):
    logs = np.arange(capacity + 1) * math.log(load)
    chances = np.exp(logs - np.logaddexp.reduce(logs))
    queue = Queue(load, exponential(1), capacity=capacity)
    assert_allclose(queue.length_pmf(np.arange(-1, capacity + 2)), np.pad(chances, 1), rtol=1e-9, atol=1e-300)
    assert_allclose(queue.loss(), chances[-1], rtol=1e-9)
    expected = chances[1:-1] @ stats.gamma(np.arange(1, capacity)).sf(25) / chances[:-1].sum()
    assert_allclose(queue.wait_sf(25), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "service", [H2, GENERAL, PhaseType([1 - 1e-8, 1e-8], [[-1e4, 0], [0, -1e-4]]), PhaseType([1, 0], -np.eye(2))]
)
@pytest.mark.parametrize("load", [0.1, 0.99])
def test_pollaczek_khinchine(service, load):
    rate = load / service.mean()
    queue = Queue(rate, service)
    assert_allclose(queue.mean_wait(), rate * service.moment(2) / (2 * (1 - load)), rtol=1e-9)
    with mpmath.workdps(40):  # the wait is a geometric sum of residual service times
        generator = mpmath.matrix(service.generator.tolist())
        residual = -rate * mpmath.matrix([service.initial.tolist()]) * generator**-1
        ones = mpmath.ones(service.phases, 1)
        time = 3 * queue.mean_wait()
        expected = residual * mpmath.expm((generator - generator * ones * residual) * time) * ones
    assert_allclose(queue.wait_sf(time), float(expected[0]), rtol=1e-9)


@pytest.mark.parametrize(
    "gaps", [H2, PhaseType.hyper_erlang([1], [20], [20]), PhaseType([1 - 1e-8, 1e-8], [[-1e4, 0], [0, -1e-4]])]
)
def test_gim1(gaps):
    mean = 0.8 * gaps.mean()
    with mpmath.workdps(50):
        generator, initial = mpmath.matrix(gaps.generator.tolist()), mpmath.matrix([gaps.initial.tolist()])

        def excess(idle):  # idle = 1 - transform(idle / mean), over idle
            times = initial * (mpmath.eye(gaps.phases) * idle / mean - generator) ** -1
            return sum(times) / mean - 1

        idle = float(mpmath.findroot(excess, (1e-12, 1), solver="ridder", maxsteps=200))
    queue = Queue(gaps, exponential(mean))
    assert_allclose(queue.mean_wait(), mean * (1 - idle) / idle, rtol=1e-9)
    assert_allclose(queue.wait_sf(5 * mean / idle), (1 - idle) * math.exp(-5), rtol=1e-9)


def test_rates_over_eight_decades():
    """The levels of an MMPP/M/1 queue are a sum of two geometric terms, whose ratios solve a quartic."""
    with mpmath.workdps(60):
        a, b, slow, fast = map(mpmath.mpf, (1e-8, 3e-8, 0.25, 2))
        rate = (b * slow + a * fast) / (a + b)

        def diagonal(z, arrival_rate, leaving):
            return arrival_rate - (arrival_rate + leaving + 1) * z + z**2

        quartic = mpmath.taylor(lambda z: diagonal(z, slow, a) * diagonal(z, fast, b) - a * b * z**2, 0, 4)
        companion = mpmath.matrix([[-term / quartic[4] for term in quartic[3::-1]], *mpmath.eye(4).tolist()[:3]])
        ratios = sorted(z.real for z in mpmath.eig(companion, right=False))[:2]
        vectors = mpmath.matrix([[b * z for z in ratios], [-diagonal(z, slow, a) for z in ratios]])
        weights = mpmath.lu_solve(vectors, mpmath.matrix([b, a]) / (a + b))
        tails = [weights[k] * sum(vectors[:, k]) for k in range(2)]
        expected = sum(tail * z**2 / (1 - z) for tail, z in zip(tails, ratios, strict=True)) / rate
        far = sum(tail * z**2 * mpmath.exp((z - 1) * 1e8) for tail, z in zip(tails, ratios, strict=True)) / rate
    arrivals = MAP(with_diagonal(np.array([[0, 1e-8], [3e-8, 0]]), np.array([0.25, 2])), np.diag([0.25, 2]))
    queue = Queue(arrivals, exponential(1))
    assert_allclose([queue.mean_wait(), queue.wait_sf(1e8)], [float(expected), float(far)], rtol=1e-9)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(0, 3))
def test_against_the_whole_chain(seed, servers, places):
    rng = R(seed)
    d1 = rng.exponential(1, (2, 2))
    arrivals = MAP(with_diagonal(rng.exponential(1, (2, 2)), d1.sum(axis=1)), d1)
    service = PhaseType(rng.dirichlet([1, 1]), with_diagonal(rng.exponential(1, (2, 2)), rng.uniform(0.2, 2, 2)))
    capacity = servers + places
    found = Queue(arrivals, service, servers, capacity).length_pmf(np.arange(capacity + 1))
    assert_allclose(found, by_enumeration(arrivals, service, servers, capacity, 0), rtol=1e-8)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("arrivals", [BURSTY, ERCHMM])
def test_an_ample_capacity_is_none(arrivals, servers):
    """The two share no step past the levels' rates."""
    service = with_mean(GENERAL, 0.4 * servers * arrivals.mean())
    limited, unlimited = Queue(arrivals, service, servers, 300), Queue(arrivals, service, servers)
    times = np.array([0, 0.3, 5]) * service.mean()
    assert_allclose(limited.wait_sf(times), unlimited.wait_sf(times), rtol=1e-9)
    assert_allclose(limited.mean_wait(), unlimited.mean_wait(), rtol=1e-9)
    assert_allclose(limited.length_pmf(range(9)), unlimited.length_pmf(range(9)), rtol=1e-9)


@pytest.mark.parametrize(
    ("service", "servers", "capacity"),
    [
        (with_mean(H2, 2), 3, None),
        (with_mean(H2, 2.5), 2, 12),
        (0.6, 1, None),
        (2.4, 4, None),
        (0.9, 1, 10),
        (stats.lognorm(0.8, scale=0.9), 2, None),
    ],
)
def test_against_a_replay(service, servers, capacity):
    gaps = BURSTY.rvs(4_000_000, rng=0)
    waits = replay(gaps, service, servers=servers, capacity=capacity, rng=1)
    admitted = waits[~np.isnan(waits)]
    queue = Queue(BURSTY, service, servers, capacity)
    with warnings.catch_warnings(action="ignore"):
        found = [queue.loss(), queue.mean_wait(), queue.wait_sf(1), queue.wait_ppf(0.9)]
    assert_allclose(
        found, [np.isnan(waits).mean(), admitted.mean(), (admitted > 1).mean(), np.quantile(admitted, 0.9)], 0.03
    )


def test_the_lengths_with_constant_service_at_several_servers():
    arrive = np.cumsum(BURSTY.rvs(2_000_000, rng=0))
    leave = arrive + replay(np.diff(arrive, prepend=0), 1.5, servers=3) + 1.5
    moments = R(0).uniform(0, arrive[-1], 1_000_000)
    lengths = np.searchsorted(arrive, moments) - np.searchsorted(leave, moments)
    queue = Queue(BURSTY, 1.5, 3)
    assert_allclose(queue.length_pmf(range(8)), np.bincount(lengths)[:8] / lengths.size, rtol=0.03)
    assert_allclose(queue.mean_length(), lengths.mean(), rtol=0.02)


@pytest.mark.parametrize("load", [0.3, 0.9])
def test_md1_has_erlangs_distribution(load):
    def survival(t):
        return 1 - (1 - load) * sum(
            (load * (k - t)) ** k / math.factorial(k) * math.exp(load * (t - k)) for k in range(int(t) + 1)
        )

    queue = Queue(load, 1)
    times = [0, 0.5, 0.99, 1, 1.01, 2, 3.5]
    assert_allclose(queue.wait_sf(times), list(map(survival, times)), rtol=0.01)
    assert_allclose(queue.wait_ppf(0.9), optimize.brentq(lambda t: survival(t) - 0.1, 0, 12), rtol=0.01)


@pytest.mark.parametrize(
    "service",
    [
        stats.lognorm(math.sqrt(math.log(5)), scale=1e-6),
        stats.lognorm(0.2),
        stats.weibull_min(0.5),
        stats.uniform(0.9, 0.2),
        stats.pareto(2.5),
        stats.expon(1, 1),
        stats.gamma(3),
        stats.binom(4, 0.5),
    ],
)
def test_scipy_distributions_keep_the_mean_wait(service):
    rate = 0.7 / service.mean()
    assert_allclose(Queue(rate, service).mean_wait(), rate * service.moment(2) / 0.6, rtol=0.003)


def test_a_scipy_distribution_keeps_the_tail():
    """Gamma(1/2) service has a transform in closed form, which is inverted here."""

    def transform(s):
        return (1 - 0.4 * s / (s - 0.6 + 0.6 / mpmath.sqrt(1 + 2 * s))) / s

    times = [0.1, 1, 10, 30]
    expected = [float(mpmath.invertlaplace(transform, time)) for time in times]
    assert_allclose(Queue(0.6, stats.gamma(0.5, scale=2)).wait_sf(times), expected, rtol=1e-4)


@pytest.mark.parametrize("load", [0.1, 0.9])
def test_the_renewal_equation_against_other_exact_methods(load):
    times = np.array([0, 1e-9, 0.3, 1, 2.5, 6])
    assert_allclose(Queue(load, stats.weibull_min(1)).wait_sf(times), load * np.exp((load - 1) * times), rtol=1e-4)
    # Customers who need no time leave the others' waits alone, and find what they find.
    pooled, constant = Queue(2 * load, [0.0, 1.0]), Queue(load, 1.0)
    assert_allclose(pooled.wait_sf(times), constant.wait_sf(times), rtol=1e-4)
    assert_allclose(pooled.wait_ppf(0.99), constant.wait_ppf(0.99), rtol=1e-4)


def test_the_edges():
    queue = Queue(0.5, exponential(1))
    assert_allclose(queue.wait_sf([[-1, math.inf], [math.nan, 1e300]]), [[1, 0], [math.nan, 0]])
    assert_allclose(queue.wait_ppf([0, 0.4, math.nan, 1]), [0, 0, math.nan, math.inf])
    assert queue.wait_sf([]).shape == queue.wait_ppf([]).shape == queue.length_pmf([]).shape == (0,)
    assert queue.length_pmf(10**15) == 0
    assert Queue(2, 1.5, 2, 5).wait_ppf(1) == 3
    assert pickle.loads(pickle.dumps(queue)).mean_wait() == queue.mean_wait()


def test_a_state_that_is_left_for_good_does_not_count():
    arrivals = MAP([[-9, 1], [0, -0.5]], [[8, 0], [0, 0.5]], [1, 0])
    assert_allclose(Queue(arrivals, exponential(1)).mean_wait(), 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2.5, 1, 2), "unstable: its load is 1.25.*at least 3 servers"),
        ((1, exponential(1)), "unstable: its load is 1,"),
        ((4.1, stats.expon(scale=30), 123), "unstable: its load is 1,.*at least 124 servers"),
        ((BMAP([[[-1]], [[0.5]], [[0.5]]]), 1), "its load is 1.5"),
        ((np.ones(100), 2), "its load is 2"),
        ((1.3, 1, Schedule([0, 2], 5)), "its load is 1.3"),
        ((MAP(-np.diag([1, 2]), np.diag([1, 2])), 0.1), "no single steady state"),
        (("busy", 0.1), "real numbers"),
        ((None, 0.1), "must be a Poisson rate"),
        (([], 0.1), "empty"),
        (([0, 0], 0.1), "positive, finite time"),
        (([1, -1], 0.1), r"arrivals\[1\]"),
        ((Counts([0, 0], 1), 0.1), "hold no arrival"),
        ((Counts([10**9] * 2, 1), 1e-10), "above the limit"),
        (([1, 2], [1, 2, 3]), "one time for each of the 2"),
        ((0, 1), "positive"),
        ((1, 0), "positive"),
        ((1, []), "no time to draw"),
        ((1, [0.1, math.nan]), r"service\[1\]"),
        ((0.1, stats.pareto(0.9)), "finite mean"),
        ((1, 0.5, [1, 2]), "Schedule"),
        ((1, 0.5, 1, 10**7), "above the limit"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Queue(*arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"patience": -1}, "non-negative"),
        ({"patience": [1, math.nan]}, r"patience\[1\]"),
        ({"method": "fast"}, "method must be one of"),
        ({"rng": "seed"}, "rng must be"),
        ({"method": "exact", "patience": 3}, "no exact method: it needs exponential patience"),
        ({"method": "exact", "servers": 500}, "no exact method.*above the limit"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        Queue(0.1, GENERAL, **keywords)


@pytest.mark.parametrize(
    ("queue", "question", "expected"),
    [
        (Queue(100, 1.0, 110), Queue.mean_wait, 0.0135),
        (Queue(243.2, 1.0, 256), Queue.mean_wait, 0.01345),
        (Queue(20, 1.0, 30), lambda queue: queue.wait_ppf(0.99), 0.067),
    ],
)
def test_constant_service_at_many_servers(queue, question, expected):
    assert (queue.method, question(queue)) == ("exact", pytest.approx(expected, rel=0.01))


def test_erlang_a():
    """The birth-death chain's weights are a product."""
    lengths = np.arange(1, 600)
    weights = np.append(1, np.cumprod(20 / (np.minimum(lengths, 100) / 5 + np.maximum(lengths - 100, 0) / 2)))
    shares = weights / weights.sum()
    queue = Queue(20, stats.expon(scale=5), 100, patience=stats.expon(scale=2))
    assert queue.method == "exact"
    assert_allclose([1 - queue.service_level(0), queue.abandonment()], [0.404021, 0.048811], atol=1e-6)
    assert_allclose(queue.mean_length(return_error=True), [shares[1:] @ lengths, 0], rtol=1e-9)
    assert_allclose(queue.service_level([-1, math.inf]), [0, 1 - queue.abandonment()], rtol=1e-9)


def test_a_queue_is_drawn():
    figure = stoclib.plot(Queue(BURSTY, exponential(0.6)), BURSTY.rvs(2000, rng=0))
    assert [axes.get_title() for axes in figure.axes] == ["Wait", "Length"]
