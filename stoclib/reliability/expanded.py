"""Transient and long-run probabilities of a large, stiff Markov chain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .. import _exponentials, _markov
from .._arrays import Floats

_DENSE = 600  # states up to which squaring, which is exact to rounding, is also quick
_TAYLOR_TERMS = 20  # for less than one step of the uniformised chain
_FOREVER = 1e40  # steps
_NEGLIGIBLE = 1e-150  # its square would be subnormal, which is slow

_MOST_VECTORS = 90  # of one Krylov space
_VECTORS_BETWEEN_TESTS = 10
_TOLERANCE = 1e-9
_BREAKDOWN = 1e-13  # the length of a new vector at which the space is invariant
_SHIFTS_PER_SPAN = 30
_TIMES_AT_ONCE = 64
_WIDEST_RATIO = 300  # of the times that one space serves well
_SPAN_FACTOR = 4  # by which a span grows after a success, and shrinks after a failure
_SHORTEST_SPAN = 1e-12  # of the time to reach

_LONG_TIME = 1e7  # longest sojourns
_MOST_LONG_TIMES = 200
_SETTLED = 1e-13


class _Projection(NamedTuple):
    """The user's probabilities at some times, a row each, and the expanded ones at the last."""

    rows: Floats
    last: Floats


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
            return self._of_owners(self._by_squaring(start, times))
        rows = [self._of_owners(start)] * int(np.count_nonzero(times == 0))
        now = 0.0
        span = float(times[-1])
        while len(rows) < times.size:
            ahead = times[len(rows) :][:_TIMES_AT_ONCE] - now
            span = min(span, ahead[-1], _WIDEST_RATIO * ahead[0])
            found = self._by_projection(start, np.append(ahead[ahead <= span], span))
            if found is None:
                span /= _SPAN_FACTOR
                if span < _SHORTEST_SPAN * (now + ahead[0]):
                    raise ValueError("the expanded chain is too stiff to solve: use fewer phases")
                continue
            rows += list(found.rows[:-1])
            start = found.last
            now += span
            span *= _SPAN_FACTOR
        return np.array(rows)

    def steady_state(self, start: Floats) -> Floats:
        """Return the long-run probabilities from `start`."""
        if start.size <= _DENSE:
            return self._of_owners(_markov.stationary(self._dense(), start))
        leaving = -self.local.diagonal()
        after_a_long_time = self._resolvent(_LONG_TIME / leaving[leaving > 0].min())
        state = start
        for _ in range(_MOST_LONG_TIMES):
            previous = state
            state = np.maximum(after_a_long_time(state), 0.0)
            state /= state.sum()
            if np.abs(state - previous).sum() < _SETTLED:
                break
        return self._of_owners(state)

    def _of_owners(self, probabilities: Floats) -> Floats:
        return np.asarray(probabilities @ self.owners)

    def _dense(self) -> Floats:
        return _markov.off_diagonal((self.local + self.out @ self.back).toarray())

    def _by_squaring(self, start: Floats, times: Floats) -> Floats:
        """A Taylor series covers the fraction of a step, and a power of the matrix each binary digit of the rest."""
        stochastic, rate = _exponentials.uniformised(self._dense())
        steps, fractions = np.divmod(np.minimum(times, _FOREVER / rate) * rate, 1.0)
        terms = [start]
        for k in range(1, _TAYLOR_TERMS):
            terms.append(terms[-1] @ stochastic / k)
        rows: Floats = np.exp(-fractions)[:, None] * (fractions[:, None] ** np.arange(_TAYLOR_TERMS) @ np.array(terms))
        for power in _exponentials.powers(stochastic, _exponentials.Plain()):
            if not steps.any():
                break
            power[power < _NEGLIGIBLE] = 0.0
            steps, digits = np.divmod(steps, 2)
            rows[digits > 0] = rows[digits > 0] @ power
        return rows

    def _resolvent(self, time: float) -> Callable[[Floats], Floats]:
        """Return the function p -> p (I - time Q)^-1: the state after an exponential time of that mean."""
        size, hubs = self.out.shape
        # In the order of the strong components, and with the hubs last, the factors are nearly as sparse as Q.
        _, components = connected_components(self.local, connection="strong")
        order = np.append(np.argsort(-components, kind="stable"), size + np.arange(hubs))
        blocks = [[sparse.eye_array(size) / time - self.local, -self.out], [-self.back, sparse.eye_array(hubs)]]
        matrix = sparse.block_array(blocks, format="csr")[order][:, order]
        factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        undo = np.argsort(order)[:size]
        return lambda p: factors.solve(np.append(p / time, np.zeros(hubs))[order], trans="T")[undo]

    def _by_projection(self, start: Floats, times: Floats) -> _Projection | None:
        """Arnoldi's method on the resolvent, whose convergence does not depend on stiffness. None if it is too far."""
        shift = times[-1] / _SHIFTS_PER_SPAN
        solve = self._resolvent(shift)
        norm = np.linalg.norm(start)
        basis = np.zeros((_MOST_VECTORS + 1, start.size))
        basis[0] = start / norm
        hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))  # the resolvent in that basis
        previous = np.zeros((times.size, self.owners.shape[1]))

        for size in range(1, _MOST_VECTORS + 1):
            vector = solve(basis[size - 1])
            for _ in range(2):  # once leaves it only roughly orthogonal
                overlap = basis[:size] @ vector
                vector = vector - overlap @ basis[:size]
                hessenberg[:size, size - 1] += overlap
            length = hessenberg[size, size - 1] = np.linalg.norm(vector)

            if length < _BREAKDOWN or size % _VECTORS_BETWEEN_TESTS == 0:
                with np.errstate(all="ignore"):
                    generator = (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])) / shift
                    weights = norm * np.array([expm(generator * time)[:, 0] for time in times])
                    rows = weights @ self._of_owners(basis[:size])
                    has_settled = np.abs(rows - previous).max() < _TOLERANCE
                if length < _BREAKDOWN or has_settled:
                    last = np.maximum(weights[-1] @ basis[:size], 0.0)
                    return _Projection(rows, last / last.sum())
                previous = rows
            basis[size] = vector / length
        return None
