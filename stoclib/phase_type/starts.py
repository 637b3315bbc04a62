"""Starting points that follow the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Floats
from .canonical import sorted_series
from .data import Observations
from .spaces import General, Mixture, PhaseSpace, Scale, Series


class Sketch:
    """Roughly where the data lie, in their own unit: an interval counts as a value inside it."""

    def __init__(self, data: Observations, unit: float) -> None:
        values, weights = typical_values(data)
        order = np.argsort(values)
        self.values, self.weights = values[order] / unit, weights[order] / weights.sum()
        self.values = np.maximum(self.values, self.values[self.values > 0].min() / 2)
        self._levels = np.cumsum(self.weights) - self.weights / 2

    def quantile(self, p: Floats | float) -> Floats:
        """Return interpolated quantiles."""
        return np.exp(np.interp(p, self._levels, np.log(self.values)))

    def shares(self, means: Floats) -> Floats:
        """Return the weight of the data nearest to each of the ascending `means`; none is left empty."""
        edges = np.interp(np.sqrt(means[1:] * means[:-1]), self.values, self._levels)
        shares = np.diff(edges, prepend=0.0, append=1.0)
        floor = np.minimum(0.1 / means.size, 0.1 / means.size / means**3)  # in the tail, too small to move moments
        return (shares + floor) / (shares + floor).sum()  # type: ignore[no-any-return]


def typical_values(data: Observations) -> tuple[Floats, Floats]:
    """Return a value and a weight for each observation."""
    low, high, counts = data.intervals.T
    weights = np.ones(data.values.size) if data.weights is None else data.weights
    return np.append(data.values, np.where(high < np.inf, (low + high) / 2, 1.3 * low)), np.append(weights, counts)


def series(phases: int, sketch: Sketch, rng: np.random.Generator, turn: int) -> Floats:
    """Return theta for CF1. A path from phase i has the mean of all the phases from i on.

    The first turns spread the rates ever more widely; later ones are random.
    """
    spread = [0.0, 1.0, 0.5, 0.25, 0.75, 1.25][turn] if turn < 6 else rng.uniform(0, 1.2)
    tail = 1 / (1 + phases) ** (1 + (turn % 2 if turn < 6 else rng.uniform(0, 1.5)))
    low, high = sketch.quantile(tail), sketch.quantile(1 - tail)
    if sketch.values[-1] > 30 * high and turn % 3 != 1:  # an outlier needs a slow phase
        return _with_slow_phase(phases, sketch, rng, turn)
    steps = (high / low) ** (spread * np.linspace(0, 1, phases)) * np.exp(0.02 * np.arange(phases) / phases)
    if turn >= 6 and phases > 1:  # equal fast phases for the body, and a few slow ones for the tail
        slow = int(rng.integers(1, max(2, phases // 2)))
        fast = sketch.quantile(rng.uniform(0.05, 0.95)) / (phases - slow)
        steps = np.append(np.full(phases - slow, fast), np.geomspace(fast, max(high / 2, fast), slow + 1)[1:])
        steps, high = steps * np.exp(0.02 * np.arange(phases) / phases), steps.sum()
    steps *= (high if phases > 1 else 1.0) / steps.sum()
    return np.concatenate([sketch.shares(np.cumsum(steps))[::-1], 1 / steps[::-1]])


def _with_slow_phase(phases: int, sketch: Sketch, rng: np.random.Generator, turn: int) -> Floats:
    if phases == 1:
        return np.ones(2)
    weights, rates = series(phases - 1, sketch, rng, 3 * turn + 1).reshape(2, -1)
    far = sketch.values > 10 * (1 / rates).sum()
    far[-1] = True
    mass = sketch.weights[far].sum()
    slowest = min(mass / (sketch.weights[far] @ sketch.values[far]), rates[0])
    return np.concatenate([[mass], weights, [slowest], rates])


def varied_series(theta: Floats, sketch: Sketch, rng: np.random.Generator) -> Floats:
    """Move phases from one run to another. A fitted CF1 is runs of equal rates, entered at their heads,
    and no EM step changes how many phases a run has."""
    weights, rates = theta.reshape(2, -1)[:, ::-1]
    phases = rates.size
    heads = np.flatnonzero((weights > 1e-3 / phases) | (np.arange(phases) == phases - 1))
    counts, ends, mass = np.diff(heads, prepend=-1), np.cumsum(1 / rates)[heads], weights[heads] + 1e-9
    for _ in range(rng.integers(1, 3)):
        donor, taker = (rng.choice(heads.size, p=odds / odds.sum()) for odds in (counts**0.5, (counts > 0) * mass**0.3))
        moved = min(counts[donor], rng.integers(1, 2 + phases // 8))
        counts[donor] -= moved
        counts[taker] += moved
    steps = (np.diff(ends[counts > 0], prepend=0) / counts[counts > 0]).repeat(counts[counts > 0])
    means = np.cumsum(steps := np.maximum(steps, 1e-24))
    weights = 0.9 * np.bincount(
        np.abs(np.log(ends[:, None] / means)).argmin(axis=1), mass, phases
    ) + 0.1 * sketch.shares(means)
    return np.concatenate(sorted_series(weights[::-1], np.exp(0.02 * rng.standard_normal(phases)) / steps[::-1]))


def varied_mixture(theta: Floats, orders: Any, sketch: Sketch, rng: np.random.Generator) -> Floats:
    """Let two branches change places, or send one somewhere new."""
    weights, means = theta[: orders.size] + 1e-3, orders / theta[orders.size :]
    pair = rng.permutation(orders.size)[:2]
    if orders[pair[0]] != orders[pair[-1]] and rng.random() < 0.6:
        weights[pair], means[pair] = weights[pair[::-1]], means[pair[::-1]]
    else:
        weights[pair[0]], means[pair[0]] = 0.3 / orders.size, sketch.quantile(rng.beta(0.4, 0.4))
    return np.concatenate([weights, orders / means])


def varied(space: PhaseSpace, theta: Floats, sketch: Sketch, rng: np.random.Generator) -> Floats:
    """Return a start near a local optimum, but beyond the reach of EM from there."""
    if isinstance(space, Mixture):
        return space.project(varied_mixture(theta, space.orders, sketch, rng))
    return space.project(varied_series(theta, sketch, rng))


def mixture(orders: tuple[int, ...], sketch: Sketch, rng: np.random.Generator, turn: int) -> Floats:
    """Return theta for Erlang branches: each takes a band of the data, the first time with low orders outside."""
    size = len(orders)
    shares = np.full(size, 1 / size) if turn == 0 else rng.dirichlet(np.full(size, 1.5))
    means = sketch.quantile(np.cumsum(shares) - shares / 2) * np.exp(0.05 * rng.standard_normal(size))
    place = np.argsort(rng.random(size)) if turn else np.arange(size)[::-1]
    if sketch.values[-1] > 30 * means[-1] and turn % 2 == 0 and size > 1:
        means[-1], shares[-1] = sketch.values[-1] / 3, shares[-1] / 10
    return np.concatenate([shares[place], orders / means[place]])


def points(
    structure: str, shape: int | tuple[int, ...], sketch: Sketch, scale: Scale, rng: np.random.Generator, count: int
) -> Iterator[tuple[PhaseSpace, Floats]]:
    """Yield `count` starts with `shape`: the orders of a mixture, or else the phases."""
    space: PhaseSpace
    if isinstance(shape, tuple):
        space = Mixture(shape, scale)
    else:
        space = Series(shape, scale) if structure == "cf1" else General(1 - np.eye(shape, shape + 1), scale)
    for turn in range(count):
        theta = mixture(shape, sketch, rng, turn) if isinstance(shape, tuple) else series(shape, sketch, rng, turn)
        if isinstance(space, General):
            theta = loosened(theta, rng, 0.3 if turn % 2 else 0.03)
        yield space, space.project(theta)


def loosened(theta: Floats, rng: np.random.Generator, share: float) -> Floats:
    """Turn theta of CF1 into that of the general structure, sending `share` of each rate anywhere."""
    initial, rates = theta.reshape(2, -1)
    size = rates.size
    chances = share * rng.dirichlet(np.ones(size + 1), size) + (1 - share) * np.eye(size, size + 1, 1)
    return np.concatenate(
        [initial + share / size * initial.min(), (rates[:, None] * chances)[np.eye(size, size + 1) == 0]]
    )
