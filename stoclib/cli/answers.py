"""What `stoclib fit` adds on request: intervals, a diagnosis and a forecast."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import stoclib

from ..fitting.result import Fit
from ..io.saving import encoded
from .summary import table

if TYPE_CHECKING:  # they take long to import, and most fits need none
    from ..fitting.uncertainty.bootstrap import Bootstrap
    from ..fitting.uncertainty.diagnosis import Diagnosis
    from ..reliability.growth.forecast import Forecast

_LEVEL = 0.95  # of the confidence intervals


@dataclass
class Answers:
    """The optional results of the command. Each is None unless an option asked for it.

    `intervals` maps the name of a quantity to its estimate, and the two ends of its confidence interval.
    """

    forecast: "Forecast | None" = None
    bootstrap: "Bootstrap | None" = None
    intervals: dict[str, tuple[float, float, float]] | None = None
    diagnosis: "Diagnosis | None" = None

    def compute(self, fit: Fit, data: Any, quantities: dict[str, Callable[[Any], Any]], arguments: Namespace) -> None:
        """Compute the requested results, the quickest first, so that Ctrl-C or an error loses as little as possible."""
        keywords = {"rng": arguments.seed, "progress": arguments.progress}
        if getattr(arguments, "until", None) is not None:
            times, counts, end = data
            self.forecast = stoclib.forecast_faults(times, counts, until=arguments.until, end=end)
        if arguments.diagnose:
            self.diagnosis = stoclib.diagnose(fit, data, **keywords)
        if arguments.bootstrap is not None:
            self.bootstrap = stoclib.bootstrap(fit, data, arguments.bootstrap, **keywords)
            self.intervals = {
                name: (float(statistic(fit.model)), *map(float, self.bootstrap.interval(statistic, _LEVEL)))  # type: ignore[misc]
                for name, statistic in quantities.items()
            }

    def paragraphs(self) -> list[str]:
        """Return a paragraph of text for each result."""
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
        """Return the results as entries for the JSON report."""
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
            report["diagnosis"] = {"ok": self.diagnosis.ok, "checks": checks, "warnings": self.diagnosis.warnings}
        if self.forecast:
            report["forecast"] = asdict(self.forecast)
        return dict(encoded(report))
