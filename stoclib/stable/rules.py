"""A few dozen weighted values in place of a whole sample, which give nearly the same log-likelihood.

The sample is cut into bins of equal width in asinh((x - loc) / unit), across each of which a stable log-density is
nearly a polynomial: in the body, and in a power tail. A Gauss rule then stands in for the values of each bin.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.gauss import rules_of_moments
from .estimate import ALPHA, LOC, LOG_SCALE
from .samples import Samples

_LEAST_WEIGHT = 1e-7  # of a value; lighter points come from a bin with fewer values than its rule has points
_FARTHEST = 1e300  # units


def stand_ins(samples: Samples, numbers: Ints, values: Sequence[Floats], rows: Floats, widths: Floats) -> Samples:
    """Return rules for the samples of these `numbers`, whose sorted `values` are given. Each suits laws near a row."""
    all_borders = [_borders(*own) for own in zip(values, rows, widths, strict=True)]
    firsts = np.concatenate([borders[:-1] for borders in all_borders])
    ends = np.concatenate([borders[1:] for borders in all_borders])
    least = np.concatenate([x[borders[:-1]] for x, borders in zip(values, all_borders, strict=True)])
    largest = np.concatenate([x[borders[1:] - 1] for x, borders in zip(values, all_borders, strict=True)])
    owners = np.repeat(np.arange(len(values)), [borders.size - 1 for borders in all_borders])

    centres = least / 2 + largest / 2
    radii = largest / 2 - least / 2
    moments = samples.moments(numbers[owners], firsts, ends, centres, np.where(radii > 0, radii, 1.0))
    places, weights = rules_of_moments(moments)  # (bin, point)
    points = centres[:, None] + radii[:, None] * places

    is_kept = weights > _LEAST_WEIGHT
    cuts = np.cumsum(np.bincount(owners, is_kept.sum(axis=1)))[:-1].astype(int)
    return Samples(np.split(points[is_kept], cuts), np.split(weights[is_kept], cuts))


def _borders(x: Floats, row: Floats, width: float) -> Ints:
    """The places in `x` at which a bin begins, and its size."""
    unit = np.exp(row[LOG_SCALE]) * min(row[ALPHA], 1.0) ** 3  # the peak narrows fast below alpha = 1
    with np.errstate(over="ignore"):
        reach = np.clip((x[[0, -1]] - row[LOC]) / unit, -_FARTHEST, _FARTHEST)
        first, last = np.ceil(np.arcsinh(reach) / width)
        edges = row[LOC] + unit * np.sinh(width * np.arange(first, last))
    return np.unique(np.concatenate([[0], np.searchsorted(x, edges), [x.size]]))
