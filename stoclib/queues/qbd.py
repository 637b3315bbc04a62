"""Quasi-birth-death processes: Markov chains on (level, phase) whose level moves by one at a time.

The methods are in Latouche and Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic Modeling". Here no
step subtracts, so rates may span many decades: a diagonal is never stored, but summed from the ways out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..numerics import markov

_MOST_REDUCTIONS = 200  # each doubles the levels that are accounted for
_NO_WAY_BACK = 1e-40  # the chance of a step down, from which on a further one changes no digit
_NEGLIGIBLE = 1e-150  # its square would be subnormal, which is slow


class Level(NamedTuple):
    """The rates from each phase of a level to the phases of the level below, its own, and the one above."""

    down: Floats
    local: Floats  # its diagonal is ignored
    up: Floats


class Tail(NamedTuple):
    """Endless levels that are all alike. The probabilities of each are those of the one below, times R."""

    ratio: Floats  # R
    ratio_sum: Floats  # I + R + R^2 + ...
    times: Floats  # in each phase of a level, until the chain first goes below it
    shortfall: Floats  # shares (I - R), for the shares of the phases far up

    @classmethod
    def of(cls, level: Level, shares: Floats) -> "Tail":
        """Solve a tail that drifts down.

        The sum of the powers of R needs I - R, in which a long queue leaves few digits. But backward in time, R holds
        the chances of getting one level down in a chain that drifts up, and what they lack is the chance to escape.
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
    """Return rates or probabilities backward in time, if the phases have these stationary weights."""
    return np.asarray(matrix.T * weights / weights[:, None])


def probabilities(level: Callable[[int], Level], top: int, times_at_top: Floats) -> list[Floats]:
    """Return the probabilities of the phases of levels 0 to `top`, given that the chain is in those.

    Going down, each level's visits to those above become local transitions. Going up, each gives the next.
    """
    ratios = []
    times = times_at_top
    above = level(top)
    for index in reversed(range(top)):
        own = level(index)
        ratios.append(own.up @ times)
        local = own.local + ratios[-1] @ above.down
        if index:
            times = occupation(local, own.down.sum(axis=1))
        above = own

    vectors = [markov.stationary(local)]
    logs = [0.0]  # of each level's probability; the vectors sum to 1
    for ratio in reversed(ratios):
        vector = vectors[-1] @ ratio
        vectors.append(vector / vector.sum())
        logs.append(logs[-1] + math.log(vector.sum()))
    weights = np.exp(np.array(logs) - max(logs))
    weights /= weights.sum()
    return [weight * vector for weight, vector in zip(weights, vectors, strict=True)]


def _first_passage(level: Level) -> tuple[Floats, Floats]:
    """Return G, the chances of the phase in which the level below is first reached, and the chance that it never is.

    This is logarithmic reduction: watch the chain only at every second level, then at every fourth, and so on.
    """
    times = occupation(level.local, level.down.sum(axis=1) + level.up.sum(axis=1))
    down = times @ level.down
    up = times @ level.up
    returns = down.copy()
    climbs = up  # the paths that have so far only moved away
    for _ in range(_MOST_REDUCTIONS):
        twice_down = down @ down
        twice_up = up @ up
        visits = occupation(down @ up + up @ down, twice_down.sum(axis=1) + twice_up.sum(axis=1))
        down = _flushed(visits @ twice_down)
        up = _flushed(visits @ twice_up)
        returns += climbs @ down
        climbs = _flushed(climbs @ up)
        if down.max() < _NO_WAY_BACK:
            return returns, climbs.sum(axis=1)
    raise ValueError("the queue is unstable, to within rounding: its load is 1")


def _flushed(chances: Floats) -> Floats:
    chances[chances < _NEGLIGIBLE] = 0.0
    return chances
