"""Fit many samples whose estimates lie near a known stable law, as in a bootstrap. All searches begin at that law."""

from collections.abc import Sequence

import numpy as np

from ..fitting.result import Fit
from . import quick
from .estimate import ALPHA, BETA, LOC, LOG_SCALE, Estimate
from .law import Stable
from .samples import Samples
from .standardised import NAMES
from .weighted import Weighted

_LOWEST_ALPHA = 0.8  # these fits are not checked on all their values, so the density must not have a sharp peak
_BIN_WIDTH = 0.7  # of the compression
_LEAST_GAIN = 2e-3  # the Newton move that promises less is the last, and ends about its square below the maximum


def fit_nearby(law: Stable, samples: Sequence[Weighted], fixed: dict[str, float]) -> list[Fit | None]:
    """Return the fit of each sample after compression, or None where it needs the full search of `fit_stable`."""
    free = [axis for axis, name in enumerate(NAMES) if name not in fixed]
    holds_the_s1_location = "loc" in fixed and law.parameterization == "S1"
    if law.alpha < _LOWEST_ALPHA or holds_the_s1_location or not free:
        return [None] * len(samples)
    centred = law.to("S0")
    standard = [sample.sorted().standardised(centred.loc, centred.scale) for sample in samples]
    values = [x.values for x in standard]
    on_the_device = Samples(values, [x.weights for x in standard])
    rows = np.tile([law.alpha, law.beta, 0.0, 0.0, 0.0], (len(values), 1))
    estimates = quick.maximise(on_the_device, np.arange(len(values)), values, rows, free, _BIN_WIDTH, _LEAST_GAIN)

    def fit_of(estimate: Estimate, size: float, total: float) -> Fit:
        row = estimate.row
        loc = centred.loc + centred.scale * row[LOC]
        scale = centred.scale * np.exp(row[LOG_SCALE])
        model = Stable(row[ALPHA], row[BETA], loc, scale).to(law.parameterization)
        loglik = total / size * estimate.value - total * np.log(centred.scale)
        return Fit(model, loglik, np.empty(0), True, "converged", len(free), total)

    return [
        fit_of(found, x.size, sample.total) if found.converged else None
        for found, x, sample in zip(estimates, standard, samples, strict=True)
    ]
