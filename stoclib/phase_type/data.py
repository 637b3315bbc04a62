"""Every kind of data as one: weighted values, weighted intervals, and intervals that were not watched."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..chain.events import summarise
from ..runtime import target
from .grouped import Grouped

_NARROW = {"float64": 1e-4, "float32": 4e-3}  # relative widths below which a difference of tails loses digits
_GAUSS_NODES = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # of the two-point rule on [0, 1]


def _empty(*shape: int) -> Any:
    return field(default_factory=lambda: np.empty(shape))


@dataclass(frozen=True)
class Observations:
    """`intervals` has rows (low, high, weight) and `missing` rows (low, high). `constant` joins the likelihood."""

    values: Floats = _empty(0)
    weights: Floats | None = None
    intervals: Floats = _empty(0, 3)
    missing: Floats = _empty(0, 2)
    constant: float = 0.0

    @classmethod
    def of(cls, data: Any, weights: ArrayLike | None = None, allow_nan: bool = False) -> "Observations":
        """Check what a user gives as data."""
        if isinstance(data, Grouped):
            if weights is not None:
                raise ValueError("weights cannot go with Grouped data: its counts are the weights")
            return cls.grouped(data)
        if hasattr(data, "num_censored"):
            return cls._censored(data, weights)
        values = arrays.floats(data, "data")
        if allow_nan:  # a likelihood, unlike a fit, may be asked of a single number
            values = np.atleast_1d(values)
        summarise(arrays.floats(values, "data", 1), "data", allow_nan=allow_nan)
        shares = _weights(weights, values.size)
        if shares is None:
            return cls(values)
        return cls(values[shares > 0], shares[shares > 0])

    @classmethod
    def grouped(cls, data: Grouped) -> "Observations":
        """Return counts in intervals, with the multinomial constant."""
        from scipy.special import gammaln

        rows = np.column_stack([data.breaks[:-1], data.breaks[1:], data.counts])
        seen = rows[data.counts > 0]
        constant = float(gammaln(seen[:, 2].sum() + 1) - gammaln(seen[:, 2] + 1).sum())
        return cls(intervals=seen, missing=rows[np.isnan(data.counts), :2], constant=constant)

    @classmethod
    def _censored(cls, data: Any, weights: ArrayLike | None) -> "Observations":
        # SciPy offers no public way to read a CensoredData.
        values, left, right, pairs = (
            np.asarray(getattr(data, f"_{part}"), float) for part in ("uncensored", "left", "right", "interval")
        )
        if weights is not None:
            raise ValueError(
                "weights cannot go with CensoredData, which reorders its values: repeat them, or use Grouped"
            )
        arrays.non_negative(values, "uncensored")
        arrays.positive(left, "left")
        arrays.non_negative(right, "right")
        arrays.non_negative(pairs, "interval")
        lows = np.concatenate([np.zeros(left.size), right, pairs[:, 0]])
        highs = np.concatenate([left, np.full(right.size, np.inf), pairs[:, 1]])
        return cls(values, intervals=np.column_stack([lows, highs, np.ones(lows.size)]))

    @cached_property
    def value_weight(self) -> float:
        """The total weight of the values."""
        return float(self.values.size if self.weights is None else self.weights.sum())

    @property
    def size(self) -> float:
        """The number of observations, counted by weight."""
        total = self.value_weight + float(self.intervals[:, 2].sum())
        return int(total) if total.is_integer() else total

    @property
    def rows(self) -> int:
        """The number of values and intervals, whatever their weights."""
        return self.values.size + len(self.intervals)

    @property
    def window(self) -> Floats:
        """The intervals that were watched, if any were not."""
        pairs = np.concatenate([[0.0], self.missing.ravel(), [np.inf]]).reshape(-1, 2)
        return pairs[pairs[:, 0] < pairs[:, 1]] if self.missing.size else self.missing

    def loglik(self, model: Any) -> float:
        """Return the log-likelihood under a distribution with SciPy's methods."""
        logs = model.logpdf(self.values)
        total = self.constant + (logs.sum() if self.weights is None else logs @ self.weights)
        if self.intervals.size:
            total += log_chances(model, *self.intervals.T[:2]) @ self.intervals[:, 2]
        if self.missing.size and self.size:
            total -= self.size * np.logaddexp.reduce(log_chances(model, *self.window.T))
        return float(total)


def narrow_nodes(low: Floats, high: Floats) -> tuple[Any, Floats]:
    """Return which intervals are better integrated than subtracted, and two rows of Gauss nodes for those."""
    narrow = high - low < _NARROW[target().dtype.name] * low
    return narrow, low[narrow] + np.outer(_GAUSS_NODES, (high - low)[narrow])


def log_chances(model: Any, low: Floats, high: Floats) -> Floats:
    """Return the log-probability of each interval, from whichever tail is smaller."""
    below = model.logcdf([high, low])
    above = model.logsf([low, high])
    outer, inner = np.where(below[0] < above[0], below, above)
    with np.errstate(divide="ignore"):
        result: Floats = outer + np.log(-np.expm1(np.minimum(inner - outer, 0)))
    narrow, nodes = narrow_nodes(low, high)
    if nodes.size:
        result[narrow] = np.logaddexp(*model.logpdf(nodes)) + np.log((high - low)[narrow] / 2)
    return result


def _weights(weights: ArrayLike | None, size: int) -> Floats | None:
    if weights is None:
        return None
    shares = arrays.floats(weights, "weights", 1)
    if shares.size != size:
        raise ValueError(f"weights must have one entry per value, {size}, but has {shares.size}")
    arrays.non_negative(shares, "weights")
    return shares
