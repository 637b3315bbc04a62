"""EM for chains of dwells and jumps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em.loop import fit_em
from ..fitting.em.space import EStep, Expectation, Point
from ..fitting.options import Options
from ..fitting.race import Race, Variation
from ..fitting.result import Fit
from ..runtime import target
from . import dwell_lanes, dwell_starts, gaps
from .dwell import DwellTrace, Rates, Records
from .dwell_space import DwellSpace, Pattern
from .family import negligible_count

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


def problem(records: Records, states: int, size: int, sampled: bool = False) -> EStep:
    """Put the records on the devices."""
    trace = DwellTrace(records, states, size, sampled)
    negligible = negligible_count(trace.dtype)

    def expect(points: Sequence[Any]) -> list[Expectation]:
        outcomes = trace.run([space.rates(theta) for space, theta in points], [space.route for space, _ in points])
        return [
            space.expectation(outcome.loglik, outcome.counts, negligible)
            for (space, _), outcome in zip(points, outcomes, strict=True)
        ]

    return EStep(expect, records.events.size, -records.jumps * math.log(records.events.unit), target().eps)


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
        if self.is_varied and self.suits_lanes and dwell_lanes.suits(self.records, self.pattern, self.options):
            spaces, thetas = zip(*starts, strict=True)
            fit = dwell_lanes.search_one(self.records, spaces[0], thetas, partial(self.vary, spaces[0]), self.options)
            if fit:
                return [fit]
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
        spaces = [self.space() for _ in models]
        return [(space, space.theta(rates)) for space, rates in zip(spaces, models, strict=True)]

    def space(self) -> DwellSpace:
        """Return that of one run."""
        return DwellSpace(self.pattern, self.build, self.records.events.unit, self._fastest)

    @property
    def suits_lanes(self) -> bool:
        """Whether the kernels that give a run a lane know these data and these constraints."""
        return not self.records.has_unknown_goals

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
