"""The ladder heights of a random walk whose steps depend on a Markov phase: its Wiener-Hopf factorisation.

The steps are a matrix polynomial, (size, phase, next phase), from the longest step down to the longest step up. The
walk drifts down. See Grassmann and Heyman, "Equilibrium Distribution of Block-Structured Markov Chains with Repeating
Rows".
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._arrays import Floats
from . import qbd
from .costs import NoExactMethod, WorkBudget, cost

_CONVERGED = 2e-15  # a change in the probabilities of first passage that is only rounding
_ACCEPTABLE = 1e-9  # Newton's method may stall at such a change, as slow phases amplify the rounding errors
_MAX_NEWTON_STEPS = 60
_USUAL_STEPS = 5  # of Newton's method
_ROUNDS_PER_STEP = 4  # of the fixed-point iteration before each Newton step
_SLOW_MODE = 1e-3  # Newton's method corrects the modes that keep this much over the longest step down,
_MAX_CONDITION = 1e8  # unless their eigenvalues are ill-conditioned


class Ladder(NamedTuple):
    """The walk from level 0, until it next reaches that level or a lower one. Matrices are (first phase, phase)."""

    falls: Floats  # [j]: the probability of ending j levels down, from j = 0
    visits: Floats  # V, [k - 1]: the mean number of visits to level k before any to a lower level
    times: Floats  # N: the mean number of visits to level 0 before any to a lower level
    passage: Floats  # G: where the walk first is below 0, as (first phase, (level, phase)), the lowest level first


def ladder_of(steps: Floats, down: int, budget: WorkBudget) -> Ladder:
    """Factorise the walk in which `steps[down]` keeps the level.

    A fixed-point iteration finds the probabilities of first passage. Where slow phases hold it up, Newton's method
    takes over.
    """
    phases = steps.shape[1]
    up = len(steps) - down - 1
    size = down * phases
    round_cost = cost_of_a_round(down, up, phases)
    newton_cost = cost(flops=45 * size**3 + 10_000 * size**2 + 8 * up * size * phases**2, calls=300)
    budget.require(4 * round_cost)

    # The start forgets the phase. One that kept it would be close to a false solution if a slow phase drifts up.
    passage = _normalised(np.tile(steps[:down].sum(axis=1).ravel(), (phases, 1)))
    change = math.inf
    for rounds in itertools.count(1):
        budget.spend(round_cost)
        ladder = _improved(steps, passage)
        before = change
        change = _norm(ladder.passage - passage)
        passage = ladder.passage
        if change < _CONVERGED:
            return ladder
        rounds_left = math.log(change / _CONVERGED) / max(math.log(before / change), 1e-9)
        if rounds > _ROUNDS_PER_STEP:
            budget.require(min(rounds_left * round_cost, _USUAL_STEPS * newton_cost))
            if rounds_left * round_cost > _USUAL_STEPS * newton_cost:
                break

    change = math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        budget.spend(newton_cost + _ROUNDS_PER_STEP * round_cost)
        for _ in range(_ROUNDS_PER_STEP):
            start = passage
            ladder = _improved(steps, start)
            passage = ladder.passage
        correction = _newton_correction(ladder, start)
        before = change
        change = _norm(correction)
        if change < 10 * _CONVERGED or before / 1.5 < change < _ACCEPTABLE:
            return ladder
        passage = _normalised(np.maximum(start + correction, passage / 100))
    raise NoExactMethod("the exact solution did not converge: the arrival process changes its state too slowly")


def cost_of_a_round(down: float, up: float, phases: int) -> float:
    """Return the seconds of one round of the fixed-point iteration, given the longest steps."""
    return cost(flops=up * down * phases**2 * (2 * phases + 20), calls=4 * up + 100)


def _norm(matrix: Floats) -> float:
    return float(np.abs(matrix).sum(axis=1).max())


def _normalised(rows: Floats) -> Floats:
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))


def _improved(steps: Floats, passage: Floats) -> Ladder:
    """Return the ladder of a walk that takes one of its `steps`, and from a positive level goes down by `passage`."""
    phases, size = passage.shape
    down = size // phases
    reached = steps.mT.reshape(-1, phases).copy()  # as ((level, phase), first phase)
    backwards = np.ascontiguousarray(passage.T)
    for first in range(len(reached) - phases, size, -phases):
        reached[first - size : first] += backwards @ reached[first : first + phases]
    levels = reached.reshape(-1, phases, phases).mT
    leaving = reached[:size].T
    times = qbd.occupation(levels[down], leaving.sum(axis=1))
    return Ladder(levels[down::-1], levels[down + 1 :], times, times @ leaving)


def _newton_correction(ladder: Ladder, passage: Floats) -> Floats:
    """Return Newton's correction of `passage`, which the fixed-point iteration turned into `ladder`.

    The correction X solves X - sum_k N V_k X C^k = change, where C moves the passage up by one level. Each eigenvector
    of C gives a small system. For the modes that die out quickly, X is the change of the fixed-point iteration.
    """
    phases, size = passage.shape
    companion = np.eye(size, k=phases)
    companion[-phases:] = passage
    companion += 1e-15  # LAPACK would balance the tiny entries with the others, which spoils the eigenvectors
    values, left, right = linalg.eig(companion, left=True)
    is_slow = np.abs(values) ** (size // phases) > _SLOW_MODE
    is_slow &= np.abs((left.conj() * right).sum(axis=0)) * _MAX_CONDITION > 1
    is_slow[np.argmin(np.abs(values - 1))] = False  # the rows already sum to 1
    values = values[is_slow]
    right = right[:, is_slow]
    left = left[:, is_slow].conj().T

    change = ladder.passage - passage
    powers = values[:, None] ** np.arange(1, len(ladder.visits) + 1)
    feedback = ladder.times @ np.tensordot(powers, ladder.visits, 1)
    known = (change @ right).T[:, :, None]
    further = np.linalg.solve(np.eye(phases) - feedback, feedback @ known)[:, :, 0].T
    return np.asarray(change + (further @ np.linalg.solve(left @ right, left)).real)
