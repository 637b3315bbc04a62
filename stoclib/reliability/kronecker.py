"""Independent phase-type clocks that run concurrently, as sparse Kronecker products."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..phase_type.distribution import PhaseType


def product(factors: Iterable[Any]) -> Any:
    """Return the Kronecker product."""
    return reduce(lambda a, b: sparse.kron(a, sparse.csr_array(b), format="csr"), factors, sparse.csr_array([[1.0]]))


def running(clocks: Sequence[PhaseType]) -> Any:
    """Return the generator of the clocks' joint phase, until one of them fires: the Kronecker sum."""
    total = sparse.csr_array((1, 1))
    for clock in clocks:
        total = sparse.kronsum(sparse.csr_array(clock.generator), total, format="csr")
    return total


def leaving(clocks: Sequence[PhaseType], kept: Sequence[bool], fired: int | None = None) -> Any:
    """Return the matrix from the joint phase to the joint phase of the `kept` clocks.

    If `fired` is the index of a clock, the entries are multiplied by that clock's exit rates.
    """
    factors = []
    for index, clock in enumerate(clocks):
        if index == fired:
            factors.append(clock.exits[:, None])
        elif kept[index]:
            factors.append(sparse.eye_array(clock.phases))
        else:
            factors.append(np.ones((clock.phases, 1)))
    return product(factors)


def entering(clocks: Sequence[PhaseType], kept: Sequence[bool]) -> Any:
    """Return the matrix from the joint phase of the `kept` clocks to that of all clocks, as the others start."""
    return product(
        sparse.eye_array(clock.phases) if keep else clock.initial[None]
        for clock, keep in zip(clocks, kept, strict=True)
    )
