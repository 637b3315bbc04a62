"""Compress a sample to a few dozen weighted values that give nearly the same log-likelihood.

The sample is cut into bins of equal width in asinh((x - loc) / unit). Across each bin a stable log-density is nearly a
polynomial, both in the body and in a power tail. So the values in a bin can be replaced by the nodes and weights of the
Gauss quadrature rule that has their moments.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.gauss import rules_of_moments
from .estimate import ALPHA, LOC, LOG_SCALE
from .samples import MOMENTS, Samples

_LEAST_WEIGHT = 1e-7  # a node with less weight comes from a bin that has fewer values than nodes


def compressed(samples: Samples, indices: Ints, values: Sequence[Floats], rows: Floats, widths: Floats) -> Samples:
    """Return compressed copies of the samples with these `indices`, whose sorted `values` are given.

    A copy is accurate for the stable laws near its entry of `rows`, and its bins have its entry of `widths`.
    """
    all_borders = [_borders(*arguments) for arguments in zip(values, rows, widths, strict=True)]
    firsts = np.concatenate([borders[:-1] for borders in all_borders])
    ends = np.concatenate([borders[1:] for borders in all_borders])
    least = np.concatenate([x[borders[:-1]] for x, borders in zip(values, all_borders, strict=True)])
    largest = np.concatenate([x[borders[1:] - 1] for x, borders in zip(values, all_borders, strict=True)])
    owners = np.repeat(np.arange(len(values)), [borders.size - 1 for borders in all_borders])

    centres = least / 2 + largest / 2
    radii = largest / 2 - least / 2
    moments = samples.moments(indices[owners], firsts, ends, centres, np.where(radii > 0, radii, 1.0))
    is_negligible = moments[:, 0] <= _LEAST_WEIGHT  # tiny weights may even have underflowed to 0
    moments[is_negligible] = (
        _LEAST_WEIGHT / 2 * np.eye(MOMENTS)[0]
    )  # a bin that has a rule, and whose nodes are dropped
    nodes, weights = rules_of_moments(moments)  # (bin, point)
    points = centres[:, None] + radii[:, None] * nodes

    is_kept = weights > _LEAST_WEIGHT
    cuts = np.cumsum(np.bincount(owners, is_kept.sum(axis=1)))[:-1].astype(int)
    return Samples(np.split(points[is_kept], cuts), np.split(weights[is_kept], cuts))


def _borders(x: Floats, row: Floats, width: float) -> Ints:
    """Return the indices in `x` at which the bins begin, followed by the size of `x`."""
    unit = np.exp(row[LOG_SCALE]) * min(row[ALPHA], 1.0) ** 3  # the peak narrows fast below alpha = 1
    with np.errstate(over="ignore"):
        reach = np.clip((x[[0, -1]] - row[LOC]) / unit, -1e300, 1e300)  # finite, even after an overflow
        first, last = np.ceil(np.arcsinh(reach) / width)
        edges = row[LOC] + unit * np.sinh(width * np.arange(first, last))
    return np.unique(np.concatenate([[0], np.searchsorted(x, edges), [x.size]]))
