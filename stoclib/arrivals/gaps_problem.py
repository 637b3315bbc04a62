"""What the problems of all arrival processes share, given the gaps between their arrivals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import Floats
from ..fitting import summary_statistics
from ..fitting.figures import Panel
from ..fitting.messages import Message
from ..fitting.problem import Comparison, FitProblem
from ..fitting.replicates import cut_like, in_blocks, rounded, whole_records
from ..fitting.result import Fit
from ..fitting.rounding import strays
from ..fitting.rounding.detection import EXACT, Request
from ..fitting.rounding.grid import Grid
from ..hmm import gaps
from ..hmm.cluster import ClusterEvents
from ..hmm.dwell import Records, evaluate
from ..hmm.events import Events
from ..phase_type import recorded_tails
from ..phase_type.distribution import PhaseType
from ..runtime.remote import locally_or_on_executor
from . import checks, plots
from .counts.data import Counts
from .erchmm import ERCHMM


@dataclass(frozen=True, eq=False, kw_only=True)
class GapsProblem(FitProblem):
    """Independent traces of gaps. `request` has the fitter's `resolution` and `rounding`."""

    events: Events
    request: Request = EXACT

    data_name = "x"
    is_independent = False

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> FitProblem:
        if isinstance(data, Counts):
            from .counts.problem import CountsProblem  # imported late: loading SciPy takes longer than a fit to gaps

            return CountsProblem(data=data)
        return cls(events=Events.checked(data, "data").on_grid(Request(fit.resolution, fit.rounding), "data"))

    @property
    def size(self) -> int:
        return self.events.size

    @property
    def grid(self) -> Grid | None:
        return self.events.grid

    def loglik(self, model: Any) -> float:
        executor = None if isinstance(self.events, ClusterEvents) else self.options.executor
        return float(locally_or_on_executor(model._loglik_of, self.events, executor))

    def validate(self) -> None:
        gaps.check_fittable(self.events)

    def notices(self) -> list[Message]:
        messages = super().notices() + gaps.zeros(self.events)
        if self.request.step is None:
            messages += strays.partly_rounded(self.request, self.events.value_counts, self.grid, self.data_name)
        return messages

    def check(self, fit: Fit) -> list[Message]:
        return gaps.time_stamps(self.events) + checks.problems(fit.model, self.events)

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        if isinstance(model, ERCHMM):
            loglik, filtered = model._pass(self.events, "forward")
            branches = zip(model.orders, model.rates, strict=True)
            gap_times = [PhaseType.hyper_erlang([1], [order], [rate]) for order, rate in branches]
            return self._tail_probabilities(loglik, filtered @ model.transitions, model.initial, gap_times)
        loglik, after = evaluate(Records.of(self.events), model._rates(), "forward")
        return self._tail_probabilities(loglik, after, model.initial, recorded_tails.from_each_phase(model.D0))

    def series(self) -> Floats:
        return np.concatenate(self.events.times, dtype=float)

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        replicates = rounded(model.rvs((count, size), rng), self.grid, rng, like=self.events.times[0])
        return [self._with_traces(cut_like(self.events.times, replicate)) for replicate in replicates]

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        return self._with_traces(*self._resampled([self.events.times], block, rng))

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.events.times, self.grid)

    def comparisons(self, model: Any) -> list[Comparison]:
        times = self.series()
        rows = summary_statistics.compared_moments(model, times)
        deviations = times / times.mean() - 1
        if times.size > 2 and deviations.any():
            correlation = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
            rows.append(Comparison("lag-1 correlation", correlation, model.acf(1)))
        return rows

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return summary_statistics.OF_A_PROCESS

    def _at_the_pace_of_the_clock(self, fit: Fit) -> Fit:
        """Scale a fit's model to the mean gap, which a clock with a long tick gives almost exactly.

        The likelihood takes each gap to begin anywhere in its tick, so it does not know that their errors cancel.
        """
        grid = self.grid
        if grid is None or grid.rounding != "clock" or grid.step < self.events.mean or not self.is_finished(fit):
            return fit
        factor = fit.model.mean() / self.events.mean
        if not 1.005 < max(factor, 1 / factor) < 1.25:  # a larger difference has another cause
            return fit
        model = fit.model._faster(factor)
        return replace(fit, model=model, loglik=self.loglik(model))

    def _tail_probabilities(
        self, loglik: float, after: Floats, initial: Floats, gap_times: list[PhaseType]
    ) -> tuple[Floats, Floats]:
        """`after` is (event, state): the distribution after each event. `gap_times` begin in each state."""
        before = gaps.states_before(loglik, after, self.events.times, initial)
        at_least, beyond = recorded_tails.of_a_mixture(before, gap_times, self.series(), self.grid)
        return at_least, beyond

    def _resampled(self, columns: list[list[Any]], block: int, rng: np.random.Generator) -> list[list[Any]]:
        """Return the same draw from each column, which is a list of traces."""
        chosen = whole_records(self.events.times, rng)
        if chosen is not None:
            return [[column[index] for index in chosen] for column in columns]
        indices = in_blocks(self.size, block, rng)
        return [[np.concatenate(column)[indices]] for column in columns]

    def _with_traces(self, traces: list[Floats]) -> Self:
        events = Events(traces)
        events.grid = self.grid
        return replace(self, events=events)
