"""The index of dispersion of a stationary (batch) Markov arrival process.

With the generator Q, the excess c of each state's rate over the mean, and the rates a of arrivals into each state,

    Var N(t) = t (the rate of squared batch sizes) + 2 a v(t),    v(t) = integral of (t - s) exp(Q s) c from 0 to t

The integral is computed on a short window, which is then doubled repeatedly. The closed form would suffer from
cancellation in windows that are short compared with some state's sojourn time.
"""

import math

import numpy as np

from .._arrays import Floats
from ..numerics import markov

_TERMS = 12
_SHORT = 1 / 8  # the expected jumps in a window for which _TERMS Taylor terms are exact to rounding
_NUMBERS_AT_ONCE = 1 << 22  # bounds the memory of the arrays of matrices


def index_of_dispersion(matrices: Floats, shares: Floats, widths: Floats) -> Floats:
    """Return the index of dispersion for each of `widths`.

    `matrices[k]` holds the rates that bring k arrivals, and `shares` the long-run fraction of time in each state.
    """
    sizes = np.arange(len(matrices))
    arriving = np.tensordot(sizes, matrices, axes=1)
    entering = shares @ arriving
    rate = entering.sum()
    squares = shares @ np.tensordot(sizes**2, matrices, axes=1).sum(axis=1)
    generator = markov.with_diagonal(matrices.sum(axis=0))
    excess = arriving.sum(axis=1) - rate

    pieces = np.array_split(widths, 1 + widths.size * generator.size // _NUMBERS_AT_ONCE)
    integrals = np.concatenate([_integral_per_width(generator, shares, excess, piece) for piece in pieces])
    return np.asarray((squares + 2 * integrals @ entering) / rate)


def _integral_per_width(generator: Floats, shares: Floats, excess: Floats, widths: Floats) -> Floats:
    """Return v(t) / t, as (width, state)."""
    longest = float(widths.max(initial=0.0))
    doublings = max(math.frexp(longest)[1] + math.frexp(-generator.min() / _SHORT)[1], 0)
    steps = np.ldexp(widths, -doublings)[:, None, None]

    term = np.broadcast_to(np.eye(shares.size), (widths.size, *generator.shape))  # (Q t)^k / k!
    transitions = np.zeros(term.shape)  # exp(Q t)
    total = np.zeros((widths.size, shares.size, 1))  # the integral of exp(Q s) c
    tapered = np.zeros(total.shape)  # v(t) / t
    for k in range(_TERMS):
        transitions += term
        moved = steps * (term @ excess[:, None]) / (k + 1)
        total += moved
        tapered += moved / (k + 2)
        term = term @ generator * steps / (k + 1)

    for _ in range(doublings):
        tapered = (tapered + total + transitions @ tapered) / 2
        total = total + transitions @ total
        total -= (shares @ total)[:, None]  # its stationary mean is 0; do not double the rounding error
        transitions = transitions @ transitions
        transitions /= transitions.sum(axis=-1, keepdims=True)
    return tapered[..., 0]
