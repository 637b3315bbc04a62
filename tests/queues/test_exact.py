import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng as R
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm, null_space
from scipy.special import lambertw

from stoclib import MAP, PhaseType
from stoclib.numerics.markov import stationary, with_diagonal
from stoclib.queues.arrivals import Arrivals
from stoclib.queues.exact import NoExactMethod, solve
from tests.support import ERCHMM, GENERAL

pytestmark = pytest.mark.once

BURSTY = MAP([[-0.55, 0.05], [0.1, -2.1]], [[0.5, 0], [0, 2]])  # of rate 1
H2 = PhaseType([0.9, 0.1], [[-2, 0], [0, -1 / 5.5]])  # of mean 1
STIFF = PhaseType([1 - 1e-8, 1e-8], [[-1e4, 0], [0, -1e-4]])


def solved(arrivals, service, servers=1, capacity=None, impatience=0.0, seconds=math.inf):
    return solve(Arrivals.of(arrivals), service, servers, capacity, impatience, seconds)


def at(*values):
    return np.array(values)


def exponential(mean):
    return PhaseType([1], [[-1 / mean]])


def erlang(order, mean):
    return PhaseType.hyper_erlang([1], [order], [order / mean])


def with_mean(dist, mean):
    return PhaseType(dist.initial, dist.generator * dist.mean() / mean)


def mmpp(rates, switching):
    return MAP(with_diagonal(np.array(switching, float), np.array(rates, float)), np.diag(rates))


def random_map(rng, states=2):
    d1 = rng.exponential(1, (states, states))
    return MAP(with_diagonal(rng.exponential(1, (states, states)), d1.sum(axis=1)), d1)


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
    queue = solved(servers * load, exponential(1), servers)
    times = at(0, 0.1, 3, 200) / drain
    assert_allclose(queue.mean_wait, delayed / drain, rtol=1e-9)
    assert_allclose(queue.wait_sf(times), delayed * np.exp(-drain * times), rtol=1e-9)
    assert_allclose(queue.wait_isf(at(0.5, 1e-3)), np.log(np.maximum(delayed / at(0.5, 1e-3), 1)) / drain, 1e-9)
    assert_allclose(queue.length_pmf(servers + at(0, 7)), delayed * (1 - load) * load ** at(0, 7), 1e-9)
    assert_allclose(queue.mean_length, servers * load + delayed * load / (1 - load), rtol=1e-9)
    longer = np.exp(-times) + delayed * (np.exp(-drain * times) - np.exp(-times)) / (1 - drain)
    assert_allclose(queue.response_sf(times), longer, rtol=1e-9)
    assert_allclose(queue.response_isf(longer[1:3]), times[1:3], rtol=1e-9)


@pytest.mark.parametrize(("load", "capacity"), [(0.5, 400), (1, 30), (20, 400)])
def test_mm1k(load, capacity):
    logs = np.arange(capacity + 1) * math.log(load)
    chances = np.exp(logs - np.logaddexp.reduce(logs))
    found = chances[:-1] / chances[:-1].sum()
    queue = solved(load, exponential(1), capacity=capacity)
    assert_allclose(queue.length_pmf(np.arange(capacity + 2)), np.append(chances, 0), rtol=1e-9, atol=1e-300)
    assert_allclose(queue.loss, chances[-1], rtol=1e-9)
    assert_allclose(queue.wait_sf(at(25.0)), found[1:] @ stats.gamma(np.arange(1, capacity)).sf(25), rtol=1e-9)
    assert_allclose(queue.response_sf(at(25.0)), found @ stats.gamma(np.arange(1, capacity + 1)).sf(25), rtol=1e-9)


