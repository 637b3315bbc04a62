"""Gauss quadrature rules for the values in a bin: a few weighted nodes with the same first moments as the values.

The sum of a smooth function over the nodes is then nearly its sum over all the values, so the nodes can replace them.
"""

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import target

MOMENTS = 4  # of orders 0 to 3, which a Gauss rule with two nodes matches
_REGULARISATION = 3000  # times eps: the uniform mass added to a bin, which keeps its moment matrix invertible


def rules_of_bins(bins: Ints, positions: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the distinct bins and their `two_point_rules`, given each value's bin and position in it, from 0 to 1."""
    distinct, bin_of_value = np.unique(bins, return_inverse=True)
    moments = []
    for _ in range(MOMENTS):
        moments.append(np.bincount(bin_of_value, weights))
        weights = weights * (positions - 0.5)
    return distinct, *two_point_rules(np.transpose(moments))


def two_point_rules(moments: Floats) -> tuple[Floats, Floats]:
    """Return the two nodes of each bin, from 0 to 1, and their weights. Each array is (2, bin).

    `moments` is (bin, MOMENTS): the weighted sums of the powers of the values' distances from the middle of the bin.
    """
    mass = moments[:, 0]
    mean, second, third = (moments[:, 1:] / mass[:, None]).T
    variance = second - mean**2
    rounding = 100 * target().eps ** 0.75  # well above the rounding error of a long sum
    has_spread = variance > rounding  # the other bins hold one value
    variance = np.where(has_spread, variance, 1.0)
    third_central = third - 3 * mean * second + 2 * mean**3

    # The two distances from the mean are the roots of d^2 - (third_central / variance) d - variance.
    middle = np.where(has_spread, third_central / (2 * variance), 0.0)
    distances = middle + np.sqrt(middle**2 + variance) * np.array([[-1.0], [1.0]])
    fractions = np.abs(distances[::-1]) / np.ptp(distances, axis=0)
    return np.clip(0.5 + mean + has_spread * distances, 0, 1), mass * fractions


def rules_of_moments(moments: Floats) -> tuple[Floats, Floats]:
    """Return the n nodes in [-1, 1] of each bin, and their weights, both (bin, n). `moments` is (bin, 2 n).

    The nodes are the eigenvalues of the matrix of multiplication by t, in a basis of orthonormal polynomials (Golub and
    Welsch, "Calculation of Gauss Quadrature Rules").
    """
    orders = np.arange(moments.shape[1])
    mass = moments[:, :1]
    uniform_moments = (orders % 2 == 0) / (orders + 1)
    fractions = moments / mass + _REGULARISATION * target().eps * uniform_moments

    degrees = orders[: orders.size // 2]
    sums = np.add.outer(degrees, degrees)
    orthonormal = np.linalg.inv(np.linalg.cholesky(fractions[:, sums]))  # a polynomial in each row
    nodes, vectors = np.linalg.eigh(orthonormal @ fractions[:, sums + 1] @ orthonormal.mT)
    return np.clip(nodes, -1.0, 1.0), mass * vectors[:, 0] ** 2
