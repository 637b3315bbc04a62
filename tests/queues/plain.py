"""Random queues, and a plain simulation of them that shares no code with the library.

With numba installed, the loops are compiled.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import stoclib

try:
    from numba import njit
except ImportError:

    def njit(function):
        return function


@njit
def waits_of(gaps, services, patiences, levels, step, capacity):
    """Each arrival's wait, event by event: NaN if it is lost, and infinity if it gives up."""
    count = gaps.size
    arrivals = np.cumsum(gaps)
    waits = np.full(count, np.inf)
    departures = [np.inf]
    deadlines = [(np.inf, 0)]  # of those in line, and of some who have since been served
    arrived = head = in_line = steps = 0
    while head < count:
        next_arrival = arrivals[arrived] if arrived < count else np.inf
        now = min(next_arrival, departures[0], (steps + 1) * step)
        while deadlines[0][0] < now:
            in_line -= np.isinf(waits[heapq.heappop(deadlines)[1]])
        if now == (steps + 1) * step:
            steps += 1
        elif now == departures[0]:
            heapq.heappop(departures)
        else:
            if len(departures) - 1 + in_line >= capacity:
                waits[arrived] = np.nan
            else:
                in_line += 1
                if capacity < count and patiences[arrived] < np.inf:
                    heapq.heappush(deadlines, (now + patiences[arrived], arrived))
            arrived += 1
        while head < arrived and len(departures) - 1 < levels[steps % levels.size]:
            if not np.isnan(waits[head]) and now <= arrivals[head] + patiences[head]:
                waits[head] = now - arrivals[head]
                in_line -= 1
                heapq.heappush(departures, now + services[head])
            head += 1
    return waits


@njit
def markov_gaps(cumulative, leaving, state, count, rng):
    """`cumulative` is (state, batch size and next state)."""
    gaps = np.zeros(count)
    done = 0
    while done < count:
        gaps[done] += rng.standard_exponential() / leaving[state]
        batch, state = divmod(np.searchsorted(cumulative[state], rng.random()), leaving.size)
        done += batch
    return gaps


class Times(NamedTuple):
    """What stoclib is given, and a function that draws `count` such times."""

    name: str
    given: Any
    draw: Any


def of_scipy(name, distribution, given=None):
    return Times(name, given or distribution, lambda count, rng: distribution.rvs(count, random_state=rng))


def random_times(rng, mean, paired):
    """Service or patience times. Beside a trace of `paired` gaps, an array has a time for each."""
    kind = rng.choice(["constant", "exponential", "Erlang", "hyperexponential", "log-normal", "uniform", "array"])
    if kind == "constant":
        return Times(kind, mean, lambda count, rng: np.full(count, mean))
    if kind == "exponential":
        return of_scipy(kind, stats.expon(scale=mean))
    if kind == "Erlang":
        return of_scipy(kind, stats.gamma(3, scale=mean / 3), stoclib.PhaseType.hyper_erlang([1], [3], [3 / mean]))
    if kind == "hyperexponential":
        means = mean * np.array([0.5, 3.0])
        given = stoclib.PhaseType([0.8, 0.2], np.diag(-1 / means))
        return Times(kind, given, lambda count, rng: rng.exponential(rng.choice(means, count, p=[0.8, 0.2])))
    if kind == "log-normal":
        sigma = rng.uniform(0.3, 1.3)
        return of_scipy(kind, stats.lognorm(sigma, scale=mean * math.exp(-(sigma**2) / 2)))
    if kind == "uniform":
        return of_scipy(kind, stats.uniform(0.5 * mean, mean))
    values = rng.weibull(0.8, paired or 211)
    values *= mean / values.mean()
    if paired:
        return Times("paired", values, lambda count, rng: values)
    return Times("pool", values, lambda count, rng: rng.choice(values, count))


def of_matrices(name, matrices, build):
    """A Markov arrival process of rate 1."""
    jumps = np.concatenate(list(matrices), axis=1)
    leaving = jumps.sum(axis=1)
    generator = matrices.sum(axis=0) - np.diag(leaving)
    shares = np.linalg.solve(generator.T + 1, np.ones(leaving.size))
    rate = shares @ (np.arange(len(matrices)) @ matrices.sum(axis=2))
    given = build([(matrices[0] - np.diag(leaving)) / rate, *matrices[1:] / rate])
    cumulative = np.cumsum(jumps, axis=1) / leaving[:, None] * (1 + 1e-15)
    return Times(name, given, lambda count, rng: markov_gaps(cumulative, leaving / rate, 0, count, rng))