@pytest.mark.parametrize("service", [H2, GENERAL, STIFF, PhaseType([1, 0], -np.eye(2))])
@pytest.mark.parametrize("load", [0.1, 0.99])
def test_pollaczek_khinchine(service, load):
    rate = load / service.mean()
    queue = solved(rate, service)
    assert_allclose(queue.mean_wait, rate * service.moment(2) / (2 * (1 - load)), rtol=1e-9)
    time = 3 * queue.mean_wait
    with mpmath.workdps(40):  # the wait is a geometric sum of residual service times
        generator = mpmath.matrix(service.generator.tolist())
        initial = mpmath.matrix([service.initial.tolist()])
        residual = -rate * initial * generator**-1
        ones = mpmath.ones(service.phases, 1)
        surviving = mpmath.expm((generator - generator * ones * residual) * time) * ones
    assert_allclose(queue.wait_sf(at(time)), float((residual * surviving)[0]), rtol=1e-9)
    assert_allclose(queue.response_sf(at(time)), float((initial * surviving)[0]), rtol=1e-9)


@pytest.mark.parametrize("gaps", [H2, erlang(20, 1), STIFF])
def test_gim1(gaps):
    mean = 0.8 * gaps.mean()
    with mpmath.workdps(50):
        generator = mpmath.matrix(gaps.generator.tolist())
        initial = mpmath.matrix([gaps.initial.tolist()])

        def excess(idle):  # idle = 1 - transform(idle / mean), over idle
            times = initial * (mpmath.eye(gaps.phases) * idle / mean - generator) ** -1
            return sum(times) / mean - 1

        idle = float(mpmath.findroot(excess, (1e-12, 1), solver="ridder", maxsteps=200))
    queue = solved(gaps, exponential(mean))
    assert_allclose(queue.mean_wait, mean * (1 - idle) / idle, rtol=1e-9)
    assert_allclose(queue.wait_sf(at(5 * mean / idle)), (1 - idle) * math.exp(-5), rtol=1e-9)
    assert_allclose(queue.response_sf(at(5 * mean / idle)), math.exp(-5), rtol=1e-9)


def by_enumeration(arrivals, service, servers, capacity, impatience):
    """The probability of each length, from the chain that tells every server apart."""
    states = [(0, (None,) * servers, 0)]
    rates = {}
    for state, phases, waiting in states:

        def go(rate, *to, source=(state, phases, waiting)):
            if rate > 0 and to != source:
                states.extend({to} - set(states))
                rates[source, to] = rates.get((source, to), 0) + rate

        def put(server, phase, phases=phases):
            return (*phases[:server], phase, *phases[server + 1 :])

        go(waiting * impatience, state, phases, waiting - 1)
        for new in range(len(arrivals.D0)):
            go(arrivals.D0[state, new], new, phases, waiting)
            if None not in phases:
                go(arrivals.D1[state, new], new, phases, min(waiting + 1, capacity - servers))
            for phase, chance in enumerate(service.initial if None in phases else ()):
                go(arrivals.D1[state, new] * chance, new, put(phases.index(None), phase), 0)
        for server, old in enumerate(phases):
            for phase, chance in enumerate(() if old is None else service.initial):
                go(service.generator[old, phase], state, put(server, phase), waiting)
                go(service.exits[old] * chance, state, put(server, phase if waiting else None), max(waiting - 1, 0))
    generator = np.zeros((len(states),) * 2)
    for (source, to), rate in rates.items():
        generator[states.index(source), states.index(to)] = rate
    chances = null_space(with_diagonal(generator).T)[:, 0]
    lengths = [waiting + servers - phases.count(None) for _, phases, waiting in states]
    return np.bincount(lengths, chances / chances.sum())


@given(st.integers(0, 99), st.integers(1, 3), st.integers(0, 3), st.sampled_from([0, 0.3, 5]))
def test_against_the_whole_chain(seed, servers, places, impatience):
    rng = R(seed)
    arrivals = random_map(rng)
    phases = 3 if servers < 3 else 2
    rates = with_diagonal(rng.exponential(1, (phases, phases)), rng.uniform(0.2, 2, phases))
    service = PhaseType(rng.dirichlet(np.ones(phases)), rates)
    capacity = servers + places
    queue = solved(arrivals, service, servers, capacity, impatience)
    pmf = by_enumeration(arrivals, service, servers, capacity, impatience)
    assert_allclose(queue.length_pmf(np.arange(capacity + 1)), pmf, rtol=1e-8)
    busy = pmf @ np.minimum(np.arange(capacity + 1), servers)
    assert_allclose(1 - queue.loss - queue.abandonment, busy / service.mean() * arrivals.mean(), rtol=1e-8)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("arrivals", [BURSTY, ERCHMM])
