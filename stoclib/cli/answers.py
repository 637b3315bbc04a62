"""What `stoclib fit` adds on request: intervals, a diagnosis and a forecast."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

import stoclib

from ..fitting.result import Fit
from ..io.saving import encoded
from .families import Job
from .summary import table

if TYPE_CHECKING:  # they take long to import, and most fits need none
    from ..fitting.uncertainty.bootstrap import Bootstrap
    from ..fitting.uncertainty.diagnosis import Diagnosis
    from ..reliability.growth.forecast import Forecast

_LEVEL = 0.95
_QUANTILES = (0.5, 0.9, 0.99)
_STABLE_QUANTILES = (0.01, 0.99)
_LOADS = (0.5, 0.8)


@dataclass
class Answers:
    """Each is None unless it was asked for. `intervals` has the estimate and the two ends of each quantity."""

    forecast: "Forecast | None" = None
    bootstrap: "Bootstrap | None" = None
    intervals: dict[str, tuple[float, float, float]] | None = None
    diagnosis: "Diagnosis | None" = None

    def find(self, fit: Fit, job: Job, arguments: Namespace) -> None:
        """Fill in the quickest first, so that Ctrl-C or an error loses the least."""
        keywords = {"rng": arguments.seed, "progress": arguments.progress}
        if getattr(arguments, "until", None) is not None:
            times, counts, end = job.data
            self.forecast = stoclib.forecast_faults(times, counts, until=arguments.until, end=end)
        if arguments.diagnose:
            self.diagnosis = stoclib.diagnose(fit, job.data, **keywords)
        if arguments.bootstrap is not None:
            self.bootstrap = stoclib.bootstrap(fit, job.data, arguments.bootstrap, **keywords)
            self.intervals = {
                name: (float(statistic(fit.model)), *map(float, self.bootstrap.interval(statistic, _LEVEL)))  # type: ignore[misc]
                for name, statistic in _quantities(fit, job).items()
            }

    def paragraphs(self) -> list[str]:
        """Return them as text."""
        texts = []
        if self.bootstrap and self.intervals:
            rows = [("", f"{'estimate':>12}  {_LEVEL:.0%} interval")]
            rows += [(name, f"{at:12.5g}  {low:.5g} to {high:.5g}") for name, (at, low, high) in self.intervals.items()]
            texts.append(table([*rows, ("from", self.bootstrap._source)]))
        if self.diagnosis:
            texts.append(str(self.diagnosis))
        if self.forecast:
            texts.append(table([("forecast", str(self.forecast))]))
        return texts

    def as_json(self) -> dict[str, Any]:
        """Return them as JSON's types."""
        report: dict[str, Any] = {}
        if self.bootstrap and self.intervals:
            report["bootstrap"] = {
                **{name: getattr(self.bootstrap, name) for name in ("method", "block", "n_failed", "warnings")},
                "n": len(self.bootstrap.models),
                "level": _LEVEL,
                "intervals": {
                    name: {"estimate": at, "low": low, "high": high} for name, (at, low, high) in self.intervals.items()
                },
            }
        if self.diagnosis:
            checks = {name: asdict(check) for name, check in self.diagnosis.checks.items()}
            report["diagnosis"] = {"ok": self.diagnosis.ok, "checks": checks}
        if self.forecast:
            report["forecast"] = asdict(self.forecast)
        return dict(encoded(report))


def _quantities(fit: Fit, job: Job) -> dict[str, Callable[[Any], Any]]:
    """What people ask of each kind of model."""
    model = fit.model
    if isinstance(model, stoclib.Stable):
        parameters = {name: attrgetter(name) for name in ("alpha", "beta", "loc", "scale")}
        return {**parameters, **_quantiles(_STABLE_QUANTILES, lambda law: law)}
    if isinstance(model, stoclib.SoftwareReliability):
        _, _, end = job.data
        return {
            "faults left": lambda model: model.residual_faults(end),
            "final intensity": lambda model: model.intensity(end),
        }
    if isinstance(model, stoclib.BivariateChain):
        states = range(model._sizes.size)
        shares = {f"time in state {state}": partial(_share_of_time, state) for state in states}
        return shares | {f"mean dwell in {state}": partial(_mean_dwell, state) for state in states}
    moments = {"mean": lambda model: model.mean(), "squared CV": lambda model: model.var() / model.mean() ** 2}
    if isinstance(model, stoclib.PhaseType):
        return moments | _quantiles(_QUANTILES, lambda law: law)
    if fit.calibration is not None:
        waits = {f"wait at load {load}": partial(_mean_wait, load * model.mean()) for load in _LOADS}
        return {"mean": moments["mean"], **waits}
    correlation = {"lag-1 correlation": lambda model: model.acf(1)}
    return moments | correlation | _quantiles(_QUANTILES, lambda process: process.marginal())


def _quantiles(levels: tuple[float, ...], law_of: Callable[[Any], Any]) -> dict[str, Callable[[Any], Any]]:
    def quantile(level: float, model: Any) -> Any:
        return law_of(model).ppf(level)

    return {f"{level:.0%} quantile": partial(quantile, level) for level in levels}


def _share_of_time(state: int, model: Any) -> Any:
    return np.bincount(model._owners, model.stationary())[state]


def _mean_dwell(state: int, model: Any) -> Any:
    return model.dwell_time(state).mean()


def _mean_wait(service: float, model: Any) -> Any:
    """At one exponential server."""
    return stoclib.Queue(model, stoclib.PhaseType([1.0], [[-1 / service]])).mean_wait()
