"""Checks and small dense algebra for Markov chains, on the host."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats
from . import TINY

_SUM_TOLERANCE = 1e-5  # the error allowed in a sum, since parameters are often copied with six digits
_ROUNDING = 1e-12  # a sum that is off by less is left as it is, so that a model is saved and loaded to the bit
_LOST_MASS = 1e-14  # how far the total probability of exit may be from 1, if LAPACK's inverse is to be kept


def square(values: Any, name: str, size: int | None = None) -> Floats:
    """Check that `values` is a finite square matrix, of `size` rows if that is given, and return it as floats."""
    matrix = arrays.floats(values, name, 2)
    if matrix.shape[0] != matrix.shape[1] or not matrix.size or size not in (None, len(matrix)):
        wanted = "square and not empty" if size is None else f"{size} by {size}"
        raise ValueError(f"{name} must be {wanted}, but has shape {matrix.shape}")
    arrays.count(len(matrix), f"the size of {name}", 1, _limits.PHASES)
    arrays.finite(matrix, name)
    return matrix


def probabilities(values: Any, name: str, size: int | None = None) -> Floats:
    """Return a probability vector of `size` entries; without `size`, a square stochastic matrix."""
    array = square(values, name) if size is None else arrays.floats(values, name, 1)
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, but has {array.size}")
    arrays.non_negative(array, name)
    sums = array.sum(axis=-1, keepdims=True)
    if (off := np.abs(sums - 1) > _SUM_TOLERANCE).any():
        row = int(np.argmax(off))
        where = name if array.ndim == 1 else f"row {row} of {name}"
        raise ValueError(f"{where} must sum to 1, but sums to {sums.ravel()[row]:.10g}")
    if np.abs(sums - 1).max() > _ROUNDING:
        array = array / sums
    return array


def off_diagonal(matrix: Floats) -> Floats:
    """Return a copy with a zero diagonal."""
    result: Floats = matrix * (1 - np.eye(matrix.shape[-1]))
    return result


def with_diagonal(rates: Floats, exits: Any = 0.0) -> Floats:
    """Return the generator with these off-diagonal `rates`. With `exits`, its rows sum to -`exits` instead of 0."""
    rates = off_diagonal(rates)
    np.fill_diagonal(rates, -(rates.sum(axis=1) + exits))
    return rates


def kron(first: Floats, second: Floats) -> Floats:
    """Return the Kronecker product. In the pairs of states that index it, the state of `second` varies fastest."""
    return np.asarray(np.kron(first, second), float)


def check_rates(matrix: Floats, name: str) -> None:
    """Refuse a negative entry off the diagonal."""
    arrays.require(off_diagonal(matrix) >= 0, matrix, name, "non-negative off its diagonal")


def balanced(matrix: Floats, exits: Any, name: str, wanted_sum: str = "0") -> Floats:
    """Check that each row of `matrix`, plus its `exits`, sums to zero. Return it with small errors corrected."""
    exact = with_diagonal(matrix, exits)
    error = np.abs(np.diag(matrix) - np.diag(exact))
    if (off := error > -_SUM_TOLERANCE * np.diag(exact)).any():
        row = int(np.argmax(off))
        raise ValueError(
            f"row {row} of {name} must sum to {wanted_sum}, but sums to {matrix[row, row] - exact[row, row]:.6g}"
        )
    if (error > -_ROUNDING * np.diag(exact)).any():
        return exact
    return matrix


def reaches(rates: Floats, targets: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return a mask of the states from which a state in the mask `targets` can be reached."""
    edges = rates > 0
    found = targets.copy()
    frontier = targets
    while frontier.any():
        frontier = edges[:, frontier].any(axis=1) & ~found
        found |= frontier
    return found


def check_exits(rates: Floats, exits: Floats, name: str, what: str) -> None:
    """Refuse a state from which no exit is ever taken."""
    if not (can_exit := reaches(rates, exits > 0)).all():
        raise ValueError(f"{name} is invalid: from state {int(np.argmin(can_exit))}, {what} never happens")


def occupation(rates: Floats, exits: Floats, *, tries_lapack: bool = False) -> Floats:
    """Return the inverse of minus the subgenerator: entry (i, j) is the mean time in j before the exit, from i.

    The elimination uses no subtraction (Grassmann, Taksar and Heyman), so stiff rates lose no digits. For large
    matrices, `tries_lapack` is faster: it keeps LAPACK's inverse of any block for which that proves as accurate.
    """
    size = len(rates)
    if size == 1:
        return 1 / exits[None]
    if tries_lapack and (times := _ordinary_occupation(rates, exits)) is not None:
        return times
    first = slice(size // 2)
    second = slice(size // 2, size)
    exits_of_first = exits[first] + rates[first, second].sum(axis=1)
    inner = occupation(rates[first, first], exits_of_first, tries_lapack=tries_lapack)
    out = inner @ rates[first, second]  # the probability of entering each state of the second half
    back = rates[second, first] @ inner  # the time in the first half, for each unit of time in the second
    rates_of_second = rates[second, second] + back @ rates[first, second]
    rest = occupation(rates_of_second, exits[second] + back @ exits[first], tries_lapack=tries_lapack)
    return np.block([[inner + out @ rest @ back, out @ rest], [rest @ back, rest]])


def _ordinary_occupation(rates: Floats, exits: Floats) -> Floats | None:
    """Return `occupation` by LAPACK, or None if that lost digits.

    The transpose needs no pivoting, so only the diagonal can cancel. If it did, the exit probabilities do not sum to 1.
    """
    try:
        times = np.asarray(np.linalg.inv(-with_diagonal(rates, exits).T).T, float)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        is_exact = times.min() >= 0 and np.abs(times @ exits - 1).max() < _LOST_MASS
    return times if is_exact else None


def stationary(rates: Floats, start: Floats | None = None) -> Floats:
    """Return the long-run distribution of a chain given by its off-diagonal rates or probabilities.

    A reducible chain has many: this is the one reached from `start`, by default the uniform vector.
    """
    rates = off_diagonal(rates)
    size = len(rates)
    labels = np.zeros(size, int)
    if np.count_nonzero(rates) < size * (size - 1):
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(rates > 0, connection="strong")[1]
    leaves_its_class = ((rates > 0) & (labels[:, None] != labels)).any(axis=1)
    transient = np.isin(labels, labels[leaves_its_class])
    mass = np.full(size, 1 / size) if start is None else start.copy()
    if transient.any():
        leaving = rates[np.ix_(transient, ~transient)]
        times = occupation(rates[np.ix_(transient, transient)], leaving.sum(axis=1))
        mass[~transient] += mass[transient] @ times @ leaving
    result = np.zeros(size)
    for label in np.unique(labels[~transient]):
        members = np.flatnonzero(labels == label)
        result[members] = mass[members].sum() * _irreducible(rates[np.ix_(members, members)])
    result /= result.sum()
    return result


def _irreducible(rates: Floats) -> Floats:
    """Return the stationary distribution of an irreducible chain, by state elimination without subtraction (GTH)."""
    rates = rates.copy()
    leaving = np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        leaving[k] = max(rates[k, :k].sum(), TINY)
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k] / leaving[k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
        weights[:k] *= leaving[k]  # rather than dividing the new one, which might overflow
        weights[: k + 1] /= weights[: k + 1].sum()
    return weights
