"""One representation for all kinds of lifetime data: weighted values, weighted intervals and missing intervals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Floats
from ..fitting.rounding import cells, detection
from ..fitting.rounding.grid import Grid
from ..hmm.events import summarise
from ..numerics.tails import tail_and_fraction
from ..runtime import target
from .compression import merged
from .grouped import Grouped

_NARROW = {"float64": 1e-4, "float32": 4e-3}  # relative widths below which a difference of tails loses digits
_GAUSS_NODES = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # of the two-point Gauss-Legendre rule on [0, 1]


def _empty(*shape: int) -> Any:
    return field(default_factory=lambda: np.empty(shape))


@dataclass(frozen=True)
class Observations:
    """Exact `values` with optional `weights`, and censored observations.

    `intervals` has rows (low, high, weight). `missing` has a row (low, high) for each interval in which nothing could
    be observed. `entries` has rows (age, weight), for left-truncated lifetimes, which were seen only because they
    exceeded that age. `constant` is added to the log-likelihood. With a `grid`, the values are rounded.
    """

    values: Floats = _empty(0)
    weights: Floats | None = None
    intervals: Floats = _empty(0, 3)
    missing: Floats = _empty(0, 2)
    constant: float = 0.0
    entries: Floats = _empty(0, 2)
    grid: Grid | None = None
    is_grouped: bool = False

    @classmethod
    def of(
        cls, data: Any, weights: ArrayLike | None = None, entry: ArrayLike | None = None, allow_nan: bool = False
    ) -> "Observations":
        """Check a user's data, weights and ages at entry, and convert them."""
        if isinstance(data, Observations):
            return data
        if (rows := rows_of_life_data(data)) is not None:
            if weights is not None or entry is not None:
                raise ValueError("weights and entry cannot go beside LifeData: give them to LifeData itself")
            return cast(Observations, rows.observations(None))
        if isinstance(data, Grouped):
            if weights is not None:
                raise ValueError("weights cannot go with Grouped data: its counts are the weights")
            if entry is not None:
                raise ValueError("entry cannot go with Grouped data: give the interval before it a count of NaN")
            return cls.grouped(data)
        if hasattr(data, "num_censored"):
            return cls._censored(data, weights)._with_entries(entry)

        values = arrays.floats(data, "data")
        if allow_nan:  # a likelihood, unlike a fit, may be asked of a single number
            values = np.atleast_1d(values)
        values = arrays.floats(values, "data", 1)
        summarise(values, "data", allow_nan=allow_nan)
        if weights is None:
            return cls(values)._with_entries(entry, values)
        weights = arrays.floats(weights, "weights", 1)
        if weights.size != values.size:
            raise ValueError(f"weights must have one entry per value, {values.size}, but has {weights.size}")
        arrays.non_negative(weights, "weights")
        return cls(values[weights > 0], weights[weights > 0])._with_entries(entry, values, weights)

    @classmethod
    def grouped(cls, data: Grouped) -> "Observations":
        """Return counts in intervals, with the multinomial constant."""
        from scipy.special import gammaln

        rows = np.column_stack([data.breaks[:-1], data.breaks[1:], data.counts])
        seen = rows[data.counts > 0]
        constant = float(gammaln(seen[:, 2].sum() + 1) - gammaln(seen[:, 2] + 1).sum())
        return cls(intervals=seen, missing=rows[np.isnan(data.counts), :2], constant=constant, is_grouped=True)

    @classmethod
    def _censored(cls, data: Any, weights: ArrayLike | None) -> "Observations":
        """Convert a `scipy.stats.CensoredData`, which has no public way to read its values."""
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

    def on_grid(self, request: detection.Request) -> "Observations":
        """Return the data with the grid that `request` asks for, if any."""
        if request.step and self.is_grouped:
            raise ValueError("resolution cannot go with Grouped data: its breaks are the resolution")
        if request.step == 0 or not self.values.size:
            return self
        value_counts = detection.ValueCounts.of([self.values], self.weights)
        grid = detection.grid_of_times(request, value_counts, False, "data")
        if grid and not self.values.all():  # looking for zeros takes a pass, so it waits until a grid is found
            grid = detection.grid_of_times(request, value_counts, True, "data")
        return replace(self, grid=grid) if grid else self

    def as_intervals(self) -> "Observations":
        """Return the data with each rounded value replaced by its cell. This does not apply to clock rounding."""
        assert self.grid is not None
        weights = self.explicit_weights
        rows = np.column_stack([self.grid.starts(self.values), self.grid.ends(self.values), weights])
        intervals = np.concatenate([self.intervals, rows])
        constant = self.constant - float(self.grid.log_steps(self.values) @ weights)
        return Observations(intervals=intervals, missing=self.missing, constant=constant, entries=self.entries)

    @property
    def explicit_weights(self) -> Floats:
        """The weight of each value, which is 1 if the data have no weights."""
        return np.ones(self.values.size) if self.weights is None else self.weights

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
        """The number of values, intervals and entries, whatever their weights."""
        return self.values.size + len(self.intervals) + len(self.entries)

    @property
    def window(self) -> Floats:
        """The observation window, as rows (low, high) between the missing intervals; empty if none is missing."""
        pairs = np.concatenate([[0.0], self.missing.ravel(), [np.inf]]).reshape(-1, 2)
        return pairs[pairs[:, 0] < pairs[:, 1]] if self.missing.size else self.missing

    def loglik(self, model: Any) -> float:
        """Return the log-likelihood under a distribution with SciPy's methods."""
        weights = self.weights
        if self.grid:
            distinct, weights = merged(self.values, weights)
            logs = log_probabilities_on_grid(model, distinct, self.grid)
        else:
            logs = model.logpdf(self.values)
        total = self.constant + (logs.sum() if weights is None else logs @ weights)
        if self.intervals.size:
            total += log_probabilities(model, *self.intervals.T[:2]) @ self.intervals[:, 2]
        if self.entries.size:
            total -= model.logsf(self.entries[:, 0]) @ self.entries[:, 1]
        if self.missing.size and self.size:
            total -= self.size * np.logaddexp.reduce(log_probabilities(model, *self.window.T))
        return float(total)

    def _with_entries(
        self, entry: ArrayLike | None, in_order: Floats | None = None, weights: Floats | None = None
    ) -> "Observations":
        """Check the ages at entry, and add them. `in_order` has the lifetime of each, if the pairing is known."""
        if entry is None:
            return self
        ages = arrays.one_column(arrays.floats(entry, "entry"))
        arrays.non_negative(ages, "entry")
        lifetimes = np.append(self.values, self.intervals[:, 0]) if in_order is None else in_order
        if ages.shape not in ((), lifetimes.shape):
            raise ValueError(
                f"entry must be one age, or one for each of the {lifetimes.size} lifetimes, but has shape {ages.shape}"
            )
        ages = np.broadcast_to(ages, lifetimes.shape)
        if in_order is not None:
            arrays.require(~(ages > lifetimes), ages, "entry", "at most the lifetime that it belongs to")
        elif (np.sort(ages) > np.sort(lifetimes)).any():  # the likelihood is the same for every pairing
            raise ValueError("entry is too late: no order of it lets each lifetime begin before it ends or is censored")
        rows = np.column_stack([ages, np.ones(ages.size) if weights is None else weights])
        return replace(self, entries=rows[rows[:, 1] > 0])


