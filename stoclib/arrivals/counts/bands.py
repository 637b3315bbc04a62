"""Plan the Fourier inversion of `fourier.py`: which counts share a circle, its radius, and how many nodes it needs.

Inverting on the circle of radius exp(s) gives P[n] exp(s n), with an error in proportion to exp(K(s)), where

    K(s) = log of the sum of the entries of exp(D0 + exp(s) D1)

So a count wants the tilt s at which K'(s) = n, the saddle point. K is convex, and also bounds the tails (Chernoff).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics.frechet import exponential

_LOST_LOG = 4.0  # of accuracy, that a count may lose by sharing its tilt
_MOST_REFINEMENTS = 200
_WIDEST_RATIO = 4.0  # of the counts of one band
_DAMPING = 2.0  # a band's tilt is lowered by this over its largest count, which keeps far larger counts away
_SMALL_COUNT = 4  # is added to counts where they divide
_NEGLIGIBLE_LOG = 45.0
_BOUND_RATIO = 2.5  # between the offsets of the tilt at which Chernoff's bound is tried
_LARGEST_OFFSET = 4.0


class Band(NamedTuple):
    """Some consecutive counts, their `tilt` and its K, and the `period` in counts at which aliases are negligible."""

    members: slice
    tilt: float
    cumulant: float
    period: float


class Generator(NamedTuple):
    """A MAP per unit of time: `moves` is D0 + D1."""

    moves: Floats
    arriving: Floats

    def at(self, logs: Any) -> Any:
        """Return D0 + z D1 for the logs of some z, which are near 1 for large counts."""
        return self.moves + np.expm1(logs)[:, None, None] * self.arriving

    def cumulants(self, tilts: Floats) -> tuple[Floats, Floats]:
        """Return K and its derivative. The largest eigenvalue is taken out, so that nothing overflows."""
        matrices = self.at(tilts)
        growth = np.linalg.eigvals(matrices).real.max(axis=1)
        matrices -= growth[:, None, None] * np.eye(len(self.moves))
        value, derivative = exponential(matrices, np.exp(tilts)[:, None, None] * self.arriving)
        total = value.sum(axis=(1, 2))
        return growth + np.log(total), derivative.sum(axis=(1, 2)) / total


def plan(generator: Generator, counts: Ints) -> list[Band]:
    """Return the bands of some ascending counts."""
    tilts = _tilts(generator, np.maximum(counts, 0.5))  # a count of 0 would want an infinite tilt
    sizes = np.floor(np.log(counts + _SMALL_COUNT) / math.log(_WIDEST_RATIO))
    starts = np.flatnonzero(np.append(True, (np.diff(tilts) != 0) | (np.diff(sizes) != 0)))
    stops = np.append(starts[1:], counts.size)
    least = counts[starts, None]
    largest = counts[stops - 1, None]
    damping = _DAMPING / (largest + _SMALL_COUNT)
    tilts = tilts[starts, None] - damping

    trials = math.ceil(math.log(_LARGEST_OFFSET / damping.min(), _BOUND_RATIO))
    offsets = np.minimum(damping * _BOUND_RATIO ** np.arange(trials + 1), _LARGEST_OFFSET)
    own, above, below = (_cumulants(generator, points) for points in (tilts, tilts + offsets, tilts - offsets))
    to_the_upper_tail = ((above - own + _NEGLIGIBLE_LOG) / offsets - least).min(axis=1)
    to_the_lower_tail = ((below - own + _NEGLIGIBLE_LOG) / offsets + largest).min(axis=1)
    periods = np.maximum(to_the_upper_tail, np.minimum(to_the_lower_tail, largest[:, 0] + 1))
    return [
        Band(slice(starts[k], stops[k]), float(tilts[k, 0]), float(own[k, 0]), float(periods[k]))
        for k in range(starts.size)
    ]


def _cumulants(generator: Generator, tilts: Floats) -> Floats:
    """A column at a time, since the largest matrix of a stack sets the squarings of all."""
    return np.column_stack([generator.cumulants(column)[0] for column in tilts.T])


def _tilts(generator: Generator, counts: Floats) -> Floats:
    """Refine a grid of tilts until it has a good one for every count, and return those."""
    tilts = np.zeros(1)
    values, slopes = generator.cumulants(tilts)
    step = 1 / math.sqrt(counts[-1] + _SMALL_COUNT)  # by which the grid grows at an end
    for _ in range(_MOST_REFINEMENTS):
        holds_a_count = np.diff(np.searchsorted(counts, slopes)) > 0
        is_coarse = holds_a_count & (np.diff(tilts) * np.diff(slopes) / 4 > _LOST_LOG)
        added = (tilts[:-1] + np.diff(tilts) / 2)[is_coarse]
        if slopes[0] > counts[0]:
            added = np.append(added, tilts[0] - step)
        if slopes[-1] <= counts[-1]:
            added = np.append(added, tilts[-1] + step)
        if not added.size:
            break
        step = min(4 * step, _LARGEST_OFFSET)
        order = np.argsort(np.append(tilts, added))
        new_values, new_slopes = generator.cumulants(added)
        tilts = np.append(tilts, added)[order]
        values = np.append(values, new_values)[order]
        slopes = np.append(slopes, new_slopes)[order]

    # The bounds K(s) - s n of two neighbouring tilts cross at the count where the better one changes.
    crossings = np.diff(values) / np.diff(tilts)
    return np.asarray(tilts[np.searchsorted(np.maximum.accumulate(crossings), counts)])
