"""Replicates and residuals of a phase-type distribution, on data of any kind."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...phase_type import tail_bounds
from ...phase_type.censoring import censored, paired
from ...phase_type.data import Observations, log_chances
from ...phase_type.distribution import PhaseType
from ...phase_type.fit import fit_phase_type
from ...phase_type.grouped import Grouped
from ...phase_type.spaces import Mixture, Scale, Series, point_of
from ..result import Fit
from .study import REFIT_TOLERANCE, REVIVED, Study, in_blocks, origin_of, rounded

_MOST_RESIDUALS = 2_000_000  # of rows with counts; more are scaled down


class Rows(NamedTuple):
    """Each row is `weight` lives from `low` to `high`, which are equal for a value, that outlasted their `entry`."""

    low: Floats
    high: Floats
    weight: Floats
    entry: Floats

    def observations(self) -> Observations:
        """Return them as a fit takes them."""
        low, high, weight, entry = self
        is_value = (low == high) & (weight > 0)
        is_interval = (low < high) & (weight > 0)
        intervals = np.column_stack([low, high, weight])[is_interval]
        entries = np.column_stack([entry, weight])[(entry > 0) & (weight > 0)]
        weights = None if (weight == 1).all() else weight[is_value]
        return Observations(low[is_value], weights, intervals, entries=entries)

    def one_by_one(self) -> "Rows":
        """Return a row for each life."""
        if (self.weight == 1).all():
            return self
        if (self.weight % 1).any():
            raise ValueError("residuals need whole numbers of observations, but the weights or counts are not such")
        totals = np.cumsum(self.weight) * min(_MOST_RESIDUALS / self.weight.sum(), 1.0)
        repeats = np.diff(np.rint(totals), prepend=0).astype(int)
        return Rows(*(column.repeat(repeats) for column in self._replace(weight=np.ones(repeats.size))))


class LivesStudy(Study):
    """Values, perhaps censored, weighted or entering late. `data` is `Rows`."""

    def __init__(self, fit: Fit, data: Any, weights: Any, entry: Any) -> None:
        super().__init__(fit)
        given = self._given = replace(Observations.of(data, weights, entry), grid=self.grid)
        own_weights = np.ones(given.values.size) if given.weights is None else given.weights
        low, high, counts = given.intervals.T
        lives = np.append(given.values, low)
        ages = given.entries[:, 0] if given.entries.size else np.zeros(lives.size)
        if low.size and np.ptp(ages):  # a CensoredData has lost the order of its lives
            ages = paired(ages, lives)
        self.data = Rows(lives, np.append(given.values, high), np.append(own_weights, counts), ages)
        self.samples = given.size
        self._are_counts = not (self.data.weight % 1).any()
        self.size = int(given.size) if self._are_counts else lives.size

        is_plain = given.weights is None and not low.size
        steps = np.diff(lives)
        self.is_ordered = bool(is_plain and (steps < 0).any() and (steps > 0).any())
        self.is_better_resampled = not is_plain or bool(ages.any())
        self.needs_finishing = bool(ages.any())
        self.sample_matters = self.fit.rounding == "clock"

    def loglik(self) -> float:
        return self._given.loglik(self.model)

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        rows = self.data.one_by_one()
        ages = (
            np.broadcast_to(rows.entry, (count, size))
            if size == rows.low.size
            else rng.choice(rows.entry, (count, size))
        )
        if ages.any():
            lives = self.model.isf(self.model.sf(ages) * (1 - rng.random(ages.shape)))
        else:
            lives = self.model.rvs(ages.shape, rng)
        is_interval = rows.low < rows.high
        lows, highs = censored(lives, np.column_stack(rows[:2])[is_interval], 1 - is_interval.mean(), rng)
        values = rounded(lives, self.grid, rng, origin_of(self._given.values, self.grid))
        lows, highs = np.where(lows < highs, [np.maximum(lows, ages), highs], values)
        return [Rows(low, high, np.ones(size), entry) for low, high, entry in zip(lows, highs, ages, strict=True)]

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        rows = self.data
        if self._are_counts and self.size != rows.low.size:
            return rows._replace(weight=rng.multinomial(self.size, rows.weight / self.size).astype(float))
        places = in_blocks(self.size, block, rng)
        return Rows(*(column[places] for column in rows))

    def series(self) -> Floats:
        return np.asarray(self.data.low)

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        low, high, _, entry = data.one_by_one()
        is_value = low == high
        chances = np.empty((2, low.size))
        chances[:, is_value] = tail_bounds.borders(model, low[is_value], self.grid)
        if not is_value.all():
            chances[:, ~is_value] = model.sf([low[~is_value], high[~is_value]])
        if entry.any():
            chances = np.minimum(chances / np.maximum(model.sf(entry), np.finfo(float).tiny), 1.0)
        return chances[0], chances[1]

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        structure, start = structure_and_start(self.model, self.fit.n_params)
        return fit_phase_type, {"structure": structure, "start": start, "tol": REFIT_TOLERANCE, **self._on_the_grid}

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        return (replicate.observations(),)


class GroupedStudy(LivesStudy):
    """Counts in intervals. `data` is `Grouped`."""

    def __init__(self, fit: Fit, data: Grouped) -> None:
        super().__init__(fit, data, None, None)
        if not self._are_counts:
            raise ValueError("the counts must be whole numbers, to tell how many observations there are")
        self.data = data
        self._is_watched = ~np.isnan(data.counts)
        self.is_better_resampled = False

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        chances = np.exp(log_chances(self.model, self.data.breaks[:-1], self.data.breaks[1:]))
        return [self._drawn(chances, size, rng) for _ in range(count)]

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        return self._drawn(self.data.counts, self.size, rng)

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        """They are conditional on the intervals that were watched."""
        chances = np.exp(log_chances(model, data.breaks[:-1], data.breaks[1:])) * self._is_watched
        below, above = model.cdf(data.breaks[0]), model.sf(data.breaks[-1])
        at_least = above + np.cumsum(chances[::-1])[::-1]
        total = at_least[0] + below
        rows = Rows(at_least / total, (at_least - chances) / total, np.nan_to_num(data.counts), chances).one_by_one()
        return rows.low, rows.high

    def _drawn(self, weights: Floats, size: int, rng: np.random.Generator) -> Grouped:
        shares = weights[self._is_watched]
        counts = np.full(weights.size, np.nan)
        counts[self._is_watched] = rng.multinomial(size, shares / shares.sum())
        return Grouped(self.data.breaks, counts)

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        return (replicate,)


def structure_and_start(model: PhaseType, n_params: int) -> tuple[str, PhaseType]:
    """Return the structure that a fitted model has, and the model with all its free parameters revived."""
    scale = Scale(1.0, np.inf)
    space, theta = point_of(model, "hyper-erlang" if _is_one_erlang(model, n_params) else "cf1", scale)
    is_free = (theta > 0) | (n_params == theta.size - 1)  # else the zeros are those of the user's start
    initial, rates = np.split(theta, [space.entries])
    initial += REVIVED * is_free[: space.entries] / space.entries
    if isinstance(space, Mixture | Series):
        return "hyper-erlang" if isinstance(space, Mixture) else "cf1", space.model(space.project(theta))
    rates += REVIVED / model.phases * -np.diag(model.generator)[space.edges[::2]]
    return "general", space.model(space.project(theta))


def _is_one_erlang(model: PhaseType, n_params: int) -> bool:
    return n_params == 1 and bool(model.initial[0] == 1 and np.ptp(np.diag(model.generator)) == 0)
