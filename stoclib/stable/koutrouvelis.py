"""Koutrouvelis's estimator ("Regression-Type Estimation of the Parameters of Stable Laws").

Two regressions on the empirical characteristic function, phi, of the standardised data. They are written in S0, so
alpha = 1 needs no special case, and the frequencies follow a first estimate of alpha.
"""

import numpy as np

from .._arrays import Floats
from .estimate import ALPHA, BETA, HIGH, LOC, LOG_SCALE, LOW, Estimate, Search
from .shape import tangent

_DECAYS = np.linspace(0.1, 1.3, 13)  # -log |phi| at the frequencies used
_MODULUS_WEIGHTS = _DECAYS * np.exp(-_DECAYS)  # roughly the reciprocal standard errors, in each regression
_PHASE_WEIGHTS = np.exp(-_DECAYS) / np.sqrt(_DECAYS)


def regression(estimate: Estimate, free: list[int]) -> Search[None]:
    """Improve `estimate` once. Yields rows (loc, t), and is sent phi(t) of x - loc as rows (real, imaginary)."""
    row = estimate.row = estimate.row.copy()
    t = _DECAYS ** (1 / row[ALPHA]) * np.exp(-row[LOG_SCALE])
    phi = yield np.column_stack([np.full(t.size, row[LOC]), t])
    real, imaginary = phi.T
    _from_the_modulus(row, free, t, np.hypot(real, imaginary))
    _from_the_phase(row, free, t, np.unwrap(np.arctan2(imaginary, real)))


def _from_the_modulus(row: Floats, free: list[int], t: Floats, modulus: Floats) -> None:
    """Set alpha and the scale by the regression log(-log |phi|) = alpha log t + alpha log scale."""
    log_decay = np.log(-np.log(np.clip(modulus, 1e-3, 1 - 1e-9)))  # clipped to keep the result finite
    log_t = np.log(t)
    if ALPHA in free:
        design = [log_t, np.ones(t.size)] if LOG_SCALE in free else [log_t + row[LOG_SCALE]]
        row[ALPHA] = np.clip(_first_coefficient(design, log_decay, _MODULUS_WEIGHTS), LOW[ALPHA], HIGH[ALPHA])
    if LOG_SCALE in free:
        row[LOG_SCALE] = np.average(log_decay / row[ALPHA] - log_t, weights=_MODULUS_WEIGHTS**2)


def _from_the_phase(row: Floats, free: list[int], t: Floats, phase: Floats) -> None:
    """Set beta and loc by regression on the phase.

    With u = scale t, arg phi = (true loc - loc) t + beta tan(pi alpha / 2) (u^alpha - u).
    """
    u = t * np.exp(row[LOG_SCALE])
    if row[ALPHA] == 1:
        skew = -2 / np.pi * u * np.log(u)
    else:
        skew = tangent(row[ALPHA]) * u * np.expm1((row[ALPHA] - 1) * np.log(u))
    if BETA in free:
        design = [skew, u] if LOC in free else [skew]
        row[BETA] = np.clip(_first_coefficient(design, phase, _PHASE_WEIGHTS), -1, 1)
    if LOC in free:
        row[LOC] += _first_coefficient([t], phase - row[BETA] * skew, _PHASE_WEIGHTS)


def _first_coefficient(columns: list[Floats], values: Floats, weights: Floats) -> float:
    """Return the coefficient of the first of `columns` in a weighted least-squares fit to `values`."""
    coefficients, *_ = np.linalg.lstsq(np.column_stack(columns) * weights[:, None], values * weights)
    return float(coefficients[0])
