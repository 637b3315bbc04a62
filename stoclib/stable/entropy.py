"""The differential entropy of a standard stable law, -(integral of pdf log pdf).

On each side of the peak, the integral is taken over the logarithm of the distance from it. There the integrand is
smooth and decays exponentially, so the trapezoidal rule converges fast.
"""

import numpy as np

from ..runtime import target
from .law import Stable
from .shape import SMALL_ALPHA

_STEP = 0.02  # in the logarithm of the distance, from alpha = 1 up; below, the density varies 1 / alpha times slower
_STEPS = 2000  # each way from a distance of 1; a probability of about exp(-40) lies beyond them


def of_standard_law(alpha: float, beta: float) -> float:
    """Return the entropy at a scale of 1. It is the same in both parameterizations, which differ only by a shift."""
    law = Stable(alpha, beta, parameterization="S1" if alpha < SMALL_ALPHA else "S0")  # whose peak is near 0
    step = _STEP / min(alpha, 1.0)
    log_distances = step * np.arange(-_STEPS, _STEPS + 1)
    log_distances = log_distances[np.abs(log_distances) < -np.log(np.finfo(target().dtype).tiny)]
    distances = np.exp(log_distances)
    log_densities = law.logpdf([-distances, distances])
    probabilities = step * np.exp(log_densities + log_distances)
    if not abs(probabilities.sum() - 1) < np.sqrt(target().eps):
        raise ValueError(f"alpha = {alpha} is too small for the entropy: its values exceed the range of floats")
    is_possible = probabilities > 0
    return float(-probabilities[is_possible] @ log_densities[is_possible])
