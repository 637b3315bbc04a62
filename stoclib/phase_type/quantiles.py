"""Tables of quantiles, from which a kernel draws the times of any distribution."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Floats
from .double_exponential import guarded, support_of, weighted_values

REACH = 20.0  # the levels have equally spaced log odds within +-REACH
LEVELS = special.expit(np.linspace(-REACH, REACH, 4097))

_SMALLEST = 1e-290  # a smaller quantile has lost digits to underflow
_LARGEST = 1e290
_CELLS = 1 << 17  # over which a bare density is integrated


def log_quantiles(dist: Any) -> Floats:
    """Return the logs of the quantiles at LEVELS, for a distribution or a density function."""
    support_of(dist)  # refuses negative times
    with warnings.catch_warnings(action="ignore"):  # the outermost quantiles need not be accurate
        quantiles = np.asarray(dist.ppf(LEVELS)) if hasattr(dist, "ppf") else _of_a_density(dist)
    logs = np.log(np.minimum(np.fmax.accumulate(np.fmax(quantiles, _SMALLEST)), _LARGEST))

    # Near a pole at 0, the quantile is a power of the level. That continues the table where it underflows.
    first = int(np.argmax(quantiles > _SMALLEST))
    if 0 < first < LEVELS.size - 1:
        log_levels = np.log(LEVELS)
        power = (logs[first + 1] - logs[first]) / (log_levels[first + 1] - log_levels[first])
        logs[:first] = logs[first] + power * (log_levels[:first] - log_levels[first])
    return np.asarray(logs)


def mean_of(values: Floats) -> float:
    """Return the mean of a function of the time, given its `values` at the quantiles."""
    return float(np.trapezoid(values, LEVELS))


def _of_a_density(dist: Any) -> Floats:
    nodes = np.log(weighted_values(dist)[0])
    edges = np.exp(np.interp(np.linspace(0, nodes.size - 1, _CELLS + 1), np.arange(nodes.size), nodes))
    masses = guarded(getattr(dist, "pdf", dist))((edges[:-1] + edges[1:]) / 2) * np.diff(edges)
    return np.asarray(np.interp(LEVELS, np.append(0.0, np.cumsum(masses)) / masses.sum(), edges))
