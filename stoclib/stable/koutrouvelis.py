"""Koutrouvelis's estimator ("Regression-Type Estimation of the Parameters of Stable Laws").

Two regressions on the empirical characteristic function of the standardised data. They are
written in S0, so alpha = 1 needs no special case, and the frequencies follow a first estimate of alpha.
"""

import numpy as np

from .._arrays import Floats
from .search import ALPHA, BETA, HIGH, LOC, LOG_SCALE, LOW, Estimate, Search
from .shape import tangent

_DECAYS = np.linspace(0.1, 1.3, 13)  # -log |phi| at the frequencies used


def regression(estimate: Estimate, free: list[int]) -> Search[Estimate]:
    """Yield rows (loc, t), and get the characteristic function of x - loc at t as rows (re, im)."""
    row = estimate.row = estimate.row.copy()
    t = _DECAYS ** (1 / row[ALPHA])
    frequencies, log_t = t * np.exp(-row[LOG_SCALE]), np.log(t) - row[LOG_SCALE]
    weights = _DECAYS * np.exp(-_DECAYS)
    re, im = (yield np.column_stack([np.full(t.size, row[LOC]), frequencies])).T

    # log(-log |phi|) = alpha log t + alpha log scale
    decay = np.log(-np.log(np.clip(np.hypot(re, im), 1e-3, 1 - 1e-9)))
    if ALPHA in free:
        design = [log_t, np.ones(t.size)] if LOG_SCALE in free else [log_t + row[LOG_SCALE]]
        row[ALPHA] = np.clip(_least_squares(design, decay, weights)[0], LOW[ALPHA], HIGH[ALPHA])
    if LOG_SCALE in free:
        row[LOG_SCALE] = np.average(decay / row[ALPHA] - log_t, weights=weights**2)

    # arg phi = (loc' - loc) t + beta tan(pi alpha / 2) (u^alpha - u), with u = scale t
    u, e = frequencies * np.exp(row[LOG_SCALE]), row[ALPHA] - 1
    skew = u * (tangent(row[ALPHA]) * np.expm1(e * np.log(u)) if e else -2 / np.pi * np.log(u))
    phase, weights = np.unwrap(np.arctan2(im, re)), np.exp(-_DECAYS) / np.sqrt(_DECAYS)
    if BETA in free:
        row[BETA] = np.clip(_least_squares([skew, u] if LOC in free else [skew], phase, weights)[0], -1, 1)
    if LOC in free:
        row[LOC] += _least_squares([frequencies], phase - row[BETA] * skew, weights)[0]
    estimate.converged = True
    return estimate


def _least_squares(columns: list[Floats], values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(np.column_stack(columns) * weights[:, None], values * weights)[0], float)
