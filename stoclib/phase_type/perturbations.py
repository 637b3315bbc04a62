"""Perturbed restarts: starting points near a local optimum, which EM could not reach from that optimum."""

import numpy as np
from scipy.special import gammaln

from .._arrays import Floats, Ints
from .canonical import sorted_series
from .compressed_sample import CompressedSample
from .spaces import Mixture, PhaseSpace

_FRESH_SHARE = 0.1  # the fraction of the initial vector that comes from the data, and not from the optimum


def perturbed(space: PhaseSpace, theta: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Return a randomly perturbed copy of `theta`, the parameters of a mixture or a CF1."""
    if isinstance(space, Mixture):
        return space.project(_perturbed_mixture(theta, space.orders, sample, rng))
    return space.project(_perturbed_series(theta, sample, rng))


def _perturbed_series(theta: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Move phases from one run of a CF1 to another.

    A fitted CF1 consists of runs of phases with equal rates. Each run is entered almost only at its first phase, its
    head, and no EM step changes the length of a run. Here the phases are counted from the exit. Every run that remains
    keeps the mean time from its head to the exit.
    """
    initial, rates = theta.reshape(2, -1)[:, ::-1]
    phases = rates.size
    is_head = initial > 1e-3 / phases  # a thousandth of an equal share
    is_head[-1] = True
    heads = np.flatnonzero(is_head)
    path_means = np.cumsum(1 / rates)[heads]
    masses = initial[heads] + 1e-9
    lengths = _exchanged(np.diff(heads, prepend=-1), masses, rng)

    remains = lengths > 0
    run_means = np.diff(path_means[remains], prepend=0)
    means = np.maximum((run_means / lengths[remains]).repeat(lengths[remains]), 1e-24)
    new_path_means = np.cumsum(means)
    nearest = np.abs(np.log(path_means[:, None] / new_path_means)).argmin(axis=1)
    initial = (1 - _FRESH_SHARE) * np.bincount(nearest, masses, phases) + _FRESH_SHARE * sample.shares(new_path_means)
    rates = np.exp(0.02 * rng.standard_normal(phases)) / means[::-1]
    return np.concatenate(sorted_series(initial[::-1], rates))


def _exchanged(lengths: Ints, masses: Floats, rng: np.random.Generator) -> Ints:
    """Return the runs' `lengths` after one or two random transfers of phases.

    Long runs are more likely to give phases, and runs with a large initial probability (`masses`) to receive them.
    """
    most_moved = 1 + lengths.sum() // 8
    for _ in range(rng.integers(1, 3)):
        giving = np.sqrt(lengths)
        taking = (lengths > 0) * masses**0.3  # the small exponent gives light runs a turn too
        donor = rng.choice(lengths.size, p=giving / giving.sum())
        receiver = rng.choice(lengths.size, p=taking / taking.sum())
        moved = min(lengths[donor], rng.integers(1, most_moved + 1))
        lengths[donor] -= moved
        lengths[receiver] += moved
    return lengths


def _perturbed_mixture(theta: Floats, orders: Ints, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Swap the weights and means of two branches, or move one: to where it is most needed, or to a random quantile."""
    weights = theta[: orders.size] + 1e-3  # revives a branch whose weight had vanished
    means = orders / theta[orders.size :]
    pair = rng.permutation(orders.size)[:2]
    if orders[pair[0]] != orders[pair[-1]] and rng.random() < 0.6:
        weights[pair] = weights[pair[::-1]]
        means[pair] = means[pair[::-1]]
    elif rng.random() < 0.5:
        means[pair[0]] = _most_needed_mean(weights, means, orders, orders[pair[0]], sample, rng)
        weights[pair[0]] = 0.01
    else:
        weights[pair[0]] = 0.3 / orders.size
        means[pair[0]] = sample.quantile(rng.beta(0.4, 0.4))  # favours both tails
    return np.concatenate([weights, orders / means])


def _most_needed_mean(
    weights: Floats, means: Floats, orders: Ints, order: int, sample: CompressedSample, rng: np.random.Generator
) -> float:
    """Return the place, among 32 random ones, where a new branch would raise the likelihood fastest (Lindsay)."""
    odds = sample.weights**0.3  # rare clusters get their turn
    places = rng.choice(sample.values, 32, p=odds / odds.sum())
    shapes = np.append(orders, np.full(places.size, order))[:, None]
    scaled = shapes * sample.values / np.append(means, places)[:, None]
    log_densities = shapes * np.log(scaled) - scaled - gammaln(shapes)  # (branch, value), per unit of log(value)
    of_mixture = np.logaddexp.reduce(np.log(weights)[:, None] + log_densities[: orders.size])
    ratios = np.exp(np.minimum(log_densities[orders.size :] - of_mixture, 100))
    return float(places[np.argmax(ratios @ sample.weights)])
