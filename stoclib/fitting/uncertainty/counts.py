"""Replicates and residuals of an arrival process, given its counts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...arrivals.counts import probabilities
from ...arrivals.counts.data import Counts
from ...arrivals.map_fit import fit_map
from ..result import Fit
from .arrivals import predicted, revived
from .study import REFIT_TOLERANCE, Study, in_blocks


class CountsStudy(Study):
    """`data` is `Counts`."""

    is_independent = False

    def __init__(self, fit: Fit, data: Counts) -> None:
        super().__init__(fit)
        self.data = data
        self.size = len(data)

    def loglik(self) -> float:
        return float(self.model.loglik(self.data))

    def simulate(self, count: int, size: int, rng: np.random.Generator) -> list[Any]:
        process = self.model._as_markovian()
        rates = process._rates().scaled(self.data.width)
        shares = process._time_shares()
        return [Counts(probabilities.simulate(rates, shares, size, rng), self.data.width) for _ in range(count)]

    def resample(self, block: int, rng: np.random.Generator) -> Any:
        return Counts(self.data.counts[in_blocks(self.size, block, rng)], self.data.width)

    def series(self) -> Floats:
        return np.asarray(self.data.counts, float)

    def borders(self, model: Any, data: Any) -> tuple[Floats, Floats]:
        rates = model._as_markovian()._rates().scaled(data.width)
        loglik, after, below, up_to = probabilities.filtered(data, rates)
        before = predicted(loglik, after, [data.counts], [rates.initial[0]])
        return 1 - (before * below).sum(axis=1), 1 - (before * up_to).sum(axis=1)

    def _fitter_and_keywords(self) -> tuple[Callable[..., Fit], dict[str, Any]]:
        return fit_map, {"start": revived(self.model), "tol": REFIT_TOLERANCE}
