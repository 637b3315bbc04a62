"""Convert a bivariate generator between one matrix and the equally padded blocks that the kernels take."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Ints
from ..hmm.dwell import Rates


def block_sizes(hidden: Any, states: int) -> Ints:
    """Return the number of hidden states in each of the observable `states`."""
    sizes = arrays.integers(hidden, "hidden", 1, _limits.HIDDEN_STATES)
    if sizes.shape not in ((), (states,)):
        raise ValueError(
            f"hidden must be one integer or one for each of the {states} observable states, not {hidden!r}"
        )
    return np.broadcast_to(sizes, arrays.count(states, "the number of observable states", 2, _limits.OBSERVABLE_STATES))


def unpadded(sizes: Ints) -> NDArray[np.bool_]:
    """Return a mask, as (observable state, hidden state), that is false for the padding."""
    return np.arange(sizes.max()) < sizes[:, None]


def padded_matrix(hidden: NDArray[Any], jumps: NDArray[Any]) -> NDArray[Any]:
    """Return the diagonal blocks `hidden` and the other blocks `jumps` as one matrix, with their padding."""
    states, size, _ = hidden.shape
    blocks = jumps.copy()  # (from, to, hidden, hidden)
    blocks[np.arange(states), np.arange(states)] = hidden
    return blocks.transpose(0, 2, 1, 3).reshape(states * size, -1)


def joined(rates: Rates, sizes: Ints) -> Floats:
    """Return blocks as one matrix, without their padding."""
    exists = unpadded(sizes).ravel()
    return padded_matrix(rates.hidden, rates.jumps)[np.ix_(exists, exists)]


def split(matrix: Floats, initial: Floats, sizes: Ints) -> Rates:
    """Return a matrix and an initial vector as padded blocks. This is the inverse of `joined`."""
    exists = unpadded(sizes)
    states, size = exists.shape
    padded_initial = np.zeros(exists.shape)
    padded_initial[exists] = initial
    padded = np.zeros((exists.size, exists.size))
    padded[np.ix_(exists.ravel(), exists.ravel())] = matrix
    blocks = padded.reshape(states, size, states, size).transpose(0, 2, 1, 3)
    hidden = blocks[np.arange(states), np.arange(states)]
    jumps = blocks * (1 - np.eye(states))[..., None, None]
    return Rates(padded_initial, hidden, jumps)
