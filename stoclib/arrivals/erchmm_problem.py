"""The problem of an ER-CHMM, for given Erlang orders or for a search over them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ..fitting.em.effort import NO_SELECTION, Difficulty, Effort, Optima
from ..fitting.em.engine import Candidate
from ..fitting.em.host import HostEngine
from ..fitting.em.lanes import LaneForm
from ..fitting.em.problem import EMProblem, search_by_e_steps
from ..fitting.em.search import Search
from ..fitting.em.space import EStep
from ..fitting.em.stages import Stage, stages_between
from ..fitting.options import Options
from ..fitting.replicates import REVIVED, refit_options
from ..fitting.result import Fit, completed, ranked, with_candidates
from ..hmm import gaps
from ..hmm.cluster import ClusterEvents, ClusterTrace
from ..hmm.events import Events
from ..hmm.trace import Trace
from ..runtime import target
from . import erchmm_lanes, erchmm_starts
from .erchmm import ERCHMM
from .erchmm_space import BranchSpace, Orders, e_step
from .erlang_pass import family_of
from .gaps_problem import GapsProblem
from .variants import VariantTrace


@dataclass(frozen=True, eq=False, kw_only=True)
class ERCHMMProblem(GapsProblem, EMProblem):
    """Gaps, and the `order_sets` to try. The other fields are arguments of `fit_erchmm`."""

    order_sets: Sequence[Orders] = ()
    is_a_search: bool = False
    method: str = "auto"
    partitions: int | None = None
    initial: str = "first"

    spec_choices = {"keeps_zeros": (False, True)}

    @cached_property
    def structures(self) -> Sequence[Orders]:
        """The sets of orders that can produce the gaps: a zero needs a branch of order 1."""
        has_zeros = self.events.zeros and not self.grid
        return [orders for orders in self.order_sets if 1 in orders or not has_zeros]

    def validate(self) -> None:
        super().validate()
        if not self.structures:
            raise ValueError("x has gaps of zero, which only a branch of order 1 can produce: add one to orders")

    @property
    def difficulty(self) -> Difficulty:
        return Difficulty(Optima.FEW, needs_a_runner_up=True)

    @property
    def structures_compete(self) -> bool:
        return self.size > 2 * gaps.EXCERPT

    def candidates(self, structures: Sequence[Orders], is_alone: bool = True) -> list[Candidate]:
        spaces = [BranchSpace(orders, self.initial, self.events) for orders in structures]
        if not self.options.starts(1):
            return [Candidate.of(spaces[0], [self.options.start._theta(self.events.unit)])]
        searched = len(self.structures) if is_alone else 1
        return erchmm_starts.candidates(spaces, self.events, self._excerpt, self.options, searched, is_alone)

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        events = self.events
        if self.method == "auto" or self.grid:  # the paper's algorithms are for exact values
            whole = _fused_e_step(events, candidates, self.partitions)
        else:
            trace_of = cache(lambda family: VariantTrace(events, family, self.method, self.partitions))
            whole = e_step(events, trace_of, target().dtype)
        if not self.options.starts(1) or (self._excerpt is events and self.method == "auto"):
            return whole, None
        return whole, _fused_e_step(self._excerpt, candidates)

    def stages(self, candidates: Sequence[Candidate]) -> Iterable[Stage]:
        def on_excerpt(size: int) -> EStep:
            return _fused_e_step(self.events.excerpt(size), candidates, is_approximate=True)

        on_all_data = partial(_fused_e_step, self.events, candidates, self.partitions, is_approximate=True)
        is_usual = self.method == "auto" and self.initial == "first"  # other initial vectors do not follow the gradient
        return stages_between(gaps.EXCERPT, self.size, on_excerpt, on_all_data if is_usual else None)

    def lane_forms(self, is_alone: bool) -> list[LaneForm] | None:
        is_usual = self.method == "auto" and self.partitions is None and self.initial == "first"
        return erchmm_lanes.forms(self.events, self.structures) if is_usual else None

    def search_on_the_host(self, structures: Sequence[Orders]) -> list[Fit]:
        if isinstance(self.events, ClusterEvents):
            return self._search_on_a_cluster(self.events, structures)
        return super().search_on_the_host(structures)

    def best(self, fits: list[Fit]) -> Fit:
        fit = ranked(fits, self.is_a_search)
        if self.initial != "first":
            fit = with_candidates(fit, settings={"initial": self.initial})
        return self._at_the_pace_of_the_clock(fit)

    @property
    def spec(self) -> dict[str, Any]:
        start = self.options.start
        return {"keeps_zeros": start is not None and not start.transitions.all()}

    def for_refits(self, fit: Fit) -> Self:
        model = fit.model
        # Format versions 1 and 2 have no spec, but a start's zeros are missing from their number of parameters.
        keeps_zeros = fit._spec["keeps_zeros"] if fit._spec else fit.n_params < model.transitions.size
        is_free = (model.transitions > 0) | (not keeps_zeros)
        transitions = (1 - REVIVED) * model.transitions + REVIVED * is_free / is_free.sum(axis=1, keepdims=True)
        start = ERCHMM(model.orders, model.rates, transitions, np.full(model.orders.size, 1 / model.orders.size))
        initial = (fit.settings or {}).get("initial", "first")
        return replace(self, order_sets=[tuple(model.orders.tolist())], initial=initial, options=refit_options(start))

    @cached_property
    def _excerpt(self) -> Events:
        excerpt = self.events.excerpt(gaps.EXCERPT)
        if isinstance(excerpt, ClusterEvents):  # a short trace is its own excerpt, and must be fetched whole
            return excerpt.stretches([0], excerpt.size)
        return excerpt

    def _share_out_structures(self) -> list[Fit]:
        is_shared_already = isinstance(self.events, ClusterEvents)
        return self.search_on_the_host(self.structures) if is_shared_already else super()._share_out_structures()

    def _search_on_a_cluster(self, events: ClusterEvents, structures: Sequence[Orders]) -> list[Fit]:
        """Comparing the starts takes many short passes over an excerpt, so one worker does all of that."""
        trace = ClusterTrace(events, family_of(structures, events))
        candidates = self.candidates(structures)
        if self.options.starts(1):
            options = replace(self.options, callback=None, progress=False)
            candidates = trace.on_a_worker(partial(_finalists, self._excerpt, candidates, self.effort, options))
        whole = e_step(events, lambda _: trace, trace.dtype)
        return search_by_e_steps(candidates, whole, None, NO_SELECTION, self.options, self.structures_compete)


def unchecked_fits(events: Events, order_sets: Sequence[Orders], options: Options) -> list[Fit]:
    """Return the fit of each set of orders, as a step of something larger."""
    problem = ERCHMMProblem(events=events, order_sets=order_sets, options=options)
    return [completed(fit) for fit in problem.search_on_the_host(order_sets)]


def _finalists(excerpt: Events, candidates: list[Candidate], effort: Effort, options: Options) -> list[Candidate]:
    e_step = _fused_e_step(excerpt, candidates)
    return Search(HostEngine(candidates, e_step, e_step, options.accelerate), candidates, effort, options).finalists()


def _fused_e_step(
    events: Events, candidates: Sequence[Candidate], partitions: int | None = None, is_approximate: bool = False
) -> EStep:
    family = family_of([candidate.space.structure for candidate in candidates], events)
    trace = Trace(events, family, partitions, reals_per_event=1)
    return e_step(events, lambda _: trace, trace.dtype, is_approximate)
