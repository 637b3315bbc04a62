"""Simulate a MAP's counts, and compute their predictive distribution functions. Rates are per interval."""

import math

import numpy as np

from ..._arrays import Floats, Ints
from ...hmm import simulation
from ...hmm.dwell import Rates
from ...numerics import markov
from . import power_series
from .data import Counts
from .expectation import CountsTrace
from .fourier import Inversion

# The grid's spacing in the square root of the count. The root of a Poisson count has a standard deviation of 0.5.
_ROOT_STEP = 0.125


def simulate(model: Rates, shares: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Return `size` consecutive counts, from a state drawn from `shares`.

    Only the changes of state are drawn. Between them, the arrivals that keep the state form a Poisson process.
    """
    arrivals = model.jumps[0, 0]
    moves = np.hstack([model.hidden[0], markov.off_diagonal(arrivals)])  # without an arrival, and with one
    states = len(moves)
    leaving = moves.sum(axis=1)
    expected = size * float(shares @ leaving)
    if expected > 1e8:
        raise ValueError(f"the model changes its state {expected:.3g} times over the counts, too often to simulate")
    probabilities = np.where(leaving[:, None] > 0, moves, np.eye(*moves.shape))
    outcomes = rng.choice(states, 1, p=shares)
    stays = np.empty(0)
    while stays.sum() < size:
        steps = int(1.2 * expected) + 16  # with a margin, so that one walk is usually enough
        path = simulation.walk(np.eye(states)[outcomes[-1] % states], probabilities, steps, rng)
        means = 1 / np.maximum(leaving[path[:-1] % states], np.finfo(float).eps / size)
        stays = np.append(stays, np.minimum(rng.exponential(means), size))
        outcomes = np.append(outcomes, path[1:])

    times = np.append(0.0, np.cumsum(stays))
    intensities = np.append(0.0, np.cumsum(stays * np.diag(arrivals)[outcomes[:-1] % states]))
    unchanged = rng.poisson(np.diff(np.interp(np.arange(size + 1), times, intensities)))
    with_a_change = times[(outcomes >= states) & (times < size)]
    return np.asarray(unchanged + np.bincount(with_a_change.astype(int), minlength=size))


def filtered(data: Counts, model: Rates) -> tuple[float, Floats, Floats, Floats]:
    """Return the log-likelihood, and three arrays with a column for each state.

    The first array is the filtered distribution of the state after each interval. The second and third have a row for
    each known interval. They are the probabilities of a count below the observed one, and of a count no larger than it,
    given the state at the start of the interval.
    """
    distinct, kinds = data._kinds
    matrices, log_factors = count_matrices(model, distinct)
    loglik, after = CountsTrace(data, model.initial.size, "forward").filtered(model, matrices)

    # Small counts are all on the grid. Between large ones, the probabilities are summed by the trapezoid rule.
    grid = np.unique(np.rint(np.arange(0, math.sqrt(distinct[-1]) + _ROOT_STEP, _ROOT_STEP) ** 2).astype(int))
    grid = np.append(grid[grid < distinct[-1]], distinct[-1])
    on_grid, logs_on_grid = count_matrices(model, grid)
    probabilities = on_grid.sum(axis=-1) * np.exp(logs_on_grid)[:, None]
    steps = np.diff(grid)[:, None] * (probabilities[1:] + probabilities[:-1]) / 2
    to_middles = np.cumsum(np.vstack([probabilities[0] / 2, steps]), axis=0)  # includes half the count's probability
    middles = np.column_stack([np.interp(distinct, grid, column) for column in to_middles.T])
    halves = matrices.sum(axis=-1) * np.exp(log_factors)[:, None] / 2
    known_kinds = kinds[data.known]
    return loglik, after, (middles - halves)[known_kinds], (middles + halves)[known_kinds]


def count_matrices(model: Rates, counts: Ints) -> tuple[Floats, Floats]:
    """Return the matrix of each count, and the log of the factor by which it must be multiplied."""
    arrivals = model.jumps[0, 0]
    if power_series.is_suitable(counts, len(arrivals)):
        d0 = markov.with_diagonal(model.hidden[0], arrivals.sum(axis=1))
        table = power_series.PowerSeries(d0[None], arrivals[None], counts)
        if table.is_accurate[0]:
            return table.matrices[0], np.zeros(counts.size)
    inversion = Inversion(model.hidden[0], arrivals, counts)
    return inversion.matrices, inversion.logs
