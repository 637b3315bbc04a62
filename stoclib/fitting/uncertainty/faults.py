"""Replicates and residuals of a software reliability model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammainc

from ..._arrays import Floats
from ...phase_type.distribution import PhaseType
from ...reliability.growth.fault_log import FaultLog
from ...reliability.growth.fit import fit_software_reliability
from ...reliability.growth.software import SoftwareReliability
from ..result import Fit
from .lives import structure_and_start
from .study import REFIT_TOLERANCE, Study

_PARTS = 12  # of the log, whose counts show how much more than Poisson it varies
_LEAST_EXPECTED = 0.5  # added to a part's expected count, so that a nearly empty one does not dominate
_GRID = 4096  # times at which the mean value function is inverted
_FIRST_SHARE = 1e-9  # of the log: where that grid begins


class FaultsStudy(Study):
    """`data` is a `FaultLog`. A replicate has the same intervals, or the same end."""

    is_independent = False
    needs_finishing = True
    sample_matters = True

    def __init__(self, fit: Fit, data: Any) -> None:
        super().__init__(fit)
        self.data = FaultLog.of_data(data, self.settings.get("end"))
        self.size = self.data.times.size
        self.samples = self.data.counts.sum()

    def loglik(self) -> float:
        from scipy.stats import poisson

        log = self.data
        if log.has_failure_times:
            with np.errstate(divide="ignore"):
                return float(np.log(self.model.intensity(log.times)).sum() - self.model.mean_value(log.end))
        return float(poisson.logpmf(*self._seen_and_expected(self.model, log)).sum())

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        return self._drawn(np.array([0.0, self.data.end]), np.ones((count, 1)), rng)

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        """A log cannot be reordered. So each part gets a random pace, which varies as much as the data's does."""
        edges, seen = self.data.in_parts(_PARTS)
        expected = self.model._expected(edges[:-1], edges[1:]) + _LEAST_EXPECTED
        pearson = ((seen + _LEAST_EXPECTED - expected) ** 2 / expected).sum()
        excess = max(pearson / max(seen.size - self.fit.n_params, seen.size / 2) - 1, np.finfo(float).eps)
        return self._drawn(edges, rng.gamma(expected / excess, excess / expected)[None], rng)[0]

    def series(self) -> Floats:
        return np.empty(0)

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        if data.has_failure_times:
            chances = np.exp(-model._expected(np.append(0.0, data.times[:-1]), data.times))
            return chances, chances
        counts, means = self._seen_and_expected(model, data)
        return np.where(counts > 0, gammainc(np.maximum(counts, 1), means), 1.0), gammainc(counts + 1, means)

    def _seen_and_expected(self, model: SoftwareReliability, log: FaultLog) -> tuple[Floats, Floats]:
        """With the time after the last interval, if there is some."""
        edges = np.unique([0.0, *log.times, log.end])
        return np.append(log.counts, 0.0)[: edges.size - 1], model._expected(edges[:-1], edges[1:])

    def _drawn(self, edges: Floats, paces: Floats, rng: np.random.Generator) -> list[FaultLog]:
        """Return a log for each row of `paces`, which are factors on the intensity between the `edges`."""
        log = self.data
        if not log.has_failure_times:
            parts = np.searchsorted(edges, log.times) - 1
            counts = rng.poisson(paces[:, parts] * self.model._expected(log.starts, log.times))
            return [FaultLog(log.starts, log.times, own.astype(float), log.end) for own in counts]
        grid = np.unique([*edges, *np.linspace(0, log.end, _GRID), *np.geomspace(_FIRST_SHARE, 1, _GRID) * log.end])
        expected = self.model._expected(grid[:-1], grid[1:])
        parts = np.searchsorted(edges, grid[1:]) - 1
        logs = []
        for pace in paces:
            found = np.append(0.0, np.cumsum(pace[parts] * expected))
            times = np.interp(np.sort(rng.uniform(0, found[-1], rng.poisson(found[-1]))), found, grid)
            logs.append(FaultLog(times, times, np.ones(times.size), log.end))
        return logs

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        model = self.model
        detection = model.detection
        keywords: dict[str, Any] = {"end": self.data.end}
        # A classic law's optimum may lie at infinity, where a search could not begin. Theirs need no start.
        if not isinstance(detection, PhaseType):
            keywords["model"] = detection.name
        elif detection.phases == 1 and self.fit.n_params > 2:
            keywords["model"] = "inflection-s"
        else:
            structure, start = structure_and_start(detection, self.fit.n_params - 1)
            keywords["model"] = "hyper-erlang" if structure == "hyper-erlang" else "cf1"
            keywords["start"] = SoftwareReliability(model.total_faults, start)
            if self.settings.get("model") not in (None, "cf1", "hyper-erlang") or start.phases == 1:
                keywords["tol"] = REFIT_TOLERANCE
        return fit_software_reliability, keywords

    def _arguments(self, replicate: Any) -> tuple[Any, ...]:
        return replicate.times, None if replicate.has_failure_times else replicate.counts