def rows_of_life_data(data: Any) -> Any:
    """Return the `Lifetimes` of a `LifeData`, without the rows of weight 0; None for other data.

    That class is in a higher layer, so it is recognised by its attributes.
    """
    if not (hasattr(data, "_rows") and hasattr(data, "_columns")):
        return None
    if data._columns:
        raise ValueError(
            f"data has covariates ({', '.join(data._columns)}), which a phase-type distribution cannot use: fit them "
            "with stoclib.fit_lifetime, or leave them out"
        )
    rows = data._rows
    return rows if rows.weight.all() else rows._make(column[rows.weight > 0] for column in rows)


def narrow_nodes(low: Floats, high: Floats) -> tuple[Any, Floats]:
    """Return a mask of the narrow intervals, and their Gauss nodes, as (2, narrow intervals).

    The probability of such an interval is found by integrating the density, since a difference of tails would cancel.
    """
    narrow = high - low < _NARROW[target().dtype.name] * low
    return narrow, low[narrow] + np.outer(_GAUSS_NODES, (high - low)[narrow])


def log_probabilities(model: Any, low: Floats, high: Floats) -> Floats:
    """Return the log-probability of each interval, from whichever tail is smaller."""
    log_tails, fractions = tail_and_fraction(model.logcdf([low, high]), model.logsf([low, high]))
    with np.errstate(divide="ignore"):
        result: Floats = log_tails + np.log(fractions)
    narrow, nodes = narrow_nodes(low, high)
    if nodes.size:
        result[narrow] = np.logaddexp(*model.logpdf(nodes)) + np.log((high - low)[narrow] / 2)
    return result


def log_probabilities_on_grid(model: Any, values: Floats, grid: Grid) -> Floats:
    """Return log(probability / step) for each rounded value.

    With clock rounding, this is the density under another initial vector: see `fitting/rounding/cells.py`.
    """
    if grid.rounding != "clock":
        return np.asarray(log_probabilities(model, grid.starts(values), grid.ends(values)) - grid.log_steps(values))
    half, whole = model.initial @ cells.matrices(model.generator * grid.step, grid.rounding)
    with np.errstate(divide="ignore"):
        of_zero = np.log(half @ model.exits)
    shifted = type(model)(whole / whole.sum(), model.generator)
    of_whole_cells = shifted.logpdf(grid.starts(values)) + np.log(whole.sum())
    return np.asarray(np.where(values < grid.zero_below, of_zero, of_whole_cells))
