"""The probability that a Markovian time ends in a cell of a grid.

A time has the density a exp(G t) b. The cell that begins at `start` records the time start + s with probability w(s).
Therefore

    probability / step = a exp(G start) W b,        W = (the integral of w(s) exp(G s) over s) / step

That is the density at `start`, with one extra matrix. All whole cells share one W, and the half cell of zero has
another. Time is measured in steps here, and arrays may have leading axes.
"""

import math
from typing import Any

import numpy as np

from ..._arrays import Floats

HALF, WHOLE = CELLS = range(2)

_TERMS = 10  # Taylor terms over the shortest interval
_SHORTEST = 2.0**-4  # the expected jumps in that interval, at most; the series is then exact to rounding
_MIN_DOUBLINGS = 4  # so that paths of many jumps are not lost


def matrices(generator: Floats, rounding: str) -> Floats:
    """Return W of the half cell and of a whole one, as (..., cell, state, state)."""
    half_integral, integral, ramp_integral = _integrals(generator)
    if rounding == "clock":  # a triangle is two boxes, convolved
        return np.stack([ramp_integral, integral @ integral], axis=-3)
    return np.stack([half_integral, integral], axis=-3)


def matrices_adjoint(generator: Floats, matrices_gradient: Floats, rounding: str) -> Floats:
    """Return the log-likelihood's gradient for the generator, given its gradients for the two `matrices`.

    A matrix function of the block matrix [[G', B], [0, G']] has its derivative in the direction B in the upper right
    block.
    """
    size = generator.shape[-1]
    largest = np.maximum(matrices_gradient.max(axis=(-2, -1), keepdims=True), np.finfo(float).tiny)
    blocks = np.zeros((*matrices_gradient.shape[:-2], 2 * size, 2 * size))
    blocks[..., :size, :size] = blocks[..., size:, size:] = generator.mT[..., None, :, :]
    blocks[..., :size, size:] = matrices_gradient / largest
    corners = matrices(blocks, rounding)[..., :size, size:]  # (..., direction, cell, state, state)
    per_cell = [corners[..., cell, cell, :, :] * largest[..., cell, :, :] for cell in CELLS]
    return np.asarray(np.sum(per_cell, axis=0))


def erlang_probabilities(rates: Floats, max_order: int, rounding: str) -> Floats:
    """Return the integral of w(s) times the Erlang density of each order from 1 on, as (..., cell, order)."""
    from scipy.special import gammainc

    orders = np.arange(1, max_order + 1)
    rate = rates[..., None]

    def integral_of_cdf(time: float) -> Any:
        return time * gammainc(orders, rate * time) - orders / rate * gammainc(orders + 1, rate * time)

    if rounding != "clock":
        return np.stack([gammainc(orders, rate / 2), gammainc(orders, rate)], axis=-2)
    half = integral_of_cdf(1.0)
    return np.asarray(np.maximum(np.stack([half, integral_of_cdf(2.0) - 2 * half], axis=-2), 0.0))


def _integrals(generator: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the integrals of exp(G s) up to 1/2 and up to 1, and the integral of (1 - s) exp(G s) up to 1.

    They are Taylor series over a short interval, which is then doubled repeatedly by sums of non-negative terms.
    """
    fastest = float(np.abs(generator).sum(axis=-1).max())
    doublings = max(math.frexp(fastest / _SHORTEST)[1], _MIN_DOUBLINGS)
    length = 2.0**-doublings
    identity = np.eye(generator.shape[-1])
    scaled = generator * length

    series = identity + scaled / (_TERMS + 2)  # by Horner's rule, 2 (I / 2! + scaled / 3! + ...)
    for k in range(_TERMS + 1, 2, -1):
        series = identity + scaled @ series / k
    ramp_integral = series * (length * length / 2)
    series = identity + scaled @ series / 2
    integral = series * length
    power = identity + scaled @ series

    for _ in range(doublings):
        half_integral = integral
        ramp_integral = ramp_integral + length * integral + power @ ramp_integral
        integral = integral + power @ integral
        power = power @ power
        length *= 2
    return half_integral, integral, ramp_integral
