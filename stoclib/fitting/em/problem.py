"""What a family adds to a `FitProblem` to be fitted by EM, and the way from there to an engine."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ...runtime import distribute, targets
from ..options import Options
from ..problem import FitProblem
from ..result import Fit, completed
from .choice import FEWEST_RUNS, OUT_OF_RANGE, choose_engine
from .effort import Difficulty, Effort, effort_for
from .engine import Candidate
from .host import HostEngine
from .in_kernel import KernelEngine
from .lanes import LaneForm, in_batches
from .search import Search
from .space import EStep
from .stages import Stage

_GROUPS = 8  # of structures: enough to keep a few workers busy, and few enough that many still share each launch


class _Member(NamedTuple):
    """A candidate of a shared search, with the indices of its problem and of its structure there."""

    problem: int
    structure: int
    candidate: Candidate
    form: LaneForm


@dataclass(frozen=True, eq=False, kw_only=True)
class EMProblem(FitProblem):
    """A problem with an E-step. A family must define `candidates` and `e_steps`; the rest has defaults."""

    @property
    def structures(self) -> Sequence[Any]:
        """The structures of model to try, such as sets of Erlang orders. By default there is one."""
        return [None]

    @property
    def difficulty(self) -> Difficulty:
        """What the effort of the search depends on."""
        return Difficulty()

    @property
    def structures_compete(self) -> bool:
        """Whether a structure that is far behind the best may be stopped early."""
        return False

    @property
    def effort(self) -> Effort:
        """The effort of a search of this problem alone."""
        return effort_for(self.difficulty, len(self.structures), data_sets=1)

    def candidates(self, structures: Sequence[Any], is_alone: bool = True) -> list[Candidate]:
        """Return each structure's starts, and how its best model is perturbed."""
        raise NotImplementedError

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        """Put the data on the device. Return the E-step on all of them, and on rough data if there are any."""
        raise NotImplementedError

    def stages(self, candidates: Sequence[Candidate]) -> Iterable[Stage]:
        """Return the stages between the rough data and all the data. By default there are none."""
        return ()

    def lane_forms(self, is_alone: bool) -> list[LaneForm] | None:
        """Return each structure as a kernel that iterates takes it, or None if there is no such kernel."""
        return None

    def search(self) -> list[Fit]:
        description, forms = self._choice(data_sets=1)
        if forms:
            (form,) = forms
            (fit,) = _search_in_the_kernel(self.candidates(self.structures), forms, self.effort, self.options)
            if fit:
                return [replace(form.checked(fit), engine=description)]
            description = OUT_OF_RANGE
        return [replace(fit, engine=description) for fit in self._share_out_structures()]

    @classmethod
    def search_together(cls, problems: Sequence[Self]) -> list[list[Fit] | None]:
        """Candidates that have the same layout and the same options share the launches of a kernel."""
        if len(problems) < FEWEST_RUNS:
            return [None] * len(problems)
        found: list[list[Any]] = [[None] * len(problem.structures) for problem in problems]
        groups = defaultdict(list)
        for number, problem in enumerate(problems):
            options = problem.options
            description, forms = problem._choice(len(problems))
            if not forms:
                continue
            for structure, candidate in enumerate(problem.candidates(problem.structures, is_alone=False)):
                key = forms[structure].layout, options.tol, options.max_iter, description
                groups[key].append(_Member(number, structure, candidate, forms[structure]))

        effort = effort_for(Difficulty(), structures=1, data_sets=len(problems))
        for (_, tol, max_iter, description), group in groups.items():
            options = Options(tol=tol, max_iter=max_iter, progress=False)
            for batch in _batches(group):
                candidates = [member.candidate for member in batch]
                fits = _search_in_the_kernel(candidates, [member.form for member in batch], effort, options)
                for member, fit in zip(batch, fits, strict=True):
                    found[member.problem][member.structure] = fit and replace(completed(fit), engine=description)
        return [fits if all(fits) else None for fits in found]

    def search_on_the_host(self, structures: Sequence[Any]) -> list[Fit]:
        """Return the fit of each of some structures, leaving out those under which the data are impossible."""
        candidates = self.candidates(structures)
        options = self.options
        whole, rough = self.e_steps(candidates)
        # A stage hands on the curvature of accelerated steps, and ends by the tolerance.
        stages = self.stages(candidates) if rough and options.accelerate and options.tol and options.max_iter else ()
        return search_by_e_steps(candidates, whole, rough, self.effort, options, self.structures_compete, stages)

    def for_a_worker(self) -> Self:
        """Return the problem as another device or process needs it, with all that it has already computed."""
        problem = copy(self)
        vars(problem)["options"] = replace(self.options, executor=None, progress=False)
        return problem

    def _choice(self, data_sets: int) -> tuple[str, list[LaneForm] | None]:
        is_alone = data_sets == 1
        is_small = is_alone and self.difficulty.is_small
        return choose_engine(self.options, len(self.structures), data_sets, is_small, lambda: self.lane_forms(is_alone))

    def _share_out_structures(self) -> list[Fit]:
        """Search all structures at once, or in groups where there are several places to work."""
        structures = self.structures
        options = self.options
        if len(structures) == 1 or (options.executor is None and (len(targets()) == 1 or options.callback)):
            return self.search_on_the_host(structures)
        if options.callback:
            raise ValueError("callback cannot follow a search that runs through an executor")
        groups = [structures[first::_GROUPS] for first in range(min(_GROUPS, len(structures)))]
        return [
            fit for fits in distribute(self.for_a_worker().search_on_the_host, groups, options.executor) for fit in fits
        ]


def search_by_e_steps(
    candidates: Sequence[Candidate],
    whole: EStep,
    rough: EStep | None,
    effort: Effort,
    options: Options,
    compete: bool = False,
    stages: Iterable[Stage] = (),
) -> list[Fit]:
    """Run the search on the host, and return the fits of the candidates under which the data are possible."""
    engine = HostEngine(candidates, whole, rough, options.accelerate, stages)
    return [fit for fit in Search(engine, candidates, effort, options, compete).fits() if fit]


def _batches(group: list[_Member]) -> list[list[_Member]]:
    """Return the members that can share a search; none if they are too few."""
    if len(group) < FEWEST_RUNS:
        return []
    most_starts = max(len(member.candidate.starts) for member in group)
    return [[group[index] for index in batch] for batch in in_batches([member.form for member in group], most_starts)]


def _search_in_the_kernel(
    candidates: Sequence[Candidate], forms: Sequence[LaneForm], effort: Effort, options: Options
) -> list[Fit | None]:
    return Search(KernelEngine(candidates, forms), candidates, effort, options).fits()
