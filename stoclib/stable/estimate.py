"""What the searches for the maximum likelihood share.

A law is a row (alpha, beta, loc, log scale, is_z), where loc is the S1 location if is_z and else the S0 one. A search
is a generator: it yields the rows that it wants evaluated, and gets their values. So many searches can share a launch.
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
_ALPHA_RANGE = 0.25  # less below alpha = 1, where the law changes faster
_BETA_RANGE = 0.5


@dataclass
class Estimate:
    """A search's best row, with its log-likelihood and the path to it."""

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
    """Return the same law with its location in the other parameterisation, or in the same."""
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


def tolerance(size: int, eps: float) -> float:
    """Return the least gain that counts, in a log-likelihood of `size` terms that are each rounded to `eps`."""
    return max(_LEAST_GAIN, eps * size)


def ranges(row: Floats) -> Floats:
    """Return a large move of each parameter."""
    return np.array([_ALPHA_RANGE * min(row[ALPHA], 1.0), _BETA_RANGE, np.exp(row[LOG_SCALE]), 1.0])