def test_an_ample_capacity_is_none(arrivals, servers):
    """The two share no step past the levels' rates."""
    service = with_mean(GENERAL, 0.4 * servers * arrivals.mean())
    limited = solved(arrivals, service, servers, 300)
    unlimited = solved(arrivals, service, servers)
    times = at(0, 0.3, 5) * service.mean()
    assert_allclose(limited.wait_sf(times), unlimited.wait_sf(times), rtol=1e-9)
    assert_allclose(limited.response_sf(times), unlimited.response_sf(times), rtol=1e-9)
    assert_allclose([limited.mean_wait, limited.mean_length], [unlimited.mean_wait, unlimited.mean_length], rtol=1e-9)
    assert_allclose(limited.length_pmf(np.arange(9)), unlimited.length_pmf(np.arange(9)), rtol=1e-9)


def test_erlang_a():
    queue = solved(20, exponential(5), 100, impatience=0.5)
    assert_allclose([1 - queue.length_pmf(np.arange(100)).sum(), queue.abandonment], [0.404021, 0.048811], atol=1e-6)
    assert queue.loss == 0


@pytest.mark.parametrize(
    ("rate", "servers", "impatience"), [(100, 100, 2.5), (0.1, 4, 1), (30, 10, 0.05), (0.9, 1, 1e-4), (5, 2, 1e3)]
)
def test_the_waits_of_erlang_a(rate, servers, impatience):
    """The wait of a customer who never gives up has a density in closed form (Baccelli and Hebuterne)."""

    def served(time):
        return rate * math.exp(-rate * math.expm1(-impatience * time) / impatience - (servers + impatience) * time)

    def integral(function, low):
        edges = low + np.append(0, np.geomspace(1e-4, 1e4, 30))
        pairs = zip(edges[:-1], edges[1:], strict=True)
        return sum(integrate.quad(function, a, b, epsabs=1e-300, epsrel=1e-11)[0] for a, b in pairs)

    at_once = 1 / erlang_b(servers - 1, rate)
    total = at_once + integral(served, 0)
    queue = solved(rate, exponential(1), servers, impatience=impatience)
    assert_allclose(queue.mean_wait, integral(lambda t: t * served(t), 0) / total, rtol=1e-9)
    time = float(queue.wait_isf(queue.wait_sf(at(0.0)) * 1e-8)[0])
    assert_allclose(queue.wait_sf(at(0, time)), at(integral(served, 0), integral(served, time)) / total, rtol=1e-9)
    shorter = integrate.quad(lambda t: served(t) * math.exp(t - time), 0, time, epsabs=0, epsrel=1e-11, limit=200)[0]
    expected = (at_once * math.exp(-time) + shorter + integral(served, time)) / total
    assert_allclose(queue.response_sf(at(time)), expected, rtol=1e-9)


def test_a_rare_burst_is_not_cut_off():
    """With patience as long as service, nobody affects anybody, and the length is that of infinitely many servers."""
    arrivals = mmpp([1, 400], [[0, 1e-9], [0.01, 0]])
    assert_allclose(solved(arrivals, exponential(1), 2, impatience=1).mean_length, 1 / arrivals.mean(), rtol=1e-11)


def simulated(gaps, services, servers, capacity=None, patiences=None):
    """Each arrival's wait: NaN if it is lost, and infinite if it gives up."""
    free = [0.0] * servers
    leaving = []
    waits = []
    patiences = np.full(len(gaps), math.inf) if patiences is None else patiences
    for now, service, patience in zip(np.cumsum(gaps).tolist(), services.tolist(), patiences.tolist(), strict=True):
        leaving = [time for time in leaving if time > now] if capacity else []
        start = max(now, min(free))
        if len(leaving) == capacity:
            waits.append(math.nan)
        elif start - now > patience:
            waits.append(math.inf)
            leaving.append(now + patience)
        else:
            waits.append(start - now)
            free[free.index(min(free))] = start + service
            leaving.append(start + service)
    return np.array(waits)


