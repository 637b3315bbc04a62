"""Starting points that follow the data.

`turn` counts the starts of one structure: the first few are planned, and later ones random.
"""

import numpy as np

from .._arrays import Floats
from .compressed_sample import CompressedSample
from .spaces import General, Mixture, PhaseSpace, Scale, Series

# How far the phases' means spread: 0 for equal ones, and 1 for as far as the data do.
_PLANNED_SPREADS = (0.0, 1.0, 0.5, 0.25, 0.75, 1.25)
_WIDEST_RANDOM_SPREAD = 1.2
_DEEPEST_RANDOM_TAIL = 1.5
_TILT = 0.02  # between the first and the last of equal rates, which EM would never part
_BODY = (0.05, 0.95)  # the levels between which a run of fast phases may end
_OUTLYING = 30  # times what the other phases reach
_BEYOND_REACH = 10  # times the mean of the longest path
_TURNS_PER_PLAIN_ONE = 3  # with an outlier, one start in so many still has no phase for it

_EVENNESS = 1.5  # the Dirichlet parameter of the branches' random shares
_JITTER = 0.05  # of their means
_OUTLIER_MEANS = 3  # the largest value, in means of the branch that is to catch it
_OUTLIER_SHARE = 0.1  # of the share that this branch would have had
_LOOSENINGS = (0.03, 0.3)  # in turn


def space_of(structure: str, shape: int | tuple[int, ...], scale: Scale) -> PhaseSpace:
    """Return the space of a shape, which is the orders of a mixture or else the number of phases."""
    if isinstance(shape, tuple):
        return Mixture(shape, scale)
    return Series(shape, scale) if structure == "cf1" else General(1 - np.eye(shape, shape + 1), scale)


def thetas(space: PhaseSpace, sample: CompressedSample, rng: np.random.Generator, count: int) -> list[Floats]:
    """Return `count` starts."""
    found = []
    for turn in range(count):
        if isinstance(space, Mixture):
            theta = mixture(space.structure, sample, rng, turn)
        else:
            theta = series(space.phases, sample, rng, turn)
        if isinstance(space, General):
            theta = loosened(theta, rng, _LOOSENINGS[turn % 2])
        found.append(space.project(theta))
    return found


def series(phases: int, sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """Return theta for CF1. A path from phase i has the mean of all the phases from i on."""
    is_planned = turn < len(_PLANNED_SPREADS)
    if is_planned:
        spread = _PLANNED_SPREADS[turn]
        depth = float(turn % 2)
    else:
        spread = rng.uniform(0, _WIDEST_RANDOM_SPREAD)
        depth = rng.uniform(0, _DEEPEST_RANDOM_TAIL)
    tail = 1 / (1 + phases) ** (1 + depth)
    low = sample.quantile(tail)
    high = sample.quantile(1 - tail)
    if sample.values[-1] > _OUTLYING * high and turn % _TURNS_PER_PLAIN_ONE != 1:
        return _with_slow_phase(phases, sample, rng, turn)
    if phases == 1:
        return np.ones(2)

    if is_planned:
        means = (high / low) ** (spread * np.linspace(0, 1, phases))
        longest_path = high
    else:
        means = _body_and_tail(phases, high, sample, rng)
        longest_path = means.sum()
    means = means * np.exp(_TILT * np.arange(phases) / phases)
    means *= longest_path / means.sum()
    initial = sample.shares(np.cumsum(means))
    return np.concatenate([initial[::-1], 1 / means[::-1]])


def mixture(orders: tuple[int, ...], sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """Return theta for Erlang branches: each takes a band of the data, the first time with low orders outside."""
    size = len(orders)
    shares = np.full(size, 1 / size) if turn == 0 else rng.dirichlet(np.full(size, _EVENNESS))
    means = sample.quantile(np.cumsum(shares) - shares / 2) * np.exp(_JITTER * rng.standard_normal(size))
    band = np.arange(size)[::-1] if turn == 0 else np.argsort(rng.random(size))
    if sample.values[-1] > _OUTLYING * means[-1] and turn % 2 == 0 and size > 1:
        means[-1] = sample.values[-1] / _OUTLIER_MEANS
        shares[-1] *= _OUTLIER_SHARE
    return np.concatenate([shares[band], orders / means[band]])


def loosened(theta: Floats, rng: np.random.Generator, share: float) -> Floats:
    """Turn theta of CF1 into that of the general structure, sending `share` of each rate anywhere."""
    initial, rates = theta.reshape(2, -1)
    size = rates.size
    anywhere = rng.dirichlet(np.ones(size + 1), size)
    onward = np.eye(size, size + 1, 1)
    jumps = rates[:, None] * (share * anywhere + (1 - share) * onward)
    is_off_diagonal = np.eye(size, size + 1) == 0
    return np.concatenate([initial + share / size * initial.min(), jumps[is_off_diagonal]])


def _body_and_tail(phases: int, high: Floats, sample: CompressedSample, rng: np.random.Generator) -> Floats:
    """The means of equal fast phases for the body, and of a few ever slower ones for the tail."""
    slow_phases = int(rng.integers(1, max(2, phases // 2)))
    fast_phases = phases - slow_phases
    fast = sample.quantile(rng.uniform(*_BODY)) / fast_phases
    slow = np.geomspace(fast, max(high / 2, fast), slow_phases + 1)[1:]
    return np.append(np.full(fast_phases, fast), slow)


def _with_slow_phase(phases: int, sample: CompressedSample, rng: np.random.Generator, turn: int) -> Floats:
    """A plain start with one phase less, and before it one for the outliers."""
    if phases == 1:
        return np.ones(2)
    initial, rates = series(phases - 1, sample, rng, _TURNS_PER_PLAIN_ONE * turn + 1).reshape(2, -1)
    is_far = sample.values > _BEYOND_REACH * (1 / rates).sum()
    is_far[-1] = True
    mass = sample.weights[is_far].sum()
    slowest = min(mass / (sample.weights[is_far] @ sample.values[is_far]), rates[0])
    return np.concatenate([[mass], initial, [slowest], rates])
