"""Gauss-Kronrod rules, computed rather than tabulated."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats

ORDERS = (15, 21, 31, 41, 51, 61)


@cache
def gauss_kronrod(order: int) -> tuple[Floats, Floats, Floats]:
    """Return `order` ascending nodes on [-1, 1], their Kronrod weights, and the embedded Gauss weights.

    The added nodes are the zeros of the Stieltjes polynomial: the one of degree n + 1 that is orthogonal
    to every lower degree under the weight P_n.
    """
    n = order // 2
    points, weights = legendre.leggauss(2 * n + 2)
    basis = legendre.legvander(points, n + 1)
    products = (basis[:, : n + 1] * (weights * basis[:, n])[:, None]).T @ basis
    stieltjes = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1.0)
    added = np.sort(legendre.legroots(stieltjes).real)
    for _ in range(2):  # Newton's method polishes the zeros
        added -= legendre.legval(added, stieltjes) / legendre.legval(added, legendre.legder(stieltjes))

    nodes = np.zeros(order)
    gauss = np.zeros(order)
    nodes[::2] = (added - added[::-1]) / 2
    nodes[1::2], gauss[1::2] = legendre.leggauss(n)
    kronrod = np.linalg.solve(legendre.legvander(nodes, order - 1).T, 2.0 * (np.arange(order) == 0))
    return nodes, (kronrod + kronrod[::-1]) / 2, gauss
