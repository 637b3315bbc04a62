"""Resample records of dwells, without making up a jump."""

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.replicates import in_blocks, whole_records


def resampled(
    paths: list[Ints], lengths: list[Floats], complete: bool, block: int, rng: np.random.Generator
) -> tuple[list[Ints], list[Floats]]:
    """Draw whole records if there are many. Otherwise draw blocks of dwells, each of which becomes a record."""
    chosen = whole_records(paths, rng)
    if chosen is not None:
        return [paths[index] for index in chosen], [lengths[index] for index in chosen]
    states = np.concatenate(paths)
    durations = np.concatenate(lengths)
    indices = in_blocks(states.size, block, rng)
    ends_a_record = np.isin(indices + 1, np.cumsum([path.size for path in paths]))
    cuts = 1 + np.flatnonzero((np.diff(indices) != 1) | ends_a_record[:-1])
    if complete:
        return np.split(states[indices], cuts), np.split(durations[indices], cuts)

    # A row of no length shows the jump that ends each block. A dwell that was cut off goes on in it instead.
    lasts = np.append(cuts, indices.size) - 1
    following = states[indices[lasts] + ~ends_a_record[lasts]]
    cuts_after_insertion = cuts + np.arange(1, cuts.size + 1)
    new_states = np.insert(states[indices], lasts + 1, following)
    new_durations = np.insert(durations[indices], lasts + 1, 0)
    return np.split(new_states, cuts_after_insertion), np.split(new_durations, cuts_after_insertion)
