"""The problem of a bivariate chain whose brief dwells were missed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.effort import Difficulty
from ..fitting.em.engine import Candidate
from ..fitting.em.space import EStep
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Comparison
from ..fitting.result import Fit, ranked
from ..hmm import gaps
from ..hmm.dwell import Rates
from ..hmm.dwell_problem import e_step_of
from ..hmm.dwell_space import DwellSpace
from ..hmm.events import Events
from ..hmm.passes import Outcome, Route
from ..numerics import markov
from . import checks, missed, perturbations, plots
from .apparent_dwell import ApparentDwell
from .blocks import joined, split
from .chain import BivariateChain
from .history import FINE, ROUGH, Accuracy
from .observations import apparent_events
from .problem import ExactRecordsProblem

FASTEST_RATE = 300.0  # No rate may exceed this / dead_time, as a record tells nothing of a faster one.
_MIN_RATE_FACTOR = 0.01  # the start of a record may pull a rate down, but by at most this factor per EM step


@dataclass(frozen=True, eq=False, kw_only=True)
class MissedDwellsProblem(ExactRecordsProblem):
    """Records in which no dwell is shorter than the `dead_time`. They begin in equilibrium."""

    dead_time: float

    @cached_property
    def events(self) -> Events:
        """The apparent dwells, labelled for their kernel."""
        events = apparent_events(self.paths, self.records.events.times, self.dead_time, self.complete)
        events.unit = self.records.events.unit
        return events

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"dead_time": self.dead_time}

    def model_of(self, rates: Rates) -> BivariateChain:
        return BivariateChain(markov.with_diagonal(joined(rates, self.sizes)), self.hidden)

    def loglik(self, model: Any) -> float:
        return float(model.loglik(*self._dwells, dead_time=self.dead_time, complete=self.complete))

    def validate(self) -> None:
        super().validate()
        _ = self.events  # refuses a dwell that is too brief

    @property
    def difficulty(self) -> Difficulty:
        return Difficulty(first_round=6)

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        return self._e_step(self.events, FINE), self._e_step(self.events.excerpt(gaps.EXCERPT), ROUGH)

    def best(self, fits: list[Fit]) -> Fit:
        return replace(ranked(fits, searched=False), settings=self.settings)

    def notices(self) -> list[Message]:
        return []

    def check(self, fit: Fit) -> list[Message]:
        return self._check_dwells(self.dead_time) + checks.unseen_rates(fit.model, self.dead_time)

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, *self._all_dwells, self.dead_time)

    def facts(self, fit: Fit) -> dict[str, str]:
        return {"dead time": f"{self.dead_time:.10g}"}

    def comparisons(self, model: Any) -> list[Comparison]:
        states, lengths, _ = self._all_dwells
        rows = []
        for state in np.unique(states[lengths > 0]).tolist():
            seen = lengths[(states == state) & (lengths > 0)].mean()
            rows.append(Comparison(f"mean seen in {state}", seen, self._apparent_dwell(model, state).mean()))
        return rows

    @property
    def _is_searched(self) -> bool:
        """A start mostly says which links exist, so made-up ones join it, unless the user asks for certain steps."""
        options = self.options
        wants_a_maximum = options.start is None or (options.accelerate and options.tol and options.max_iter >= 100)
        return bool(options.n_starts is None and self.sizes.max() > 1 and wants_a_maximum)

    @property
    def _start_count(self) -> int:
        if not self._is_searched:
            return self.options.starts(1)
        return min(4 * int(self.sizes.max()), 16) - (self.options.start is not None)

    @property
    def _suits_lanes(self) -> bool:
        return False

    @property
    def _fastest(self) -> float:
        return FASTEST_RATE * self.events.unit / self.dead_time

    def _perturbation(self, space: DwellSpace, rng: np.random.Generator) -> Callable[[Floats], Floats] | None:
        takes_an_alias = cycle([True, False])

        def perturb(theta: Floats) -> Floats:
            rates = space.rates(theta)
            if next(takes_an_alias):
                return space.theta(perturbations.aliased(rates, self.dead_time / self.events.unit, rng))
            return space.theta(perturbations.shaken(rates, self.allowed, rng))

        return perturb if self._is_searched else None

    def _e_step(self, events: Events, accuracy: Accuracy) -> EStep:
        trace = missed.ApparentTrace(events, self.dead_time, self.sizes, accuracy)

        def run_from_equilibrium(models: list[Rates], routes: list[Route]) -> list[Outcome]:
            generators = np.array([markov.with_diagonal(joined(model, self.sizes)) for model in models])
            return [
                outcome._replace(counts=_counts(generator, outcome.counts, self.sizes))
                for generator, outcome in zip(generators, trace.run(generators, routes), strict=True)
            ]

        offset = -missed.complete_dwells(events) * math.log(events.unit)
        return e_step_of(run_from_equilibrium, events.size, offset, trace.dtype)

    def _apparent_dwell(self, model: BivariateChain, state: int) -> ApparentDwell:
        return ApparentDwell(model._apparent_rates(), self.dead_time, state)

    def _simulated(self, model: BivariateChain, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        return model.simulate(count, rng, dead_time=self.dead_time)

    def _hidden_states(self, model: BivariateChain) -> list[Floats]:
        """The probabilities are those of the moment at which each dwell is first seen."""
        paths, _ = self._dwells
        _, after = missed.evaluate(self.events, self.dead_time, model._apparent_rates(), "forward")
        starts = np.zeros((self.sizes.size, self.sizes.max()))
        for state, size in enumerate(self.sizes):
            starts[state, :size] = self._apparent_dwell(model, state).start
        records = np.split(after, np.cumsum([path.size for path in paths])[:-1])
        return [np.vstack([starts[path[0]], rows[:-1]]) for path, rows in zip(paths, records, strict=True)]

    def _tail_probabilities_in(self, state: int, model: BivariateChain, before: Floats, lengths: Floats) -> Floats:
        survivals = self._apparent_dwell(model, state).survivals(lengths)
        return np.asarray((before[:, : self.sizes[state]] * survivals).sum(axis=1))


@np.errstate(all="ignore")  # a model that is out of range has failed the pass's checks
def _counts(generator: Floats, gradient: Floats, sizes: Ints) -> Rates:
    """Return the expected counts, from the gradient with respect to the generator.

    A rate times its gradient is the expected number of such jumps, and the gradient of a diagonal entry is the expected
    time in that state. The equilibrium at the start of a record can make either negative. Both are then shifted in a
    way that preserves the gradient.
    """
    diagonal_gradient = gradient.diagonal()[:, None]
    times = np.abs(diagonal_gradient)
    counts = generator * np.maximum(gradient + times - diagonal_gradient, _MIN_RATE_FACTOR * times)
    np.fill_diagonal(counts, times)
    return split(counts, np.zeros(len(counts)), sizes)
