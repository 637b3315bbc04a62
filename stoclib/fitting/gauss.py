"""A few weighted values in place of all those in a bin, which give any smooth function nearly the same sum."""

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import target

MOMENTS = 4  # of orders 0 to 3, which a Gauss rule of two points matches
_ROUNDINGS = 3000  # the share of a bin's mass that is spread evenly, to keep its rule from being singular


def rules_of_bins(bins: Ints, places: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the distinct bins and their `two_point_rules`, given each value's bin and its place there."""
    distinct, position = np.unique(bins, return_inverse=True)
    moments = []
    for _ in range(MOMENTS):
        moments.append(np.bincount(position, weights))
        weights = weights * (places - 0.5)
    return distinct, *two_point_rules(np.transpose(moments))


def two_point_rules(moments: Floats) -> tuple[Floats, Floats]:
    """Return the two places in each bin, from 0 to 1, and their weights, that have its moments. Each is (2, bins).

    `moments` is (bin, MOMENTS), of the places about the middle of the bin.
    """
    mass = moments[:, 0]
    mean, second, third = (moments[:, 1:] / mass[:, None]).T
    variance = second - mean**2
    rounding = 100 * target().eps ** 0.75  # well above that of a long sum
    has_spread = variance > rounding  # the other bins hold one value
    variance = np.where(has_spread, variance, 1.0)
    third_central = third - 3 * mean * second + 2 * mean**3

    # The two distances from the mean are the roots of d^2 - (third_central / variance) d - variance.
    middle = np.where(has_spread, third_central / (2 * variance), 0.0)
    distances = middle + np.sqrt(middle**2 + variance) * np.array([[-1.0], [1.0]])
    shares = np.abs(distances[::-1]) / np.ptp(distances, axis=0)
    return np.clip(0.5 + mean + has_spread * distances, 0, 1), mass * shares


def rules_of_moments(moments: Floats) -> tuple[Floats, Floats]:
    """Return the n places in [-1, 1], and their weights, that have 2 n moments. All are (bin, ...).

    The places are the eigenvalues of the matrix of multiplication by t, among orthonormal polynomials (Golub and
    Welsch, "Calculation of Gauss Quadrature Rules").
    """
    orders = np.arange(moments.shape[1])
    mass = moments[:, :1]
    of_even_spread = (orders % 2 == 0) / (orders + 1)
    shares = moments / mass + _ROUNDINGS * target().eps * of_even_spread

    degrees = orders[: orders.size // 2]
    sums = np.add.outer(degrees, degrees)
    orthonormal = np.linalg.inv(np.linalg.cholesky(shares[:, sums]))  # a polynomial in each row
    places, vectors = np.linalg.eigh(orthonormal @ shares[:, sums + 1] @ orthonormal.mT)
    return np.clip(places, -1.0, 1.0), mass * vectors[:, 0] ** 2
