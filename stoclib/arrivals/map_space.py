"""A MAP or a BMAP as the rates of a chain of dwells and jumps, with one observable state."""

import numpy as np

from .._arrays import Floats
from ..fitting.replicates import REVIVED
from ..hmm.dwell import Rates
from ..numerics import markov
from .map import BMAP, MAP


def allowed_rates(start: MAP | BMAP | None, states: int, is_mmpp: bool = False, batches: Floats | None = None) -> Rates:
    """Return rates that are non-zero where those of a fit may be. `batches` is 1 for each size that may arrive."""
    if start is not None:
        return start._rates()
    arrivals = np.eye(states) if is_mmpp else np.ones((states, states))
    jumps = arrivals[None] if batches is None else batches[:, None, None] * arrivals
    return Rates(np.ones((1, states)), 1 - np.eye(states)[None], jumps[None])


def as_map(rates: Rates) -> MAP:
    """Return the MAP with these rates."""
    d0, d1 = _matrices(rates)
    return MAP(d0, d1, rates.initial[0])


def as_bmap(rates: Rates) -> BMAP:
    """Return the BMAP with these rates."""
    return BMAP(_matrices(rates), rates.initial[0])


def revived(model: MAP | BMAP) -> MAP | BMAP:
    """Return a start for refits, which may begin in any state. A fitted rate is zero only if the structure says so."""
    matrices = np.array(model._matrices)
    is_free = matrices > 0
    matrices += REVIVED * is_free * (-np.diag(matrices[0]) / is_free.sum(axis=(0, 2)))[:, None]
    matrices[0] = markov.with_diagonal(matrices[0], matrices[1:].sum(axis=(0, 2)))
    initial = np.full(model.initial.size, 1 / model.initial.size)
    return BMAP(matrices, initial) if isinstance(model, BMAP) else MAP(matrices[0], matrices[1], initial)


def _matrices(rates: Rates) -> Floats:
    hidden = markov.with_diagonal(rates.hidden[0], rates.jumps[0].sum(axis=(0, 2)))
    return np.concatenate([hidden[None], rates.jumps[0]])
