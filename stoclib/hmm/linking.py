"""Link the parts of a trace that lie on different devices. This is `cl/hmm/link.cl` on the host, for a few matrices."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats
from ..numerics.exponentials import NO_LOG

FORWARD = 0
BACKWARD = 1


def outer_vectors(matrices: Sequence[Floats]) -> Floats:
    """Return the vectors at both ends of each part, from the parts' matrices. All are log2, up to a constant.

    A matrix is (model, state, state). The result is (part, model, direction, state): the forward vector that enters a
    part, and the backward vector that leaves it.
    """
    parts = len(matrices)
    models, states, _ = matrices[0].shape
    vectors = np.zeros((parts, models, 2, states))
    with np.errstate(invalid="ignore"):
        for part in range(1, parts):
            terms = vectors[part - 1, :, FORWARD, :, None] + matrices[part - 1]
            vectors[part, :, FORWARD] = _normalised(np.logaddexp2.reduce(terms, axis=1))
        for part in reversed(range(parts - 1)):
            terms = matrices[part + 1] + vectors[part + 1, :, BACKWARD, None, :]
            vectors[part, :, BACKWARD] = _normalised(np.logaddexp2.reduce(terms, axis=2))
    return vectors


def as_boundaries(outer: Floats) -> Floats:
    """Convert one part's vectors, (model, direction, state), to a scan's boundary vectors around a single matrix."""
    models, directions, states = outer.shape
    boundaries = np.zeros((models, directions, 2, states + 1))
    boundaries[..., :states] = outer[:, :, None]
    return boundaries


def as_matrices(rows: Floats) -> Floats:
    """Return a scan's matrices, whose rows end in their exponents, as (model, state, state)."""
    matrices: Floats = rows[..., :-1] + rows[..., -1:]
    return matrices


def _normalised(vectors: Floats) -> Floats:
    normalised: Floats = np.maximum(vectors - vectors.max(axis=1, keepdims=True), NO_LOG)
    return normalised
