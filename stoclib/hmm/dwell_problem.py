"""The search for a chain of dwells and jumps: what MAPs, BMAPs and bivariate chains share of their problems."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats
from ..fitting.em.effort import Difficulty, Optima
from ..fitting.em.engine import Candidate
from ..fitting.em.lanes import LaneForm
from ..fitting.em.problem import EMProblem
from ..fitting.em.space import EStep, Expectation
from . import dwell_lanes, dwell_starts, gaps
from .dwell import DwellTrace, Rates, Records
from .dwell_space import DwellSpace, Pattern
from .family import negligible_count
from .passes import Route

_LARGEST_SEARCHED = 8  # hidden states; a larger model is so costly that it gets few starts and no restarts
_LONG_TRACE = 20 * gaps.EXCERPT  # on which a second finalist costs more than comparing all the starts


def e_step_of(
    run: Callable[[list[Rates], list[Route]], Sequence[Any]], size: int, offset: float, dtype: np.dtype[Any]
) -> EStep:
    """Return the E-step of a pass. `run` gives each model an outcome with its `loglik` and its `counts`."""
    negligible = negligible_count(dtype)

    def expect(points: Sequence[Any]) -> list[Expectation]:
        outcomes = run([space.rates(theta) for space, theta in points], [space.route for space, _ in points])
        return [
            space.expectation(outcome.loglik, outcome.counts, negligible)
            for (space, _), outcome in zip(points, outcomes, strict=True)
        ]

    return EStep(expect, size, offset, float(np.finfo(dtype).eps))


def e_step_of_records(
    records: Records, states: int, size: int, sampled: bool = False, is_approximate: bool = False
) -> EStep:
    """Put the records on the devices, for models of so many observable `states` with `size` hidden states each."""
    trace = DwellTrace(records, states, size, sampled, is_approximate=is_approximate)
    return e_step_of(trace.run, records.events.size, -records.jumps * math.log(records.events.unit), trace.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class DwellProblem(EMProblem):
    """Records, to be fitted by the rates that are not zero in `allowed`."""

    @property
    def records(self) -> Records:
        """The data."""
        raise NotImplementedError

    @property
    def allowed(self) -> Rates:
        """Rates that are non-zero where those of a fit may be."""
        raise NotImplementedError

    def model_of(self, rates: Rates) -> Any:
        """Return the family's model with these rates."""
        raise NotImplementedError

    @cached_property
    def pattern(self) -> Pattern:
        """Which parameter each rate is."""
        return Pattern.of(self.allowed)

    @property
    def difficulty(self) -> Difficulty:
        states, size = self.allowed.initial.shape
        events = self.records.events.size
        is_small = (
            self._suits_lanes and size <= _LARGEST_SEARCHED and dwell_lanes.fits_on_a_tape(self.records, self.pattern)
        )
        optima = Optima.SEVERAL
        if is_small and states > 1:
            optima = Optima.MANY
        elif size == 2 and (events > 3000 or not is_small):
            optima = Optima.FEW
        return Difficulty(optima, is_small, needs_a_runner_up=2 * gaps.EXCERPT < events < _LONG_TRACE)

    def candidates(self, structures: Sequence[Any], is_alone: bool = True) -> list[Candidate]:
        rng = self.options.generator(*self.allowed.initial.shape)
        models = [] if self._start is None else [self._start]
        models += [dwell_starts.start(self._excerpt, self.allowed, rng, number) for number in range(self._start_count)]
        space = self._space()
        return [Candidate.of(space, list(map(space.theta, models)), self._perturbation(space, rng))]

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        shape = self.allowed.initial.shape
        whole = e_step_of_records(self.records, *shape)
        if len(candidates[0].starts) == 1 or self._excerpt.events is self.records.events:
            return whole, None
        return whole, e_step_of_records(self._excerpt, *shape)

    def lane_forms(self, is_alone: bool) -> list[LaneForm] | None:
        if not self._suits_lanes:
            return None
        form = (dwell_lanes.taped_form if is_alone else dwell_lanes.plain_form)(self.records, self.pattern)
        return [form] if form else None

    @property
    def _suits_lanes(self) -> bool:
        """Whether the kernels that iterate know these data and these constraints."""
        return not self.records.has_unknown_targets

    @property
    def _start_count(self) -> int:
        """How many starts to make up."""
        size = self.allowed.initial.shape[1]
        if size == 1:
            return self.options.starts(1)
        return self.options.starts(4 if size > _LARGEST_SEARCHED else min(4 + 3 * size, 16))

    def _space(self) -> DwellSpace:
        return DwellSpace(self.pattern, self.model_of, self.records.events.unit, self._fastest)

    def _perturbation(self, space: DwellSpace, rng: np.random.Generator) -> Callable[[Floats], Floats] | None:
        is_searched = self.options.n_starts is None and self._start is None
        if not (is_searched and 1 < self.allowed.initial.shape[1] <= _LARGEST_SEARCHED):
            return None
        return lambda theta: space.theta(dwell_starts.perturbed(space.rates(theta), self.allowed, rng))

    @cached_property
    def _start(self) -> Rates | None:
        """The user's start, in the unit of the events."""
        start = self.options.start
        return None if start is None else start._rates().scaled(self.records.events.unit)

    @cached_property
    def _excerpt(self) -> Records:
        return self.records.excerpt(gaps.EXCERPT)

    @property
    def _fastest(self) -> float:
        fastest = gaps.fastest_rate(self.records.given)
        if self._start is None:
            return fastest
        return float(max(fastest, self._start.hidden.max(), self._start.jumps.max()))
