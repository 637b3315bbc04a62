"""Transient probabilities of a large chain, however stiff, by projection on a Krylov space of its resolvent."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._arrays import Floats

if TYPE_CHECKING:
    from .expanded import ExpandedChain

DIGITS = 1e-7  # the relative accuracy that a small probability is held to
_LEAST_SCALE = 1e-140  # its square must not underflow
_MOST_VECTORS = 90  # of one Krylov space
_VECTORS_BETWEEN_TESTS = 10
_TOLERANCE = 1e-9
_BREAKDOWN = 1e-13  # the length of a new vector at which the space is invariant
_SHIFTS_PER_SPAN = 30
_TIMES_AT_ONCE = 64
_WIDEST_RATIO = 300  # of the times that one space serves well
_WIDEST_RELATIVE_RATIO = 4
_MOST_RELATIVE_FAILURES = 8
_SPAN_FACTOR = 4  # by which a span grows after a success, and shrinks after a failure
_SHORTEST_SPAN = 1e-12  # of the time to reach


class _Projection(NamedTuple):
    """The user's probabilities at some times, a row each, and the expanded ones at the last."""

    rows: Floats
    last: Floats


def by_projections(chain: "ExpandedChain", start: Floats, times: Floats, is_relative: bool) -> Floats:
    """Go from time to time in spans, each as long as one projection can serve."""
    rows = [chain.of_owners(start)] * int(np.count_nonzero(times == 0))
    now = 0.0
    span = float(times[-1])
    failures = 0
    while len(rows) < times.size:
        ahead = times[len(rows) :][:_TIMES_AT_ONCE] - now
        span = min(span, ahead[-1], (_WIDEST_RELATIVE_RATIO if is_relative else _WIDEST_RATIO) * ahead[0])
        found = _by_projection(chain, start, np.append(ahead[ahead <= span], span), is_relative)
        if found is None:
            span /= _SPAN_FACTOR
            failures += 1
            if span < _SHORTEST_SPAN * (now + ahead[0]) or (is_relative and failures > _MOST_RELATIVE_FAILURES):
                raise ValueError("the expanded chain is too stiff to solve: use fewer phases")
            continue
        rows += list(found.rows[:-1])
        start = found.last
        now += span
        span *= _SPAN_FACTOR
    return np.array(rows)


def resolvent(chain: "ExpandedChain", time: float) -> Callable[[Floats], Floats]:
    """Return the function p -> p (I - time Q)^-1: the state after an exponential time of that mean."""
    size, hubs = chain.out.shape
    # In the order of the strong components, and with the hubs last, the factors are nearly as sparse as Q.
    _, components = connected_components(chain.local, connection="strong")
    order = np.append(np.argsort(-components, kind="stable"), size + np.arange(hubs))
    blocks = [[sparse.eye_array(size) / time - chain.local, -chain.out], [-chain.back, sparse.eye_array(hubs)]]
    matrix = sparse.block_array(blocks, format="csr")[order][:, order]
    factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    undo = np.argsort(order)[:size]
    return lambda p: factors.solve(np.append(p / time, np.zeros(hubs))[order], trans="T")[undo]


def _by_projection(chain: "ExpandedChain", start: Floats, times: Floats, is_relative: bool) -> _Projection | None:
    """Arnoldi's method on the resolvent, whose convergence does not depend on stiffness. None if it is too far.

    For relative accuracy, each entry is measured in a scale of its own: about the most that it reaches.
    """
    shift = times[-1] / _SHIFTS_PER_SPAN
    solve = resolvent(chain, shift)
    scales = np.ones(start.size)
    if is_relative:
        states = accumulate(range(_SHIFTS_PER_SPAN), lambda state, _: solve(state), initial=start)
        scales = reduce(np.maximum, states, np.full(start.size, _LEAST_SCALE))
    norm = np.linalg.norm(start / scales)
    basis = np.zeros((_MOST_VECTORS + 1, start.size))
    basis[0] = start / scales / norm
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))  # the resolvent in that basis
    previous = np.zeros((times.size, chain.owners.shape[1]))

    for size in range(1, _MOST_VECTORS + 1):
        vector = solve(basis[size - 1] * scales) / scales
        for _ in range(2):  # once leaves it only roughly orthogonal
            overlap = basis[:size] @ vector
            vector = vector - overlap @ basis[:size]
            hessenberg[:size, size - 1] += overlap
        length = hessenberg[size, size - 1] = np.linalg.norm(vector)

        if length < _BREAKDOWN or size % _VECTORS_BETWEEN_TESTS == 0:
            with np.errstate(all="ignore"):
                generator = (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])) / shift
                weights = norm * np.array([expm(generator * time)[:, 0] for time in times])
                rows = weights @ chain.of_owners(basis[:size] * scales)
                allowed = DIGITS * rows + _LEAST_SCALE if is_relative else _TOLERANCE
                has_settled = (np.abs(rows - previous) < allowed).all()
            if length < _BREAKDOWN or has_settled:
                last = np.maximum(weights[-1] @ basis[:size] * scales, 0.0)
                return _Projection(rows, last / last.sum())
            previous = rows
        basis[size] = vector / length
    return None
