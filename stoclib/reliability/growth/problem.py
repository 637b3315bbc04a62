"""The problem of a software reliability model, on a log of faults."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ... import _arrays as arrays
from ... import _limits
from ..._arrays import Floats
from ...fitting.figures import Panel
from ...fitting.messages import Message
from ...fitting.options import Options
from ...fitting.problem import Comparison, FitProblem
from ...fitting.replicates import FEW_EVENTS, refit_options
from ...fitting.result import INTERRUPTED, Fit, ranked, with_candidates
from ...phase_type.distribution import PhaseType
from ...phase_type.fit import problem_of_observations
from ...phase_type.problem import PhaseTypeProblem
from ...phase_type.replicates import has_fixed_zeros, revived, spec_of_an_old_fit
from . import plots, replicates
from .classic import ClassicLikelihood, with_fitted_total
from .classic_distributions import DISTRIBUTIONS
from .detection_time import NAMES
from .fault_log import FaultLog
from .inflection import fit_inflection
from .software import SoftwareReliability

SEARCHED_MODELS = ("cf1", "hyper-erlang")
CLASSIC_MODELS = (*DISTRIBUTIONS, "hyperexponential", "hypoexponential")
CLASSIC_TOLERANCE = 1e-10
SEARCH_TOLERANCE = 2e-6  # with many phases the likelihood creeps up for ever, and the predictions hardly move

_MOST_PER_FOUND = 20  # a total of more faults than this for each one found is not identified

# The models whose detection time is of phase type, each with its structure.
_STRUCTURES = {
    "cf1": "cf1",
    "hyper-erlang": "hyper-erlang",
    "goel-okumoto": "cf1",
    "delayed-s": "hyper-erlang",
    "hyperexponential": "hyperexponential",
    "hypoexponential": "cf1",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowthProblem(FitProblem):
    """A log, and the `name` of the model to fit to it. A replicate has the same intervals, or the same end.

    Each fault of a replicate counts `fault_weight` times, which only scales the fitted total.
    """

    log: FaultLog
    name: str = "auto"
    phases: Any = None
    fault_weight: float = 1.0

    is_independent = False
    spec_choices = {"keeps_zeros": (False, True)}

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> Self:
        return cls(log=FaultLog.of_data(data, (fit.settings or {}).get("end")))

    @property
    def size(self) -> int:
        return self.log.times.size

    @property
    def n_samples(self) -> float:
        return float(self.log.counts.sum())

    def loglik(self, model: Any) -> float:
        return replicates.loglik(model, self.log)

    def validate(self) -> None:
        name = self.name
        start = self.options.start
        if not self.log.counts.any():
            raise ValueError("counts has no fault")
        if name == "auto":
            if start is not None:
                raise ValueError("start cannot go with model='auto'")
            return
        if not self._can_have_the_log(name):
            raise ValueError(
                f"times has a failure at 0, which model={name!r} cannot have: fit counts, or another model"
            )
        if start and getattr(start.detection, "name", None) != (name if name in NAMES else None):
            raise ValueError(f"start is not of model={name!r}: its detection time is {start.detection!r}")
        if start and start.inflection and name != "inflection-s":
            raise ValueError(f"start has an inflection, which model={name!r} does not")
        if name in _STRUCTURES:
            self._detection.validate()

    def search(self) -> list[Fit]:
        if self.name == "auto":
            return self._search_all_classic_models()
        if self.name == "inflection-s":
            return fit_inflection(self.log.observations(), self.log.end, self._search_options)
        if self.name in NAMES:
            return ClassicLikelihood([self.log], self.name).fits([self._search_options])[0]
        return self._detection.search()

    @classmethod
    def search_together(cls, problems: Sequence[Self]) -> list[list[Fit] | None]:
        """Phase-type models share a kernel. Classic ones share their arrays, if their options are the same."""
        indices = [index for index, problem in enumerate(problems) if problem.name in _STRUCTURES]
        detections = PhaseTypeProblem.search_together([problems[index]._detection for index in indices])
        found = dict(zip(indices, detections, strict=True))

        groups = defaultdict(list)
        for index, problem in enumerate(problems):
            options = problem.options
            if problem.name in NAMES and not options.callback:
                groups[problem.name, options.tol, options.max_iter, options.start is None].append(index)
        for (name, *_), indices in groups.items():
            likelihood = ClassicLikelihood([problems[index].log for index in indices], name)
            searches = likelihood.fits([problems[index].options for index in indices])
            found.update(zip(indices, searches, strict=True))
        return [found.get(index) for index in range(len(problems))]

    def best(self, fits: list[Fit]) -> Fit:
        if self.name == "auto":
            return ranked(fits, searched=True, key=lambda fit: fit.aic)
        fit = self._detection.best(fits) if self.name in _STRUCTURES else super().best(fits)
        fit = self._with_the_total(fit)
        if self.fault_weight != 1:
            total = self.fault_weight * fit.model.total_faults
            fit = replace(fit, model=SoftwareReliability(total, fit.model.detection, fit.model.inflection))
        return with_candidates(fit, settings={"model": self.name, "end": self.log.end})

    def check(self, fit: Fit) -> list[Message]:
        if not self.log.has_falling_rate():
            cause = "the faults show no slowing by the end of the log"
        elif fit.model.total_faults > _MOST_PER_FOUND * self.n_samples:
            where = "in the unknown periods or " if self.log.unknown.size else ""
            cause = f"this model puts nearly all faults {where}after the end of the log"
        else:
            return []
        advice = "do not rely on total_faults or residual_faults"
        return [Message("not-identified", f"{cause}, so their total is not identifiable: {advice}")]

    @property
    def spec(self) -> dict[str, Any]:
        start = self.options.start
        is_phase_type = start and self.name in _STRUCTURES
        return {"keeps_zeros": bool(is_phase_type and has_fixed_zeros(start.detection, _STRUCTURES[self.name]))}

    @property
    def needs_full_replicates(self) -> bool:
        return True

    @property
    def has_few_events(self) -> bool:
        return self.n_samples <= FEW_EVENTS

    def tail_probabilities(self, model: Any) -> tuple[Floats, Floats]:
        return replicates.tail_probabilities(model, self.log)

    def series(self) -> Floats:
        """A log is not resampled in blocks."""
        return np.empty(0)

    def for_refits(self, fit: Fit) -> Self:
        name, keeps_zeros = (
            (fit.settings["model"], fit._spec["keeps_zeros"]) if fit._spec and fit.settings else _of_an_old_fit(fit)
        )
        if name not in _STRUCTURES:  # the optimum may lie at infinity, where a search could not begin
            return replace(self, name=name, options=Options(tol=CLASSIC_TOLERANCE))
        detection = fit.model.detection
        if detection.cdf(self.log.end) * _MOST_PER_FOUND < 1:  # a search would never leave rates that are nearly 0
            speeds = np.maximum(-1 / (self.log.end * detection.generator.diagonal()), 1.0)
            detection = PhaseType(detection.initial, speeds[:, None] * detection.generator)
        detection = revived(detection, _STRUCTURES[name], keeps_zeros or name == "hypoexponential")
        options = refit_options(SoftwareReliability(fit.model.total_faults, detection))
        if name in SEARCHED_MODELS and detection.phases > 1:
            options = replace(options, tol=SEARCH_TOLERANCE)
        return replace(self, name=name, options=options)

    def simulate(self, model: Any, count: int, size: int, rng: np.random.Generator) -> list[Self]:
        logs = replicates.drawn(model, self.log, *replicates.even_paces(self.log, count), rng)
        return [replace(self, log=log) for log in logs]

    def simulate_for_intervals(self, model: Any, count: int, rng: np.random.Generator) -> list[Self]:
        return self._for_intervals(model, *replicates.even_paces(self.log, count), rng)

    def resample(self, fit: Fit, block: int, rng: np.random.Generator) -> Self:
        edges, paces = replicates.random_paces(fit.model, fit.n_params, self.log, rng)
        return self._for_intervals(fit.model, edges, paces, rng)[0]

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.log)

    def facts(self, fit: Fit) -> dict[str, str]:
        faults_left = fit.model.residual_faults(self.log.end)
        return {"kind": (fit.settings or {})["model"], "MSE": f"{fit.mse:.6g}", "faults left": f"{faults_left:.4g}"}

    def comparisons(self, model: Any) -> list[Comparison]:
        times = self.log.times
        found = np.cumsum(self.log.counts)
        expected = self.log.expected_found(model, times)
        rows = times.size // 4, times.size // 2, times.size - 1
        return [Comparison(f"found by {times[row]:.6g}", found[row], expected[row]) for row in rows]

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        return {
            "faults left": lambda model: model.residual_faults(self.log.end),
            "final intensity": lambda model: model.intensity(self.log.end),
        }

    @property
    def _search_options(self) -> Options:
        """A search may fit only the detection time, but the user's callback gets whole models."""
        callback = self.options.callback
        return replace(self.options, callback=callback and (lambda fit: callback(self._with_the_total(fit))))

    @cached_property
    def _detection(self) -> PhaseTypeProblem:
        """The problem of a phase-type detection time alone."""
        options = replace(self._search_options, start=self.options.start and self.options.start.detection)
        phases = {"goel-okumoto": 1, "delayed-s": 2}.get(self.name, self.phases)
        if phases is None and options.start is None:
            phases = range(1, 11) if self.name in SEARCHED_MODELS else 2
        if self.name == "hypoexponential" and options.start is None:  # a series that is entered only at its head
            size = arrays.count(phases, "phases", 1, _limits.FITTED_PHASES)
            start = PhaseType.cf1(np.eye(size)[0], size / self.log.end * np.arange(1, size + 1))
            options = replace(options, start=start, n_starts=options.n_starts or 6)
        orders = [2] if self.name == "delayed-s" and options.start is None else None
        return problem_of_observations(self.log.observations(), phases, _STRUCTURES[self.name], options, orders)

    def _for_intervals(self, model: Any, edges: Floats, paces: Floats, rng: np.random.Generator) -> list[Self]:
        """Return a replicate for each row of `paces`, which are factors on the intensity between the `edges`."""
        if not self.has_few_events:
            return [replace(self, log=log) for log in replicates.drawn(model, self.log, edges, paces, rng)]
        weighted = replicates.of_few_faults(model, self.log, edges, paces, rng)
        return [replace(self, log=log, fault_weight=weight) for log, weight in weighted]

    def _can_have_the_log(self, name: str) -> bool:
        takes_zeros = DISTRIBUTIONS[name].takes_zeros if name in DISTRIBUTIONS else name != "hypoexponential"
        return bool(takes_zeros or self.log.times.all())

    def _search_all_classic_models(self) -> list[Fit]:
        fits = []
        for name in filter(self._can_have_the_log, CLASSIC_MODELS):
            problem = replace(self, name=name, phases=None)
            fits.append(problem.best(problem.search()))
            if fits[-1].stop_reason == INTERRUPTED:
                break
        return fits

    def _with_the_total(self, fit: Fit) -> Fit:
        """Give a fitted detection time its total of faults, and every fit its mean squared error."""
        log = self.log
        if not isinstance(fit.model, SoftwareReliability):
            fit = replace(fit, model=with_fitted_total(fit.model, log), n_params=fit.n_params + 1)
        errors = log.expected_found(fit.model, log.times) - np.cumsum(log.counts)
        return replace(fit, mse=float(np.mean(errors**2)), candidates=list(map(self._with_the_total, fit.candidates)))


def _of_an_old_fit(fit: Fit) -> tuple[str, bool]:
    """Return the name of a model, and whether it keeps zeros. Format version 1 shows them only in `n_params`."""
    detection = fit.model.detection
    if not isinstance(detection, PhaseType):
        return detection.name, False
    if detection.phases == 1 and fit.n_params > 2:
        return "inflection-s", False
    spec = spec_of_an_old_fit(detection, fit.n_params - 1)
    return (fit.settings or {}).get("model", spec["structure"]), bool(spec["keeps_zeros"])
