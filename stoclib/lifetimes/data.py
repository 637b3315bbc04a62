"""Lifetimes with their censoring, entries, weights and covariates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .._arrays import Bools, Floats
from .._model import Immutable
from ..fitting.covariates import Categorical, Columns, columns_of, rows_of
from ..phase_type.data import Observations
from ..phase_type.grouped import Grouped
from ..phase_type.replicates import Lifetimes


class LifeData(Immutable):
    """Lifetimes that may be censored, may have entered late, and may have covariates. Each row is one unit.

    Parameters
    ----------
    time : array_like of shape (n,)
        When each lifetime ended or was censored, in any one unit.
    event : array_like of bool, of shape (n,), optional
        True (or 1) where the lifetime ended at `time`, and false (or 0) where it was still going on. Without
        `event` and `upper`, all ended.
    upper : array_like of shape (n,), optional
        The lifetime ended between `time` and `upper`. So a `time` of 0 or NaN means that it ended before `upper`, and
        equal times are exact. Where `upper` is infinite or NaN, the lifetime is censored. If `event` is given too, it
        decides the rows whose `upper` is not a finite time after `time`.
    entry : array_like of shape (n,), optional
        The age at which each unit came under observation (left truncation). Units that failed earlier were not seen.
    weights : array_like of shape (n,), optional
        How many units each row stands for.
    covariates : DataFrame or dict of columns, optional
        Numbers, or text for categories. The reference category is the first in alphabetical order, or the first of a
        pandas categorical.

    Attributes
    ----------
    time, upper, entry, weights : ndarray of shape (n,)
        Each lifetime ended from `time` to `upper`. These are equal if it is exact, and `upper` is infinite if it is
        right-censored.
    event : ndarray of bool, of shape (n,)
        Whether the lifetime is known to have ended.
    covariates : dict
        The columns, by name.

    Raises
    ------
    ValueError
        If a time is negative or missing, the lengths differ, or a covariate has missing values. The message names the
        argument and the row.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.LifeData([5, 8, 12], [1, 0, 1], covariates={"arm": ["a", "b", "b"]})
    LifeData(3 rows: 2 exact, 1 right-censored; covariates arm)
    >>> stoclib.LifeData([0, 6, 12], upper=[6, 12, float("inf")], weights=[3, 10, 87])
    LifeData(3 rows: 87 right-censored, 3 left-censored, 10 in intervals)
    """

    time: Floats
    upper: Floats
    entry: Floats
    weights: Floats
    _columns: Columns

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike | None = None,
        *,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        covariates: Any = None,
    ) -> None:
        low = np.array(arrays.floats(time, "time", 1))
        size = low.size
        has_ended = None if event is None else _flags(_per_row(event, "event", size))
        ages = np.zeros(size) if entry is None else _per_row(entry, "entry", size)
        counts = np.ones(size) if weights is None else _per_row(weights, "weights", size)
        arrays.non_negative(ages, "entry")
        arrays.non_negative(counts, "weights")
        if upper is None:
            arrays.non_negative(low, "time")
            high = low if has_ended is None else np.where(has_ended, low, np.inf)
        else:
            low, high = _intervals(low, _per_row(upper, "upper", size), has_ended, ages)
        arrays.require(ages <= low, ages, "entry", "at most the time of its row")
        self._fill(Lifetimes(low, high, counts, ages), columns_of(covariates, size))

    @property
    def event(self) -> Bools:
        """Whether each lifetime is known to have ended.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.LifeData([2, 6], upper=[4, float("inf")]).event.tolist()
        [True, False]
        """
        return self.upper < np.inf

    @property
    def covariates(self) -> dict[str, Any]:
        """The columns of covariates, by name.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.LifeData([5, 8], covariates={"age": [61, 48]}).covariates["age"].tolist()
        [61.0, 48.0]
        """
        return {
            name: np.array(column.categories)[column.codes] if isinstance(column, Categorical) else column
            for name, column in self._columns.items()
        }

    def __len__(self) -> int:
        return self.time.size

    def __repr__(self) -> str:
        is_exact = self.time == self.upper
        is_left_censored = (self.time == 0) & ~is_exact & self.event
        kinds = {
            "exact": is_exact,
            "right-censored": ~self.event,
            "left-censored": is_left_censored,
            "in intervals": self.event & ~is_exact & ~is_left_censored,
            "entered late": self.entry > 0,
        }
        counts = ", ".join(f"{self.weights[rows].sum():.10g} {kind}" for kind, rows in kinds.items() if rows.any())
        covariates = f"; covariates {', '.join(self._columns)}" if self._columns else ""
        return f"LifeData({len(self)} rows: {counts or 'none'}{covariates})"

    @property
    def _rows(self) -> Lifetimes:
        return Lifetimes(self.time, self.upper, self.weights, self.entry)

    @classmethod
    def _of_rows(cls, rows: Lifetimes, columns: Columns) -> "LifeData":
        """Return data that need no checks."""
        data = object.__new__(cls)
        data._fill(rows, columns)
        return data

    def _taken(self, indices: Any, weights: Floats | None = None) -> "LifeData":
        """Return some of the rows, with their own weights or with new ones."""
        rows = Lifetimes(*(column[indices] for column in self._rows))
        return self._of_rows(
            rows if weights is None else rows._replace(weight=weights), rows_of(self._columns, indices)
        )

    def _fill(self, rows: Lifetimes, columns: Columns) -> None:
        for array in [*rows, *columns.values()]:
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        vars(self).update(time=rows.low, upper=rows.high, weights=rows.weight, entry=rows.entry, _columns=columns)


def life_data_of(data: Any) -> LifeData:
    """Return a fitter's data as `LifeData`, without the rows of weight 0."""
    if isinstance(data, Grouped):
        if np.isnan(data.counts).any():
            raise ValueError("a count of NaN is not supported here: give LifeData with `entry`, or use fit_phase_type")
        data = LifeData(data.breaks[:-1], upper=data.breaks[1:], weights=data.counts)
    elif hasattr(data, "num_censored"):
        data = LifeData._of_rows(Lifetimes.of(Observations.of(data)), {})
    elif hasattr(data, "columns") and len(data.columns) > 1:
        raise ValueError("data is a table: say which column is which, as in LifeData(table['time'], table['status'])")
    elif not isinstance(data, LifeData):
        data = LifeData(data)
    assert isinstance(data, LifeData)
    return data if data.weights.all() else data._taken(data.weights > 0)


