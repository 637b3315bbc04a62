"""Plan the Fourier inversion of `fourier.py`: which counts share a circle, its radius, and how many nodes it needs.

Inverting on the circle of radius exp(s) gives P[n] exp(s n), with an error in proportion to exp(K(s)), where

    K(s) = log of the sum of the entries of exp(D0 + exp(s) D1)

So the best tilt s for a count n is the saddle point, where K'(s) = n. K is convex, and also gives Chernoff's bounds on
the tails. A band is a range of counts that share one tilt.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ...numerics.frechet import exponential

_MAX_LOG_LOSS = 4.0  # the log of the factor in accuracy that a count may lose by sharing its tilt
_WIDEST_RATIO = 4.0  # the largest ratio between two counts of one band
_DAMPING = 2.0  # a band's tilt is lowered by this over its largest count, which suppresses aliases of far larger counts
_SMALL_COUNT = 4  # added to counts in divisors and logarithms, since they may be 0
_NEGLIGIBLE_LOG = 45.0  # aliases below exp(-45) are negligible
_BOUND_RATIO = 2.5  # the ratio between successive offsets of the tilt at which Chernoff's bound is tried
_LARGEST_OFFSET = 4.0


class Band(NamedTuple):
    """A range of counts, their `tilt`, K at that tilt, and the `period` in counts that makes aliases negligible."""

    members: slice
    tilt: float
    cumulant: float
    period: float


class Generator(NamedTuple):
    """A MAP per unit of time: `moves` is D0 + D1."""

    moves: Floats
    arriving: Floats

    def at(self, logs: Any) -> Any:
        """Return D0 + z D1 for each z, given log z, which keeps its accuracy when z is near 1 as for large counts."""
        return self.moves + np.expm1(logs)[:, None, None] * self.arriving

    def cumulants(self, tilts: Floats) -> tuple[Floats, Floats]:
        """Return K and its derivative at each tilt. The largest eigenvalue is factored out to avoid overflow."""
        matrices = self.at(tilts)
        growth = np.linalg.eigvals(matrices).real.max(axis=1)
        matrices -= growth[:, None, None] * np.eye(len(self.moves))
        value, derivative = exponential(matrices, np.exp(tilts)[:, None, None] * self.arriving)
        total = value.sum(axis=(1, 2))
        return growth + np.log(total), derivative.sum(axis=(1, 2)) / total


def plan(generator: Generator, counts: Ints) -> list[Band]:
    """Group ascending `counts` into bands."""
    tilts = _tilts(generator, np.maximum(counts, 0.5))  # a count of 0 would need an infinite tilt
    sizes = np.floor(np.log(counts + _SMALL_COUNT) / math.log(_WIDEST_RATIO))
    starts = np.flatnonzero(np.append(True, (np.diff(tilts) != 0) | (np.diff(sizes) != 0)))
    stops = np.append(starts[1:], counts.size)
    smallest = counts[starts, None]
    largest = counts[stops - 1, None]
    damping = _DAMPING / (largest + _SMALL_COUNT)
    tilts = tilts[starts, None] - damping

    trials = math.ceil(math.log(_LARGEST_OFFSET / damping.min(), _BOUND_RATIO))
    offsets = np.minimum(damping * _BOUND_RATIO ** np.arange(trials + 1), _LARGEST_OFFSET)
    centre, above, below = (_cumulants(generator, points) for points in (tilts, tilts + offsets, tilts - offsets))
    to_the_upper_tail = ((above - centre + _NEGLIGIBLE_LOG) / offsets - smallest).min(axis=1)
    to_the_lower_tail = ((below - centre + _NEGLIGIBLE_LOG) / offsets + largest).min(axis=1)
    periods = np.maximum(to_the_upper_tail, np.minimum(to_the_lower_tail, largest[:, 0] + 1))
    return [
        Band(slice(starts[k], stops[k]), float(tilts[k, 0]), float(centre[k, 0]), float(periods[k]))
        for k in range(starts.size)
    ]


def _cumulants(generator: Generator, tilts: Floats) -> Floats:
    """Return K at each tilt, a column at a time, since a stack's largest matrix sets the squarings of all."""
    return np.column_stack([generator.cumulants(column)[0] for column in tilts.T])


def _tilts(generator: Generator, counts: Floats) -> Floats:
    """Return a good tilt for each count, from a grid that is refined until it has one for all of them."""
    tilts = np.zeros(1)
    values, slopes = generator.cumulants(tilts)
    step = 1 / math.sqrt(counts[-1] + _SMALL_COUNT)  # the step by which the grid is extended at either end
    for _ in range(200):
        holds_a_count = np.diff(np.searchsorted(counts, slopes)) > 0
        needs_refining = holds_a_count & (np.diff(tilts) * np.diff(slopes) / 4 > _MAX_LOG_LOSS)
        added = (tilts[:-1] + np.diff(tilts) / 2)[needs_refining]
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
