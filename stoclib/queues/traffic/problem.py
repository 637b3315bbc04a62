"""The problem of a traffic model, which is calibrated to the queues of gaps or of counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts.data import Counts
from ...arrivals.counts.problem import CountsProblem
from ...arrivals.erchmm_problem import ERCHMMProblem
from ...arrivals.gaps_problem import GapsProblem
from ...fitting import summary_statistics
from ...fitting.figures import Panel
from ...fitting.messages import Message
from ...fitting.problem import FitProblem
from ...fitting.progress import Progress
from ...fitting.result import Fit
from ...hmm import gaps
from ...hmm.events import Events
from ...phase_type.distribution import PhaseType
from ..queue import Queue
from ..sources import without_unknowns
from . import checks, plots, search


@dataclass(frozen=True, eq=False, kw_only=True)
class TrafficProblem(FitProblem):
    """A trace, and the maximum number of states of its model. A refit continues from the `settings` of a fit.

    Each subclass takes its replicates and residuals from the problem of an arrival process on the same kind of data.
    """

    most_states: int | None = None
    rng: np.random.Generator | None = None
    settings: dict[str, Any] | None = None

    maximises_likelihood = False

    @classmethod
    def of(cls, fit: Fit, data: Any, **beside_data: Any) -> FitProblem:
        if isinstance(data, Counts):
            return CountsTraffic.filled(data)
        return GapsTraffic(events=Events.checked(data, "data"))

    @property
    def trace(self) -> Floats | Counts:
        """The gaps or the counts."""
        raise NotImplementedError

    def search(self) -> list[Fit]:
        if self.settings:  # only the model of a refit is used
            model = search.recalibrated(self.settings, self.trace)
            return [Fit(model, math.nan, np.empty(0), True, "calibrated", 0, self.size)]
        assert self.rng is not None
        return [search.fit(self.trace, self.most_states, self.rng, Progress(self.options.progress))]

    def notices(self) -> list[Message]:
        return []

    def check(self, fit: Fit) -> list[Message]:
        flaws = checks.of_the_trace(self.trace)
        is_too_short = any(message.code == "too-short" for message in flaws)  # its statistics are then mostly noise
        is_judged = fit.stop_reason == "calibrated" and not is_too_short
        return flaws + (checks.of_the_model(fit.calibration or {}) if is_judged else [])

    @property
    def best_replicates(self) -> str | None:
        """Simulate a calibrated model, since it reproduces the slow changes of rate in its trace."""
        return "model" if self.settings else None

    def for_refits(self, fit: Fit) -> FitProblem:
        """A fit without `settings` is a simple maximum-likelihood model, so its refits maximise the likelihood too."""
        if fit.settings:
            return replace(self, settings=fit.settings)
        if isinstance(self.trace, Counts):
            return CountsProblem(data=self.trace).for_refits(fit)
        return ERCHMMProblem(events=Events([self.trace])).for_refits(fit)

    def panels(self, models: list[Any]) -> list[Panel]:
        return plots.panels(models, self.trace)

    def title(self, fit: Fit) -> str:
        return f"{type(fit.model).__name__} of {self.facts(fit)['states']} states, fitted to the queues of the trace"

    def facts(self, fit: Fit) -> dict[str, str]:
        misses = [f"{factor:.2f} in the {name}" for name, factor in (fit.calibration or {}).items()]
        return {"states": str(fit.model._as_markovian().initial.size), "off by at most": "\n".join(misses)}

    def quantities(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        waits = {f"wait at load {load}": partial(_mean_wait, load * model.mean()) for load in (0.5, 0.8)}
        return {"mean": summary_statistics.MOMENTS["mean"], **waits}


@dataclass(frozen=True, eq=False, kw_only=True)
class GapsTraffic(TrafficProblem, GapsProblem):
    """Traffic that is known by its gaps."""

    @property
    def trace(self) -> Floats:
        return self.series()

    def check(self, fit: Fit) -> list[Message]:
        mistaken = gaps.time_stamps(self.events) or checks.counts_as_gaps(self.trace)
        return mistaken + super().check(fit)


@dataclass(frozen=True, eq=False, kw_only=True)
class CountsTraffic(TrafficProblem, CountsProblem):
    """Traffic that is known by its counts. `interpolation` holds a warning if some of them were unknown."""

    interpolation: tuple[Message, ...] = ()

    @classmethod
    def filled(cls, data: Counts, **fields: Any) -> "CountsTraffic":
        """Return the problem of counts, of which some may be unknown."""
        counts, messages = without_unknowns(data)
        return cls(data=counts, interpolation=tuple(messages), **fields)

    def check(self, fit: Fit) -> list[Message]:
        return [*self.interpolation, *super().check(fit)]

    @property
    def trace(self) -> Counts:
        return self.data


def _mean_wait(service: float, model: Any) -> Any:
    """Return the mean wait at one exponential server with this mean service time."""
    return Queue(model, PhaseType([1.0], [[-1 / service]])).mean_wait()
