"""Starts for Erlang branches, from EM on a histogram.

EM never moves a branch across a gap in the data, and never lets two branches exchange their orders. So this search
seeds the branches far apart, gives them free gamma shapes or shuffled orders at first, and then deals out the orders
where they fit best. It runs on the host, on at most a few hundred bins, for many seeds at once.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints

_BINS_PER_OCTAVE = 4
_MOST_BINS = 160
_FEW_SEEDS = 12
_MANY_SEEDS = 64
_FREE_ITERATIONS = 10
_DEALT_ITERATIONS = 8
_WEIGHT_EXPONENTS = (0.3, 1.0)  # of a bin, in its odds of being a seed: with less than 1, rare clusters get theirs
_SAME = 1e-5  # in log-likelihood per value
_TINY = 1e-300
_LEAST_SPREAD = 1e-9
_LEAST_WEIGHT = 1e-9
# SciPy takes longer to load than a small fit takes to run, so small fits do without it.
_FEW_BRANCHES = 5
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Branches(NamedTuple):
    """The weight and the mean of each branch."""

    weights: Floats
    means: Floats


class Histogram:
    """Positive values in logarithmic bins, each with its share, its mean and its mean logarithm."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        weights = weights[values > 0]
        values = values[values > 0]
        logs = np.log(values)
        width = max(np.log(2) / _BINS_PER_OCTAVE, float(np.ptp(logs)) / _MOST_BINS)
        _, bins = np.unique(np.floor(logs / width), return_inverse=True)
        masses = np.bincount(bins, weights)
        self._shares = masses / masses.sum()
        self._means = np.bincount(bins, weights * values) / masses
        self._logs = np.bincount(bins, weights * logs) / masses

    def suggestions(self, orders: Sequence[int], rng: np.random.Generator, is_thorough: bool) -> Iterator[Branches]:
        """Yield optima without end: the best of one search first, then its others, and then those of the next."""
        while True:
            yield from self._optima(orders, rng, _MANY_SEEDS if is_thorough else _FEW_SEEDS)

    def _optima(self, orders: Sequence[int], rng: np.random.Generator, seeds: int) -> list[Branches]:
        """Return the distinct optima that random seeds lead to, best first."""
        distances = np.abs(self._seeds(seeds, len(orders), rng)[..., None] - self._logs)
        memberships: Floats = (distances == distances.min(axis=1, keepdims=True)) + _LEAST_WEIGHT  # (seed, branch, bin)
        shuffled = rng.permuted(np.tile(orders, (seeds, 1)), axis=1)
        for iteration in range(_FREE_ITERATIONS + _DEALT_ITERATIONS):
            masses = memberships * self._shares
            weights = masses.sum(axis=-1) + _TINY
            means = np.maximum(masses @ self._means / weights, self._means[0])
            spreads = np.maximum(np.log(means) - masses @ self._logs / weights, _LEAST_SPREAD)
            if iteration < _FREE_ITERATIONS:  # log(mean) - mean(log) is about 1 / (2 shape)
                shapes = np.clip(0.5 / spreads, min(orders), max(orders))
                shapes[::2] = shuffled[::2]
            else:
                weights, means = _dealt(np.array(orders), weights, means, spreads)
                shapes = np.broadcast_to(orders, means.shape)
            memberships, logliks = self._memberships(weights, means, shapes)

        ranking = np.argsort(-logliks)
        is_new = -np.diff(logliks[ranking], prepend=np.inf) > _SAME
        return [Branches(weights[seed] + _LEAST_WEIGHT, means[seed]) for seed in ranking[is_new]]

    def _seeds(self, count: int, branches: int, rng: np.random.Generator) -> Floats:
        """Each next seed is likelier the farther it is from those before, as in k-means++. Returns (seed, branch)."""
        odds = self._shares ** rng.uniform(*_WEIGHT_EXPONENTS, (count, 1))
        squared_distances = np.ones(odds.shape)
        seeds = np.empty((count, branches))
        for branch in range(branches):
            chosen = np.argmax(odds * (squared_distances + _TINY) / rng.exponential(size=odds.shape), axis=1)
            seeds[:, branch] = self._logs[chosen]
            squared_distances = ((seeds[:, : branch + 1, None] - self._logs) ** 2).min(axis=1)
        return seeds

    def _memberships(self, weights: Floats, means: Floats, shapes: Floats) -> tuple[Floats, Floats]:
        """The E-step, and each seed's log-likelihood."""
        rates = shapes / means
        constants = np.log(weights) + shapes * np.log(rates) - _log_gamma(shapes)
        logs = constants[..., None] + (shapes[..., None] - 1) * self._logs - rates[..., None] * self._means
        tops = logs.max(axis=1, keepdims=True)
        densities = np.exp(logs - tops)
        totals = densities.sum(axis=1, keepdims=True)
        return densities / totals, (tops + np.log(totals))[:, 0] @ self._shares


def _dealt(orders: Floats, weights: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """Rearrange each seed's branches so that together they are likeliest with `orders`."""
    of_order = orders * np.log(orders) - orders - _log_gamma(orders)
    logliks = weights[:, None] * (of_order[:, None] - orders[:, None] * spreads[:, None])  # (seed, order, branch)
    places = _best_assignments(logliks)
    return np.take_along_axis(weights, places, axis=1), np.take_along_axis(means, places, axis=1)


def _best_assignments(gains: Floats) -> Ints:
    """Return the column for each row of (table, row, column), so that each table's gains add up to the most."""
    size = gains.shape[1]
    if size > _FEW_BRANCHES:
        from scipy.optimize import linear_sum_assignment

        return np.array([linear_sum_assignment(table, maximize=True)[1] for table in gains])
    candidates = np.array(list(permutations(range(size))))
    return np.asarray(candidates[gains[:, np.arange(size), candidates].sum(axis=-1).argmax(axis=1)])