def random_arrivals(rng):
    """Arrivals of rate 1, and their number if they are a trace."""
    kind = rng.choice(["Poisson", "renewal", "MMPP", "ER-CHMM", "BMAP", "gaps", "counts"])
    switching = (1 - np.eye(2)) * 10 ** rng.uniform(-2.5, 0) * rng.uniform(0.5, 2, (2, 1))
    if kind == "Poisson":
        return of_scipy(kind, stats.expon(), 1.0), 0
    if kind == "renewal":
        order = int(rng.integers(2, 6))
        return of_scipy(
            kind, stats.gamma(order, scale=1 / order), stoclib.PhaseType.hyper_erlang([1], [order], [order])
        ), 0
    if kind == "MMPP":
        matrices = np.array([switching, np.diag([1, rng.uniform(1.2, 4)])])
        return of_matrices(kind, matrices, lambda both: stoclib.MAP(*both)), 0
    if kind == "BMAP":
        matrices = np.array([switching, *(np.diag(rng.uniform(0, 1, 2)) / size for size in range(1, 5))])
        return of_matrices(kind, matrices, stoclib.BMAP), 0
    if kind == "ER-CHMM":
        stay, orders, rates = rng.uniform(0.5, 0.95), np.array([1, 3]), np.array([2.0, 2.0])
        given = stoclib.ERCHMM(orders, rates, [[stay, 1 - stay], [1 - stay, stay]])

        def draw(count, rng):
            branches = np.cumsum(rng.random(count) > stay) % 2
            return rng.gamma(orders[branches], 1 / rates[branches])

        return Times(kind, given, draw), 0
    intervals, width = int(10 ** rng.uniform(2.3, 3.5)), 100.0
    counts = rng.poisson(width * rng.gamma(30, 1 / 30, intervals))
    width = counts.mean()

    def spread(count, rng):
        return np.diff(np.sort(np.arange(intervals).repeat(counts) + rng.random(count)), prepend=0) * width

    if kind == "counts":
        return Times(kind, stoclib.Counts(counts, width), spread), counts.sum()
    gaps = spread(counts.sum(), rng)
    gaps /= gaps.mean()
    return Times(kind, gaps, lambda count, rng: gaps), counts.sum()


class Case:
    """A random queue of 1 to 500 servers, at a load of 0.3 to 0.97."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 1])
        self.arrivals, self.trace_size = random_arrivals(rng)
        paired = self.trace_size * (self.arrivals.name == "gaps")
        self.servers = round(500 ** rng.random())
        self.load = rng.uniform(0.3, 0.97)
        mean = self.load * self.servers
        self.service = random_times(rng, mean, paired)
        self.patience = Times("none", None, lambda count, rng: np.full(count, np.inf))
        if rng.random() < 0.5:
            self.patience = random_times(rng, mean * 10 ** rng.uniform(-1.3, 0.5), paired)
        self.capacity = (
            self.servers + int(rng.integers(0, 3 + 4 * math.sqrt(self.servers))) if rng.random() < 0.4 else None
        )
        self.wait = mean / self.servers * rng.uniform(0, 3)

    def __str__(self):
        return (
            f"{self.arrivals.name}/{self.service.name}/{self.servers}/{self.capacity} "
            f"+ {self.patience.name} at {self.load:.2f}"
        )

    def queue(self, **keywords):
        given = self.arrivals.given, self.service.given, self.servers, self.capacity
        return stoclib.Queue(*given, patience=self.patience.given, **keywords)

    def questions(self):
        """The name of each of the queue's methods, and its arguments."""
        without_arguments = ("mean_wait", "loss", "abandonment", "mean_response", "mean_length")
        at_a_time = {"wait_sf": (self.wait,), "service_level": (self.wait,)}
        return {**dict.fromkeys(without_arguments, ()), **at_a_time, "wait_ppf": (0.9,), "response_ppf": (0.95,)}

    def truths(self, arrivals, runs=20):
        """Each measure and its standard error, from about so many `arrivals` in independent runs."""
        rng = np.random.default_rng(2)
        count = self.trace_size or arrivals // runs
        rows = []
        served = []
        for _ in range(max(runs, min(arrivals // count, 400))):
            gaps, services, patiences = (each.draw(count, rng) for each in (self.arrivals, self.service, self.patience))
            waits = waits_of(gaps, services, patiences, np.array([self.servers]), np.inf, self.capacity or count)
            kept = slice(0 if self.trace_size else count // 10, None)
            waits, services, patiences = waits[kept], services[kept], patiences[kept]
            is_served = np.isfinite(waits)
            served.append(np.array([waits, waits + services])[:, is_served])
            rows.append(self._means(waits, *served[-1], patiences))

        groups = [np.hstack(served[first::runs]) for first in range(runs)]
        quantiles = [[np.quantile(waits, 0.9), np.quantile(responses, 0.95)] for waits, responses in groups]
        is_the_same_each_time = all(np.array_equal(each, served[0]) for each in served)
        waits, responses = served[0] if is_the_same_each_time else np.hstack(groups)
        values = [*np.mean(rows, axis=0), np.quantile(waits, 0.9), np.quantile(responses, 0.95)]
        errors = np.array([*stats.sem(rows), *stats.sem(quantiles)])

        # A few clusters of events do not show their own spread. Such a measure gets the error of 30 events.
        observed = len(rows) * count
        is_rare = np.array([(waits > 0).mean(), *values[1:3], 1, 1, values[5], 1 - values[6], 1, 1]) * observed < 100
        one_event = np.array([self.load, 1, 1, 0, 0, 1, 1, 0, 0]) / observed  # a rare wait is about one departure long
        errors = np.maximum(errors, 30 * one_event * is_rare)
        return dict(zip(self.questions(), zip(values, errors, strict=True), strict=True))

    def _means(self, waits, served, responses, patiences):
        return [
            served.mean(),
            np.isnan(waits).mean(),
            np.isinf(waits).mean(),
            responses.mean(),
            (responses.sum() + patiences[np.isinf(waits)].sum()) / waits.size,  # the arrival rate is 1
            (served > self.wait).mean(),
            (served <= self.wait).sum() / waits.size,
        ]
