"""A sparse Markov chain whose states are the phases of the user's states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._arrays import Floats


@dataclass(frozen=True)
class FactoredChain:
    """The chain with the generator Q = `local + out @ back`.

    Transitions that restart clocks stay factored through hubs (see `expansion.py`), because their product is dense.
    `owners`, of shape (expanded state, user's state), has a 1 where an expanded state belongs to a user's state.
    """

    local: Any
    out: Any
    back: Any
    owners: Any

    def aggregate(self, probabilities: Floats) -> Floats:
        """Sum the probabilities of the expanded states into the probabilities of the user's states."""
        return np.asarray(probabilities @ self.owners)

    def resolvent(self, time: float) -> Callable[[Floats], Floats]:
        """Return the function p -> p (I - time Q)^-1: the distribution after an exponential time of that mean."""
        size, hubs = self.out.shape
        # In the order of the strong components, and with the hubs last, the LU factors are nearly as sparse as Q.
        _, components = connected_components(self.local, connection="strong")
        order = np.append(np.argsort(-components, kind="stable"), size + np.arange(hubs))
        blocks = [[sparse.eye_array(size) / time - self.local, -self.out], [-self.back, sparse.eye_array(hubs)]]
        matrix = sparse.block_array(blocks, format="csr")[order][:, order]
        factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        inverse_order = np.argsort(order)[:size]
        return lambda p: factors.solve(np.append(p / time, np.zeros(hubs))[order], trans="T")[inverse_order]
