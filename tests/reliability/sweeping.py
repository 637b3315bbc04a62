"""Random regenerative processes, and a plain simulation that shares no code with the library."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from stoclib import FitWarning, RegenerativeProcess

SAME_TIME = 1e-9  # constant delays that end this close together are tied
NOISE = 3.0  # the standard errors that are allowed for the plain simulation


class Paths:
    """Many paths of a process from its first state, with the rules for clocks written out anew."""

    def __init__(self, process, count):
        self.rng = np.random.default_rng(0)
        index = {state: i for i, state in enumerate(process.states)}
        clocks = [(stats.expon(scale=1 / rate), {a: b}) for a, b, rate in process.exponential] + list(process.general)
        self.dists = [dist for dist, _ in clocks]
        self.is_delay = np.array([isinstance(dist, float) for dist in self.dists])
        self.chances = np.zeros((len(clocks), len(index), len(index)))
        for k, (_, moves) in enumerate(clocks):
            for source, targets in moves.items():
                for target, chance in (targets if isinstance(targets, dict) else {targets: 1}).items():
                    self.chances[k, index[source], index[target]] = chance
        sets = [*range(len(process.exponential)), *(set(moves) for _, moves in process.general)]
        self.together = np.array([[a == b for b in sets] for a in sets])
        self.state = np.zeros(count, int)
        self.now = np.zeros(count)
        self.left = np.full((len(clocks), count), np.inf)
        self.priority = np.zeros(self.left.shape)

    def run(self, until, stop=-1):
        """Continue to a time, or to the state `stop`. Return the time that each path spent in each state."""
        spent = np.zeros((self.state.size, self.chances.shape[1]))
        paths = np.flatnonzero(self.state != stop)
        while paths.size:
            state, now = self.state[paths], self.now[paths]
            left = self._started(paths)
            is_tied = self.is_delay[:, None] & (left <= left.min(axis=0) + SAME_TIME)
            fired = left.argmin(axis=0)
            fired = np.where(self.is_delay[fired], (is_tied * self.priority[:, paths]).argmax(axis=0), fired)
            wait = left.min(axis=0)
            fires = now + wait <= until + SAME_TIME
            wait = np.where(fires, wait, np.maximum(until - now, 0))
            left = np.where(is_tied & fires & self.is_delay[fired], 0.0, left - wait)
            left[self.together[fired].T & fires] = np.inf
            targets = (self.chances[fired, state].cumsum(axis=1) < self.rng.random((paths.size, 1))).sum(axis=1)
            spent[paths, state] += wait
            self.left[:, paths], self.now[paths], self.state[paths] = left, now + wait, np.where(fires, targets, state)
            paths = paths[fires & (targets != stop)]
        return spent

    def _started(self, paths):
        runs = self.chances.any(axis=2)[:, self.state[paths]]
        left = np.where(runs, self.left[:, paths], np.inf)
        for k, dist in enumerate(self.dists):
            new = np.flatnonzero(runs[k] & (left[k] == np.inf))
            if self.is_delay[k]:
                left[k, new], self.priority[k, paths[new]] = dist, 1 + self.rng.random(new.size)
            elif new.size:
                left[k, new] = dist.rvs(new.size, random_state=self.rng)
        return left


def simulated(process, times, count):
    """The share of paths in each state at each time, and its noise."""
    paths, shares = Paths(process, count), []
    for time in times:
        paths.run(time)
        shares.append(np.bincount(paths.state, minlength=len(process.states)) / count)
    shares = np.array(shares)
    return shares, NOISE * (np.sqrt(shares * (1 - shares) / count) + 2 / count)


def simulated_long_run(process, count=1000, horizon=600.0):
    paths = Paths(process, count)
    paths.run(horizon / 4)
    first, second = paths.run(horizon * 5 / 8), paths.run(horizon)
    shares = (first + second) / (horizon * 3 / 4)
    drift = np.abs((second - first).mean(axis=0)) / (horizon * 3 / 4)
    return shares.mean(axis=0), NOISE * shares.std(axis=0) / np.sqrt(count) + drift + 1 / horizon / np.sqrt(count)


def simulated_mean_time(process, state, count=20_000, horizon=3000.0):
    paths = Paths(process, count)
    times = paths.run(horizon, stop=process.states.index(state)).sum(axis=1)
    is_cut_short = (paths.state != process.states.index(state)).any()
    return times.mean(), np.inf if is_cut_short else NOISE * times.std() / np.sqrt(count) + SAME_TIME


def random_distribution(rng):
    """A constant, narrow, ordinary or wide distribution, whose mean is about 1."""
    mean = rng.choice([0.5, 1.0, 1.001, 2.0]) if rng.random() < 0.5 else rng.uniform(0.5, 2)
    narrow, shape, wide = 10 ** rng.uniform(-2.3, -1), rng.uniform(1, 4), 10 ** rng.uniform(-1.5, -0.3)
    choices = [
        *[float(mean)] * 3,
        stats.lognorm(narrow, scale=mean),
        stats.uniform(mean * (1 - narrow), 2 * mean * narrow),
        stats.weibull_min(shape, scale=mean),
        stats.gamma(wide, scale=mean / wide),
        stats.lognorm(1 + wide, scale=mean / 2),
        stats.pareto(1.5 + shape, scale=mean * 0.7),
    ]
    return choices[rng.integers(len(choices))]


def random_process(rng):
    """Two to four states on a cycle, with one to three general transitions. At most two run in any state."""
    size = int(rng.integers(2, 5))
    general, running, on_the_cycle = [], np.zeros(size, int), set()
    for _ in range(rng.integers(1, 4)):
        moves = {}
        for state in rng.permutation(np.flatnonzero(running < 2))[: rng.integers(1, 4)].tolist():
            following, other = (state + 1) % size, int(rng.integers(size))
            moves[state] = following if other == following or rng.random() < 0.7 else {following: 0.6, other: 0.4}
            running[state] += 1
            on_the_cycle.add(state)
        if moves:
            general.append((random_distribution(rng), moves))
    sources = [state for state in range(size) if state not in on_the_cycle or rng.random() < 0.3]
    return RegenerativeProcess([(a, (a + 1) % size, 10 ** rng.uniform(-1.3, 0.3)) for a in sources], general)


class Verdict(NamedTuple):
    question: str
    is_covered: bool  # every true value is within twice the stated error
    is_silently_wrong: bool  # some value is off by over 1%, with no warning
    has_warned: bool


def judge(seed, count=30_000):
    """Ask one random process one question, and compare the answer with the plain simulation."""
    rng = np.random.default_rng(seed)
    process = random_process(rng)
    question = ("transient", "transient", "steady_state", "mean_time_to")[seed % 4]
    with warnings.catch_warnings(record=True, action="always") as caught:
        if question == "transient":
            times = [rng.uniform(0.2, 4), rng.uniform(10, 60)]
            found, error = process.transient(times, return_error=True)
            true, noise = simulated(process, times, count)
        elif question == "steady_state":
            found, error = process.steady_state(return_error=True)
            true, noise = simulated_long_run(process)
        else:
            found, error = process.mean_time_to(process.states[-1], return_error=True)
            true, noise = simulated_mean_time(process, process.states[-1])
    has_warned = any(issubclass(warning.category, FitWarning) for warning in caught)
    off = np.abs(found - true) - noise if np.all(noise < np.inf) else 0.0
    is_wrong = bool(np.any(off > 0.01 * true))
    return Verdict(question, bool(np.all(off <= 2 * error)), is_wrong and not has_warned, has_warned)