def _per_row(values: ArrayLike, name: str, size: int) -> Floats:
    """Return a copy with one value for each row. A single number stands for all rows."""
    array = arrays.one_column(arrays.floats(values, name))
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must have one value for each of the {size} times, but has shape {array.shape}")
    return np.array(np.broadcast_to(array, size))


def _flags(event: Floats) -> Bools:
    if event.size and event.min() >= 1 and event.max() == 2:
        raise ValueError("event must be 0 or 1, but it is 1 or 2: if 2 is a failure, as in R, pass `status == 2`")
    arrays.require((event == 0) | (event == 1), event, "event", "true (1) for a failure, or false (0) if censored")
    return np.asarray(event == 1)


def _intervals(low: Floats, high: Floats, has_ended: Bools | None, ages: Floats) -> tuple[Floats, Floats]:
    """Return the bounds of each lifetime, given `time`, `upper` and perhaps `event`."""
    is_bounded = high < np.inf
    is_left_censored = is_bounded & (np.isnan(low) | np.isneginf(low) | (low == 0) & (high > 0))
    arrays.require(~is_left_censored | (high > ages), high, "upper", "above 0, and above the entry of its row")
    low = np.where(is_left_censored, ages, low)
    arrays.non_negative(low, "time")
    arrays.require(~(high < low), high, "upper", "at least the time of its row")
    if has_ended is None:
        return low, np.where(is_bounded, high, np.inf)
    return low, np.where(is_bounded & (high > low), high, np.where(has_ended, low, np.inf))
