"""The steady state of a large sparse Markov chain, without subtraction, so that rare states stay accurate.

Censoring a chain, that is, observing it only while it is in a subset of its states, gives a smaller chain with the same
steady state on that subset (Grassmann, Taksar and Heyman). No generator is formed: a state's total outgoing rate is
always computed as a sum of rates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._arrays import Floats, Ints
from ..numerics import markov

_DENSE = 300  # up to this number of states, a dense matrix is quicker
_LARGEST_DENSE = 5000
_FULL = 0.05  # with this fraction of non-zero entries, a sparse matrix is no quicker than a dense one
_MAX_ENTRIES = 50_000_000  # censoring fills the sparse matrix in
_MAX_SOLVE_SIZE = 5e8  # removed states times kept states, in the first step
_ROWS_AT_ONCE = 16


class ChainTooLarge(Exception):
    """Censoring would fill in more of the matrix than memory holds."""


class _Censored(NamedTuple):
    """The chain on the `kept` states. `occupation` maps flows into the `removed` states to the time spent in each."""

    rates: Any
    kept: Ints
    removed: Ints
    occupation: Callable[[Floats], Floats]


def long_run(rates: Any, start: Floats, is_hub: Any) -> tuple[Floats, Ints, Floats]:
    """Return the steady state from `start`: weights within each class, each state's class, and each class's mass.

    The classes are the communicating classes. `rates` is sparse, and most cycles should pass through the few states
    marked `is_hub`.
    """
    rates = off_diagonal(rates)
    count, classes = connected_components(rates, connection="strong")
    entries = rates.tocoo()
    is_open = np.zeros(count, bool)
    is_open[classes[entries.row[classes[entries.row] != classes[entries.col]]]] = True
    # One state of each closed class is never removed, so that every removed state has somewhere to go.
    is_anchor = np.zeros(classes.size, bool)
    _, firsts = np.unique(classes, return_index=True)
    is_anchor[firsts[~is_open]] = True

    steps = []
    step = _without_acyclic_states(rates, is_hub | is_anchor)
    while step or _is_worth_reducing(rates, is_anchor):
        step = step or _without_independent_states(rates, is_anchor)
        steps.append((rates, step))
        start = start[step.kept] + step.occupation(start[step.removed]) @ rates[step.removed][:, step.kept]
        is_anchor = is_anchor[step.kept]
        rates = step.rates
        step = None

    weights = _dense_steady_state(rates, start)
    kept = np.arange(classes.size)
    for _, step in steps:
        kept = kept[step.kept]
    chances = np.bincount(classes[kept], weights, count)
    for larger_rates, step in reversed(steps):
        larger = np.zeros(larger_rates.shape[0])
        larger[step.kept] = weights
        larger[step.removed] = step.occupation(weights @ larger_rates[step.kept][:, step.removed])
        weights = larger
    return weights, classes, np.asarray(chances, float)


def _dense_steady_state(rates: Any, start: Floats) -> Floats:
    if not rates.nnz:
        return start
    if start.size > _LARGEST_DENSE:
        raise ChainTooLarge
    return markov.stationary(rates.toarray(), start)


def off_diagonal(rates: Any) -> Any:
    """Return a sparse matrix without its diagonal."""
    rates = sparse.csr_array(sparse.triu(rates, 1) + sparse.tril(rates, -1))
    rates.eliminate_zeros()
    return rates


def _is_worth_reducing(rates: Any, is_anchor: Any) -> bool:
    size = rates.shape[0]
    if rates.nnz > _MAX_ENTRIES:
        raise ChainTooLarge
    return bool(size > _DENSE and rates.nnz < _FULL * size * size and not is_anchor.all())


def _without_acyclic_states(rates: Any, is_kept: Any) -> _Censored | None:
    """Remove the states that lie on no cycle outside `is_kept`. In topological order, their matrix is triangular."""
    others = np.flatnonzero(~is_kept)
    _, components = connected_components(rates[others][:, others], connection="strong")
    is_alone = np.bincount(components)[components] == 1
    removed = others[is_alone][np.argsort(-components[is_alone], kind="stable")]
    kept = np.setdiff1d(np.arange(is_kept.size), removed)
    if not removed.size or kept.size > _LARGEST_DENSE or kept.size * removed.size > _MAX_SOLVE_SIZE:
        return None
    triangle = sparse.diags_array(rates[removed].sum(axis=1)) - rates[removed][:, removed]
    factors = splu(triangle.T.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    into = rates[kept][:, removed]
    out = rates[removed][:, kept]
    groups = (into[first : first + _ROWS_AT_ONCE].toarray() for first in range(0, kept.size, _ROWS_AT_ONCE))
    detours = sparse.vstack([sparse.csr_array(factors.solve(rows.T).T @ out) for rows in groups])
    return _Censored(off_diagonal(rates[kept][:, kept] + detours), kept, removed, factors.solve)


def _without_independent_states(rates: Any, is_anchor: Any) -> _Censored:
    """Remove an independent set of states: those whose degree is lower than that of all their neighbours."""
    neighbours = sparse.csr_array(rates + rates.T)
    degrees = np.diff(neighbours.indptr)
    ranks = np.where(is_anchor, np.inf, degrees + np.random.default_rng(0).random(degrees.size))
    lowest_neighbour = np.full(ranks.size, np.inf)
    np.minimum.at(lowest_neighbour, np.arange(ranks.size).repeat(degrees), ranks[neighbours.indices])
    removed = np.flatnonzero(ranks < lowest_neighbour)
    kept = np.flatnonzero(ranks >= lowest_neighbour)

    leaving = rates[removed].sum(axis=1)
    detours = rates[kept][:, removed] @ sparse.diags_array(1 / leaving) @ rates[removed][:, kept]
    return _Censored(off_diagonal(rates[kept][:, kept] + detours), kept, removed, lambda flows: flows / leaving)
