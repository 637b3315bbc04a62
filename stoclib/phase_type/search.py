"""The search for a phase-type distribution: the half of `PhaseTypeProblem` that EM sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .. import _limits
from ..fitting.em.effort import NO_SELECTION, Difficulty, Optima
from ..fitting.em.engine import Candidate
from ..fitting.em.lanes import LaneForm
from ..fitting.em.problem import EMProblem, search_by_e_steps
from ..fitting.em.space import EStep
from ..fitting.result import INTERRUPTED, Fit, with_loglik
from ..runtime import target
from ..runtime.remote import locally_or_on_executor
from . import compression, expectation, lanes, starts
from .candidates import LARGE_SAMPLE, Candidates, around_the_start, with_a_series
from .data import Observations
from .scale import scale_of
from .shapes import Shape, phases_of
from .spaces import Mixture, PhaseSpace, Scale, point_of
from .summaries import summarised


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseTypeSearch(EMProblem):
    """Observations, and the `shapes` of one `structure` to try on them.

    The search runs on quadrature rules that stand in for the data: see `compression.py`.
    """

    data: Observations
    structure: str = "cf1"
    shapes: Sequence[Shape] = ()

    @cached_property
    def fine(self) -> Observations:
        """The finest rule. A fixed number of steps is taken on the data themselves."""
        rule = compression.fine if self.options.tol else compression.merged
        return locally_or_on_executor(partial(summarised, rule=rule), self.data, self.options.executor)

    @cached_property
    def scale(self) -> Scale:
        """The unit of the data, and the bound on rates."""
        return scale_of(self.fine, max(map(phases_of, self.shapes)))

    @property
    def has_exact_zeros(self) -> bool:
        """Whether some values are zero, and are not taken as rounded."""
        return self.data.grid is None and not self.fine.values.all()

    @cached_property
    def structures(self) -> Sequence[Shape]:
        """The shapes that can produce the data: a zero needs a branch of order 1."""
        has_zeros = self.has_exact_zeros
        return [shape for shape in self.shapes if not (has_zeros and isinstance(shape, tuple) and 1 not in shape)]

    def validate(self) -> None:
        scale = self.scale
        if not self.structures:
            raise ValueError("data has zeros, which only a branch of order 1 can produce: add one to orders")
        if self.options.start is not None:
            point_of(self.options.start, self.structure, scale)  # refuses a start of another structure

    @property
    def difficulty(self) -> Difficulty:
        phases = max(map(phases_of, self.structures))
        is_alone = len(self.structures) == 1
        is_small = is_alone and self.structure == "cf1" and 1 < phases <= 8 and self.fine.size <= 2000
        if is_small and lanes.can_read(self.fine):
            return Difficulty(Optima.FEW if phases <= 5 else Optima.SEVERAL, is_small=True)
        is_mixture = isinstance(self.structures[0], tuple)
        optima = Optima.SOME
        if self.fine.size >= LARGE_SAMPLE and (is_alone or is_mixture):
            optima = Optima.MANY
        elif is_mixture:
            optima = Optima.SEVERAL
        if is_alone and phases > 24:  # the optima of a large model differ little
            optima = Optima.FEW
        return Difficulty(optima, first_round=5)

    @property
    def structures_compete(self) -> bool:
        """Shapes of different sizes do not, as AIC ranks those."""
        return len(set(map(phases_of, self.structures))) == 1

    def candidates(self, structures: Sequence[Shape], is_alone: bool = True) -> list[Candidate]:
        if self.options.start is not None:
            return [around_the_start(self.structure, self.scale, self.options)]
        is_small = is_alone and self.difficulty.is_small
        data = self._coarse if is_alone and not is_small else self._rough
        shapes = len(self.structures) if is_alone else 1
        maker = Candidates(data, self.structure, self.scale, self.options, shapes, is_small, is_alone)
        return [maker.of(shape) for shape in structures]

    def e_steps(self, candidates: Sequence[Candidate]) -> tuple[EStep, EStep | None]:
        return self._e_step(self._coarse, candidates), None

    def lane_forms(self, is_alone: bool) -> list[LaneForm] | None:
        spaces: list[PhaseSpace]
        if self.options.start is not None:
            spaces = [point_of(self.options.start, self.structure, self.scale)[0]]
        elif self.structure == "general":  # its search begins with a fit of CF1
            return None
        else:
            spaces = [starts.space_of(self.structure, shape, self.scale) for shape in self.structures]
        return lanes.forms(spaces, self.fine, self._rough, self.scale.unit) if lanes.can_read(self.fine) else None

    def search_on_the_host(self, structures: Sequence[Any]) -> list[Fit]:
        """Search on the coarse rule, and then check the fits on the fine one."""
        candidates = self.candidates(structures)
        if self.structure == "general" and self.options.start is None and self.options.n_starts is None:
            series = self._fits_of_cf1(structures)  # every CF1 is a general model, and is far quicker to find
            if any(fit.stop_reason == INTERRUPTED for fit in series):
                return series
            for fit in series:
                index = structures.index(fit.model.phases)
                _, theta = point_of(fit.model, "cf1", self.scale)
                candidates[index] = with_a_series(candidates[index], theta, self.options.generator(0, fit.model.phases))

        whole, _ = self.e_steps(candidates)
        fits = search_by_e_steps(candidates, whole, None, self.effort, self.options, self.structures_compete)
        if self._coarse.rows == self.fine.rows or not fits:
            return fits
        return self._checked(fits, self._e_step(self.fine, candidates))

    def for_a_worker(self) -> Self:
        problem = super().for_a_worker()
        vars(problem)["data"] = self.fine
        return problem

    @cached_property
    def _coarse(self) -> Observations:
        return summarised(self.fine, compression.coarse) if self.options.tol else self.fine

    @cached_property
    def _rough(self) -> Observations:
        return summarised(self.fine, compression.rough)

    def _e_step(self, data: Observations, candidates: Sequence[Candidate]) -> EStep:
        spaces = [candidate.space for candidate in candidates]
        are_mixtures = all(isinstance(space, Mixture) and space.entries <= _limits.BRANCHES for space in spaces)
        return expectation.e_step(data, self.scale.unit, are_mixtures)

    def _fits_of_cf1(self, structures: Sequence[Shape]) -> list[Fit]:
        options = replace(self.options, callback=None, executor=None, tol=1e-7)
        series = replace(self, data=self._coarse, structure="cf1", options=options)
        return series.search() if len(self.structures) == 1 else series.search_on_the_host(structures)

    def _checked(self, fits: list[Fit], fine: EStep) -> list[Fit]:
        """Report the fits on the fine rule. If the best one's log-likelihood differs there, it goes on there."""
        options = self.options
        ends = [point_of(fit.model, self.structure, self.scale) for fit in fits]
        allowed = max(10 * options.tol, 100 * target().eps) * fine.size
        best = max(fit.loglik for fit in fits)
        checked = []
        for fit, (space, theta), found in zip(fits, ends, fine.expect(ends), strict=True):
            reported = with_loglik(fit, found.loglik + fine.offset)
            if abs(reported.loglik - fit.loglik) > allowed and fit.converged and fit.loglik == best:
                iterations_left = replace(options, max_iter=options.max_iter - fit.n_iter)
                candidate = Candidate(space, [theta], fit.n_params)
                (more,) = search_by_e_steps([candidate], fine, None, NO_SELECTION, iterations_left)
                reported = replace(more, history=np.append(reported.history, more.history))
            checked.append(reported)
        return checked
