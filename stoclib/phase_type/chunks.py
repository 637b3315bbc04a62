"""Observations as the general E-step reads them: split into chunks, each with the sorted points that it needs."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..runtime import Buffer, Target
from .data import Observations, narrow_nodes
from .general_layout import AT_INFINITY, CHUNK, OBSERVATION, Kind

KIND, LOW, HIGH, WEIGHT = range(4)  # the columns of a row


class Chunks(NamedTuple):
    """Some chunks on the device, named as the kernel's arguments."""

    chunks: Buffer
    all_x: Buffer
    observations: Buffer
    weights: Buffer


class ChunkRows:
    """Data as rows (kind, low, high, weight), with times in multiples of `unit` and weights of `mean_weight`.

    Every chunk gets a share of the `seen` rows, and all the `unseen` rows, which are the observation window and the
    missing intervals. A narrow interval's probability is its width times its mean density, so it becomes a row of two
    values, and its log width is added to `offset`.
    """

    def __init__(self, data: Observations, unit: float) -> None:
        low, high, counts = (data.intervals / [unit, unit, 1.0]).T
        is_narrow, nodes = narrow_nodes(low, high)
        self.offset = float(counts[is_narrow] @ np.log((high - low)[is_narrow]))
        values = data.values / unit
        ages, entry_weights = data.entries[data.entries[:, 0] > 0].T
        self.seen = np.concatenate(
            [
                _rows(Kind.VALUE, values, values, 1.0 if data.weights is None else data.weights),
                _rows(Kind.VALUE, nodes[0], nodes[1], counts[is_narrow]),
                _rows(Kind.INTERVAL, low[~is_narrow], high[~is_narrow], counts[~is_narrow]),
                _rows(Kind.ENTRY, np.zeros(ages.size), ages / unit, entry_weights),
            ]
        )
        self.mean_weight = float(self.seen[:, WEIGHT].mean())
        self.seen[:, WEIGHT] /= self.mean_weight

        window = _rows(Kind.WINDOW, *(data.window / unit).T)
        missing = _rows(Kind.MISSING, *(data.missing / unit).T)
        self.unseen = np.concatenate([window, missing])
        ends = np.concatenate([self.seen, self.unseen])[:, [LOW, HIGH]]
        self.largest = float(ends[ends < np.inf].max())
        self.points_per_row = 1 if np.array_equal(self.seen[:, LOW], self.seen[:, HIGH]) else 2

    def upload(self, target: Target, numbers: range, count: int) -> tuple[Chunks, int]:
        """Upload the chunks `numbers` out of `count`. Returns them, and the largest number of points in a chunk."""
        points = []
        observations = []
        weights = []
        for number in numbers:
            rows = np.concatenate([self.seen[number::count], self.unseen])  # interleaved, for equal costs
            ends = rows[:, [LOW, HIGH]]
            x = np.unique(ends[ends < np.inf])
            low, high = np.where(ends < np.inf, np.searchsorted(x, ends), AT_INFINITY).T
            points.append(x)
            observations.append(OBSERVATION.rows(len(rows), kind=rows[:, KIND], low=low, high=high))
            weights.append(rows[:, WEIGHT])

        point_counts = np.array([len(x) for x in points])
        row_counts = np.array([len(rows) for rows in observations])
        table = CHUNK.rows(
            len(numbers),
            points=point_counts,
            first_point=np.cumsum(point_counts) - point_counts,
            observations=row_counts,
            first_observation=np.cumsum(row_counts) - row_counts,
        )
        chunks = Chunks(
            target.upload(table, np.int32, "chunks"),
            target.upload(np.concatenate(points), name="points"),
            target.upload(np.concatenate(observations), np.int32, "observations"),
            target.upload(np.concatenate(weights), name="weights"),
        )
        return chunks, int(point_counts.max())


def _rows(kind: Kind, low: Floats, high: Floats, weights: Floats | float = 0.0) -> Floats:
    return np.column_stack([np.full(low.size, kind), low, high, np.broadcast_to(weights, low.shape)])
