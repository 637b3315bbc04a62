"""Viterbi's algorithm as two scans: one finds the best score of each state, and one follows the best steps back."""

from collections.abc import Iterable

import numpy as np

from .._arrays import Floats, Ints
from ..runtime import Operator, Place, Scan, target


def best_path(first: Floats, stretches: Iterable[Floats]) -> Ints:
    """Return the states that maximise first[state 0] + the sum over k of matrix[k][state k, state k + 1].

    The matrices come in consecutive `stretches`, each (step, state, state). All numbers are finite logarithms.
    """
    scores = first
    predecessors = []
    for matrices in stretches:
        at_each_step = _best_scores(scores, matrices)
        predecessors.append((at_each_step[:-1, :, None] + matrices).argmax(axis=1).astype(np.uint8))
        scores = at_each_step[-1]

    backwards = [np.array([scores.argmax()])]
    for steps in reversed(predecessors):
        backwards.append(_followed(int(backwards[-1][-1]), steps[::-1]))
    return np.concatenate(backwards)[::-1]


def _best_scores(first: Floats, matrices: Floats) -> Floats:
    """Return the score of the best path to each state, up to a term for each step, as (step + 1, state)."""
    device = target()
    count, states, _ = matrices.shape
    maps = device.upload(np.pad(matrices, [(0, 0), (0, 0), (0, 1)]), name="matrices")
    scan = Scan(device, Operator("hmm/max_plus", rows=states, length=states + 1), 1, count, maps)
    vectors = scan.vectors(Place(device.upload(np.append(first, 0.0), name="scores")))
    return device.download(vectors, (count + 1, states + 1), "scores")[:, :-1]


def _followed(state: int, images: Ints) -> Ints:
    """Return the states that follow `state`, if step k takes state i to `images[k, i]`."""
    device = target()
    count, states = images.shape
    maps = device.upload(images, np.int32, "predecessors")
    scan = Scan(device, Operator("hmm/compose", rows=states, length=1, dtype=np.int32), 1, count, maps)
    path = scan.vectors(Place(device.upload([state], np.int32, "state")))
    return device.download(path, (count + 1,), "path")[1:].astype(np.int64)
