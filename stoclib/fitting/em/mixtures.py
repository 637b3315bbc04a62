"""Starting points for Erlang branches, from EM on a histogram.

EM never moves a branch across a gap in the data, and never lets two branches exchange their orders. So this search
seeds the branches far apart, first gives them free gamma shapes or shuffled orders, and then assigns each order to the
branch where it fits best. It runs on the host, on at most a few hundred bins, for many seeds at once.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics import TINY

_FREE_ITERATIONS = 10  # before the orders are assigned
_WEIGHT_FLOOR = 1e-9  # keeps every branch alive
# SciPy takes longer to load than a small fit takes to run, so small fits do without it.
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Histogram:
    """Positive values in logarithmic bins, each with its share, its mean and its mean logarithm."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        weights = weights[values > 0]
        values = values[values > 0]
        logs = np.log(values)
        width = max(np.log(2) / 4, float(np.ptp(logs)) / 160)  # 4 bins per octave, but at most about 160
        _, bins = np.unique(np.floor(logs / width), return_inverse=True)
        masses = np.bincount(bins, weights)
        self._shares = masses / masses.sum()
        self._means = np.bincount(bins, weights * values) / masses
        self._logs = np.bincount(bins, weights * logs) / masses

    def suggestions(self, orders: Sequence[int], rng: np.random.Generator, is_thorough: bool) -> Iterator[Floats]:
        """Yield local optima endlessly, each as (2, branch): the weights and the means of the branches.

        The optima of one search come best first, and are followed by the optima of a new search.
        """
        while True:
            yield from self._optima(orders, rng, 64 if is_thorough else 12)

    def _optima(self, orders: Sequence[int], rng: np.random.Generator, seeds: int) -> Floats:
        """Return the distinct optima that random seeds lead to, best first, as (optimum, 2, branch)."""
        distances = np.abs(self._seeds(seeds, len(orders), rng)[..., None] - self._logs)
        memberships: Floats = (distances == distances.min(axis=1, keepdims=True)) + _WEIGHT_FLOOR  # (seed, branch, bin)
        shuffled = rng.permuted(np.tile(orders, (seeds, 1)), axis=1)
        for iteration in range(_FREE_ITERATIONS + 8):  # the last 8 use the assigned orders
            masses = memberships * self._shares
            weights = masses.sum(axis=-1) + TINY
            means = np.maximum(masses @ self._means / weights, self._means[0])
            spreads = np.maximum(np.log(means) - masses @ self._logs / weights, 1e-9)
            if iteration < _FREE_ITERATIONS:  # log(mean) - mean(log) is about 1 / (2 shape)
                shapes = np.clip(0.5 / spreads, min(orders), max(orders))
                shapes[::2] = shuffled[::2]
            else:
                weights, means = _assign_orders(np.array(orders), weights, means, spreads)
                shapes = np.broadcast_to(orders, means.shape)
            memberships, logliks = self._memberships(weights, means, shapes)

        ranking = np.argsort(-logliks)
        is_new = -np.diff(logliks[ranking], prepend=np.inf) > 1e-5  # in log-likelihood per value
        return np.stack([weights + _WEIGHT_FLOOR, means], axis=1)[ranking[is_new]]

    def _seeds(self, count: int, branches: int, rng: np.random.Generator) -> Floats:
        """Return log-means as (seed, branch). As in k-means++, bins far from the earlier draws are more probable."""
        odds = self._shares ** rng.uniform(0.3, 1.0, (count, 1))  # exponents below 1 give rare clusters a seed
        squared_distances = np.ones(odds.shape)
        seeds = np.empty((count, branches))
        for branch in range(branches):
            chosen = np.argmax(odds * (squared_distances + TINY) / rng.exponential(size=odds.shape), axis=1)
            seeds[:, branch] = self._logs[chosen]
            squared_distances = ((seeds[:, : branch + 1, None] - self._logs) ** 2).min(axis=1)
        return seeds

    def _memberships(self, weights: Floats, means: Floats, shapes: Floats) -> tuple[Floats, Floats]:
        """The E-step. Return the posterior probabilities as (seed, branch, bin), and each seed's log-likelihood."""
        rates = shapes / means
        constants = np.log(weights) + shapes * np.log(rates) - _log_gamma(shapes)
        logs = constants[..., None] + (shapes[..., None] - 1) * self._logs - rates[..., None] * self._means
        tops = logs.max(axis=1, keepdims=True)
        densities = np.exp(logs - tops)
        totals = densities.sum(axis=1, keepdims=True)
        return densities / totals, (tops + np.log(totals))[:, 0] @ self._shares


def _assign_orders(orders: Floats, weights: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """Return each seed's weights and means, permuted to the assignment to `orders` with the highest likelihood."""
    constants = orders * np.log(orders) - orders - _log_gamma(orders)
    logliks = weights[:, None] * (constants[:, None] - orders[:, None] * spreads[:, None])  # (seed, order, branch)
    places = _best_assignments(logliks)
    return np.take_along_axis(weights, places, axis=1), np.take_along_axis(means, places, axis=1)


def _best_assignments(gains: Floats) -> Ints:
    """Solve the assignment problems `gains`, of shape (table, row, column). Return the column of each row."""
    size = gains.shape[1]
    if size > 5:  # too many permutations to try them all
        from scipy.optimize import linear_sum_assignment

        return np.array([linear_sum_assignment(table, maximize=True)[1] for table in gains])
    candidates = np.array(list(permutations(range(size))))
    return np.asarray(candidates[gains[:, np.arange(size), candidates].sum(axis=-1).argmax(axis=1)])
