"""Starts near a local optimum, but beyond the reach of EM from there."""

import numpy as np

from .._arrays import Floats, Ints
from .canonical import sorted_series
from .compressed_sample import CompressedSample
from .spaces import Mixture, PhaseSpace

_ENTERED = 1e-3  # of an even share: a phase with more is the head of a run
_LEAST_MASS = 1e-9
_MOST_MOVES = 2
_PHASES_PER_MOVED_ONE = 8
_TAKING_EXPONENT = 0.3  # of a run's mass, in its odds of getting phases: light runs get their turn too
_SHORTEST_MEAN = 1e-24
_FRESH_SHARE = 0.1  # of the initial vector, which comes from the data and not from the optimum
_JITTER = 0.02

_LEAST_WEIGHT = 1e-3  # revives a branch that had died
_CHANCE_OF_SWAPPING = 0.6
_NEW_SHARE = 0.3  # of an even share
_TOWARDS_THE_ENDS = 0.4  # both parameters of the beta law of a new branch's level


def perturbed(space: PhaseSpace, theta: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Return a randomly perturbed copy of a mixture or a CF1."""
    if isinstance(space, Mixture):
        return space.project(_perturbed_mixture(theta, space.orders, sample, rng))
    return space.project(_perturbed_series(theta, sample, rng))


def _perturbed_series(theta: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Move phases from one run to another.

    A fitted CF1 is runs of equal rates, entered at their heads, and no EM step changes how many phases a run has.
    Here the phases are counted from the exit.
    """
    initial, rates = theta.reshape(2, -1)[:, ::-1]
    phases = rates.size
    is_head = initial > _ENTERED / phases
    is_head[-1] = True
    heads = np.flatnonzero(is_head)
    path_means = np.cumsum(1 / rates)[heads]
    masses = initial[heads] + _LEAST_MASS
    lengths = _exchanged(np.diff(heads, prepend=-1), masses, rng)

    # Each run that is left keeps the mean of the path from its head.
    is_left = lengths > 0
    run_means = np.diff(path_means[is_left], prepend=0)
    means = np.maximum((run_means / lengths[is_left]).repeat(lengths[is_left]), _SHORTEST_MEAN)
    new_path_means = np.cumsum(means)
    nearest = np.abs(np.log(path_means[:, None] / new_path_means)).argmin(axis=1)
    initial = (1 - _FRESH_SHARE) * np.bincount(nearest, masses, phases) + _FRESH_SHARE * sample.shares(new_path_means)
    rates = np.exp(_JITTER * rng.standard_normal(phases)) / means[::-1]
    return np.concatenate(sorted_series(initial[::-1], rates))


def _exchanged(lengths: Ints, masses: Floats, rng: np.random.Generator) -> Ints:
    """Long runs are likelier to give phases, and heavy ones to take them."""
    most_moved = 1 + lengths.sum() // _PHASES_PER_MOVED_ONE
    for _ in range(rng.integers(1, _MOST_MOVES + 1)):
        giving = np.sqrt(lengths)
        taking = (lengths > 0) * masses**_TAKING_EXPONENT
        donor = rng.choice(lengths.size, p=giving / giving.sum())
        taker = rng.choice(lengths.size, p=taking / taking.sum())
        moved = min(lengths[donor], rng.integers(1, most_moved + 1))
        lengths[donor] -= moved
        lengths[taker] += moved
    return lengths


def _perturbed_mixture(theta: Floats, orders: Ints, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Let two branches change places, or send one somewhere new."""
    weights = theta[: orders.size] + _LEAST_WEIGHT
    means = orders / theta[orders.size :]
    pair = rng.permutation(orders.size)[:2]
    if orders[pair[0]] != orders[pair[-1]] and rng.random() < _CHANCE_OF_SWAPPING:
        weights[pair] = weights[pair[::-1]]
        means[pair] = means[pair[::-1]]
    else:
        weights[pair[0]] = _NEW_SHARE / orders.size
        means[pair[0]] = sample.quantile(rng.beta(_TOWARDS_THE_ENDS, _TOWARDS_THE_ENDS))
    return np.concatenate([weights, orders / means])
