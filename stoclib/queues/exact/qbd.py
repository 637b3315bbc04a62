"""Quasi-birth-death processes: Markov chains on (level, phase) whose level moves by one at a time.

The methods are in Latouche and Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic Modeling". No step
here subtracts, so the rates may span many orders of magnitude: a diagonal is never stored, but is summed from the
outgoing rates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics import markov
from ...numerics.exponentials import without_tiny

_MAX_REDUCTIONS = 200  # each doubles the levels that are accounted for
_NEGLIGIBLE_STEP_DOWN = 1e-40  # once a step down is less probable than this, further reductions change no digit


class Level(NamedTuple):
    """The rates from each phase of a level to the phases of the level below, the same level, and the level above."""

    down: Floats
    local: Floats  # its diagonal is ignored
    up: Floats


class Tail(NamedTuple):
    """Infinitely many identical levels. Each level's probabilities are those of the level below, times R."""

    ratio: Floats  # R
    ratio_sum: Floats  # I + R + R^2 + ...
    times: Floats  # the mean time in each phase of a level, until the chain first goes below that level
    shortfall: Floats  # shares (I - R), where `shares` is the stationary distribution of the phase at high levels

    @classmethod
    def of(cls, level: Level, shares: Floats) -> "Tail":
        """Solve a tail with downward drift.

        The sum of the powers of R needs I - R, which loses most of its digits when the queue is long. But the time
        reversal of R holds the probabilities of first passage one level down in a chain with upward drift, and the
        deficit of each row is the probability of escape. Both can be computed without subtraction.
        """
        dual = Level(reverse(level.up, shares), reverse(level.local, shares), reverse(level.down, shares))
        returns, escapes = _first_passage(dual)
        leaving = dual.down.sum(axis=1) + dual.up @ escapes
        times = occupation(dual.local + dual.up @ returns, leaving)
        visits = occupation(returns, escapes)
        return cls(reverse(returns, shares), reverse(visits, shares), reverse(times, shares), shares * escapes)


def occupation(rates: Floats, exits: Floats) -> Floats:
    """Return the mean time in each phase until an exit."""
    return markov.occupation(rates, exits, tries_lapack=True)


def reverse(matrix: Floats, weights: Floats) -> Floats:
    """Return the time reversal of a matrix of rates or probabilities, given the phases' stationary `weights`."""
    return np.asarray(matrix.T * weights / weights[:, None])


def times_powers(rows: Floats, matrix: Floats, exponents: Ints) -> Floats:
    """Multiply each of the `rows` by `matrix` to the power of its exponent, in place."""
    while exponents.any():
        exponents, digits = np.divmod(exponents, 2)
        rows[digits > 0] = rows[digits > 0] @ matrix
        matrix = matrix @ matrix
    return rows


def probabilities(level: Callable[[int], Level], top: int, times_at_top: Floats) -> list[Floats]:
    """Return the probabilities of the phases of levels 0 to `top`, given that the chain is in one of these levels.

    This is linear level reduction. The downward pass turns each level's excursions to higher levels into local
    transitions. The upward pass computes each level's probabilities from the level below.
    """
    ratios = []
    times = times_at_top
    above = level(top)
    for index in reversed(range(top)):
        current = level(index)
        ratios.append(current.up @ times)
        local = current.local + ratios[-1] @ above.down
        if index:
            times = occupation(local, current.down.sum(axis=1))
        above = current

    vectors = [markov.stationary(local)]
    logs = [0.0]  # the log of each level's probability; the vectors sum to 1
    for ratio in reversed(ratios):
        vector = vectors[-1] @ ratio
        total = vector.sum()
        vectors.append(vector / total)
        logs.append(logs[-1] + math.log(total))
    weights = np.exp(np.array(logs) - max(logs))
    weights /= weights.sum()
    return [weight * vector for weight, vector in zip(weights, vectors, strict=True)]


def _first_passage(level: Level) -> tuple[Floats, Floats]:
    """Return G, the distribution of the phase at first passage one level down, and the probability of no passage.

    This is logarithmic reduction: observe the chain only at every second level, then at every fourth, and so on.
    """
    times = occupation(level.local, level.down.sum(axis=1) + level.up.sum(axis=1))
    down = times @ level.down
    up = times @ level.up
    returns = down.copy()
    only_up = up  # the paths that have so far only moved up
    for _ in range(_MAX_REDUCTIONS):
        twice_down = down @ down
        twice_up = up @ up
        visits = occupation(down @ up + up @ down, twice_down.sum(axis=1) + twice_up.sum(axis=1))
        down = without_tiny(visits @ twice_down)
        up = without_tiny(visits @ twice_up)
        returns += only_up @ down
        only_up = without_tiny(only_up @ up)
        if down.max() < _NEGLIGIBLE_STEP_DOWN:
            return returns, only_up.sum(axis=1)
    raise ValueError("the queue is unstable, to within rounding: its load is 1")
