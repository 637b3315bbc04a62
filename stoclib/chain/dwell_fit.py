"""EM for chains of dwells and jumps. A structure only says which rates exist, and which are tied."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em import fit_em
from ..fitting.options import Options
from ..fitting.problem import SLOWEST_RATE, Expectation, Point, Problem, Space
from ..fitting.race import Race, Variation
from ..fitting.result import Fit
from ..runtime import target
from . import dwell_starts, gaps
from .dwell import DwellTrace, Rates, Records
from .family import negligible_count
from .passes import Route

FASTEST_RATE = 1e15  # in the data's own unit; tables for a faster one would have too many digits
ABSENT = -1  # in place of a parameter's number, for a rate that is zero

# The search. A model of more than _LARGEST_SEARCHED hidden states is dear: it gets the fewest starts and no variations.
_LARGEST_SEARCHED = 8
_FEWEST_STARTS = 4
_STARTS_PER_STATE = 3
_MOST_STARTS = 16
_FIRST_ROUND = 8  # iterations
_VARIATIONS = 7
_ROUNDS_OF_VARIATION = 8
_PATIENCE = 3
_LONG_TRACE = 20 * gaps.EXCERPT  # on which a second finalist costs more than the whole race


@dataclass(frozen=True)
class Pattern:
    """For each entry of `Rates.hidden` and `Rates.jumps`, the number of its parameter, or ABSENT."""

    hidden: Ints
    jumps: Ints

    @classmethod
    def of(cls, allowed: Rates, tied_hidden: bool = False) -> "Pattern":
        """Give a parameter to every non-zero rate; with `tied_hidden`, all observable states share hidden rates."""
        has_hidden = (allowed.hidden[:1] if tied_hidden else allowed.hidden) > 0
        hidden = _numbered(has_hidden, first=0)
        jumps = _numbered(allowed.jumps > 0, first=int(has_hidden.sum()))
        return cls(np.broadcast_to(hidden, allowed.hidden.shape), jumps)

    def totals(self, hidden: Floats, jumps: Floats) -> Floats:
        """Sum values, which broadcast to the entries, over the entries of each parameter."""
        values = np.empty(self._bins.size)
        values[: self.hidden.size].reshape(self.hidden.shape)[...] = hidden
        values[self.hidden.size :].reshape(self.jumps.shape)[...] = jumps
        return np.bincount(self._bins, values)[1:].astype(float)

    @cached_property
    def entries(self) -> Floats:
        """How many entries each parameter has."""
        return self.totals(np.ones(1), np.ones(1))

    @cached_property
    def _bins(self) -> Ints:
        """Each entry's parameter, counted from 1, so that the absent ones fall into bin 0."""
        return np.append(self.hidden, self.jumps) - ABSENT


class DwellSpace(Space):
    """theta is the initial vector of each observable state, and then the rates in the data's own unit."""

    def __init__(self, pattern: Pattern, build: Callable[[Rates], Any], unit: float, fastest: float) -> None:
        self.pattern = pattern
        self.route = Route()
        self._build = build
        self._unit = unit
        self._fastest = min(fastest, FASTEST_RATE)
        self._initial_shape = pattern.hidden.shape[:2]
        self._first_rate = math.prod(self._initial_shape)

    def theta(self, rates: Rates) -> Floats:
        """Return the parameters nearest to `rates`: tied ones get their mean."""
        means = self.pattern.totals(rates.hidden, rates.jumps) / self.pattern.entries
        return self.project(np.append(rates.initial, means))

    def rates(self, theta: Floats) -> Rates:
        """Undo `theta`."""
        initial = theta[: self._first_rate].reshape(self._initial_shape)
        values = np.append(theta[self._first_rate :], 0.0)  # where ABSENT points
        return Rates(initial, values[self.pattern.hidden], values[self.pattern.jumps])

    def model(self, theta: Floats) -> Any:
        return self._build(self.rates(theta).scaled(1 / self._unit))

    def n_params(self, start: Floats) -> int:
        """The rates; the initial vector is not counted."""
        return start.size - self._first_rate

    def project(self, theta: Floats) -> Floats:
        initial = theta[: self._first_rate].reshape(self._initial_shape)
        initial /= initial.sum(axis=1, keepdims=True)
        rates = theta[self._first_rate :]
        np.maximum(rates, SLOWEST_RATE, out=rates)
        np.minimum(rates, self._fastest, out=rates)
        return theta

    def expectation(self, loglik: float, counts: Rates, negligible: float) -> Expectation:
        """Each rate has its expected jumps as count, and the time in their source as exposure."""
        times = self._exposure(counts)
        times = np.where(times > negligible, times, 0.0)  # what an unvisited state has gathered is the floor's
        of_rates = self.pattern.totals(times[..., None], times[:, None, :, None])
        records = counts.initial.sum(axis=1)  # that begin in each observable state: a whole number, to rounding
        of_initial = (records * (records > 0.5)).repeat(self._initial_shape[1])
        jumps = self.pattern.totals(counts.hidden, counts.jumps)
        return Expectation(loglik, np.append(counts.initial, jumps), np.append(of_initial, of_rates))

    def _exposure(self, counts: Rates) -> Floats:
        return counts.hidden.diagonal(axis1=1, axis2=2)


