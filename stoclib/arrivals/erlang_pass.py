"""The ER-CHMM's side of a forward-backward pass: the host half of `cl/arrivals/erlang.cl`."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from .._arrays import Floats
from ..chain.passes import Encoded, floor_of, log2_of
from ..chain.shard import Family


@cache
def family(branches: int) -> Family:
    """Return the kernels' description. Orders are data, so all structures of one size share a program."""
    options = ("family", "arrivals/erlang"), ("stored", False)
    cost, loops = 15 + branches**2 + branches**3 / 16, max(8, branches + 2) * branches * (branches + 4)
    return Family(options, branches, 1 + branches, cost, loops, tabulates=True)


@cache
def _constants(orders: tuple[int, ...]) -> Floats:
    return np.array([orders, [math.lgamma(order) for order in orders]], float)


def encode(
    orders: Sequence[tuple[int, ...]], thetas: Sequence[Floats], logarithmic: bool, dtype: np.dtype[np.floating]
) -> Encoded:
    """Encode models given as (transitions, initial, rates). Their sums decode to (moves, firsts, times)."""
    size, theta = len(orders[0]), np.array(thetas)
    order, log_factorial = np.array([_constants(row) for row in orders]).transpose(1, 0, 2)
    chances, rates = theta[:, :-size], theta[:, -size:]
    entries = log2_of(chances) if logarithmic else np.where(chances > floor_of(dtype), chances, 0.0)
    density = np.concatenate([order * np.log(rates) - log_factorial, order - 1, rates], axis=1) / math.log(2)

    def decode(sums: Floats) -> Floats:
        if not logarithmic:
            sums[:, :-size] *= chances
        return sums

    return Encoded(np.concatenate([entries, density], axis=1), size * (size + 2), decode)
