"""Replicates and residuals of lifetimes of any kind: censored, weighted, rounded or entering late."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ..fitting.replicates import FEW_EVENTS, REVIVED, rounded
from ..fitting.rounding.grid import Grid
from . import recorded_tails
from .censoring import censored, paired
from .data import Observations
from .distribution import PhaseType
from .spaces import General, Scale, point_of

_ANY_SCALE = Scale(1.0, np.inf)


class Lifetimes(NamedTuple):
    """Each row is `weight` lifetimes that outlasted `entry`, and ended from `low` to `high`, perhaps equal."""

    low: Floats
    high: Floats
    weight: Floats
    entry: Floats

    @classmethod
    def of(cls, data: Observations) -> "Lifetimes":
        """Return the observations row by row."""
        low, high, counts = data.intervals.T
        lifetimes = np.append(data.values, low)
        ages = data.entries[:, 0] if data.entries.size else np.zeros(lifetimes.size)
        if low.size and np.ptp(ages):  # a CensoredData has lost the order of its lifetimes
            ages = paired(ages, lifetimes)
        return cls(lifetimes, np.append(data.values, high), np.append(data.explicit_weights, counts), ages)

    @property
    def are_counts(self) -> bool:
        """Whether all weights are whole numbers."""
        return not (self.weight % 1).any()

    @property
    def has_both_outcomes(self) -> bool:
        """Whether some units failed, and some survived."""
        has_survived = self.high[self.weight > 0] == np.inf
        return bool(has_survived.any() and not has_survived.all())

    @property
    def rare_events(self) -> Floats | None:
        """How many of the rare outcome each row has, if a censored sample has few; otherwise None.

        The rare outcome is failure. Where units were only inspected once, it may be survival instead.
        """
        has_survived = self.high == np.inf
        failures = self.weight * ~has_survived
        survivors = self.weight * has_survived
        if not (self.are_counts and self.has_both_outcomes):
            return None
        were_inspected_once = not self.low[failures > 0].any() and self.high[failures > 0].all()
        events = survivors if were_inspected_once and survivors.sum() < failures.sum() else failures
        return np.asarray(events) if events.sum() <= FEW_EVENTS else None

    def random_weights(self, events: Floats, rng: np.random.Generator) -> Floats:
        """Return each row's weight in a replicate that gives every lifetime an exponential weight, and so loses none.

        The k `events` then weigh Gamma(k), which gives the exact lower limit of a rate. The exact upper limit comes
        from Gamma(k + 1), so half of the replicates count one event twice.
        """
        extra = rng.multinomial(rng.integers(2), events / events.sum())
        return np.asarray(rng.gamma(self.weight + extra))

    def weights_for(self, simulated: "Lifetimes", events: Floats, rng: np.random.Generator) -> Floats:
        """Return weights for the rows of a `simulated` sample, which must have both failures and survivors.

        Its failures together weigh as much as `random_weights` would give these failures, and its survivors likewise.
        """
        totals = np.bincount(self.high == np.inf, self.random_weights(events, rng))
        outcomes = (simulated.high == np.inf).astype(int)
        return np.asarray(simulated.weight * (totals / np.bincount(outcomes, simulated.weight))[outcomes])

    def observations(self, grid: Grid | None) -> Observations:
        """Return the rows as a fit takes them."""
        low, high, weight, entry = self
        is_value = (low == high) & (weight > 0)
        is_interval = (low < high) & (weight > 0)
        intervals = np.column_stack([low, high, weight])[is_interval]
        # If any unit entered late, those that were there from age 0 count too: they show the earliest ages.
        entries = np.column_stack([entry, weight])[(weight > 0) & entry[weight > 0].any()]
        weights = None if (weight == 1).all() else weight[is_value]
        return Observations(low[is_value], weights, intervals, entries=entries, grid=grid if is_value.any() else None)

    def one_by_one(self) -> "Lifetimes":
        """Return a row for each lifetime."""
        if (self.weight == 1).all():
            return self
        if not self.are_counts:
            raise ValueError("residuals need whole numbers of observations, but the weights or counts are not such")
        totals = np.cumsum(self.weight) * min(2_000_000 / self.weight.sum(), 1.0)  # larger counts are scaled down
        repeats = np.diff(np.rint(totals), prepend=0).astype(int)
        return Lifetimes(*(column.repeat(repeats) for column in self._replace(weight=np.ones(repeats.size))))

    def simulated(
        self, model: PhaseType, grid: Grid | None, count: int, size: int, rng: np.random.Generator
    ) -> list["Lifetimes"]:
        """Return `count` samples of the model, each of `size` lifetimes that are observed as these were."""
        rows = self.one_by_one()
        if size == rows.low.size:
            ages = np.broadcast_to(rows.entry, (count, size))
        else:
            ages = rng.choice(rows.entry, (count, size))
        if ages.any():
            lifetimes = model.isf(model.sf(ages) * (1 - rng.random(ages.shape)))
        else:
            lifetimes = model.rvs(ages.shape, rng)
        is_interval = rows.low < rows.high
        lows, highs = censored(lifetimes, np.column_stack(rows[:2])[is_interval], 1 - is_interval.mean(), rng)
        values = rounded(lifetimes, grid, rng, like=rows.low[~is_interval])
        lows, highs = np.where(lows < highs, [np.maximum(lows, ages), highs], values)
        return [Lifetimes(low, high, np.ones(size), entry) for low, high, entry in zip(lows, highs, ages, strict=True)]

    def tail_probabilities(self, model: PhaseType, grid: Grid | None) -> tuple[Floats, Floats]:
        """Return the probability of at least each lifetime, and of more than it, given its entry."""
        low, high, _, entry = self.one_by_one()
        is_value = low == high
        tails = np.empty((2, low.size))
        tails[:, is_value] = recorded_tails.of_values(model, low[is_value], grid)
        if not is_value.all():
            tails[:, ~is_value] = model.sf([low[~is_value], high[~is_value]])
        if entry.any():
            tails = np.minimum(tails / np.maximum(model.sf(entry), np.finfo(float).tiny), 1.0)
        return tails[0], tails[1]


def has_fixed_zeros(start: PhaseType | None, structure: str) -> bool:
    """Return whether a user's start never begins in some phase in which its structure could."""
    return start is not None and not point_of(start, structure, _ANY_SCALE)[1].all()


def revived(model: PhaseType, structure: str, keeps_zeros: bool) -> PhaseType:
    """Return a fitted model as the start of a refit. Parameters that EM drove almost to zero are raised a little."""
    space, theta = point_of(model, structure, _ANY_SCALE)
    initial, rates = np.split(theta, [space.entries])
    initial += REVIVED * (initial > 0 if keeps_zeros else 1) / space.entries
    if isinstance(space, General):
        rates += REVIVED / model.phases * -np.diag(model.generator)[space.edges[::2]]
    return space.model(space.project(theta))


def spec_of_an_old_fit(model: PhaseType, n_params: int) -> dict[str, str | bool]:
    """Format versions 1 and 2 do not name the structure of a fit, but its number of parameters shows it."""
    is_one_erlang = n_params == 1 and model.initial[0] == 1 and np.ptp(np.diag(model.generator)) == 0
    structure = "hyper-erlang" if is_one_erlang else "cf1"  # `point_of` finds any other in the model itself
    _, theta = point_of(model, structure, _ANY_SCALE)
    return {"structure": structure, "keeps_zeros": n_params != theta.size - 1}
