"""The search among chains that are reversible, or whose brief dwells were missed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em.lane_search import is_usual
from ..fitting.em.loop import fit_em
from ..fitting.em.space import EStep, Expectation
from ..fitting.race import Race, Variation
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.dwell_fit import Dwells
from ..hmm.dwell_space import DwellSpace
from ..hmm.events import Events
from ..hmm.family import negligible_count
from ..runtime import target
from . import perturbations
from .apparent import FINE, ROUGH, Accuracy
from .missed import ApparentTrace, complete_dwells
from .reversible import ReversibleSpace

FASTEST_RATE = 300.0  # for each dead time; a record tells nothing of a faster one

_STARTS_PER_STATE = 4
_MOST_STARTS = 16
_FIRST_ROUND = 6  # iterations
_VARIATIONS = 7
_PATIENCE = 2
_ROUNDS = 5


@dataclass(frozen=True)
class Reversible(Dwells):
    """Exact records, and a chain in detailed balance that has cycles. (One that has none is always in balance.)"""

    def space(self) -> DwellSpace:
        return ReversibleSpace(self.pattern, self.build, self.records.events.unit, self._fastest)

    @property
    def suits_lanes(self) -> bool:
        return False


@dataclass(frozen=True)
class Missed(Dwells):
    """`events` are the apparent dwells of the `records`, labelled for their kernel."""

    events: Events
    dead_time: float
    is_balanced: bool

    def space(self) -> DwellSpace:
        kind = ReversibleSpace if self.is_balanced else DwellSpace
        return kind(self.pattern, self.build, self.events.unit, FASTEST_RATE * self.events.unit / self.dead_time)

    def search(self) -> list[Fit]:
        """A start mostly says which links exist, so it too is raced against made-up ones."""
        size = self.allowed.initial.shape[1]
        options = self.options
        is_searched = (
            options.n_starts is None and size > 1 and (self.start is None or is_usual(replace(options, callback=None)))
        )
        if is_searched:
            options = replace(options, n_starts=min(_STARTS_PER_STATE * size, _MOST_STARTS))
        starts = replace(self, options=options).starts()
        varied = (Variation(self.vary, _VARIATIONS, _PATIENCE, _ROUNDS),) if is_searched else ()
        excerpt = self._problem(self.events.excerpt(gaps.EXCERPT), ROUGH)
        race = Race(excerpt, _FIRST_ROUND, variations=varied, is_brief=is_searched)
        return fit_em(self._problem(self.events, FINE), starts, options, race)

    def vary(self, space: DwellSpace, theta: Floats) -> Floats:
        rates = space.rates(theta)
        if next(self._is_an_alias):
            return space.theta(perturbations.aliased(rates, self.dead_time / self.events.unit, self._rng))
        return space.theta(perturbations.shaken(rates, self.allowed, self._rng))

    @cached_property
    def _is_an_alias(self) -> Iterator[bool]:
        """The two kinds of variation take turns."""
        return cycle([True, False])

    def _problem(self, events: Events, accuracy: Accuracy) -> EStep:
        trace = ApparentTrace(events, self.dead_time, self.allowed.initial.shape[1], accuracy)
        negligible = negligible_count(trace.dtype)

        def expect(points: Sequence[Any]) -> list[Expectation]:
            models = [space.rates(theta) for space, theta in points]
            in_equilibrium = [model._replace(initial=np.zeros(model.initial.shape)) for model in models]
            outcomes = trace.run(in_equilibrium, [space.route for space, _ in points])
            pairs = zip(points, outcomes, strict=True)
            return [space.expectation(outcome.loglik, outcome.counts, negligible) for (space, _), outcome in pairs]

        return EStep(expect, events.size, -complete_dwells(events) * math.log(events.unit), target().eps)
