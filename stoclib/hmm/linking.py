"""Link the parts of a trace that lie on different devices: `cl/hmm/link.cl` for a few matrices, on the host."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats
from ..numerics.exponentials import NO_LOG

FORWARD = 0
BACKWARD = 1


def outer_vectors(matrices: Sequence[Floats]) -> Floats:
    """Return the vectors around each part, from the parts' matrices. All are log2, and may lack a factor.

    A matrix is (model, state, state). The result is (part, model, direction, state): the forward vector that enters a
    part, and the backward vector that leaves it.
    """
    parts = len(matrices)
    models, states, _ = matrices[0].shape
    vectors = np.zeros((parts, models, 2, states))
    with np.errstate(invalid="ignore"):
        for part in range(1, parts):
            terms = vectors[part - 1, :, FORWARD, :, None] + matrices[part - 1]
            vectors[part, :, FORWARD] = _levelled(np.logaddexp2.reduce(terms, axis=1))
        for part in reversed(range(parts - 1)):
            terms = matrices[part + 1] + vectors[part + 1, :, BACKWARD, None, :]
            vectors[part, :, BACKWARD] = _levelled(np.logaddexp2.reduce(terms, axis=2))
    return vectors


def as_boundaries(outer: Floats) -> Floats:
    """Return one part's vectors, (model, direction, state), as a scan has those around a single matrix."""
    models, directions, states = outer.shape
    boundaries = np.zeros((models, directions, 2, states + 1))
    boundaries[..., :states] = outer[:, :, None]
    return boundaries


def as_matrices(rows: Floats) -> Floats:
    """Return a scan's matrices, whose rows end in their exponents, as (model, state, state)."""
    matrices: Floats = rows[..., :-1] + rows[..., -1:]
    return matrices


def _levelled(vectors: Floats) -> Floats:
    levelled: Floats = np.maximum(vectors - vectors.max(axis=1, keepdims=True), NO_LOG)
    return levelled
