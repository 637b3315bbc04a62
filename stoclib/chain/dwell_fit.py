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
_ABSENT = -1  # in place of a parameter's number, for a rate that is zero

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
    """For each entry of `Rates.hidden` and `Rates.jumps`, the number of its parameter, or _ABSENT."""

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
    def _bins(self) -> Ints:
        """Each entry's parameter, counted from 1, so that the absent ones fall into bin 0."""
        return np.append(self.hidden, self.jumps) - _ABSENT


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
        entries = self.pattern.totals(np.ones(1), np.ones(1))
        means = self.pattern.totals(rates.hidden, rates.jumps) / entries
        return self.project(np.append(rates.initial, means))

    def rates(self, theta: Floats) -> Rates:
        """Undo `theta`."""
        initial = theta[: self._first_rate].reshape(self._initial_shape)
        values = np.append(theta[self._first_rate :], 0.0)  # where _ABSENT points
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


def fit_dwells(
    records: Records, allowed: Rates, tied: bool, build: Callable[[Rates], Any], options: Options, start: Rates | None
) -> list[Fit]:
    """Fit the rates that are non-zero in `allowed`, from `start` or from made-up starts.

    The list is empty if the data are impossible.
    """
    events = records.events
    states, size = allowed.initial.shape
    pattern = Pattern.of(allowed, tied)
    fastest = gaps.fastest_rate(records.given)
    if start is not None:
        fastest = max(fastest, start.hidden.max() * events.unit, start.jumps.max() * events.unit)

    def point(rates: Rates) -> Point:
        space = DwellSpace(pattern, build, events.unit, fastest)
        return space, space.theta(rates)

    starts = [] if start is None else [point(start.scaled(events.unit))]
    count = options.starts(_default_starts(size))
    if not count:
        return fit_em(problem(records, states, size), starts, options)

    excerpt = records.excerpt(gaps.EXCERPT)
    rng = options.generator(states, size)
    starts += [point(dwell_starts.start(excerpt, allowed, rng, number)) for number in range(count)]

    def vary(space: DwellSpace, theta: Floats) -> Floats:
        return space.theta(dwell_starts.varied(space.rates(theta), allowed, rng))

    variations = []
    if options.n_starts is None and 1 < size <= _LARGEST_SEARCHED:
        variations.append(Variation(vary, _VARIATIONS, _PATIENCE if size > 2 else 1, _ROUNDS_OF_VARIATION))
    finalists = 2 if 2 * gaps.EXCERPT < events.size < _LONG_TRACE else 1
    race = Race(
        problem(excerpt, states, size), _FIRST_ROUND, finalists, variations=tuple(variations), is_brief=bool(variations)
    )
    return fit_em(problem(records, states, size), starts, options, race)


def _default_starts(size: int) -> int:
    if size == 1:
        return 1
    if size > _LARGEST_SEARCHED:
        return _FEWEST_STARTS
    return min(_FEWEST_STARTS + _STARTS_PER_STATE * size, _MOST_STARTS)


def _numbered(exists: Any, first: int) -> Ints:
    numbers = first - 1 + np.cumsum(exists).reshape(exists.shape)
    return np.where(exists, numbers, _ABSENT)
