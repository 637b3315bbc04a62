"""The long run of a large sparse Markov chain, by steps that subtract nothing, so the rarest state keeps its digits.

Watching a chain only while it is in some of its states, "censoring" it, gives a smaller chain with the same long run
on those (Grassmann, Taksar and Heyman). No generator is formed: a rate of leaving is always a sum of rates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._arrays import Floats, Ints
from ..numerics import markov

_DENSE = 300  # states that are quicker to finish as a dense matrix
_LARGEST_DENSE = 5000
_FULL = 0.05  # the share of entries from which a sparse matrix is no quicker than a dense one
_MOST_ENTRIES = 50_000_000  # of a sparse matrix, as censoring fills it in
_MOST_SOLVED = 5e8  # states times kept states, of the first step
_ROWS_AT_ONCE = 16


class ChainTooLarge(Exception):
    """Censoring would fill in more of the matrix than memory holds."""


class _Censored(NamedTuple):
    """The chain on the `kept` states. `through` takes flows into the others to the time spent in each of those."""

    rates: Any
    kept: Ints
    removed: Ints
    through: Callable[[Floats], Floats]


def long_run(rates: Any, start: Floats, is_hub: Any) -> tuple[Floats, Ints, Floats]:
    """Return the long run from `start`: weights within each class, the class of each state, and each class's chance.

    `rates` is sparse. Most cycles should pass through the few states marked `is_hub`.
    """
    rates = _off_diagonal(rates)
    count, classes = connected_components(rates, connection="strong")
    entries = rates.tocoo()
    is_open = np.zeros(count, bool)
    is_open[classes[entries.row[classes[entries.row] != classes[entries.col]]]] = True
    # One state of each closed class is never removed, so that every state that is has somewhere to go.
    is_anchor = np.zeros(classes.size, bool)
    _, firsts = np.unique(classes, return_index=True)
    is_anchor[firsts[~is_open]] = True

    steps = []
    step = _without_acyclic_states(rates, is_hub | is_anchor)
    while step or _is_worth_thinning(rates, is_anchor):
        step = step or _without_independent_states(rates, is_anchor)
        steps.append((rates, step))
        start = start[step.kept] + step.through(start[step.removed]) @ rates[step.removed][:, step.kept]
        is_anchor = is_anchor[step.kept]
        rates = step.rates
        step = None

    weights = _of_a_small_chain(rates, start)
    kept = np.arange(classes.size)
    for _, step in steps:
        kept = kept[step.kept]
    chances = np.bincount(classes[kept], weights, count)
    for larger_rates, step in reversed(steps):
        larger = np.zeros(larger_rates.shape[0])
        larger[step.kept] = weights
        larger[step.removed] = step.through(weights @ larger_rates[step.kept][:, step.removed])
        weights = larger
    return weights, classes, np.asarray(chances, float)


def _of_a_small_chain(rates: Any, start: Floats) -> Floats:
    if not rates.nnz:
        return start
    if start.size > _LARGEST_DENSE:
        raise ChainTooLarge
    return markov.stationary(rates.toarray(), start)


def _off_diagonal(rates: Any) -> Any:
    rates = sparse.csr_array(sparse.triu(rates, 1) + sparse.tril(rates, -1))
    rates.eliminate_zeros()
    return rates


def _is_worth_thinning(rates: Any, is_anchor: Any) -> bool:
    size = rates.shape[0]
    if rates.nnz > _MOST_ENTRIES:
        raise ChainTooLarge
    return bool(size > _DENSE and rates.nnz < _FULL * size * size and not is_anchor.all())


def _without_acyclic_states(rates: Any, is_kept: Any) -> _Censored | None:
    """Remove every state that is on no cycle among the others. In the right order, their matrix is triangular."""
    others = np.flatnonzero(~is_kept)
    _, components = connected_components(rates[others][:, others], connection="strong")
    is_alone = np.bincount(components)[components] == 1
    removed = others[is_alone][np.argsort(-components[is_alone], kind="stable")]
    kept = np.setdiff1d(np.arange(is_kept.size), removed)
    if not removed.size or kept.size > _LARGEST_DENSE or kept.size * removed.size > _MOST_SOLVED:
        return None
    triangle = sparse.diags_array(rates[removed].sum(axis=1)) - rates[removed][:, removed]
    factors = splu(triangle.T.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    into = rates[kept][:, removed]
    out = rates[removed][:, kept]
    groups = (into[first : first + _ROWS_AT_ONCE].toarray() for first in range(0, kept.size, _ROWS_AT_ONCE))
    detours = sparse.vstack([sparse.csr_array(factors.solve(rows.T).T @ out) for rows in groups])
    return _Censored(_off_diagonal(rates[kept][:, kept] + detours), kept, removed, factors.solve)


def _without_independent_states(rates: Any, is_anchor: Any) -> _Censored:
    """Remove states of which no two are neighbours: each one that has fewer neighbours than all of its own have."""
    neighbours = sparse.csr_array(rates + rates.T)
    degrees = np.diff(neighbours.indptr)
    ranks = np.where(is_anchor, np.inf, degrees + np.random.default_rng(0).random(degrees.size))
    least_beside = np.full(ranks.size, np.inf)
    np.minimum.at(least_beside, np.arange(ranks.size).repeat(degrees), ranks[neighbours.indices])
    removed = np.flatnonzero(ranks < least_beside)
    kept = np.flatnonzero(ranks >= least_beside)

    leaving = rates[removed].sum(axis=1)
    detours = rates[kept][:, removed] @ sparse.diags_array(1 / leaving) @ rates[removed][:, kept]
    return _Censored(_off_diagonal(rates[kept][:, kept] + detours), kept, removed, lambda flows: flows / leaving)
