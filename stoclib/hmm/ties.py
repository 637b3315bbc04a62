"""Tabulate repeated samples. Clock readings repeat a few thousand values, so a pass needs only that many densities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import Buffer, plan
from .shard import PACKING_RUN

_MIN_REPEATS = 6  # per value on average, for its table row to save more than it costs
_PROBE = 4096  # samples that are examined first, because sorting all of them is expensive
_DISTINCT_SHARE_OF_PROBE = 0.9  # above this, the whole trace has too few ties


def most_distinct(cut: plan.Partitioning) -> int:
    """Return the largest number of distinct samples in a shard for which a table pays."""
    return min(cut.events // _MIN_REPEATS, cut.most_ties)


def number_samples(cut: plan.Partitioning, times: NDArray[Any], unit: float, packed: Buffer) -> Buffer | None:
    """If `times` repeat often, replace each sample in `packed` by its index, and return the distinct samples."""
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
