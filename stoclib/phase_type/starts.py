"""Starting points for EM that are adapted to the data.

`turn` is the number of a start within its structure. The first few starts follow a plan, and later ones are random.
"""

import numpy as np

from .._arrays import Floats
from .compressed_sample import CompressedSample
from .spaces import General, Mixture, PhaseSpace, Scale, Series

_PLANNED_SPREADS = (0.0, 1.0, 0.5, 0.25, 0.75, 1.25)  # of the phases' means: 0 for equal, 1 for as wide as the data
_OUTLIER_RATIO = 30  # of an outlier to the largest time that the other phases cover
_TURNS_PER_PLAIN_ONE = 3  # even with an outlier, every third start has no phase for it


def space_of(structure: str, shape: int | tuple[int, ...], scale: Scale) -> PhaseSpace:
    """Return the space of a shape, which is the orders of a mixture or else the number of phases."""
    if isinstance(shape, tuple):
        return Mixture(shape, scale)
    return Series(shape, scale) if structure == "cf1" else General(1 - np.eye(shape, shape + 1), scale)


def thetas(space: PhaseSpace, sample: CompressedSample, rng: np.random.Generator, count: int) -> list[Floats]:
    """Return `count` starting points in `space`."""
    found = []
    for turn in range(count):
        if isinstance(space, Mixture):
            theta = mixture(space.structure, sample, rng, turn)
        else:
            theta = series(space.phases, sample, rng, turn)
        if isinstance(space, General):
            theta = loosened(theta, rng, 0.3 if turn % 2 else 0.03)
        found.append(space.project(theta))
    return found


def series(phases: int, sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """Return a start for CF1.

    The mean time to absorption from a phase is the sum of the means from that phase on. Each phase's initial
    probability is the fraction of the data that lies nearest to this time.
    """
    is_planned = turn < len(_PLANNED_SPREADS)
    if is_planned:
        spread = _PLANNED_SPREADS[turn]
        depth = float(turn % 2)
    else:
        spread = rng.uniform(0, 1.2)
        depth = rng.uniform(0, 1.5)  # how far into the tails the phases reach
    tail = 1 / (1 + phases) ** (1 + depth)
    low = sample.quantile(tail)
    high = sample.quantile(1 - tail)
    if sample.values[-1] > _OUTLIER_RATIO * high and turn % _TURNS_PER_PLAIN_ONE != 1:
        return _with_slow_phase(phases, sample, rng, turn)
    if phases == 1:
        return np.ones(2)

    if is_planned:
        means = (high / low) ** (spread * np.linspace(0, 1, phases))
        longest_path = high
    else:
        means = _body_and_tail(phases, high, sample, rng)
        longest_path = means.sum()
    means = means * np.exp(0.02 * np.arange(phases) / phases)  # EM would never separate exactly equal rates
    means *= longest_path / means.sum()
    initial = sample.shares(np.cumsum(means))
    return np.concatenate([initial[::-1], 1 / means[::-1]])


def mixture(orders: tuple[int, ...], sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """Return a start for a mixture of Erlang branches, each of which covers a band of the data's quantiles.

    In the first start, the bands are equal, and the branches of low order get the upper tail. Later starts choose both
    at random.
    """
    size = len(orders)
    shares = np.full(size, 1 / size) if turn == 0 else rng.dirichlet(np.full(size, 1.5))
    means = sample.quantile(np.cumsum(shares) - shares / 2) * np.exp(0.05 * rng.standard_normal(size))
    band = np.arange(size)[::-1] if turn == 0 else np.argsort(rng.random(size))
    if sample.values[-1] > _OUTLIER_RATIO * means[-1] and turn % 2 == 0 and size > 1:
        means[-1] = sample.values[-1] / 3  # this branch is to catch the outlier
        shares[-1] *= 0.1
    return np.concatenate([shares[band], orders / means[band]])


def loosened(theta: Floats, rng: np.random.Generator, share: float) -> Floats:
    """Convert a CF1's theta to the general structure, redirecting the fraction `share` of each rate at random."""
    initial, rates = theta.reshape(2, -1)
    size = rates.size
    anywhere = rng.dirichlet(np.ones(size + 1), size)
    onward = np.eye(size, size + 1, 1)
    jumps = rates[:, None] * (share * anywhere + (1 - share) * onward)
    is_off_diagonal = np.eye(size, size + 1) == 0
    return np.concatenate([initial + share / size * initial.min(), jumps[is_off_diagonal]])


def _body_and_tail(phases: int, high: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """Return the means of equal fast phases for the body, and of a few increasingly slow phases for the tail."""
    slow_phases = int(rng.integers(1, max(2, phases // 2)))
    fast_phases = phases - slow_phases
    fast = sample.quantile(rng.uniform(0.05, 0.95)) / fast_phases
    slow = np.geomspace(fast, max(high / 2, fast), slow_phases + 1)[1:]
    return np.append(np.full(fast_phases, fast), slow)


def _with_slow_phase(phases: int, sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """Return an ordinary CF1 start with one phase fewer, preceded by a slow phase for the outliers."""
    if phases == 1:
        return np.ones(2)
    initial, rates = series(phases - 1, sample, rng, _TURNS_PER_PLAIN_ONE * turn + 1).reshape(2, -1)
    is_far = sample.values > 10 * (1 / rates).sum()  # far beyond the mean of the longest path
    is_far[-1] = True
    mass = sample.weights[is_far].sum()
    slowest = min(mass / (sample.weights[is_far] @ sample.values[is_far]), rates[0])
    return np.concatenate([[mass], initial, [slowest], rates])
