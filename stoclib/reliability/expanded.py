"""Transient and long-run probabilities of a large, stiff Markov chain."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .. import _exponentials, _markov
from .._arrays import Floats

_DENSE = 600  # states up to which squaring, which is exact to rounding, is also quick
_VECTORS, _TOLERANCE = 90, 1e-9


@dataclass(frozen=True)
class ExpandedChain:
    """The generator is `local + out @ back`. Restarts stay factored: multiplied out, they are dense.

    `owners` sums the probabilities that belong to each of the user's states.
    """

    local: Any
    out: Any
    back: Any
    owners: Any

    def transient(self, start: Floats, times: Floats) -> Floats:
        """Return the probabilities at ascending `times`, a row for each."""
        if start.size <= _DENSE:
            return self._by_squaring(start, times) @ self.owners  # type: ignore[no-any-return]
        rows, now, span = [start @ self.owners] * int(np.count_nonzero(times == 0)), 0.0, float(times[-1])
        while len(rows) < times.size:
            ahead = times[len(rows) :][:64] - now
            span = min(span, ahead[-1], 300 * ahead[0])
            wanted = ahead[ahead <= span]
            if (found := self._by_projection(start, np.append(wanted, span))) is None:
                if (span := span / 4) < 1e-12 * (now + ahead[0]):
                    raise ValueError("the expanded chain is too stiff to solve: use fewer phases")
                continue
            rows += list(found[0][:-1])
            start, now, span = found[1], now + span, 4 * span
        return np.array(rows)

    def steady_state(self, start: Floats) -> Floats:
        """Return the long-run probabilities from `start`."""
        if start.size <= _DENSE:
            return _markov.stationary(self._dense(), start) @ self.owners  # type: ignore[no-any-return]
        leaving = -self.local.diagonal()
        solve = self._resolvent(1e7 / leaving[leaving > 0].min())
        for _ in range(200):  # each is the state after an exponential time, far longer than any sojourn
            previous, start = start, np.maximum(solve(start), 0.0)
            start /= start.sum()
            if np.abs(start - previous).sum() < 1e-13:
                break
        return start @ self.owners  # type: ignore[no-any-return]

    def _dense(self) -> Floats:
        return _markov.off_diagonal((self.local + self.out @ self.back).toarray())

    def _by_squaring(self, start: Floats, times: Floats) -> Floats:
        stochastic, rate = _exponentials.uniformised(self._dense())
        whole, part = np.divmod(np.minimum(times, 1e40 / rate) * rate, 1.0)
        powers = np.array(list(itertools.accumulate(range(1, 20), lambda row, k: row @ stochastic / k, initial=start)))
        rows = np.exp(-part)[:, None] * (part[:, None] ** np.arange(20) @ powers)
        for rung in _exponentials.powers(stochastic, _exponentials.Plain()):
            if not whole.any():
                break
            rung[rung < 1e-150] = 0.0  # subnormal numbers are slow
            whole, bit = np.divmod(whole, 2)
            rows[bit > 0] = rows[bit > 0] @ rung
        return rows  # type: ignore[no-any-return]

    def _resolvent(self, time: float) -> Callable[[Floats], Floats]:
        """Return the function p -> p (I - time Q)^-1. In this order the factors are nearly as sparse as Q."""
        size, hubs = self.out.shape
        order = np.append(
            np.argsort(-connected_components(self.local, connection="strong")[1], kind="stable"), size + np.arange(hubs)
        )
        matrix = sparse.block_array(
            [[sparse.eye_array(size) / time - self.local, -self.out], [-self.back, sparse.eye_array(hubs)]],
            format="csr",
        )
        factors = splu(matrix[order][:, order].tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        undo = np.argsort(order)[:size]
        return lambda p: factors.solve(np.append(p / time, np.zeros(hubs))[order], trans="T")[undo]

    def _by_projection(self, start: Floats, times: Floats) -> tuple[Floats, Floats] | None:
        """Arnoldi's method on the resolvent, whose convergence does not depend on stiffness.

        Returns the user's probabilities at `times` and the state at the last, or None if that is too far.
        """
        shift, norm = times[-1] / 30, np.linalg.norm(start)
        solve, basis, small = (
            self._resolvent(shift),
            np.zeros((_VECTORS + 1, start.size)),
            np.zeros((_VECTORS + 1, _VECTORS)),
        )
        basis[0], previous = start / norm, np.zeros((times.size, self.owners.shape[1]))
        for m in range(1, _VECTORS + 1):
            vector = solve(basis[m - 1])
            for _ in range(2):
                overlap = basis[:m] @ vector
                vector, small[:m, m - 1] = vector - overlap @ basis[:m], small[:m, m - 1] + overlap
            small[m, m - 1] = length = np.linalg.norm(vector)
            if length < 1e-13 or m % 10 == 0:
                with np.errstate(all="ignore"):
                    generator = (np.eye(m) - np.linalg.inv(small[:m, :m])) / shift
                    weights = norm * np.array([expm(generator * time)[:, 0] for time in times])
                    found = weights @ (basis[:m] @ self.owners)
                    settled = np.abs(found - previous).max() < _TOLERANCE
                if length < 1e-13 or settled:
                    last = np.maximum(weights[-1] @ basis[:m], 0.0)
                    return found, last / last.sum()
                previous = found
            basis[m] = vector / length
        return None