def problem(records: Records, states: int, size: int, sampled: bool = False) -> Problem:
    """Put the records on the devices."""
    trace = DwellTrace(records, states, size, sampled)
    negligible = negligible_count(trace.dtype)

    def expect(points: Sequence[Any]) -> list[Expectation]:
        outcomes = trace.run([space.rates(theta) for space, theta in points], [space.route for space, _ in points])
        return [
            space.expectation(outcome.loglik, outcome.counts, negligible)
            for (space, _), outcome in zip(points, outcomes, strict=True)
        ]

    return Problem(expect, records.events.size, -records.jumps * math.log(records.events.unit), target().eps)


@dataclass(frozen=True)
class Dwells:
    """Records, to be fitted by the rates that are non-zero in `allowed`, from `start` or from made-up starts."""

    records: Records
    allowed: Rates
    is_tied: bool
    build: Callable[[Rates], Any]
    options: Options
    start: Rates | None

    @cached_property
    def pattern(self) -> Pattern:
        """Which parameter each rate is."""
        return Pattern.of(self.allowed, self.is_tied)

    def search(self) -> list[Fit]:
        """Return the fit in a list, which is empty if the data are impossible."""
        states, size = self.allowed.initial.shape
        starts = self.starts()
        whole = problem(self.records, states, size)
        if not self.options.starts(1):
            return fit_em(whole, starts, self.options)
        variations = []
        if self.is_varied:
            variations.append(Variation(self.vary, _VARIATIONS, _PATIENCE if size > 2 else 1, _ROUNDS_OF_VARIATION))
        finalists = 2 if 2 * gaps.EXCERPT < self.records.events.size < _LONG_TRACE else 1
        excerpt = problem(self._excerpt, states, size)
        race = Race(excerpt, _FIRST_ROUND, finalists, variations=tuple(variations), is_brief=bool(variations))
        return fit_em(whole, starts, self.options, race)

    def starts(self) -> list[Point]:
        """Return the given start, if any, and the made-up ones."""
        models = [] if self.start is None else [self.start.scaled(self.records.events.unit)]
        for number in range(self.options.starts(_default_starts(self.allowed.initial.shape[1]))):
            models.append(dwell_starts.start(self._excerpt, self.allowed, self._rng, number))
        spaces = [DwellSpace(self.pattern, self.build, self.records.events.unit, self._fastest) for _ in models]
        return [(space, space.theta(rates)) for space, rates in zip(spaces, models, strict=True)]

    @property
    def is_varied(self) -> bool:
        """Whether the best start meets variations of itself."""
        is_searched = self.options.n_starts is None and self.start is None
        return is_searched and 1 < self.allowed.initial.shape[1] <= _LARGEST_SEARCHED

    def vary(self, space: DwellSpace, theta: Floats) -> Floats:
        """Return one."""
        return space.theta(dwell_starts.varied(space.rates(theta), self.allowed, self._rng))

    @cached_property
    def _excerpt(self) -> Records:
        return self.records.excerpt(gaps.EXCERPT)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return self.options.generator(*self.allowed.initial.shape)

    @cached_property
    def _fastest(self) -> float:
        fastest = gaps.fastest_rate(self.records.given)
        if self.start is None:
            return fastest
        start = self.start.scaled(self.records.events.unit)
        return float(max(fastest, start.hidden.max(), start.jumps.max()))


def _default_starts(size: int) -> int:
    if size == 1:
        return 1
    if size > _LARGEST_SEARCHED:
        return _FEWEST_STARTS
    return min(_FEWEST_STARTS + _STARTS_PER_STATE * size, _MOST_STARTS)


def _numbered(exists: Any, first: int) -> Ints:
    numbers = first - 1 + np.cumsum(exists).reshape(exists.shape)
    return np.where(exists, numbers, ABSENT)
