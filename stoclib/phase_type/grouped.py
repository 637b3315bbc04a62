"""Counts in intervals."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from .._model import Model


class Grouped(Model):
    """Counts of values in intervals, with no values outside the intervals.

    Parameters
    ----------
    breaks : array_like of shape (intervals + 1,)
        The ends of the intervals, in ascending order. The last may be infinite.
    counts : array_like of shape (intervals,)
        `counts[k]` values fell from `breaks[k]` up to `breaks[k + 1]`. NaN marks an interval that is missing or
        truncated.

    Raises
    ------
    ValueError
        If the breaks do not ascend, a count is negative, or the lengths do not match.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> data = stoclib.Grouped([0, 1, 2, np.inf], [63, 23, 14])
    >>> print(f"{stoclib.fit_phase_type(data, 1).model.mean():.2f}")
    1.01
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
