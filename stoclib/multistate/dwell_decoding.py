"""The hidden state at the start of each dwell of a recording: given the past, given everything, and the best path.

With a dead time, the start of a dwell is the moment at which it is first seen, one dead time into it. Hidden states are
counted within the block of their dwell, and each result covers the dwells of `Recording.closed`.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Floats, Ints
from ..hmm.best_path import best_path
from ..hmm.matrices import MATRICES, events_at_once
from ..numerics.exponentials import NO_LOG
from .dwell_passes import Mechanism, pass_over
from .dwell_recording import Recording

_IMPOSSIBLE = 1e-100  # a smaller probability comes from the kernels' lower bound, and stands for 0


def filtered(recording: Recording, mechanism: Mechanism) -> Floats:
    """Return the probability of each hidden state given the dwells before, as (dwell, hidden state)."""
    closed = recording.closed
    vectors = np.roll(_recorded(recording, mechanism, "forward"), 1, axis=0)
    vectors[closed.firsts] = _starts(closed, mechanism)
    return vectors


def posterior(recording: Recording, mechanism: Mechanism) -> Floats:
    """Return the probability of each hidden state given the whole record, as (dwell, hidden state).

    The pass records the state after each dwell. For the first dwell of a record, one step of smoothing goes back.
    """
    closed = recording.closed
    after = _recorded(recording, mechanism, "posterior")
    vectors = np.roll(after, 1, axis=0)
    log_starts = _log2(_starts(closed, mechanism))
    for chunk, matrices in _matrices(recording, mechanism, closed.firsts):
        joint = log_starts[chunk, :, None] + matrices
        given_next = np.exp2(joint - joint.max(axis=1, keepdims=True))
        given_next /= given_next.sum(axis=1, keepdims=True)
        firsts = closed.firsts[chunk]
        vectors[firsts] = (given_next @ after[firsts, :, None])[..., 0]
    return np.where(vectors > _IMPOSSIBLE, vectors, 0.0)


def viterbi(recording: Recording, mechanism: Mechanism) -> Ints:
    """Return the most probable sequence of hidden states.

    The records form one chain: the last dwell of each leads, from wherever it ends, to the start of the next.
    """
    closed = recording.closed
    log_starts = _log2(_starts(closed, mechanism))
    next_record = np.full(closed.size, -1)  # for the last dwell of a record
    next_record[closed.lasts] = np.roll(np.arange(closed.firsts.size), -1)

    def steps() -> Iterator[Floats]:
        for chunk, matrices in _matrices(recording, mechanism, np.arange(closed.size)):
            ends = np.flatnonzero(next_record[chunk] >= 0)
            endings = np.logaddexp2.reduce(matrices[ends], axis=2)
            matrices[ends] = endings[:, :, None] + log_starts[next_record[chunk][ends], None]
            yield matrices

    return best_path(log_starts[0], steps())[:-1]


def _starts(closed: Recording, mechanism: Mechanism) -> Floats:
    """Return the hidden state at the start of each record."""
    return mechanism.starts()[mechanism.layout.blocks(closed.states[closed.firsts])]


def _recorded(recording: Recording, mechanism: Mechanism, record: str, chosen: Ints | None = None) -> Floats:
    on_devices = pass_over(recording, mechanism.layout, record, chosen=chosen)
    (outcome,) = on_devices.run(mechanism.generator[None], wants_gradient=False)
    assert outcome.record is not None
    return outcome.record


def _matrices(recording: Recording, mechanism: Mechanism, dwells: Ints) -> Iterator[tuple[slice, Floats]]:
    """Yield slices of `dwells`, with the log2 of their matrices, each up to a term: (dwell, hidden, hidden)."""
    layout = mechanism.layout
    size = int(layout.sizes.max())
    is_padding = np.arange(size) >= layout.sizes[:, None]
    for first in range(0, dwells.size, events_at_once(size)):
        chunk = slice(first, first + events_at_once(size))
        chosen = dwells[chunk]
        matrices = _recorded(recording, mechanism, MATRICES, chosen)
        matrices[is_padding[layout.blocks(recording.closed.states[chosen])]] = NO_LOG
        yield chunk, np.maximum(matrices, NO_LOG)


def _log2(probabilities: Floats) -> Floats:
    return np.log2(probabilities, out=np.full(probabilities.shape, NO_LOG), where=probabilities > 0)
