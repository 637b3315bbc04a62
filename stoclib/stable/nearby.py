"""Fit many samples whose laws lie near a known one, as those of a bootstrap do: all searches begin at that law."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats
from ..fitting.result import Fit
from . import quick
from .estimate import ALPHA, BETA, LOC, LOG_SCALE, Estimate
from .law import Stable
from .samples import Samples
from .standardised import NAMES

_LOWEST_ALPHA = 0.8  # nothing checks these fits on all their data, so they keep well clear of a sharp peak
_BIN_WIDTH = 0.7
_LEAST_GAIN = 2e-3  # the move that promises it is still made, and leaves about its square


def fit_nearby(law: Stable, samples: Sequence[Floats], fixed: dict[str, float]) -> list[Fit | None]:
    """Return the fit of each sample on its Gauss rule, or None where that needs the careful search of `fit_stable`."""
    free = [axis for axis, name in enumerate(NAMES) if name not in fixed]
    holds_the_s1_location = "loc" in fixed and law.parameterization == "S1"
    if law.alpha < _LOWEST_ALPHA or holds_the_s1_location or not free:
        return [None] * len(samples)
    centred = law.to("S0")
    values = [np.sort((x - centred.loc) / centred.scale) for x in samples]
    rows = np.tile([law.alpha, law.beta, 0.0, 0.0, 0.0], (len(values), 1))
    estimates = quick.maximise(Samples(values), np.arange(len(values)), values, rows, free, _BIN_WIDTH, _LEAST_GAIN)

    def as_a_fit(estimate: Estimate, size: int) -> Fit:
        row = estimate.row
        loc = centred.loc + centred.scale * row[LOC]
        scale = centred.scale * np.exp(row[LOG_SCALE])
        model = Stable(row[ALPHA], row[BETA], loc, scale).to(law.parameterization)
        loglik = estimate.value - size * np.log(centred.scale)
        return Fit(model, loglik, np.empty(0), True, "converged", len(free), size)

    return [as_a_fit(found, x.size) if found.converged else None for found, x in zip(estimates, values, strict=True)]
