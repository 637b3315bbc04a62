"""Counts in intervals."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from .._model import Model


class Grouped(Model):
    """`counts[k]` values fell in [`breaks[k]`, `breaks[k + 1]`), and none outside the breaks.

    The last break may be infinite. A NaN count marks an interval that is missing or truncated.
    """

    _fields = ("breaks", "counts")
    breaks: Floats
    counts: Floats

    def __init__(self, breaks: ArrayLike, counts: ArrayLike) -> None:
        edges, numbers = arrays.floats(breaks, "breaks", 1), arrays.floats(counts, "counts", 1)
        if edges.size != numbers.size + 1 or not numbers.size:
            raise ValueError(f"there must be one more break than counts, but there are {edges.size} and {numbers.size}")
        arrays.non_negative(edges[:-1], "breaks")
        arrays.require(np.append(True, np.diff(edges) > 0), edges, "breaks", "increasing")
        arrays.non_negative(np.where(np.isnan(numbers), 0.0, numbers), "counts")
        self._set(breaks=edges, counts=numbers)
