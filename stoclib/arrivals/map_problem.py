"""The problems of a MAP on gaps, and of a BMAP on gaps and batch sizes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._arrays import Floats, Ints
from ..fitting.em.engine import Candidate
from ..fitting.em.space import EStep
from ..fitting.em.stages import Stage, stages_between
from ..fitting.replicates import cut_like, refit_options
from ..fitting.result import Fit
from ..hmm import gaps
from ..hmm.dwell import Rates, Records, evaluate, first_impossible
from ..hmm.dwell_problem import DwellProblem, e_step_of_records
from ..hmm.events import Events, split_records
from ..phase_type import recorded_tails
from .gaps_problem import GapsProblem
from .map import batch_records
from .map_space import allowed_rates, as_bmap, as_map, revived


@dataclass(frozen=True, eq=False, kw_only=True)
class MAPProblem(GapsProblem, DwellProblem):
    """A MAP on gaps. A start sets the structure; otherwise it is a general MAP or an MMPP with `states` states."""

    states: int = 1
    is_mmpp: bool = False

    @cached_property
    def records(self) -> Records:
        return Records.of(self.events)

    @cached_property
    def allowed(self) -> Rates:
        return allowed_rates(self.options.start, self.states, self.is_mmpp)

    def model_of(self, rates: Rates) -> Any:
        return as_map(rates)

    def stages(self, candidates: Sequence[Candidate]) -> Iterable[Stage]:
        states, phases = self.allowed.initial.shape

        def on_excerpt(size: int) -> EStep:
            return e_step_of_records(self.records.excerpt(size), states, phases, is_approximate=True)

        on_all_data = partial(e_step_of_records, self.records, states, phases, is_approximate=True)
        return stages_between(gaps.EXCERPT, self.size, on_excerpt, on_all_data)

    def best(self, fits: list[Fit]) -> Fit:
        if self.options.start and not fits:
            trace, row = first_impossible(self.records, self.options.start._rates())
            place = f"x[{trace}][{row}]" if len(self.events.times) > 1 else f"x[{row}]"
            raise ValueError(f"the zeros of start forbid the arrival at {place}")
        return self._at_the_pace_of_the_clock(super().best(fits))

    def for_refits(self, fit: Fit) -> Self:
        return replace(self, options=refit_options(revived(fit.model)))


@dataclass(frozen=True, eq=False, kw_only=True)
class BMAPProblem(MAPProblem):
    """`sizes` has the batches of each trace of the events. The residuals are those of the gaps."""

    sizes: list[Ints]

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> Self:
        is_pair = isinstance(data, tuple | list) and len(data) == 2
        if is_pair and (isinstance(data, tuple) or not (np.hstack(data[1]) % 1).any()):
            return cls.checked(*data)
        return cls(events=Events.checked(data, "data"), sizes=[])  # the gaps alone are enough for a plot

    @classmethod
    def checked(cls, x: Any, sizes: Any, **fields: Any) -> Self:
        """Check the gaps and the sizes, and return their problem."""
        events = batch_records(x, sizes).events
        return cls(
            events=events, sizes=[part.astype(int) for part, _ in split_records(sizes, "sizes") if part.size], **fields
        )

    @cached_property
    def records(self) -> Records:
        return Records.of(self.events, None, [sizes - 1 for sizes in self.sizes])

    @cached_property
    def allowed(self) -> Rates:
        return allowed_rates(self.options.start, self.states, batches=np.sign(np.bincount(self.records.pairs[:, 1])))

    def model_of(self, rates: Rates) -> Any:
        return as_bmap(rates)

    def loglik(self, model: Any) -> float:
        if not self.sizes:
            raise ValueError("data must be the pair (x, sizes)")
        return float(model.loglik(self.events.times, self.sizes))

    def validate(self) -> None:
        super().validate()
        start = self.options.start
        largest = self.records.pairs[:, 1].max() + 1
        if start is not None and largest >= len(start.D):
            raise ValueError(f"sizes has a batch of {largest}, but the largest that start allows is {len(start.D) - 1}")

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        if not self.loglik(model) > -np.inf:
            raise ValueError("the data have likelihood zero under the model")
        loglik, after = evaluate(self.records, model._rates(), "forward")
        return self._tail_probabilities(loglik, after, model.initial, recorded_tails.from_each_phase(model.D[0]))

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        traces = self.events.times
        return [
            replace(self, events=Events(cut_like(traces, times)), sizes=cut_like(traces, sizes))
            for times, sizes in zip(*model.rvs((count, size), rng), strict=True)
        ]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        traces, sizes = self._resampled([self.events.times, self.sizes], block, rng)
        return replace(self, events=Events(traces), sizes=sizes)
