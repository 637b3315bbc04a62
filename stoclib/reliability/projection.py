"""Transient probabilities of a large chain, however stiff, by projection on a Krylov space of its resolvent."""

from functools import reduce
from itertools import accumulate

import numpy as np
from scipy.linalg import expm

from .._arrays import Floats
from .factored import FactoredChain

RELATIVE_TOLERANCE = 1e-7  # for small probabilities
_MIN_SCALE = 1e-140  # its square must not underflow
_MAX_VECTORS = 90  # the largest dimension of a Krylov space
_ABSOLUTE_TOLERANCE = 1e-9
_BREAKDOWN = 1e-13  # if a new vector is shorter than this, the space is invariant
_SHIFTS_PER_SPAN = 30
_WIDEST_RATIO = 300  # the largest ratio between two times that one Krylov space serves well
_WIDEST_RELATIVE_RATIO = 4  # the same ratio, when relative accuracy is required
_MAX_RELATIVE_FAILURES = 8  # after this many spans have failed, relative accuracy is given up
_SPAN_FACTOR = 4  # a span grows by this factor after a success, and shrinks by it after a failure
_SHORTEST_SPAN = 1e-12  # as a fraction of the next time to reach


def by_projections(chain: FactoredChain, start: Floats, times: Floats, is_relative: bool) -> Floats:
    """Return the probabilities at ascending `times`, advancing in spans as long as one projection can cover."""
    rows = [chain.aggregate(start)] * int(np.count_nonzero(times == 0))
    now = 0.0
    span = float(times[-1])
    failures = 0
    while len(rows) < times.size:
        ahead = times[len(rows) :][:64] - now  # at most 64 times per projection
        span = min(span, ahead[-1], (_WIDEST_RELATIVE_RATIO if is_relative else _WIDEST_RATIO) * ahead[0])
        found = _by_projection(chain, start, np.append(ahead[ahead <= span], span), is_relative)
        if found is None:
            span /= _SPAN_FACTOR
            failures += 1
            if span < _SHORTEST_SPAN * (now + ahead[0]) or (is_relative and failures > _MAX_RELATIVE_FAILURES):
                raise ValueError("the expanded chain is too stiff to solve: use fewer phases")
            continue
        new_rows, start = found
        rows += list(new_rows[:-1])
        now += span
        span *= _SPAN_FACTOR
    return np.array(rows)


def _by_projection(
    chain: FactoredChain, start: Floats, times: Floats, is_relative: bool
) -> tuple[Floats, Floats] | None:
    """Apply Arnoldi's method to the resolvent. Return None if it does not converge, as the span is too long.

    The result is the probabilities of the user's states, as (time, state), and of the expanded states at the last time.

    Convergence does not depend on stiffness. For relative accuracy, each entry is scaled by roughly the largest value
    that it reaches.
    """
    shift = times[-1] / _SHIFTS_PER_SPAN
    solve = chain.resolvent(shift)
    scales = np.ones(start.size)
    if is_relative:
        states = accumulate(range(_SHIFTS_PER_SPAN), lambda state, _: solve(state), initial=start)
        scales = reduce(np.maximum, states, np.full(start.size, _MIN_SCALE))
    norm = np.linalg.norm(start / scales)
    basis = np.zeros((_MAX_VECTORS + 1, start.size))
    basis[0] = start / scales / norm
    hessenberg = np.zeros((_MAX_VECTORS + 1, _MAX_VECTORS))  # the resolvent in that basis
    previous = np.zeros((times.size, chain.owners.shape[1]))

    for size in range(1, _MAX_VECTORS + 1):
        vector = solve(basis[size - 1] * scales) / scales
        for _ in range(2):  # one pass of Gram-Schmidt leaves the vector only roughly orthogonal
            overlap = basis[:size] @ vector
            vector = vector - overlap @ basis[:size]
            hessenberg[:size, size - 1] += overlap
        length = hessenberg[size, size - 1] = np.linalg.norm(vector)

        if length < _BREAKDOWN or size % 10 == 0:
            with np.errstate(all="ignore"):
                generator = (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])) / shift
                weights = norm * np.array([expm(generator * time)[:, 0] for time in times])
                rows = weights @ chain.aggregate(basis[:size] * scales)
                allowed = RELATIVE_TOLERANCE * rows + _MIN_SCALE if is_relative else _ABSOLUTE_TOLERANCE
                has_converged = (np.abs(rows - previous) < allowed).all()
            if length < _BREAKDOWN or has_converged:
                last = np.maximum(weights[-1] @ basis[:size] * scales, 0.0)
                return rows, last / last.sum()
            previous = rows
        basis[size] = vector / length
    return None
