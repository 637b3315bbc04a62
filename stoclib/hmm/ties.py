"""Traces from a clock repeat a few thousand values, whose densities need computing only once a pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import Buffer, plan
from .shard import PACKING_RUN

_LEAST_REPEATS = 6  # of a value on average, for its row in a table to cost less than it saves
_PROBE = 4096  # samples that are looked at first, since sorting them all is dear
_DISTINCT_SHARE_OF_PROBE = 0.9  # above this, the whole trace has too few ties


def most_distinct(cut: plan.Partitioning) -> int:
    """Return the most distinct samples of a shard that are worth a table."""
    return min(cut.events // _LEAST_REPEATS, cut.most_ties)


def number_samples(cut: plan.Partitioning, times: NDArray[Any], unit: float, packed: Buffer) -> Buffer | None:
    """If `times` repeat often, put each one's number in its place in `packed`, and return the distinct ones."""
    target = cut.target
    probe = times[:: 1 + times.size // _PROBE]
    if np.unique(probe).size > _DISTINCT_SHARE_OF_PROBE * probe.size:
        return None
    distinct = target.convert(np.unique(times) / np.float64(unit))
    if distinct.size > most_distinct(cut):
        return None

    bounds = np.full(1 << distinct.size.bit_length(), np.inf)
    bounds[: distinct.size - 1] = distinct[:-1]
    vectors = cut.stored_tiles * cut.steps
    target.kernel("hmm/pack", "number", width=cut.width).launch(
        plan.each(target, -(-vectors // PACKING_RUN)), vectors=vectors, size=bounds.size, bounds=bounds, packed=packed
    )
    whole_vectors = np.pad(distinct, (0, -distinct.size % cut.width), "edge")
    return target.upload(whole_vectors, name="distinct samples")