def bursty_gaps(rng, size):
    """The gaps of `BURSTY`."""
    rates = np.tile([0.5, 2], size // 30)
    stays = rng.exponential(np.tile([20, 10], size // 30))
    counts = rng.poisson(rates * stays)
    times = np.repeat(np.cumsum(stays), counts) - rng.random(counts.sum()) * np.repeat(stays, counts)
    return np.diff(np.sort(times), prepend=0)


@pytest.mark.parametrize(("capacity", "impatience"), [(None, 0.3), (7, 0.1)])
def test_impatient_customers_against_a_simulation(capacity, impatience):
    rng = R(0)
    gaps = bursty_gaps(rng, 200_000)
    services = rng.gamma(3, 1, gaps.size)
    waits = simulated(gaps, services, 3, capacity, rng.exponential(1 / impatience, gaps.size))
    is_served = np.isfinite(waits)
    queue = solved(BURSTY, erlang(3, 3), 3, capacity, impatience)
    found = [queue.loss, queue.abandonment, queue.mean_wait, *queue.wait_sf(at(2.0)), *queue.response_isf(at(0.1))]
    expected = [np.isnan(waits).mean(), np.isinf(waits).mean(), waits[is_served].mean(), (waits[is_served] > 2).mean()]
    assert_allclose(found, [*expected, np.quantile((waits + services)[is_served], 0.9)], rtol=0.03)


@pytest.mark.parametrize("load", [0.01, 0.3, 0.999])
def test_md1_has_erlangs_distribution(load):
    def survival(time):
        with mpmath.workdps(400):
            t = mpmath.mpf(time)
            terms = [
                (load * (k - t)) ** k / mpmath.factorial(k) * mpmath.exp(load * (t - k)) for k in range(int(t) + 1)
            ]
            return float(1 - (1 - mpmath.mpf(load)) * sum(terms))

    queue = solved(load, 1.0)
    times = at(0, 0.5, 0.99, 1, 1.01, 2, 3.5, 30.25, 400.5 if load > 0.9 else 8)
    assert_allclose(queue.wait_sf(times), list(map(survival, times)), rtol=1e-9)
    assert_allclose(queue.response_sf(np.append(times + 1, 0.9)), [*map(survival, times), 1], rtol=1e-9)
    assert_allclose(queue.response_isf(at(survival(3.5))), 4.5, rtol=1e-9)
    assert_allclose(queue.length_pmf(at(0, 1)), (1 - load) * at(1, math.expm1(load)), rtol=1e-9)


@pytest.mark.parametrize("servers", [1, 2, 30, 256, 1000])
@pytest.mark.parametrize("load", [0.01, 0.3, 0.9, 0.999])
def test_mdc(servers, load):
    """Pollaczek's series gives the mean wait, and the probability of not waiting."""
    if load > 0.99:  # the series is too long, but the roots of z^c = exp(c load (z - 1)) lose no digits here
        roots = -lambertw(-load * np.exp(-load + 2j * np.pi * np.arange(1, servers) / servers)) / load
        waiting = (1 / (1 - roots)).sum().real + (servers * load**2 - servers + 1) / (2 * (1 - load))
        delayed = 1 - servers * (1 - load) / np.prod(1 - roots).real
    else:
        n = np.arange(1, 100 + int(60 / servers / (load - 1 - math.log(load))))
        arriving = stats.poisson(n * servers * load)
        at_least = arriving.sf(n * servers - 1)
        waiting = (servers * load * at_least - servers * arriving.sf(n * servers)).sum()
        delayed = -math.expm1(-(at_least / n).sum())
    queue = solved(servers * load, 1.0, servers, seconds=0.2)
    assert_allclose([queue.mean_wait, *queue.wait_sf(at(0.0))], [waiting / servers / load, delayed], rtol=1e-8)


def by_truncation(arrivals, time, servers, levels):
    """The probability of each length under constant service, from Crommelin's chain with a last level."""
    states = len(arrivals.D0)
    counting = np.eye(levels, k=1)
    counting[-1, -1] = 1
    arriving = expm((np.kron(np.eye(levels), arrivals.D0) + np.kron(counting, arrivals.D1)) * time)
    rows = arriving.reshape(levels, states, -1)[np.maximum(np.arange(levels) - servers, 0)]
    return stationary(np.maximum(rows.reshape(levels * states, -1), 0)).reshape(levels, states).sum(axis=1)


@given(st.integers(0, 99), st.integers(1, 6), st.floats(0.05, 0.7))
def test_constant_service_against_the_whole_chain(seed, servers, load):
    arrivals = random_map(R(seed))
    time = load * servers * arrivals.mean()
    queue = solved(arrivals, time, servers)
    pmf = by_truncation(arrivals, time, servers, 80)
    assert_allclose(queue.length_pmf(np.arange(20)), pmf[:20], rtol=1e-8, atol=1e-14)
    assert_allclose(queue.mean_length, pmf @ np.arange(80), rtol=1e-8)


@pytest.mark.parametrize(
    ("arrivals", "time", "servers"),
    [
        (BURSTY, 2.4, 3),
        (erlang(4, 1), 10.8, 12),
        (mmpp([0.5, 2], [[0, 1e-6], [3e-6, 0]]), 1.9, 2),
        (mmpp([0.3, 1, 40], [[0, 1e-3, 1e-5], [1e-4, 0, 0], [1e-3, 1e-3, 0]]), 0.8, 1),
    ],
)
def test_constant_service_has_the_mean_of_its_distribution(arrivals, time, servers):
    queue = solved(arrivals, time, servers, seconds=3)
    last = float(queue.wait_isf(at(1e-14))[0])
    kinks = time * np.arange(40)
    edges = np.append(kinks, np.geomspace(40 * time, max(last, 41 * time), 40))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    radii = np.diff(edges)[:, None] / 2
    chances = queue.wait_sf((edges[:-1, None] + radii * (nodes + 1)).ravel())
    assert_allclose(chances @ (radii * weights).ravel(), queue.mean_wait, rtol=1e-7)


@pytest.mark.parametrize("switching", [1e-2, 1e-6])
def test_constant_service_in_slow_regimes(switching):
    """The transform of the backlog of MMPP/D/1 has one root with a positive real part, which gives the idle times."""
    rates = [0.25, 2]
    with mpmath.workdps(60):
        a = mpmath.mpf(switching)
        b = 3 * a
        idle = 1 - (b * rates[0] + a * rates[1]) / (a + b)

        def matrix(s):
            first, second = (s + rate * mpmath.expm1(-s) for rate in rates)
            return mpmath.matrix([[first - a, a], [b, second - b]])

        root = mpmath.findroot(lambda s: mpmath.det(matrix(s)), (0.5, 3), solver="anderson")
        empty = matrix(root)[1, :]
        empty *= idle / sum(empty)

        def of_the_wait(s):
            return (s * empty * matrix(s) ** -1 * mpmath.matrix(rates))[0] / (1 - idle)

        mean = float((1 - of_the_wait(mpmath.mpf(1e-20))) / 1e-20)
        far = mpmath.invertlaplace(lambda s: (1 - of_the_wait(s)) / s, 20 * mean, method="dehoog")
    queue = solved(mmpp(rates, [[0, switching], [3 * switching, 0]]), 1.0, seconds=3)
    assert_allclose([queue.mean_wait, *queue.wait_sf(at(20 * mean))], [mean, float(far)], rtol=1e-8)


def test_constant_service_against_a_simulation():
    gaps = bursty_gaps(R(0), 400_000)
    waits = simulated(gaps, np.full(gaps.size, 2.4), 4)
    queue = solved(BURSTY, 2.4, 4)
    expected = [(waits > time).mean() for time in (0, 1, 3)]
    assert_allclose([queue.mean_wait, *queue.wait_sf(at(0.0, 1, 3))], [waits.mean(), *expected], rtol=0.04)


@pytest.mark.parametrize(
    ("service", "median"),
    [
        (exponential(1), math.log(2)),
        (1.0, 1),
        (stats.pareto(1.5, scale=1 / 3), 2 ** (2 / 3) / 3),
        (stats.binom(4, 0.25), 1),
        (at(2.5, 0, 0.5), 0.5),
    ],
)
@pytest.mark.parametrize(("offered", "servers"), [(0.01, 5), (4, 5), (300, 5), (9000, 10_000)])
def test_erlang_b_knows_only_the_mean(service, median, offered, servers):
    queue = solved(offered, service, servers, servers, impatience=1)
    loss = erlang_b(servers, offered)
    assert_allclose([queue.loss, queue.mean_length], [loss, offered * (1 - loss)], rtol=1e-9)
    assert (queue.mean_wait, *queue.wait_sf(at(0.0)), *queue.wait_isf(at(1e-9))) == (0, 0, 0)
    assert_allclose(queue.response_isf(at(0.5)), median, rtol=1e-9)
    assert queue.response_sf(at(median * 0.99)) > 0.5 > queue.response_sf(at(median * 1.01))


@pytest.mark.parametrize(
    ("order", "load", "capacity"), [(1, 0.2, 60), (3, 0.7, None), (2, 30, 150), (4, 0.9, 1), (2, 1, 2)]
)
@pytest.mark.parametrize("arrivals", [BURSTY, erlang(3, 1), random_map(R(1), 3)])
def test_one_server_agrees_with_the_phases(arrivals, order, load, capacity):
    mean = load * arrivals.mean()
    general = solved(arrivals, stats.gamma(order, scale=mean / order), 1, capacity)
    phases = solved(arrivals, erlang(order, mean), 1, capacity)
    for measure in ("loss", "mean_wait", "mean_length"):
        assert_allclose(getattr(general, measure), getattr(phases, measure), rtol=1e-8)
    if capacity:
        lengths = np.arange(capacity + 2)
        assert_allclose(general.length_pmf(lengths), phases.length_pmf(lengths), rtol=1e-8, atol=1e-300)
    assert not general.is_complete
    with pytest.raises(NoExactMethod):
        general.wait_isf(at(0.5))


@pytest.mark.parametrize(
    "service",
    [
        stats.pareto(2.5),
        stats.lognorm(1.5, scale=1e-6),
        stats.lognorm(0.001),
        stats.weibull_min(0.5),
        stats.gamma(0.1),
        stats.uniform(0.9, 0.2),
        stats.triang(0.3),
        stats.binom(4, 0.5),
        stats.geom(0.01, loc=0.5),
        stats.rv_discrete(values=([0.5, 4], [0.9, 0.1]))(loc=1),
        R(0).lognormal(0, 1, 3000),
    ],
)
def test_one_server_with_poisson_arrivals_in_two_states(service):
    """The mean wait is Pollaczek and Khinchine's, and one waiting place gives a loss in closed form."""
    mean = service.mean()
    rate = 0.7 / mean
    arrivals = mmpp([rate, rate], [[0, rate], [rate / 3, 0]])
    expected = rate * (service.var() + mean**2) / 0.6
    assert_allclose([solved(rate, service).mean_wait, solved(arrivals, service).mean_wait], expected, rtol=1e-9)
    if isinstance(service, np.ndarray):
        quiet = np.exp(-rate * service).mean()
    elif hasattr(service, "pmf"):
        times = np.arange(0, 5000, 0.5)
        quiet = service.pmf(times) @ np.exp(-rate * times)
    else:
        quiet = integrate.quad(lambda p: math.exp(-rate * service.ppf(p)), 0, 1, epsrel=1e-10, epsabs=0)[0]
    assert_allclose(solved(arrivals, service, 1, 2).loss, 1 - 1 / (quiet + 0.7), rtol=1e-8)


@pytest.mark.parametrize(("shape", "capacity"), [(1.2, 40), (2.5, 40), (9, 100), (math.inf, 40)])
def test_the_loss_of_mg1k(shape, capacity):
    """Pareto or constant service. The lengths at departures follow from the balance equations, in high precision."""
    with mpmath.workdps(120):
        x = mpmath.mpf(0.1)  # the rate, times the shortest service
        if shape == math.inf:
            load = x
            counts = [mpmath.exp(-x) * x**k / mpmath.factorial(k) for k in range(capacity)]
        else:
            a = mpmath.mpf(shape)
            load = x * a / (a - 1)
            counts = [a * x**a * mpmath.gammainc(k - a, x) / mpmath.factorial(k) for k in range(capacity)]
        left = [mpmath.mpf(1)]
        for n in range(capacity - 1):
            inflow = counts[n] + sum(left[j] * counts[n - j + 1] for j in range(1, n + 1))
            left.append((left[n] - inflow) / counts[0])
        loss = float(1 - 1 / (1 / sum(left) + load))
    queue = solved(0.1, 1.0 if shape == math.inf else stats.pareto(shape), 1, capacity, seconds=3)
    assert_allclose(queue.loss, loss, rtol=1e-8)


@pytest.mark.parametrize("service", [stats.pareto(2.5, scale=0.4), stats.lognorm(1, scale=0.4), at(0.1, 0.1, 2)])
def test_one_server_has_the_mean_wait_of_an_ample_capacity(service):
    """The Pareto tail needs an extrapolation: its truncation shortens the mean wait by a series in 1 / sqrt(K)."""
    capacities = at(300, 450, 700)
    waits = [solved(BURSTY, service, 1, capacity).mean_wait for capacity in capacities]
    is_pareto = getattr(service, "args", None) == (2.5,)
    limit = np.linalg.solve(capacities[:, None] ** -at(0, 0.5, 1.5), waits)[0] if is_pareto else waits[-1]
    assert_allclose(solved(BURSTY, service).mean_wait, limit, rtol=1e-4 if is_pareto else 1e-7)


def test_a_state_in_which_an_arrival_during_a_service_is_certain():
    arrivals = PhaseType([0.5, 0.5], np.diag([-2000, -0.3]))
    assert_allclose(solved(arrivals, 0.5, 1, 60).mean_wait, solved(arrivals, 0.5).mean_wait, rtol=1e-9)


def test_an_infinite_variance_has_no_exact_method():
    with pytest.raises(NoExactMethod, match="no finite variance"):
        solved(0.1, stats.pareto(1.5))


@pytest.mark.parametrize(
    "arguments",
    [
        (0.5, H2),
        (BURSTY, H2, 2, 2),
        (BURSTY, H2, 2, 3),
        (BURSTY, H2, 1, 90, 0.1),
        (0.5, 1.0),
        (1, 1.0, 900),
        (1, H2, 200),
        (1, 1.0, 2, 2),
    ],
)
def test_the_edges(arguments):
    queue = solved(*arguments)
    for measure in (queue.wait_sf, queue.response_sf, queue.wait_isf, queue.response_isf):
        assert measure(np.empty(0)).shape == (0,)
    assert queue.length_pmf(np.empty(0, int)).shape == (0,)
    assert (*queue.wait_sf(at(1e300)), *queue.response_sf(at(1e300)), *queue.length_pmf(at(1 << 62))) == (0, 0, 0)
    assert_allclose([queue.length_pmf(np.arange(500)).sum(), *queue.response_sf(at(0.0))], 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, GENERAL, 500), "above the limit"),
        ((1, H2, 1, 10**7), "above the limit"),
        ((2, H2, 1, None, 1e-9), "above the limit"),
        ((BURSTY, H2, 300, None, 0, 0.2), "would take"),
        ((1, 1.0, 2, None, 0.5), "give up"),
        ((1, 1.0, 2, 5), "several servers"),
        ((1, stats.lognorm(0.5), 2), "several servers"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(NoExactMethod, match=message):
        solved(*arguments)
