"""What the searches for the maximum likelihood share.

A stable law is written as a row (alpha, beta, loc, log scale, is_z). Its loc is the S1 location if is_z, and else the
S0 location. A search is a generator: it yields the rows that it wants evaluated, and is sent their log-likelihoods. In
this way many searches can share a launch.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._arrays import Floats
from .shape import MIN_ALPHA, tangent

Result = TypeVar("Result")
Search: TypeAlias = Generator[Floats, Floats, Result]

ALPHA, BETA, LOC, LOG_SCALE, IS_Z = range(5)
LOW = np.array([MIN_ALPHA, -1.0, -np.inf, -300.0, 0.0])
HIGH = np.array([2.0, 1.0, np.inf, 300.0, 1.0])

_LEAST_GAIN = 1e-7  # of the log-likelihood; a parameter is then within a thousandth of its standard error


@dataclass
class Estimate:
    """The best row of a search so far. `value` is its log-likelihood, and `history` that of each iteration."""

    row: Floats
    value: float = -np.inf
    history: list[float] = field(default_factory=list)
    converged: bool = False
    hessian: Floats | None = None  # over the free parameters

    def consider(self, rows: Floats, margin: float = 0.0) -> Search[bool]:
        """Move to the best of `rows` if it is better by more than `margin`, and return whether it was."""
        values = yield rows
        best = int(np.argmax(values))
        if not values[best] > self.value + margin:
            return False
        self.row = rows[best].copy()
        self.value = float(values[best])
        return True


def recast(row: Floats, is_z: bool) -> Floats:
    """Return the row of the same stable law with its location in S1 if `is_z`, and else in S0."""
    offset = row[BETA] * np.exp(row[LOG_SCALE]) * tangent(row[ALPHA])
    new = row.copy()
    new[LOC] += (row[IS_Z] - is_z) * offset
    new[IS_Z] = is_z
    return new


def varied(row: Floats, axis: int, values: Any) -> Floats:
    """Return copies of `row` with one parameter set to each of `values`."""
    rows = np.tile(row, (np.size(values), 1))
    rows[:, axis] = values
    return rows


def tolerance(size: float, eps: float) -> float:
    """Return the least gain that counts, in a log-likelihood of `size` terms that are each rounded to `eps`."""
    return max(_LEAST_GAIN, eps * size)


def large_moves(row: Floats) -> Floats:
    """Return the size of a large move in each parameter. Below alpha = 1 the density changes faster with alpha."""
    return np.array([0.25 * min(row[ALPHA], 1.0), 0.5, np.exp(row[LOG_SCALE]), 1.0])
